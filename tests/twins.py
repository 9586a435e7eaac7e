"""Slow, obvious versions of the maths, by quadrature in NumPy. They share no formula with the library."""

import numpy as np
import tensorflow as tf

from keras_drgp.common.spec import VARIANTS, Spec
from keras_drgp.maths import initial

SPECS = [Spec(variant) for variant in VARIANTS]
SPECS += [Spec(variant, "spectral_mixture") for variant in ("ss", "vss-ip1", "nystrom")] + [Spec("vss", "matern32")]


def name(spec):
    return f"{spec.variant}-{spec.kernel}"


def random_gp(spec, rng, features=4, columns=3, units=2):
    p = initial.parameters(spec, rng.normal(size=(features, columns)), rng.uniform(1, 2, columns), units, rng)
    p["log_signal_variance"] = np.array(0.3)
    p["log_noise_variance"] = np.log(rng.uniform(0.05, 0.2, units))
    p["weight_mean"] = rng.normal(size=(features, units))
    p["weight_scale"] = 0.2 * np.triu(rng.normal(size=(units, features, features))) + 0.5 * np.eye(features)
    if spec.variational:
        p["log_spectral_variance"] = np.log(rng.uniform(0.1, 0.4, columns))
    return p


def tensors(p, members=False):
    return {key: tf.constant(value[None] if members else value) for key, value in p.items()}


def gauss_hermite(dimensions, order):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.indices([order] * dimensions).reshape(dimensions, -1).T
    return nodes[index], np.prod(weights[index] / weights.sum(), 1)


def points(mean, covariance, order=24):
    """Nodes and weights for an input whose last columns have this covariance."""
    count = len(covariance)
    if not count:
        return mean[None], np.ones(1)
    z, weights = gauss_hermite(count, order)
    values, vectors = np.linalg.eigh(covariance)
    return mean + np.pad(z @ (vectors * np.sqrt(np.abs(values))).T, [(0, 0), (len(mean) - count, 0)]), weights


def kernel(p, x, other=None):
    delta = x[:, None] - (p["pseudo_inputs"] if other is None else other)
    envelope = np.exp(p["log_signal_variance"] - np.square(delta / np.exp(p["log_lengthscales"])).sum(-1) / 2)
    return envelope * np.cos(2 * np.pi * delta @ p.get("inverse_periods", np.zeros(x.shape[1])))


def kernel_matrix(spec, p):
    count = len(p["pseudo_inputs"])
    return kernel(p, p["pseudo_inputs"]) + spec.jitter * np.exp(p["log_signal_variance"]) * np.eye(count)


def feature_moments(spec, p, x):
    """E φ (n, M) and E φφᵀ (n, M, M) over the spectrum, at exact inputs."""
    if spec.nystrom:
        first = kernel(p, x)
        return first, first[:, :, None] * first[:, None]
    delta, scales = x[:, None] - p["pseudo_inputs"], np.exp(p["log_lengthscales"])
    angle = (delta * (p["spectral_mean"] / scales + 2 * np.pi * p.get("inverse_periods", 0))).sum(-1) + p["phases"]
    beta = np.exp(p["log_spectral_variance"]) if spec.variational else 0
    z, weights = gauss_hermite(1, 120)  # the angle is linear in a Gaussian frequency, so it is Gaussian too
    spread = np.sqrt((beta * np.square(delta / scales)).sum(-1))
    values = np.sqrt(2 * np.exp(p["log_signal_variance"]) / angle.shape[1]) * np.cos(
        angle[..., None] + spread[..., None] * z[:, 0]
    )
    first = values @ weights
    second = first[:, :, None] * first[:, None]
    np.einsum("nmm->nm", second)[:] = np.square(values) @ weights
    return first, second


def output_moments(spec, p, mean, covariance):
    """The mean, the covariance without noise, the inducing-point gap, and the covariance with the input."""
    x, weights = points(mean, covariance)
    first, second = feature_moments(spec, p, x)
    w, scale = p["weight_mean"], p["weight_scale"]
    if spec.nystrom:
        back = np.linalg.inv(np.linalg.cholesky(kernel_matrix(spec, p))).T
        w, scale = back @ w, back @ scale
    psi2, output = np.tensordot(weights, second, 1), weights @ first @ w
    spread = w.T @ psi2 @ w - np.outer(output, output) + np.diag([np.trace(s.T @ psi2 @ s) for s in scale])
    gap = 0.0
    if spec.inducing:
        k = kernel(p, x)
        gap = np.exp(p["log_signal_variance"]) - weights @ (k * np.linalg.solve(kernel_matrix(spec, p), k.T).T).sum(1)
    return output, spread, gap, (weights[:, None] * (x - mean)).T @ (first @ w)
