"""Pictures of a model. Each draws on the given axes, or on new ones, and returns them."""

from keras_drgp.plots.dynamics import bode, residuals, step_response
from keras_drgp.plots.fit import backtest, calibration, latent_states, relevance, simulation, training_curve

__all__ = [
    "backtest",
    "bode",
    "calibration",
    "latent_states",
    "relevance",
    "residuals",
    "simulation",
    "step_response",
    "training_curve",
]
