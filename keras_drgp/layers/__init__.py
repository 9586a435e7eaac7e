"""Gaussian-process layers.

With `output="mean"` a layer returns an ordinary tensor, trains under a stock loss, and leaves its error bars to
`kd.predict`. With "pair" it returns (mean, variance) for the next GP layer. With "moments" it returns one tensor
(..., units, 3) of the mean, the variance and the noise in that, for `kd.losses` and `kd.metrics`; `Mean`, `Rescale`,
`Add` and `Concatenate` work on that form.
"""

from keras_drgp.layers.cell import RecurrentGPCell
from keras_drgp.layers.hybrid import HybridGP
from keras_drgp.layers.members import DeepRecurrentGP, ModalGP, StateSpaceGP
from keras_drgp.layers.mixture import Mixture
from keras_drgp.layers.packed.arithmetic import Add, Concatenate, Mean, Rescale
from keras_drgp.layers.recurrent import RecurrentGP
from keras_drgp.layers.spectral import SpectralGP

__all__ = [
    "Add",
    "Concatenate",
    "DeepRecurrentGP",
    "HybridGP",
    "Mean",
    "Mixture",
    "ModalGP",
    "RecurrentGP",
    "RecurrentGPCell",
    "Rescale",
    "SpectralGP",
    "StateSpaceGP",
]
