"""What `adapt` takes: records or windows, as arrays or as a batched dataset, with masks and sample weights."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common import records

_MOST_NUMBERS = 20_000_000  # of the inputs of windows; more are thinned evenly


class Batch(NamedTuple):
    """A batch holds sequences of one length."""

    x: np.ndarray  # (N, T, channels), with zero where it is masked
    y: np.ndarray  # (N, ...), with NaN where it is missing or has no weight
    mask: np.ndarray  # (N, T)


def _batch(x: Any, y: Any, weights: Any = None, mask: Any = None) -> Batch:
    if isinstance(x, (tuple, dict)):
        raise ValueError("`adapt` takes the inputs of this layer, which are one array, but got several.")
    mask = getattr(x, "_keras_mask", None) if mask is None else mask
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    if x.ndim != 3 or y.shape[:1] != x.shape[:1]:
        raise ValueError(
            "`adapt` needs inputs (sequences, time, channels) here, and outputs for each sequence, but got shapes "
            f"{x.shape} and {y.shape}."
        )
    mask = np.ones(x.shape[:2], bool) if mask is None else np.asarray(mask, bool)
    if mask.shape != x.shape[:2]:
        raise ValueError(f"`mask` must be (sequences, time), which is {x.shape[:2]}, but has shape {mask.shape}.")
    if weights is not None:
        y = np.where(np.asarray(weights).T > 0, y.T, np.nan).T
    return Batch(np.where(mask[..., None], x, 0.0), y, mask)


def _batches(x: Any, y: Any, mask: Any) -> Any:
    if not isinstance(x, tf.data.Dataset):
        if y is None:
            raise ValueError("`y` is missing. Give the outputs, or one batched dataset of inputs and outputs.")
        return [_batch(x, y, mask=mask)]
    if y is not None or mask is not None or not isinstance(x.element_spec, tuple) or len(x.element_spec) < 2:
        raise ValueError(
            "A dataset for `adapt` must give the inputs and the outputs itself, and any mask as sample weights. "
            "Leave `y` and `mask` out."
        )
    if x.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise ValueError("The dataset for `adapt` has no end. Pass it before `.repeat()`.")
    return (_batch(*each) for each in x)


def _warn_of_padding(u: Any, y: Any) -> None:
    """Warn of zeros that fill up sequences of unequal length, which would be taken for data."""
    if getattr(u, "ndim", 0) == 3 and np.shape(y)[:2] == u.shape[:2]:
        empty = ~np.any(u, 2) & ~np.any(np.reshape(y, (*u.shape[:2], -1)), 2)
        if empty[:, [0, -1]].any() and not empty.any(1).all():
            warnings.warn(
                "Some records begin or end in steps whose inputs and outputs are all zero. If those are padding, pass "
                "`mask=`, which is false there.",
                stacklevel=4,
            )


def as_records(u: Any, y: Any, mask: Any, channels: tuple[int | None, int]) -> records.Records:
    """Return records without their masked steps."""
    if getattr(u, "ndim", 0) == 3 and np.ndim(y) in (1, 2) and np.shape(y)[:1] == u.shape[:1] and len(u) > 1:
        if np.shape(y) == u.shape[:2] and channels[1] == 1:
            y = np.asarray(y)[..., None]
        else:
            raise _no_records(u.shape, np.shape(y))
    if mask is None and not isinstance(u, tf.data.Dataset) and getattr(u, "_keras_mask", None) is None:
        u, y = (np.asarray(x) if tf.is_tensor(x) else x for x in (u, y))
        _warn_of_padding(u, y)
        return records.pairs(u, y, channels)
    inputs, outputs = [], []
    for batch in _batches(u, y, mask):
        if batch.y.shape[:2] != batch.mask.shape:
            raise _no_records(batch.x.shape, batch.y.shape)
        for one_u, one_y, real in zip(*batch, strict=True):
            if real.any():
                inputs.append(one_u[real])
                outputs.append(one_y[real])
    return records.pairs(inputs, outputs, channels)


def _no_records(inputs: tuple[int, ...], outputs: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"This layer adapts to records, with outputs for every step, but got inputs {inputs} and outputs {outputs}. "
        "For windows with one row of outputs each, use `kd.layers.HybridGP` with `return_sequences=False`."
    )


def as_windows(x: Any, y: Any, mask: Any, channels: tuple[int | None, int]) -> tuple[Batch, int]:
    """Return windows with flat outputs (N, units), thinned if they are too many, and how many there were."""
    if not isinstance(x, tf.data.Dataset) and (isinstance(x, list) or np.ndim(x) != 3):
        raise ValueError(
            "With `return_sequences=False`, `adapt` takes windows (windows, time, channels) with one row of outputs "
            "each, such as `kd.windows(u, y, past=32, ahead=12)` makes. For records, use `return_sequences=True`."
        )
    kept: list[Batch] = []
    total, stride, held = 0, 1, 0
    for batch in _batches(x, y, mask):
        if kept and batch.x.shape[1:] != kept[0].x.shape[1:]:
            raise ValueError(f"Windows must have one shape, but got {kept[0].x.shape[1:]} and {batch.x.shape[1:]}.")
        kept.append(Batch(*(each[-total % stride :: stride] for each in batch)))
        total, held = total + len(batch.x), held + kept[-1].x.size
        while held > _MOST_NUMBERS:
            kept, stride = [Batch(*(np.concatenate(each)[::2] for each in zip(*kept, strict=True)))], 2 * stride
            held = kept[0].x.size
    if not total:
        raise ValueError("`adapt` got no windows.")
    found = Batch(*map(np.concatenate, zip(*kept, strict=True)))
    _check_windows(found, *channels)
    return found._replace(y=found.y.reshape(len(found.y), -1)), total


def _check_windows(found: Batch, inputs: int | None, units: int) -> None:
    if inputs not in (None, found.x.shape[2]) or not found.x.size:
        raise ValueError(
            f"The windows have shape {found.x.shape[1:]}, but the layer takes {inputs or 'some'} channels."
        )
    if found.y[0].size != units:
        raise ValueError(
            f"Each window has outputs of shape {found.y.shape[1:]}, but the layer has {units} units. Give it "
            f"{found.y[0].size}, with a `Reshape` after it; or `return_sequences=True` if these are records."
        )
    for name, bad in (("inputs", ~np.isfinite(found.x)), ("outputs", np.isinf(found.y))):
        if bad.any():
            raise ValueError(
                f"The {name} of window {np.argwhere(bad)[0, 0]} are not finite. Fill in or mask such inputs, and use "
                "NaN for an output that is missing."
            )
