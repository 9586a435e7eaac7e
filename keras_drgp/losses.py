"""The loss for models that end in a GP layer."""

from keras_drgp.layers.losses import GaussianNLL

__all__ = ["GaussianNLL"]
