"""Compares the constants of the shares, the calibration and the disturbance, without fitting again for each.

python benchmarks/stacking.py [--problems NAME ...]

It keeps each development problem's candidates in benchmarks/fitted/pools, and mixes those under other constants.
Delete that folder when the way that members train has changed.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pools
from common import FITTED, print_table
from development import geometric_mean
from problems import PROBLEMS, TUNING

CHANGES = {
    "select.stacking.SHARPNESS": (1, 4),
    "select.stacking.MOST_OF_A_FAMILY": (2, 4),
    "recipes.families.LinearFamily.log_prior": (-1, 1),
    "recipes.families.StateSpaceFamily.log_prior": (-0.5, 0, 1),
    "recipes.families.LagFamily.log_prior": (0, 1, 2),
    "select.calibration.MOST_DEGREES": (None, 5, 15),
    "select.calibration._MOST_SHORTFALL": (1, 16),
    "select.disturbance.LAGS": (2, 8),
    "select.disturbance._WORTHWHILE": (0,),
}


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def _shares(pool: dict) -> np.ndarray:
    from keras_drgp.recipes.families import FAMILIES
    from keras_drgp.select import stacking

    priors = {name: pool["prior_sign"] * family.log_prior for name, family in FAMILIES.items()}
    return stacking.shares(**pool["contest"], log_priors=priors, most=6)


def _one_step_rmse(pool: dict, held, shares: np.ndarray) -> float:
    import tensorflow as tf

    from keras_drgp.maths import disturbance

    table = tf.constant(held.disturbance(shares, np.arange(len(held.y))))
    errors = pool["test"]["y"] - np.tensordot(shares, pool["test"]["mean"][:, 1], 1)
    first = tf.zeros((1, np.prod(table.shape)), tf.float64)
    states = disturbance.states(table, first, tf.constant(errors[None]), len(errors))
    return _rms(errors - disturbance.effect(table, states[:, :-1])[0][0])


def scores(pool: dict) -> tuple[float, float, float, float]:
    """The test simulation's RMSE, its NLPD and its deviation over that RMSE, and the filter's RMSE."""
    import tensorflow as tf

    from keras_drgp.common.results import log_density
    from keras_drgp.maths import ensemble, mixture, monitor
    from keras_drgp.recipes.forecasts import Forecasts
    from keras_drgp.select import calibration

    shares, test = _shares(pool), pool["test"]
    kept = shares > 0
    held, shares = Forecasts(**pool["held"] | {x: pool["held"][x][kept] for x in ("mean", "variance")}), shares[kept]
    test = test | {x: test[x][kept] for x in ("mean", "variance")}
    factors, recency = held.factors(shares), monitor.FADE ** np.arange(len(test["y"]))
    mean, own, apart = ensemble.mixture(shares, test["mean"][:, 0], test["variance"][:, 0])
    at_horizons = np.exp(monitor.horizon_weights(tf.constant(recency)) @ np.log(factors.values))
    watch = monitor.Monitor(**{x: tf.constant(v) for x, v in pool["region"].items()}, drift_limits=None)
    novelty = np.maximum(monitor.novelty(watch, tf.constant(pool["inputs"][None]), mean[None])[0], 1)
    variance, errors = np.asarray(mixture.calibrated(at_horizons, own, apart)) * novelty[:, None] ** 2, test["y"] - mean
    nlpd = -np.nanmean(log_density(errors, variance, factors.degrees_of_freedom(False, calibration.MOST_DEGREES)))
    return _rms(errors), nlpd, np.sqrt(variance.mean()) / _rms(errors), _one_step_rmse({"test": test}, held, shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=TUNING)
    warnings.simplefilter("ignore")
    kept = [pools.kept(FITTED / "pools", name) for name in parser.parse_args().problems]
    usual = np.array([scores(each) for each in kept])

    def row(title: str, figures: np.ndarray) -> list[str]:
        rmse, _, _, one_step = (f"{geometric_mean(np.abs(x)):.3f}" for x in (figures / usual).T)
        near = np.sum(np.abs(np.log(figures[:, 2])) <= np.log(1.5))
        return [title, rmse, f"{figures[:, 1].mean():.3f}", f"{near} of {len(kept)}", one_step]

    rows = [row("the default", usual)]
    for title in pools.CHARGES:
        rows.append(row(title, np.array([scores(each | {"contest": each["contests"][title]}) for each in kept])))
    for name, values in CHANGES.items():
        for value in values:
            with mock.patch(f"keras_drgp.{name}", value):
                rows.append(row(f"{name} = {value}", np.array([scores(each) for each in kept])))
    print_table(["", "RMSE over the default's", "mean NLPD", "deviation within 1.5", "one-step RMSE, likewise"], rows)


if __name__ == "__main__":
    main()
