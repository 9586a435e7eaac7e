"""Scores as a table, and as a verdict."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_drgp.common.results import NO_BETTER, Roots, Scores, Simulation

_WORSE = 1.1  # times the error of the linear model
_NARROW = 0.8  # coverage of the 95% interval


def scores_of(found: Simulation, y: np.ndarray, index: int) -> Scores:
    """Return the scores of one output."""
    own = Roots.of(found).at(slice(None), slice(index, index + 1))
    return replace(found, **own.fields(), names=None).score(y[:, index])


def print_scores(
    results: Mapping[str, Simulation], y: np.ndarray, names: Sequence[str]
) -> dict[str, dict[str, Scores]]:
    """Print each method's scores on each output, and return them by output and method."""
    table: dict[str, dict[str, Scores]] = {}
    for index, name in enumerate(names):
        if np.isnan(y[:, index]).all():
            continue
        print(f"\n{name}\n  {'':8}{'RMSE':>12}{'NLPD':>10}{'in 95% interval':>18}")
        table[name] = {method: scores_of(found, y, index) for method, found in results.items()}
        for method, scores in table[name].items():
            print(f"  {method:8}{scores.rmse:12.4g}{scores.nlpd:10.3g}{scores.coverage:18.1%}")
    print()
    return table


def verdict(results: Mapping[str, Simulation], y: pd.DataFrame, is_linear: bool) -> list[str]:
    """Give a sentence on each output, and a warning for each that the model is not worth using for."""
    lines = []
    for index, name in enumerate(y):
        if y[name].isna().all():
            continue
        own, linear, mean = (scores_of(results[method], y.to_numpy(), index) for method in ("DRGP", "ARX", "mean"))
        lines.append(
            f"Verdict on {name}: on data that it has not seen, the model is off by {own.rmse:.3g} (RMS, in your "
            f"units), a linear model by {linear.rmse:.3g} and the mean by {mean.rmse:.3g}. Its 95% interval holds "
            f"{own.coverage:.0%} of the measurements."
        )
        if own.rmse > NO_BETTER * mean.rmse:
            warnings.warn(f"For {name} the model is not worth using: it does no better than the mean.", stacklevel=2)
        elif own.rmse > _WORSE * linear.rmse:
            advice = "Allow more time, or log more." if is_linear else "Try --family linear."
            warnings.warn(f"For {name} the model is not worth using: ARX did better. {advice}", stacklevel=2)
        elif own.coverage < _NARROW:
            warnings.warn(f"For {name} the intervals are too narrow. Log more, or try --refit.", stacklevel=2)
    return lines
