"""Forecasts from many origins of one record, as a batch: backtests, and measurements that arrive late."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common.backtest import Backtest
from keras_drgp.common.results import Roots, Simulation
from keras_drgp.identify.plant import Plant
from keras_drgp.maths.ensemble import Options
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.layout import Carry, Layout
from keras_drgp.maths.mixture import Forecast, Frame, Mixture
from keras_drgp.models.simulator import Simulator, check_delay
from keras_drgp.training import plants
from keras_drgp.training.candidate import group

_PIECE = 1000  # steps whose states are held at a time, and so the most origins in a batch


def _states(simulator: Simulator, u: np.ndarray, first: tf.Tensor, found: Forecast, rows: np.ndarray) -> tf.Tensor:
    """Return the flat states ahead of some rows of a run that kept its beliefs, (rows, size)."""
    layout, carry = simulator.layout, simulator.layout.unpack(first)
    remembered = np.reshape(carry.past, (layout.input_lags, layout.inputs))[::-1]
    series = np.vstack([remembered, simulator.mixture.standardised(u[None])[:, 0]])
    past = series[rows[:, None] + np.arange(layout.input_lags)[::-1]].reshape(len(rows), -1)
    beliefs = [
        Belief(*(x if x is None else tf.constant(x[rows, :, 0].swapaxes(0, 1)) for x in run.beliefs))
        for run in found.runs
    ]
    errors = tf.tile(carry.errors, [len(rows), 1])
    disturbance = errors[:, :0] if found.disturbance is None else tf.gather(found.disturbance[0], rows)
    return layout.pack(Carry(past, tf.gather(found.recency[0], rows), errors, disturbance, beliefs))


def forecasts(
    simulator: Simulator, u: np.ndarray, y: np.ndarray, state: tf.Tensor, origins: np.ndarray, horizon: int
) -> tuple[dict[str, Any], Forecast]:
    """Filter the rows of `y`, and from ahead of each origin simulate `horizon` steps of `u`, which may be longer.

    It returns their "mean", "variance" and "novelty" by origin, and the filter's own run.
    """
    parts, filtered, padded = (
        [],
        [],
        np.pad(u, [(0, horizon), (0, 0)], "edge") if u.size else np.zeros((len(u) + horizon, 0)),
    )
    for start in range(0, len(y), _PIECE):
        rows = slice(start, min(start + _PIECE, len(y)))
        found = simulator.run(u[rows], y[rows], state, options=Options(keep_beliefs=True))
        if len(own := origins[(origins >= rows.start) & (origins < rows.stop)]):
            states = _states(simulator, u[rows], state, found, own - start)
            ahead = simulator.batch(padded[own[:, None] + np.arange(horizon)], None, states)
            parts.append((ahead.mean, ahead.variance, ahead.novelty))
        filtered.append((found.novelty, found.drift))
        state = found.state

    def joined(each: Any, axis: int = 0) -> list[Any]:
        return [None if x[0] is None else np.concatenate(x, axis) for x in zip(*each, strict=True)]

    novelty, drift = joined(filtered, 1)
    names = "mean", "variance", "novelty"
    return dict(zip(names, joined(parts), strict=True)), found._replace(novelty=novelty, drift=drift)


def _linear(simulator: Simulator, plant: Plant) -> Simulator:
    """Return a linear model of the same plant, which knows only that its states are of unit size."""
    arch, frame = plants.architecture(plant), simulator.frame
    layout = Layout(((arch, 1),), "linearised", monitored=False)
    belief = Belief(np.zeros((1, 1, plant.order)), np.eye(plant.order)[None, None])
    state = layout.pack(layout.at_rest(np.zeros((1, layout.input_lags * arch.inputs)), [belief]))[0]
    frame = Frame(*frame[:4], tf.ones(1, tf.float64), tf.ones((2, arch.outputs), tf.float64), state, state)
    return Simulator(
        Mixture(layout, [group(arch, [plants.values(plant)])], frame), simulator.fingerprint, None, simulator.limits
    )


def backtest(
    simulator: Simulator, rival: Plant | None, u: Any, y: Any, horizon: int, stride: int, history: Any, state: Any
) -> Backtest:
    """Run the backtest that `DRGP.backtest` documents. The `rival` is a linear model of the same plant."""
    record = simulator.measured(u, y)
    first = simulator.known_state(record, history, state)
    warm_up = simulator.warm_up if first is None else 0
    origins = np.arange(warm_up, len(record.y) - horizon + 1, stride)
    if not len(origins):
        raise ValueError(
            f"The record has {len(record.y)} samples, but {warm_up} set the state and a forecast takes {horizon}. "
            "Give more, or lower `horizon`."
        )
    if first is None:
        first = simulator.unknown_start(record.u[:warm_up], record.y[:warm_up])
    (found, filtered), linear = forecasts(simulator, *record[:2], first, origins, horizon), None
    if filtered.novelty is not None:  # while the state is still being found, its outputs are anywhere
        counted = np.arange(len(record.y)) >= warm_up
        simulator.warn(filtered._replace(novelty=filtered.novelty * counted, drift=None), record)
    if rival is not None:  # it knows no state of the model's, so it finds its own from the first samples
        other, past = _linear(simulator, rival), record if history is None else simulator.measured(*history)
        first = other.mixture.cold(past.u[None])
        first = first if history is None else other.run(past.u, past.y, first).state
        linear = simulator.limits.restored(forecasts(other, *record[:2], first, origins, horizon)[0]["mean"])
    y = record.measured
    seen = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(1, len(y) + 1)[:, None]))
    latest = np.take_along_axis(np.vstack([np.nan * y[:1], y]), np.vstack([0 * seen[:1], seen]), 0)
    degrees = [simulator.degrees_of_freedom(one_step=step == 0) for step in range(horizon)]
    return Backtest(
        origins if record.index is None else record.index[origins],
        **Roots(found["mean"], found["variance"], simulator.limits).fields(),
        measured=y[origins[:, None] + np.arange(horizon)],
        persistence=latest[origins],
        linear=linear,
        novelty=found["novelty"],
        names=simulator.names[1],
        degrees_of_freedom=np.array(degrees),
    )


def delayed_filter(simulator: Simulator, u: Any, y: Any, delay: int, history: Any, state: Any) -> Simulation:
    """Filter `delay` rows behind, and forecast each row from there, since row t of `y` was drawn at t − `delay`."""
    record, pending = simulator.measured(u, y), getattr(state, "pending", None)
    first, before = simulator.first_state(record, history, state), record.u[:0]
    if pending is not None:
        first, before = tf.constant(pending[0]), pending[1]
    check_delay(state, delay)
    lost, inputs = delay - len(before), np.vstack([before, record.u])
    if state is not None and pending is None and not np.isnan(record.y[:lost]).all():
        warnings.warn(
            f"The first {lost} rows of `y` were drawn before `state`, which cannot go back for them, so they are not "
            "used. A state that `filter(..., delay=)` returned can.",
            stacklevel=3,
        )
    drawn = record.y[lost:]  # each now in the row of `inputs` that it belongs to
    head = simulator.run(inputs[: delay + 1], None, first)
    series = {
        name: x if x is None else np.asarray(x[0])
        for name, x in head._asdict().items()
        if name in ("mean", "variance", "novelty")
    }
    drift = None if simulator.mixture.monitor is None else np.zeros_like(record.y)
    if len(drawn):
        ahead, behind = forecasts(simulator, inputs, drawn, first, np.arange(len(drawn)), delay + 1)
        series = {
            name: x if x is None else np.concatenate([x[:delay], ahead[name][:, -1]]) for name, x in series.items()
        }
        first = behind.state
        if drift is not None:
            drift[lost:] = behind.drift[0]
    waiting = inputs[len(drawn) :]
    found = simulator.run(waiting, None, first)._replace(drift=drift if drift is None else drift[None])
    shown: dict[str, Any] = {name: x if x is None else x[None, len(before) :] for name, x in series.items()}
    return simulator.result(found._replace(**shown), record, (first.numpy(), waiting))
