"""A problem's candidates with their forecasts, so that rules for shares and calibration are compared without refitting.

No candidate is given up early. The best few of each family are trained on to all of the data, and forecast the
held-out blocks and the test part with the moments that users get.
"""

import pickle
from pathlib import Path
from unittest import mock

import numpy as np
from common import cpu_seconds
from problems import PROBLEMS

from keras_drgp.identify.extrapolation import straying

KEPT = {"linear": 5, "state_space": 4, "modal": 2, "lag": 3}
# Changes to the charges on a member's errors, which only a search can apply.
CHARGES = {
    "no charge for straying": ("identify.extrapolation.straying", lambda *_: 1.0),
    "a charge for straying of 3 at most": ("identify.extrapolation.straying", lambda *x: min(straying(*x), 3.0)),
    "no charge for one bad forecast": ("select.stacking.imbalance", lambda _: 1.0),
}
_TESTED = 3000  # samples at the start of a test part


def _searched(job) -> tuple:
    """The search, and for each entry of its pool the round in which it came."""
    from keras_drgp.recipes import auto

    search, rounds, compete = auto.Search(job), {}, auto.Search.compete

    def counted(number: int) -> None:
        compete(search, number)
        rounds.update({place: number for place in range(len(search.pool)) if place not in rounds})

    with mock.patch.multiple("keras_drgp.select.stacking", FIRST_MARGIN=np.inf, KEPT=1.0):
        search.compete = counted
        search.fit_linear()
        search.fit_state_spaces()
        search.start_compiled()
        for number in range(auto.ROUNDS):
            search.compete(number)
    return search, rounds


def _test_forecasts(mixture, u: np.ndarray, y: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Each member's standardised means and variances (K, 2, T, outputs), in a simulation and in the filter."""
    import tensorflow as tf

    from keras_drgp.maths.mixture import on_arrays

    inputs, given = tf.constant(np.stack([u, u])), np.stack([y, y])
    given[0, window:] = np.nan
    state = mixture.cold(inputs) if window else mixture.continuing(inputs)
    forecast = mixture.forecast(inputs, tf.constant(given), state, None, lambda *x: on_arrays(*x, once=True))
    variance = np.concatenate([each.variance for each in forecast.runs], 1).transpose(1, 2, 0, 3)
    return mixture.member_means(forecast)[:, :, window:], variance[:, :, window:]


def pool(name: str, seed: int) -> dict:
    """Every candidate's score after each round, and the forecasts of the best."""
    from keras_drgp.common import records
    from keras_drgp.common.settings import Settings
    from keras_drgp.recipes import fitting, handover, monitoring
    from keras_drgp.recipes.forecasts import Forecasts

    u, y, u_test, y_test, window = PROBLEMS[name]()
    u_test, y_test, began = u_test[:_TESTED], y_test[:_TESTED], cpu_seconds()
    job, units, _ = fitting.task(Settings(seed=seed), records.pairs(u, y))
    with job.running():
        search, rounds = _searched(job)
        holdout, ranked = search.holdout, search.best_of_each()
        entries = [x for family, most in KEPT.items() for x in [e for e in ranked if e.family == family][:most]]
        entries.sort(key=lambda each: each.score)  # so that the second-best linear member is the one that is hedged
        equal = np.ones(len(entries)) / len(entries)
        judged = search._prepared(entries, [each.member for each in entries], False)
        mixture, order = handover._mixture(job, units, judged, equal, False)
        held = Forecasts.of(mixture.ready(), handover._in_units(holdout.data, units), holdout.held)
        mixture, final_order = handover._mixture(job, units, search._finished(entries), equal, True)
        assert order == final_order
        mean, variance = _test_forecasts(mixture.ready(), u_test, y_test, window)
    competing, contests = [entries[place] for place in order], {}
    for title, (constant, value) in CHARGES.items():
        with mock.patch(f"keras_drgp.{constant}", value):
            contests[title] = search.contest(competing)._asdict()
    held_rows = np.isin(np.arange(len(job.data)), holdout.searched[holdout.held])
    return {
        "history": [(x.family, x.member.number, rounds.get(i, 0), x.score) for i, x in enumerate(search.pool)],
        "members": [each.member.text for each in competing],
        "contest": search.contest(competing)._asdict(),
        "contests": contests,
        "prior_sign": search.prior_sign(),
        "held": held._asdict(),
        "test": {"mean": mean, "variance": variance, "y": ((y_test - units[2]) / units[3])[window:]},
        "inputs": ((u_test - units[0]) / units[1])[window:],
        "region": monitoring.region(job.data.u, job.data.filled(), held_rows),
        "seconds": cpu_seconds() - began,
    }


def kept(folder: Path, name: str, seed: int = 0) -> dict:
    """The pool from the folder, where it is put if it is not there yet."""
    path = folder / f"{name.replace('/', '-')}-{seed}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(pool(name, seed)))
    return pickle.loads(path.read_bytes())
