"""Starting values for the parameters of one GP."""

import numpy as np

from keras_drgp.common.spec import Spec

Values = dict[str, np.ndarray]

SPECTRAL_VARIANCE = 1e-3  # β, as in the paper
NOISE_VARIANCE = 1e-2
_MATERN_ORDER = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}


def prior_variances(kernel: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """One fixed variance per feature for the prior of its frequency: the kernel as a mixture of Gaussians."""
    if kernel in _MATERN_ORDER:
        return 1 / rng.gamma(_MATERN_ORDER[kernel], 1 / _MATERN_ORDER[kernel], count)
    if kernel == "rational_quadratic":  # with shape parameter 1
        return rng.exponential(size=count)
    return np.ones(count)


def lengthscales(extent: np.ndarray, start: str = "range") -> np.ndarray:
    """Length scales (Q,) from each column's range. A constant column counts as having range 1."""
    extent = np.where(extent > 0, extent, 1.0)
    return extent if start == "range" else np.sqrt(extent)


def subset(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of the (n, Q) rows. Past n they repeat, moved a little so that no two coincide."""
    chosen = rows[np.resize(rng.permutation(len(rows)), count)]
    spare = chosen[len(rows) :]
    spare += 0.1 * lengthscales(np.ptp(rows, axis=0)) * rng.normal(size=spare.shape)
    return chosen


def parameters(
    spec: Spec, pseudo_inputs: np.ndarray, scales: np.ndarray, units: int, rng: np.random.Generator
) -> Values:
    """Everything but the weights, for pseudo-inputs (M, Q) and length scales (Q,).

    `active` is 0 for a column that is switched off, so that one graph serves several structures.
    """
    count, columns = pseudo_inputs.shape
    values = {
        "pseudo_inputs": pseudo_inputs,
        "log_lengthscales": np.log(scales),
        "active": np.ones(columns),
        "log_signal_variance": np.zeros(()),
        "log_noise_variance": np.full(units, np.log(NOISE_VARIANCE)),
    }
    if not spec.nystrom:
        variances = prior_variances(spec.kernel, count, rng)
        values["spectral_mean"] = np.sqrt(variances)[:, None] * rng.normal(size=(count, columns))
        values["phases"] = rng.uniform(0, 2 * np.pi, count)
        if spec.variational:
            values["prior_variances"] = variances
            values["log_spectral_variance"] = np.full(columns, np.log(SPECTRAL_VARIANCE))
    if spec.periodic:
        values["inverse_periods"] = rng.uniform(0.5, 1, columns) / (2 * np.pi * scales * np.sqrt(columns))
    return values
