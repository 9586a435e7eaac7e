"""`DRGP.update`: new rows are cut into blocks, which do not depend on how the rows were divided into calls.

A block that is not full is learned from at once. If the next call goes on from it, that is undone, and the longer
block is learned from instead.
"""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common.clock import State
from keras_drgp.common.results import Scores
from keras_drgp.common.update import Update
from keras_drgp.maths import monitor
from keras_drgp.models import screening
from keras_drgp.models.learning import Block, Refusal
from keras_drgp.models.recent import Recent, digest
from keras_drgp.models.simulator import CheckedRecord, Simulator
from keras_drgp.models.weights import MixtureModel

BLOCK = monitor.HORIZONS[-1]  # rows, so that a block's simulation is as long as any that is calibrated
_FARTHEST_INPUT = 10.0  # times half of its range in training, from the middle of that
_USUAL_REACH = 3.0  # deviations that stand for half the range, in formats 1 and 2, which did not keep it


def _check_unseen(simulator: Simulator, record: CheckedRecord) -> None:
    if record.times is not None and len(seen := np.flatnonzero(simulator.timing.has_seen(record.times))):
        index = record.times.index
        raise Refusal(
            f"The model has already seen {len(seen)} of these {len(index)} rows, from {index[seen[0]]} to "
            f"{index[seen[-1]]}. Give it only new ones."
        )


def _check_inputs(simulator: Simulator, record: CheckedRecord) -> None:
    u, watched = simulator.mixture.standardised(record.u[None])[:, 0].numpy(), simulator.mixture.monitor
    distance = np.abs(u) / _USUAL_REACH
    if watched is not None:
        distance = np.abs(u - np.asarray(watched.middle)) / np.maximum(watched.reach, 1)
    if len(far := np.argwhere(distance > _FARTHEST_INPUT)):
        row, place = far[0]
        raise Refusal(
            f"Input {simulator.name(0, place)} is {record.u[row, place]:.4g} at {record.when(row)}, which is far "
            "beyond its range in training, so it is in other units or a spike."
        )


def _ends_alike(past: CheckedRecord, recent: Recent) -> bool:
    count = min(len(past.y), len(recent.y))
    return all(
        np.array_equal(a[-count:], b[-count:], equal_nan=True) for a, b in ((past.u, recent.u), (past.y, recent.y))
    )


def _start(
    simulator: Simulator, record: CheckedRecord, history: Any, state: Any, recent: Recent | None
) -> tuple[tf.Tensor, int]:
    """Return the state ahead of the first row that is learned from, and how many rows it took to find it."""
    end, known = simulator.mixture.continuing(record.u[None]), simulator.known_state(record, history, state)
    if history is not None and recent is not None and _ends_alike(simulator.measured(*history), recent):
        return end, 0
    if known is not None:
        return known, 0
    undated = record.times is None or simulator.timing.end is None
    if undated and (len(record.y) <= simulator.warm_up or simulator.seems_to_follow(record)):
        return end, 0
    u, y = (x[: simulator.warm_up] for x in record[:2])
    return simulator.from_unknown(u, y).state, simulator.warm_up


def _learn(
    model: MixtureModel, u: np.ndarray, y: np.ndarray, state: tf.Tensor, time: float, force: bool, recent: Recent | None
) -> tuple[np.ndarray, Recent]:
    """Learn, and return the mask of what was left out and the last block. `recent` is a block to go on with."""
    length, left_out = len(y), []
    if recent is not None:
        for place, value in recent.before.items():
            model.weights[place].assign(value)
        u, y, state = np.vstack([recent.u, u]), np.vstack([recent.y, y]), tf.constant(recent.state)
    for start in range(0, len(y), BLOCK):
        rows, before = slice(start, start + BLOCK), model.get_weights()
        state = model._simulator().mixture.continuing(u[None]) if start else state
        block = Block(model, u[rows], y[rows], state, force)
        block.learn(time)
        left_out.append(block.left_out)
    after = model.get_weights()
    changed = {place: each for place, each in enumerate(before) if not np.array_equal(each, after[place])}
    last = Recent(u[rows].copy(), y[rows].copy(), state.numpy(), np.array([time, force]), digest(after), changed)
    return np.concatenate(left_out)[-length:], last


def _scores(simulator: Simulator, u: np.ndarray, y: np.ndarray, state: tf.Tensor) -> Scores | None:
    if np.isnan(y).all():
        return None
    return simulator.simulation(simulator.run(u, None, state)).score(y)


def _account(old: Simulator, new: Simulator, record: CheckedRecord, state: tf.Tensor, left_out: np.ndarray) -> Update:
    """Say what an update did. `left_out` and `state` are of the rows after the warm-up."""
    first = len(record.y) - len(left_out)
    u, y = record.u[first:], np.where(left_out, np.nan, record.measured[first:])
    gain = np.asarray(new.frame.output_scale / old.frame.output_scale)
    return Update(
        _scores(old, u, y, state),
        _scores(new, u, y, state),
        gain,
        np.asarray(new.frame.output_centre - gain * old.frame.output_centre),
        new.long_factor / old.long_factor,
        np.stack([old.frame.shares, new.frame.shares]),
        np.pad(left_out, [(first, 0), (0, 0)]),
        first,
        State.at(np.r_[new.frame.end_state, new.fingerprint], record.end),
        old.names[1],
        tuple(np.resize(old.limits.limited, len(gain)).tolist()),
    )


def update(model: MixtureModel, record: CheckedRecord, history: Any, given: Any, time: float, force: bool) -> Update:
    """Update as `DRGP.update` documents. `given` is its `state`, and `time` its forgetting time."""
    old, weights, recent = model._simulator(), model.get_weights(), model._about.recent
    if not force:
        _check_unseen(old, record)
        _check_inputs(old, record)
    if recent is not None and not np.array_equal(recent.after, digest(weights)):
        recent = None
    state, first = _start(old, record, history, given, recent)
    follows = np.array_equal(state[0], old.frame.end_state)
    if np.isnan(record.y[first:]).all() and not (follows and len(record.y) <= old.warm_up):
        after = f" after the {first} samples that set the state" if first else ""
        raise ValueError(f"`y` has no measurement to learn from{after}.")
    if recent is not None and not (follows and len(recent.y) < BLOCK and np.array_equal(recent.options, [time, force])):
        recent = None
    try:
        left_out, recent = _learn(model, record.u[first:], record.y[first:], state, time, force, recent)
        result = _account(old, model._simulator(), record, state, left_out)
        if result.left_out.any():
            row, place = np.argwhere(result.left_out)[0]
            warnings.warn(
                f"{result.left_out.sum()} measurements are spikes, and were left out: the first is of output "
                f"{old.name(1, place)} at {record.when(row)}. A difference counts once it has lasted for "
                f"{screening.LASTING} measurements.",
                stacklevel=3,
            )
    except BaseException:
        model.set_weights(weights)
        raise
    model._about.timing, model._about.recent = old.timing.after(record.times), recent
    return result
