"""Compares ways to start a filter whose state is not known, with the fits that development.py kept.

python benchmarks/development.py tree --more; python benchmarks/starts.py

At ten places in each development record's test part, a window is filtered and the next 100 steps are simulated.
"""

import warnings
from unittest import mock

import numpy as np
from common import fitted_path, print_table
from development import SEEDS, geometric_mean
from problems import MORE

WINDOWS, AHEAD, PLACES = (20, 100), 100, 10
NARROWER = (0.05, 0.001)  # factors on the covariance of the unknown state
MARGINS = (0, 3, 10)  # by which the second start must win


def _first_states(simulator, u: np.ndarray) -> dict:
    cold, warm = simulator.mixture.cold(u), simulator.mixture.continuing(u)
    found, carry = {"unknown": cold, "the end of training": warm}, simulator.layout.unpack(cold)
    for factor in NARROWER:
        beliefs = [each._replace(covariance=factor * each.covariance) for each in carry.beliefs]
        found[f"unknown, with {factor} of the covariance"] = simulator.layout.pack(carry._replace(beliefs=beliefs))
    return found


def errors_by_start(simulator, problem, window: int) -> dict[str, float]:
    """The RMSE of the simulations after the windows, in deviations of the training outputs."""
    from keras_drgp.models import starts

    rows = np.linspace(window, len(problem.u_test) - AHEAD, PLACES).astype(int)[:, None] + np.arange(-window, AHEAD)
    u, y = problem.u_test[rows], problem.y_test[rows]
    given = np.where(np.arange(window + AHEAD)[:, None] < window, y, np.nan)
    errors = {
        name: (y - simulator.batch(u, given, state).mean.numpy()) / np.nanstd(problem.y_train, 0)
        for name, state in _first_states(simulator, u).items()
    }
    pairs = list(zip(errors["unknown"], errors["the end of training"], strict=True))
    for margin in MARGINS:
        with mock.patch.object(starts, "CLEAR", margin):
            chosen = [b if starts.second_is_likelier(a[:window], b[:window]) else a for a, b in pairs]
        errors[f"the likelier of the two, by {margin}"] = np.stack(chosen)
    return {name: float(np.sqrt(np.nanmean(np.square(each[:, window:])))) for name, each in errors.items()}


def main() -> None:
    import keras

    import keras_drgp  # noqa: F401

    warnings.simplefilter("ignore")
    found = []
    for name, make in MORE.items():
        for seed in SEEDS:
            simulator = keras.saving.load_model(fitted_path(name, seed))._simulator()
            found += [errors_by_start(simulator, make(), window) for window in WINDOWS]
    ratios = {start: np.array([each[start] / each["unknown"] for each in found]) for start in found[0]}
    rows = [[start, f"{geometric_mean(x):.3f}", f"{x.min():.2f}", f"{x.max():.2f}"] for start, x in ratios.items()]
    print_table(["start", "RMSE over the first row's", "least", "most"], rows)


if __name__ == "__main__":
    main()
