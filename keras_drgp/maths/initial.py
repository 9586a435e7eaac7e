"""Starting values for the parameters of one GP."""

from typing import Any

import numpy as np

from keras_drgp.common.kernels import KERNELS
from keras_drgp.common.spec import Spec

Values = dict[str, np.ndarray]

SPECTRAL_VARIANCE = 1e-3  # β, as in the paper
NOISE_VARIANCE = 1e-2


def layer(values: dict[str, Any], name: int | str) -> dict[str, Any]:
    """Return the entries such as "0/phases" that belong to one part of a member, under their own names."""
    prefix = f"{name}/"
    return {key.removeprefix(prefix): value for key, value in values.items() if key.startswith(prefix)}


def lengthscales(extent: np.ndarray, start: str = "range") -> np.ndarray:
    """Return length scales (Q,) from each column's range. A constant column counts as having range 1."""
    extent = np.where(extent > 0, extent, 1.0)
    return extent if start == "range" else np.sqrt(extent)


def subset(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` of the (n, Q) rows. Past n they repeat, moved a little so that no two coincide."""
    chosen = rows[np.resize(rng.permutation(len(rows)), count)]
    spare = chosen[len(rows) :]
    spare += 0.1 * lengthscales(np.ptp(rows, axis=0)) * rng.normal(size=spare.shape)
    return chosen


def parameters(
    spec: Spec, pseudo_inputs: np.ndarray, scales: np.ndarray, units: int, rng: np.random.Generator
) -> Values:
    """Return everything but the weights, for pseudo-inputs (M, Q) and length scales (Q,).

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
        variances = KERNELS[spec.kernel].prior_variances(count, rng)
        values["spectral_mean"] = np.sqrt(variances)[:, None] * rng.normal(size=(count, columns))
        values["phases"] = rng.uniform(0, 2 * np.pi, count)
        if spec.variational:
            values["prior_variances"] = variances
            values["log_spectral_variance"] = np.full(columns, np.log(SPECTRAL_VARIANCE))
    if spec.periodic:
        values["inverse_periods"] = rng.uniform(0.5, 1, columns) / (2 * np.pi * scales * np.sqrt(columns))
    return values


def random_gp(spec: Spec, count: int, columns: int, units: int, rng: np.random.Generator) -> Values:
    """Draw a small random function that is nearly certain, as suits standardised inputs."""
    values = parameters(spec, rng.normal(size=(count, columns)), np.full(columns, columns**0.5), units, rng)
    values["weight_mean"] = 0.5 * rng.normal(size=(count, units))
    return values | {"weight_scale": np.tile(0.03 * np.eye(count), (units, 1, 1))}


def fixed(learn_spectral_variance: bool) -> tuple[str, ...]:
    """Return the names of the parameters that a layer does not train."""
    names = "phases", "active", "prior_variances"
    return names if learn_spectral_variance else (*names, "log_spectral_variance")
