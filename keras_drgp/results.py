"""Where pickles of format 1 look for the results."""

from keras_drgp.common.results import LatentStates, Report, Scores, Simulation

__all__ = ["LatentStates", "Report", "Scores", "Simulation"]
