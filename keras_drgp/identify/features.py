"""The cosine features that a GP on top of a linear plant starts with."""

from dataclasses import replace

import numpy as np

from keras_drgp.common.kernels import KERNELS
from keras_drgp.identify.plant import Plant

_SPREAD = 1.2  # of the frequencies that point anywhere, in whitened columns
_SCALES = 0.7, 4.0  # of those that follow one line: down to a fifth of its range


def _spectrum(count: int, used: np.ndarray, lines: np.ndarray, kernel: str, rng: np.random.Generator) -> np.ndarray:
    """Draw frequencies in the `used` columns, of which half follow the `lines`."""
    spread = _SPREAD * np.sqrt(KERNELS[kernel].prior_variances(count, rng) / max(used.sum(), 1))
    frequencies = rng.normal(size=(count, len(used))) * spread[:, None] * used
    if len(lines) and count > 1:
        scales = np.geomspace(*_SCALES, count // 2)[:, None]
        frequencies[: len(scales)] = np.resize(rng.permutation(lines), (len(scales), len(used))) * scales
    return frequencies


def with_features(
    plant: Plant, count: int, kernel: str, rng: np.random.Generator, sharpness: float = 1.0, affine: bool = False
) -> Plant:
    """Give a whitened linear plant features of zero weight, whose frequencies are scaled by `sharpness`.

    Half of them point anywhere. The others each follow one column, or in the readout one linear output: friction,
    limits and sensors bend sharply in one variable. No feature reads an integrator, and in a plant that is
    `affine` in its inputs, none reads those.
    """
    columns, states = np.eye(plant.states.stop), np.arange(plant.order) >= plant.integrators
    in_transition, in_readout = np.r_[np.ones(len(plant.delays)), states], np.r_[plant.direct, states]
    if affine:
        in_transition[: len(plant.delays)] = in_readout[: len(plant.delays)] = 0
    readout_lines = columns[in_readout > 0]
    if not plant.integrators:
        outputs = plant.readout[: plant.states.stop].T * in_readout
        outputs = outputs / (np.linalg.norm(outputs, axis=1, keepdims=True) + 1e-9)
        readout_lines = np.vstack([outputs, readout_lines[: int(in_readout[: len(plant.delays)].sum())]])
    spectra = []
    for used, lines in ((in_transition, columns[in_transition > 0]), (in_readout, readout_lines)):
        frequencies = sharpness * _spectrum(count, used, lines, kernel, rng)
        spectra.append(np.hstack([frequencies, rng.uniform(0, 2 * np.pi, (count, 1))]))
    return replace(plant.padded(plant.order, count), spectra=np.stack(spectra))
