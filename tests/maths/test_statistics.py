import numpy as np
import pytest
import tensorflow as tf
import twins
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from keras_drgp.common.spec import Spec
from keras_drgp.maths import fused, gp, initial, linalg
from keras_drgp.maths.chunks import chunked_sum
from keras_drgp.maths.statistics import PAIR_CHUNK, Inputs, statistics

each_spec = pytest.mark.parametrize("spec", twins.SPECS, ids=twins.name)


def inputs(x, variance):
    known = x.shape[1] - variance.shape[1]
    return Inputs(tf.constant(x[:, :known]), tf.constant(x[:, known:]), tf.constant(variance))


@each_spec
@pytest.mark.parametrize("kind", ["shared", "per step", "zero", "all known"])
def test_statistics_agree_with_quadrature(spec, kind):
    rng = np.random.default_rng(0)
    p, x, targets = twins.random_gp(spec, rng), rng.normal(size=(5, 3)), rng.normal(size=(5, 2))
    observed = np.array([[1, 1], [0, 1], [1, 0], [1, 1], [0, 1]], float)
    variance = rng.uniform(0.05, 0.4, (5 if kind == "per step" else 1, 0 if kind == "all known" else 2)) * (
        kind != "zero"
    )
    psi1, psi2 = [], []
    for mean, spread in zip(x, np.broadcast_to(variance, (5, variance.shape[1])), strict=True):
        nodes, weights = twins.points(mean, np.diag(spread))
        first, second = twins.feature_moments(spec, p, nodes)
        psi1.append(weights @ first)
        psi2.append(np.tensordot(weights, second, 1))
    features = gp.features(spec, twins.tensors(p))
    projection, whole = statistics(features, inputs(x, variance), tf.constant(targets))
    np.testing.assert_allclose(projection, np.array(psi1).T @ targets, atol=1e-8)
    np.testing.assert_allclose(whole[0], np.sum(psi2, 0), atol=1e-8)
    masked = statistics(features, inputs(x, variance), observed=tf.constant(observed))[1]
    np.testing.assert_allclose(masked, np.tensordot(observed.T, psi2, 1), atol=1e-8)


@given(st.integers(0, 10**6), st.sampled_from(twins.SPECS), st.floats(-12, 4), st.floats(-2, 1))
def test_fast_and_general_paths_agree_and_stay_positive_definite(seed, spec, log_variance, log_scale):
    rng = np.random.default_rng(seed)
    p, x = twins.random_gp(spec, rng), 3 * rng.normal(size=(PAIR_CHUNK + 3, 3))
    p["log_lengthscales"] += np.log(10) * log_scale
    variance = np.exp(log_variance) * rng.uniform(0.5, 1, (1, 2))
    features = gp.features(spec, twins.tensors(p))
    fast = statistics(features, inputs(x, variance))[1][0].numpy()
    general = statistics(features, inputs(x, np.repeat(variance, len(x), 0)))[1][0]
    np.testing.assert_allclose(fast, general, rtol=1e-8, atol=1e-9)
    assert np.linalg.eigvalsh(fast).min() > -1e-8


def matern(order):
    return lambda r: (
        2 ** (1 - order)
        / special.gamma(order)
        * (np.sqrt(2 * order) * r) ** order
        * special.kv(order, np.sqrt(2 * order) * r)
    )


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("squared_exponential", lambda r: np.exp(-(r**2) / 2)),
        ("matern12", matern(0.5)),
        ("matern32", matern(1.5)),
        ("matern52", matern(2.5)),
        ("rational_quadratic", lambda r: 1 / (1 + r**2 / 2)),
    ],
)
def test_many_features_recover_the_kernel(kernel, exact):
    rng, scales = np.random.default_rng(2), np.array([0.5, 2.0])
    p = initial.parameters(Spec("ss", kernel), np.zeros((400_000, 2)), scales, 1, rng)
    f, x = gp.features(Spec("ss", kernel), twins.tensors(p)), rng.normal(size=(6, 2)) * scales / 2
    values = gp.wave(*gp.polar(f, tf.constant(x))).numpy() * np.sqrt(f.power)
    np.testing.assert_allclose(
        values[1:] @ values[0], exact(np.linalg.norm((x[1:] - x[0]) / scales, axis=1)), atol=0.006
    )


@given(st.integers(0, 10**6), st.floats(-8, 6))
def test_the_fused_cosine_and_sine_are_accurate(seed, size):
    angle = 10**size * np.random.default_rng(seed).normal(size=(16, 8))
    np.testing.assert_allclose(
        fused.rectangular(None, tf.constant(angle)), [np.cos(angle), np.sin(angle)], atol=2e-15, rtol=0
    )


@given(st.integers(1, 12), st.integers(0, 3), st.integers(5, 20))
def test_a_chunked_sum_and_its_gradient_equal_the_whole(size, overlap, length):
    scale, x = tf.constant(0.7, tf.float64), tf.constant(np.random.default_rng(length).normal(size=(length, 2)))

    def function(scale, x):
        return [tf.reduce_sum(tf.sin(scale * x[overlap:]) * x[: tf.shape(x)[0] - overlap], 0)]

    with tf.GradientTape(persistent=True) as tape:
        tape.watch([scale, x])
        whole, pieces = function(scale, x)[0], chunked_sum(function, [scale], [x], size, overlap)[0]
    np.testing.assert_allclose(pieces, whole, atol=1e-12)
    for found, expected in zip(tape.gradient(pieces, [scale, x]), tape.gradient(whole, [scale, x]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_failed_cholesky_is_retried_with_scaled_jitter(scale):
    matrix = scale * (np.ones((4, 4)) - 1e-8 * np.eye(4))
    good = scale * np.eye(4)
    factors = linalg.cholesky(tf.constant([matrix, good, -good])).numpy()
    np.testing.assert_allclose(factors[0] @ factors[0].T, matrix, rtol=1e-6)
    np.testing.assert_array_equal(factors[1], np.sqrt(good))
    assert np.isnan(factors[2]).any()
