"""Whole stacks through time."""

import numpy as np
import pytest
import tensorflow as tf
import twins

from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import ensemble, step
from keras_drgp.maths.ensemble import Group
from keras_drgp.maths.gaussians import Belief, Prediction


def system(variant, rng, noise):
    arch = Architecture(Spec(variant), 1, 2, 2, horizon=2, input_horizon=3, num_features=6, width=2, feedthrough=True)
    stack = [twins.random_gp(arch.spec, rng, 6, stage.columns, stage.units) for stage in arch.stages]
    for p in stack:
        p["log_lengthscales"] += 0.7
        p["log_noise_variance"][:] = np.log(noise)
        p["weight_scale"] *= 1e-3  # so that drawing a function once or at each step is the same
    return Group(arch, [twins.tensors(p, members=True) for p in stack]).ready()


def test_joint_and_linearised_moments_match_trajectories_where_the_diagonal_form_does_not():
    rng, count = np.random.default_rng(1), 20_000
    group, u = system("ss", rng, noise=1e-3), np.r_[0, 0, 0, rng.normal(size=12)]
    known = u[np.arange(3, 15)[:, None] - group.arch.known.lags][:, None, None]
    rest = Belief(np.zeros((1, 1, 8)), np.zeros((1, 1, 8, 8)))
    drawn = ensemble.draws(group, np.repeat(known, count, 2), np.zeros((1, count, 8)), np.c_[range(3), [0] * 3])
    for moments in ("joint", "linearised", "diagonal"):
        found = ensemble.run(group, moments, known, None, rest)
        np.testing.assert_allclose(found.mean[:, 0, 0], drawn.mean(2)[:, 0], atol=3e-3)
        assert np.allclose(found.variance[:, 0, 0], drawn.var(2)[:, 0], rtol=0.05) == (moments != "diagonal")


def test_compiled_pieces_give_what_one_plain_run_gives(rng, monkeypatch):
    group, known, y = system("ss", rng, 1e-2), rng.normal(size=(700, 1, 2, 4)), rng.normal(size=(700, 2, 2))
    y[::3, 0, 1] = np.nan
    rest = Belief(np.zeros((1, 2, 8)), np.zeros((1, 2, 8, 8)))
    run = group, "linearised", known, y, rest
    monkeypatch.setattr(ensemble, "PIECE", 256)
    plain, compiled = ensemble.run(*run), ensemble.joined(ensemble.pieces(*run))
    for a, b in zip(tf.nest.flatten(plain), tf.nest.flatten(compiled), strict=True):
        assert a is b is None or np.allclose(a, b, atol=1e-10)


@pytest.mark.parametrize(
    ("outputs", "seen"), [(1, [0]), (2, [0, 1]), (2, [1]), (2, []), (4, [0, 2, 3]), (6, [0, 1, 5])]
)
def test_a_correction_is_gaussian_conditioning_on_what_was_measured(outputs, seen, rng):
    root, mean, y = rng.normal(size=(3 + outputs,) * 2), rng.normal(size=3 + outputs), np.full(outputs, np.nan)
    c, y[seen] = root @ root.T, rng.normal(size=len(seen))
    belief, output = (
        [tf.constant(x[None, None]) for x in parts]
        for parts in ((mean[:3], c[:3, :3]), (mean[3:], c[3:, 3:], c[3:, :3]))
    )
    found, innovation = step.correct(Belief(*belief), Prediction(*output), tf.constant(y[None]))
    rows = [3 + index for index in seen]
    gain = c[:3, rows] @ np.linalg.inv(c[np.ix_(rows, rows)])
    np.testing.assert_allclose(found.mean[0, 0], mean[:3] + gain @ (y[seen] - mean[rows]), atol=1e-10)
    np.testing.assert_allclose(found.covariance[0, 0], c[:3, :3] - gain @ c[rows, :3], atol=1e-10)
    assert np.sum(innovation.log_variance) == pytest.approx(np.linalg.slogdet(c[np.ix_(rows, rows)])[1])


@pytest.mark.parametrize(("before", "corrected", "kept"), [(0, 1.5, 1.5), (1, 600, 2), (7, 7, 7), (7, 9, 7), (9, 3, 3)])
def test_a_correction_does_not_raise_the_sensitivity_past_the_states_spread(before, corrected, kept, rng):
    shape = rng.normal(size=(1, 1, 4, 3))
    shape /= np.linalg.norm(shape)
    beliefs = [Belief(tf.zeros((1, 1, 4), tf.float64), None, tf.constant(size * shape)) for size in (before, corrected)]
    np.testing.assert_allclose(step.limited(*beliefs).sensitivity, kept * shape)


@pytest.mark.parametrize("variant", ["ss", "vss", "nystrom"])
def test_the_sensitivities_agree_with_finite_differences_of_the_mean_path(variant, rng):
    arch, stack = system(variant, rng, noise=1e-30)
    group = Group(arch, [*stack[:2], stack[2]._replace(noise=tf.ones((1, 2), tf.float64))])
    known, y, state = (rng.normal(size=shape) for shape in ((5, 1, 2, 4), (5, 2, 2), (1, 2, 8)))
    y[2, 0, 1] = np.nan
    belief = Belief(state, np.zeros((1, 2, 8, 8)), np.zeros((1, 2, 8, 36)))
    found = ensemble.run(group, "extended", known, y, belief).innovation

    def outputs(shift):
        moved = [g._replace(mean=g.mean + part.T) for g, part in zip(stack, shift.reshape(3, 2, 6), strict=True)]
        return ensemble.run(Group(arch, moved), "mean", known, None, Belief(state)).mean[:, 0]

    seen, slopes = ~np.isnan(y), np.stack([(outputs(each) - outputs(-each)) / 2e-6 for each in 1e-6 * np.eye(36)], -1)
    np.testing.assert_allclose(found.error[:, 0], np.nan_to_num(y - outputs(np.zeros(36))), atol=1e-9)
    np.testing.assert_allclose(found.sensitivity[:, 0], slopes * seen[..., None], atol=1e-6)
