import numpy as np
import pytest
import tensorflow as tf
import twins
from scipy import stats

from keras_drgp.common.spec import Spec
from keras_drgp.maths import bound, gp, pointwise
from keras_drgp.maths.statistics import Inputs


def sums(spec, p, x, y, variance):
    known = x.shape[1] - variance.shape[1]
    return bound.sums(spec, p, Inputs(*map(tf.constant, (x[:, :known], x[:, known:], variance))), tf.constant(y))


@pytest.mark.parametrize("spec", twins.SPECS, ids=twins.name)
def test_the_uncollapsed_bound_meets_the_collapsed_one_at_the_best_weights(spec):
    rng = np.random.default_rng(0)
    p = twins.tensors(twins.random_gp(spec, rng))
    s = sums(spec, p, rng.normal(size=(20, 3)), rng.normal(size=(20, 2)), np.full((1, 2), 0.1))
    best, collapsed = bound.best_weights(spec, p, s), bound.collapsed(spec, p, s)
    np.testing.assert_allclose(bound.uncollapsed(spec, p | best, s), collapsed, rtol=1e-10)
    for name in best:
        assert bound.uncollapsed(spec, p | best | {name: 1.05 * best[name]}, s) < collapsed


@pytest.mark.parametrize("variant", ["ss", "ss-ip1", "ss-ip2", "nystrom"])
def test_on_exact_inputs_the_bound_is_a_gaussian_likelihood_less_the_trace_term(variant):
    rng, spec = np.random.default_rng(1), Spec(variant)
    p, x, y = twins.random_gp(spec, rng, units=1), rng.normal(size=(15, 3)), rng.normal(size=(15, 1))
    phi, noise, kmm = (
        twins.feature_moments(spec, p, x)[0],
        np.exp(p["log_noise_variance"][0]),
        twins.kernel_matrix(spec, p),
    )
    prior = np.linalg.inv(kmm) if variant in ("ss-ip2", "nystrom") else np.eye(4)
    expected = stats.multivariate_normal(cov=phi @ prior @ phi.T + noise * np.eye(15)).logpdf(y[:, 0])
    if variant != "ss":
        k = twins.kernel(p, x)
        expected -= np.trace(twins.kernel(p, x, x) - k @ np.linalg.solve(kmm, k.T)) / (2 * noise)
    p = twins.tensors(p)
    np.testing.assert_allclose(bound.collapsed(spec, p, sums(spec, p, x, y, np.zeros((1, 0)))), expected, rtol=1e-9)


@pytest.mark.parametrize("kernel", ["squared_exponential", "spectral_mixture"])
def test_nystrom_with_every_input_as_an_inducing_point_is_the_exact_gp(kernel):
    rng, spec = np.random.default_rng(2), Spec("nystrom", kernel, jitter=0.0)
    p, y, new = twins.random_gp(spec, rng, features=12, units=1), rng.normal(size=(12, 1)), rng.normal(size=(5, 3))
    x = p["pseudo_inputs"]
    covariance = twins.kernel(p, x) + np.exp(p["log_noise_variance"][0]) * np.eye(12)
    t = twins.tensors(p)
    s = sums(spec, t, x, y, np.zeros((1, 0)))
    np.testing.assert_allclose(
        bound.collapsed(spec, t, s), stats.multivariate_normal(cov=covariance).logpdf(y[:, 0]), rtol=1e-8
    )
    g = gp.predictor(spec, twins.tensors(p | bound.best_weights(spec, t, s), members=True))
    found, k = pointwise.at_point(g, tf.constant(new[None])), twins.kernel(p, new)
    np.testing.assert_allclose(found.mean[0], k @ np.linalg.solve(covariance, y), atol=1e-8)
    exact = np.diag(twins.kernel(p, new, new) - k @ np.linalg.solve(covariance, k.T))
    np.testing.assert_allclose(found.rest[0, :, 0, 0] + found.gap[0, :, 0], exact, atol=1e-8)


def test_the_spectrum_kl_agrees_with_monte_carlo():
    rng = np.random.default_rng(3)
    p = twins.random_gp(Spec("vss", "matern52"), rng)
    q = stats.norm(p["spectral_mean"], np.exp(p["log_spectral_variance"] / 2))
    z = q.rvs((100_000, 4, 3), rng)
    ratios = (q.logpdf(z) - stats.norm(0, np.sqrt(p["prior_variances"])[:, None]).logpdf(z)).sum((1, 2))
    assert gp.spectrum_kl(twins.tensors(p)).numpy() == pytest.approx(ratios.mean(), abs=4 * stats.sem(ratios))
