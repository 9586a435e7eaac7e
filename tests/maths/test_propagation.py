import numpy as np
import pytest
import tensorflow as tf
import twins

from keras_drgp.maths import ensemble
from keras_drgp.maths import gp
from keras_drgp.maths import propagation
from keras_drgp.maths import rollout
from keras_drgp.maths import sensitivity
from keras_drgp.maths.propagation import Belief, Carry, Prediction
from keras_drgp.common.wiring import Architecture
from keras_drgp.common.spec import Spec


def system(variant, rng, noise, outputs=2):
    arch = Architecture(
        Spec(variant), 1, outputs, 2, horizon=2, input_horizon=3, num_features=6, width=2, feedthrough=True
    )
    stack = []
    for index in range(3):
        p = twins.random_gp(arch.spec, rng, 6, arch.columns(index), arch.units(index))
        p["log_lengthscales"] += 0.7
        p["log_noise_variance"][:] = np.log(noise)
        p["weight_scale"] *= 1e-3
        stack.append(p)
    return arch, stack


@pytest.mark.parametrize("variant", ["ss", "vss", "ss-ip1", "nystrom"])
def test_one_step_of_a_drawn_function_has_the_propagated_moments(variant):
    rng, spec, count = np.random.default_rng(0), Spec(variant), 200_000
    g = gp.predictor(spec, twins.tensors(twins.random_gp(spec, rng), members=True))
    mean, root = rng.normal(size=3), 0.5 * rng.normal(size=(3, 3))
    belief = Belief(tf.constant(mean[None, None]), tf.constant((root @ root.T)[None, None]))
    exact = propagation.predict(g, None, belief, slice(3), with_gap=True)
    x = mean + rng.normal(size=(count, 3)) @ root.T
    y = rollout.drawn_function(g, count, tf.constant([1, 2]))(tf.constant(x[None]), tf.constant(0))[0].numpy()
    joint, tolerance = np.cov(np.hstack([x, y]).T), 0.015 * max(y.var(0).max(), 1)
    np.testing.assert_allclose(y.mean(0), exact.mean[0, 0], atol=tolerance)
    np.testing.assert_allclose(joint[3:, 3:], exact.covariance[0, 0], atol=tolerance)
    np.testing.assert_allclose(joint[:3, 3:], exact.cross[0, 0], atol=tolerance)


def test_joint_propagation_matches_trajectories_where_the_diagonal_form_does_not():
    rng, count = np.random.default_rng(1), 20_000
    arch, stack = system("ss", rng, noise=1e-3)
    g = ensemble.predictors(arch, [twins.tensors(p, members=True) for p in stack])
    u, zeros = tf.constant(rng.normal(size=(12, 1, 1))), tf.zeros([1, 1, arch.state_size], tf.float64)
    for p in stack:
        assert p["weight_scale"].max() < 0.01  # so that drawing a function once or at each step is the same
    carry = Carry(tf.zeros([1, 3], tf.float64), tf.zeros([1, 2], tf.float64), Belief(zeros, tf.linalg.diag(zeros)))
    joint, diagonal = (propagation.run(arch, g, u, None, carry, each) for each in (True, False))
    functions = [rollout.drawn_function(each, count, tf.constant([index, 0])) for index, each in enumerate(g)]
    drawn = rollout.rollout(
        arch, functions, tf.tile(u, [1, count, 1]), tf.zeros([count, 3], tf.float64), tf.tile(zeros, [1, count, 1])
    )[0].numpy()
    np.testing.assert_allclose(joint.mean[:, 0, 0], drawn.mean(2)[:, 0], atol=3e-3)
    np.testing.assert_allclose(joint.variance[:, 0, 0], drawn.var(2)[:, 0], rtol=0.05)
    assert not np.allclose(diagonal.variance[:, 0, 0], drawn.var(2)[:, 0], rtol=0.05)


@pytest.mark.parametrize("seen", [[0, 1], [1], []])
def test_a_correction_is_gaussian_conditioning_on_what_was_measured(seen):
    rng = np.random.default_rng(2)
    root, mean, y = rng.normal(size=(5, 5)), rng.normal(size=5), np.full(2, np.nan)
    c, y[seen] = root @ root.T, rng.normal(size=len(seen))
    belief, output = (
        [tf.constant(x[None, None]) for x in parts]
        for parts in ((mean[:3], c[:3, :3]), (mean[3:], c[3:, 3:], c[:3, 3:]))
    )
    found = propagation.correct(Belief(*belief), Prediction(*output, None), tf.constant(y[None]))
    rows = [3 + index for index in seen]
    gain = c[:3, rows] @ np.linalg.inv(c[np.ix_(rows, rows)])
    np.testing.assert_allclose(found.mean[0, 0], mean[:3] + gain @ (y[seen] - mean[rows]), atol=1e-12)
    np.testing.assert_allclose(found.covariance[0, 0], c[:3, :3] - gain @ c[rows, :3], atol=1e-12)


@pytest.mark.parametrize("variant", ["ss", "vss", "nystrom"])
def test_the_gauss_newton_matrices_agree_with_finite_differences_of_a_rollout(variant):
    rng = np.random.default_rng(3)
    arch, stack = system(variant, rng, noise=1e-30)
    stack[-1]["log_noise_variance"][:] = 0.0
    u, y, past, state = (rng.normal(size=shape) for shape in ((5, 2, 1), (5, 2, 2), (2, 3), (2, arch.state_size)))
    y[2, 0, 1] = np.nan
    single, members = (ensemble.predictors(arch, [twins.tensors(p, each) for p in stack]) for each in (False, True))
    found = sensitivity.errors(arch, single, *map(tf.constant, (u, y, past, state, np.zeros(()))), derivatives=True)

    shifts = 1e-6 * np.vstack([np.eye(36), -np.eye(36), np.zeros(36)]).reshape(73, 3, 2, 6).swapaxes(2, 3)
    functions = [rollout.mean_function(g._replace(mean=g.mean + shifts[:, i])) for i, g in enumerate(members)]
    outputs = rollout.rollout(
        arch, functions, tf.constant(u), tf.constant(past), tf.constant(np.tile(state, (73, 1, 1)))
    )[0]
    outputs, seen = np.moveaxis(outputs, 1, -1), ~np.isnan(y)
    jacobian, error = (outputs[seen][:, :36] - outputs[seen][:, 36:72]) / 2e-6, y[seen] - outputs[seen][:, -1]
    np.testing.assert_allclose(np.sum(np.square(found.whitened)), error @ error, rtol=1e-9)
    np.testing.assert_allclose(found.gradient, jacobian.T @ error, atol=1e-6)
    np.testing.assert_allclose(found.curvature, jacobian.T @ jacobian, atol=1e-6)
