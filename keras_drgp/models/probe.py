"""A few stretches of the training data, which a model keeps so that a smaller one can be compared with it."""

import json

import numpy as np

from keras_drgp.identify.series import Series, cut, thinned

_PIECES, _LENGTH = 3, 1000  # at the most, and the rows of each
_DECIMALS = 5  # of a deviation


def of(data: Series) -> Series:
    """Pick stretches that are spread over standardised records, so that they meet all operating points."""
    pieces = [each for each in cut(data.records, 0, _LENGTH) if np.isfinite(data.y[each]).any()]
    pieces = thinned(pieces, _PIECES * _LENGTH // max(each.stop - each.start for each in pieces))
    return Series.join(*([x[each].round(_DECIMALS) for each in pieces] for x in (data.u, data.y)))


def to_json(probe: Series) -> str:
    """Write a probe as JSON, for a config."""
    return json.dumps([probe.u.tolist(), probe.y.tolist(), probe.age.tolist()])


def from_json(text: str) -> Series:
    """Read a probe from the text that `to_json` gave."""
    return Series(*map(np.array, json.loads(text)))
