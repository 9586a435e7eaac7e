"""The choice between two starts for a filter that is to find an unknown state.

From a wide belief, the first corrections can throw a hidden state of a nonlinear member to a second equilibrium, where
it stays. The state at the end of training is on the right branch, though it is too sure of itself.
"""

import numpy as np

CLEAR = 3.0  # the log of the likelihood ratio by which the second start must win


def second_is_likelier(first: np.ndarray, second: np.ndarray) -> bool:
    """Judge by the later half of each start's one-step errors (time, outputs), which are NaN without a measurement.

    Each counts under the Gaussian that suits it best.
    """
    errors = np.stack([first, second])[:, len(first) // 2 :]
    counts, squares = np.sum(~np.isnan(errors[0]), 0), np.nansum(np.square(errors), 1) + 1e-200
    return bool(counts @ np.log(squares[0] / squares[1]) / 2 > CLEAR)
