"""Where pickles and `.keras` files of format 1 look for the model."""

from keras_drgp.models.drgp import DRGP

__all__ = ["DRGP"]
