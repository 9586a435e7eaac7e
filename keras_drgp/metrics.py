"""Metrics for models that end in a GP layer."""

from keras_drgp.layers.metrics import NLPD, RMSE, Coverage

__all__ = ["NLPD", "RMSE", "Coverage"]
