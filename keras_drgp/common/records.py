"""Users' arrays, tables and lists of them, checked and turned into (time, channels) matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_drgp.common import clock

Names = tuple[str, ...] | None


def column_names(value: Any) -> Names:
    """Return a table's column names, if they are text and all differ."""
    first = value[0] if isinstance(value, (list, tuple)) and value else value
    names = tuple(first.columns if hasattr(first, "columns") else ())
    return names if names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names) else None


def matrix(
    value: Any, name: str, channels: int | None = None, missing: bool = False, names: Names = None
) -> np.ndarray:
    """Convert one record to float64 (time, channels). NaN is allowed with `missing`; tables are read by `names`."""
    if times := clock.Times.of(clock.index_of(value)):
        times.check_even(name)
    if names and column_names(value):
        if absent := [each for each in names if each not in value.columns]:
            raise ValueError(
                f"`{name}` lacks the columns {absent} that the model was fitted on; it has "
                f"{list(value.columns)}. Rename them, or pass an array in the order {list(names)}."
            )
        value = value[list(names)]
    try:
        if np.iscomplexobj(value) or np.asarray(value).dtype.kind in "mM":
            raise TypeError("complex numbers and dates are not supported")
        if hasattr(value, "to_numpy"):
            value = value.to_numpy(np.float64, na_value=np.nan)
        array = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must hold real numbers, (time, channels) or 1-D: {error}.") from error
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not len(array):
        raise ValueError(f"`{name}` must be (time, channels) or 1-D, and not empty, but has shape {array.shape}.")
    if channels is not None and array.shape[1] != channels:
        raise ValueError(
            f"`{name}` has {array.shape[1]} channels (shape {array.shape}), but {channels} are expected. "
            "Time runs down the rows, and channels across."
        )
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        row, channel = np.argwhere(bad)[0]
        kind = "NaN" if np.isnan(array[row, channel]) else "infinity"
        fix = "Use NaN for a missing measurement." if missing else "Fill it in, or split the record there."
        raise ValueError(f"`{name}` holds {kind} at row {row}, channel {channel}. {fix}")
    return array


def _separate(value: Any) -> list[Any]:
    """Split a value into its records.

    A list of arrays or tables, or a 3-D array, is several. Nested lists of equal length are one.
    """
    if getattr(value, "ndim", None) == 3:
        return list(value)
    if not isinstance(value, (list, tuple)) or not value:
        return [value]
    if all(getattr(each, "ndim", 0) > 0 for each in value):
        return list(value)
    nested = all(isinstance(each, (list, tuple)) and each for each in value)
    return list(value) if nested and (len(set(map(len, value))) > 1 or np.ndim(value[0]) > 1) else [value]


class Records(NamedTuple):
    """Records are matching lists of inputs (time, inputs) and outputs (time, outputs)."""

    u: list[np.ndarray]
    y: list[np.ndarray]


class Tables(NamedTuple):
    """Tables are checked records, with the clocks that they came with."""

    records: Records
    times: list[clock.Times | None]  # of each record
    timing: clock.Timing  # of all of them


def tables(
    u: Any,
    y: Any,
    channels: Sequence[int | None] = (None, None),
    names: Sequence[Names] = (None, None),
    timing: clock.Timing | None = None,
) -> Tables:
    """Check one record or several of inputs with their outputs, as every public call does.

    `u` is None where there are no inputs.
    They must have a model's `channels`, `names` and `timing`, as far as those are given.
    """
    if y is None:
        raise ValueError("`y` is missing. For a record without inputs, pass `u=None` and the outputs as `y`.")
    outputs = _separate(y)
    inputs = [None] * len(outputs) if u is None else _separate(u)
    if len(inputs) != len(outputs):
        raise ValueError(f"`u` holds {len(inputs)} records, but `y` holds {len(outputs)}. Give one for each.")
    found, times, (width_u, width_y) = Records([], []), [], channels
    for index, (one_u, one_y) in enumerate(zip(inputs, outputs, strict=True)):
        suffix = f"[{index}]" if len(outputs) > 1 else ""
        indexes = clock.index_of(one_u), clock.index_of(one_y)
        one_y = matrix(one_y, f"y{suffix}", width_y, missing=True, names=names[1])
        one_u = np.zeros((len(one_y), 0)) if one_u is None else one_u
        one_u = matrix(one_u, f"u{suffix}", width_u, names=names[0])
        if len(one_u) != len(one_y):
            raise ValueError(
                f"`u{suffix}` has {len(one_u)} samples, but `y{suffix}` has {len(one_y)}. They must have the "
                "same length, with time down the rows."
            )
        times.append(clock.shared(*indexes, f"`u{suffix}` and `y{suffix}`"))
        if timing is not None:
            timing.check_step(times[-1])
        width_u, width_y = one_u.shape[1], one_y.shape[1]
        found.u.append(one_u)
        found.y.append(one_y)
    return Tables(found, times, clock.Timing.of(times))


def pairs(u: Any, y: Any, channels: Sequence[int | None] = (None, None)) -> Records:
    """Return the arrays of `tables`, for callers that keep no clock."""
    return tables(u, y, channels).records


def check_trainable(found: Records, lead: int, has_horizon: bool = True) -> None:
    """Refuse records that leave nothing to learn from once the first `lead` samples have served as lags."""
    for index, y in enumerate(found.y):
        if len(y) <= lead:
            which = f"Record {index}" if len(found.y) > 1 else "The record"
            who, fix = (f"the horizon of {lead}", " or a smaller `horizon`") if has_horizon else ("this layer", "")
            raise ValueError(
                f"{which} is too short: it has {len(y)} samples, and {who} needs at least {lead + 1}. Use a longer "
                f"record{fix}; time runs down the rows."
            )
    measured = sum((~np.isnan(y[lead:])).sum(0) for y in found.y)
    if not np.size(measured):
        raise ValueError("`y` has no channels. Give at least one output.")
    if not np.all(measured):
        raise ValueError(
            f"Channel {np.argmin(measured)} of `y` is NaN throughout, after the first {lead} samples. Leave it out."
        )


def centre_and_scale(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's mean and standard deviation. A constant channel is scaled by its size, or by 1."""
    values = np.concatenate(parts)
    centre, count = np.nanmean(values, 0), (~np.isnan(values)).sum(0)
    scale = np.sqrt(np.nansum(np.square(values - centre), 0) / np.maximum(count - 1, 1))
    varies = np.nanmax(values, 0) - np.nanmin(values, 0) > 1e-14 * np.abs(centre)
    return centre, np.where(varies, scale, np.where(centre == 0, 1.0, np.abs(centre)))
