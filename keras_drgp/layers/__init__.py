"""Gaussian-process layers.

They return *moments*: a tensor (..., units, 3) whose last axis holds the mean, the variance, and the part of
that variance which is noise. GP layers, `kd.losses` and `kd.metrics` take moments as they are. A stock layer
takes them through `Mean`.
"""

from keras_drgp.layers.cell import RecurrentGPCell
from keras_drgp.layers.moments import Add, Concatenate, Mean, Rescale
from keras_drgp.layers.recurrent import RecurrentGP
from keras_drgp.layers.spectral import SpectralGP

__all__ = ["Add", "Concatenate", "Mean", "RecurrentGP", "RecurrentGPCell", "Rescale", "SpectralGP"]
