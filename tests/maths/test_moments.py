"""One GP at a Gaussian input, under each rule."""

import numpy as np
import pytest
import tensorflow as tf
import twins
from hypothesis import given
from hypothesis import strategies as st

from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Stage
from keras_drgp.maths import gp, linearised, loop, pointwise, step
from keras_drgp.maths.gaussians import Belief, Query
from keras_drgp.maths.step import Known

each_spec = pytest.mark.parametrize("spec", twins.SPECS, ids=twins.name)


def predicted(moments, spec, p, mean, covariance, variance=None):
    """The mean, the covariance without noise and gap, the gap, and the covariance with the last inputs."""
    g, count = gp.predictor(spec, twins.tensors(p, members=True)), len(mean) - len(covariance)
    stage = Stage(slice(0, count), slice(0, len(covariance)), None, 2)
    link = loop.link(stage, g, loop.rule(moments, g, stage, variance is not None), with_gap=False)
    known, belief = (
        [None if x is None else tf.constant(x[None, None]) for x in parts]
        for parts in ((mean[:count], variance), (mean[count:], covariance))
    )
    new = step.predict(link, Known(*known), Belief(*belief))
    gap = 0.0 if new.gap is None else new.gap[0, 0, 0].numpy()
    return new.mean[0, 0].numpy(), (new.covariance - link.noise)[0, 0].numpy(), gap, new.cross[0, 0].numpy().T


@each_spec
@pytest.mark.parametrize("size", [0.0, 0.4])
@pytest.mark.parametrize("uncertain", [0, 2])
def test_exact_moments_agree_with_quadrature(spec, size, uncertain):
    rng = np.random.default_rng(1)
    p, mean, root = twins.random_gp(spec, rng), rng.normal(size=3), size * rng.normal(size=(uncertain, uncertain))
    output, spread, gap, cross = twins.output_moments(spec, p, mean, root @ root.T)
    for found, expected in zip(
        predicted("joint", spec, p, mean, root @ root.T), (output, spread, gap, cross[3 - uncertain :]), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7)


@each_spec
@pytest.mark.parametrize(("size", "tolerance"), [(0.0, 1e-7), (0.1, 0.1), (0.5, 0.5), (3.0, 0.8), (100.0, 0.8)])
def test_linearised_moments_are_exact_in_mean_and_slope_and_near_in_variance(spec, size, tolerance, rng):
    p, mean, root = twins.random_gp(spec, rng, features=12), rng.normal(size=3), size * rng.normal(size=(2, 2))
    found, exact = (
        predicted(each, spec, p, mean, root @ root.T, np.array([size**2])) for each in ("linearised", "joint")
    )
    np.testing.assert_allclose(found[0], exact[0], atol=1e-10)
    np.testing.assert_allclose(found[3], exact[3], atol=1e-9)
    np.testing.assert_allclose(
        np.log(np.diag(found[1]) + found[2]), np.log(np.diag(exact[1]) + exact[2]), atol=tolerance
    )


@each_spec
def test_with_one_feature_nothing_is_dropped(spec, rng):
    p, mean, root = twins.random_gp(spec, rng, features=1), rng.normal(size=3), rng.normal(size=(2, 2))
    np.testing.assert_allclose(
        *(predicted(each, spec, p, mean, root @ root.T)[1] for each in ("linearised", "joint")), atol=1e-9
    )


@pytest.mark.parametrize("variant", ["ss", "vss", "ss-ip1", "nystrom"])
@pytest.mark.parametrize(
    ("moments", "size", "tolerance"), [("joint", 0.5, 0.015), ("linearised", 0.1, 0.03), ("linearised", 30.0, 0.03)]
)
def test_drawn_functions_have_the_propagated_moments(variant, moments, size, tolerance, rng):
    spec, count = Spec(variant), 200_000
    p, mean, root = twins.random_gp(spec, rng), rng.normal(size=3), size * rng.normal(size=(3, 3))
    p["linear"] = rng.normal(size=(4, 2)) / (1 + size)
    output, spread, gap, cross = predicted(moments, spec, p, mean, root @ root.T)
    x = mean + rng.normal(size=(count, 3)) @ root.T
    rule = pointwise.drawn_rule(gp.predictor(spec, twins.tensors(p, members=True)), count, tf.constant([1, 2]))
    y = rule(Query(tf.constant(x[None]), time=tf.constant(0))).mean[0].numpy()
    joint, tolerance = np.cov(np.hstack([x, y]).T), tolerance * max(y.var(0).max(), 1)
    np.testing.assert_allclose(y.mean(0), output, atol=tolerance)
    np.testing.assert_allclose(joint[3:, 3:], spread + np.diag(gap + np.exp(p["log_noise_variance"])), atol=tolerance)
    np.testing.assert_allclose(joint[:3, 3:], cross, atol=tolerance * (1 + size))


@given(st.integers(0, 10**6), st.sampled_from(twins.SPECS), st.floats(-6, 3))
def test_a_linearised_joint_covariance_is_never_negative(seed, spec, log_size):
    rng = np.random.default_rng(seed)
    p, root = twins.random_gp(spec, rng), 10**log_size * rng.normal(size=(3, 3))
    _, spread, gap, cross = predicted("linearised", spec, p, rng.normal(size=3), root @ root.T)
    given = spread - cross.T @ np.linalg.solve(root @ root.T, cross)
    assert np.linalg.eigvalsh(given).min() > -1e-8 and gap >= 0


def test_both_ways_to_the_angles_variance_agree(monkeypatch, rng):
    p, mean, root = twins.random_gp(Spec(), rng), rng.normal(size=3), rng.normal(size=(2, 2))
    by_table = predicted("linearised", Spec(), p, mean, root @ root.T)[1]
    monkeypatch.setattr(linearised, "_TABLE", 0)
    np.testing.assert_allclose(predicted("linearised", Spec(), p, mean, root @ root.T)[1], by_table, atol=1e-12)


@each_spec
def test_leaving_the_weights_spread_out_keeps_the_mean_function(spec, rng):
    p = twins.tensors(twins.random_gp(spec, rng), members=True)
    lean = {name: value for name, value in p.items() if name != "weight_scale"}
    np.testing.assert_array_equal(gp.predictor(spec, lean).mean, gp.predictor(spec, p).mean)
