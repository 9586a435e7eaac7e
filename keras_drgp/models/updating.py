"""New samples for a fitted `DRGP`, without its old data: its read-outs, its shares, and its calibration."""

import numpy as np
import tensorflow as tf

from keras_drgp.common.correlation import autocorrelation_time
from keras_drgp.common.records import Records
from keras_drgp.models.simulator import CheckedRecord, Simulator
from keras_drgp.models.weights import MixtureModel
from keras_drgp.recipes import monitoring
from keras_drgp.recipes.forecasts import Forecasts
from keras_drgp.select import stacking
from keras_drgp.select.calibration import Factors
from keras_drgp.training import readout

_LONGEST_WARM_UP = 200  # samples of a record that set its state, and are not scored


def _calibration(simulator: Simulator, found: Records, known: float) -> dict[str, np.ndarray]:
    """The factors that new records ask for, blended with the old by the independent errors behind each.

    The old ones keep a share `known` of theirs.
    """
    scored = np.concatenate(
        [np.arange(len(y)) >= min(max(simulator.warm_up, len(y) // 5), _LONGEST_WARM_UP) for y in found.y]
    )
    if not np.isfinite(np.concatenate(found.y)[scored]).any(0).all():
        raise ValueError(
            f"Calibration needs a measurement of each output after the first {simulator.warm_up} samples or fifth of "
            "a record, which set the state."
        )
    shares, old = simulator.frame.shares.numpy(), simulator.frame.calibration.numpy()
    forecasts = Forecasts.of(simulator.mixture, found, scored)
    factors = forecasts.factors(shares)
    if simulator.evidence is None:  # it has two factors, for a free simulation and for one step
        return {"calibration": factors.values[[-1, 0]]}
    factors = Factors(old, simulator.evidence).updated(factors, known)
    values = {"calibration": factors.values, "evidence": factors.evidence}
    if not known:
        values["drift_limits"] = monitoring.drift_limits(len(old.T), forecasts, shares, factors.values)
    return values


def recalibrate(model: MixtureModel, found: Records) -> np.ndarray:
    """Replace the calibration by what these records ask for. Returns the change in a long simulation's, (outputs,)."""
    simulator = model._simulator()
    values, row = _calibration(simulator, found, 0.0), -1 if simulator.layout.monitored else 0
    model._set(values)
    return np.asarray(values["calibration"][row] / simulator.frame.calibration.numpy()[row])


def _jump(mean: np.ndarray, variance: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The gain and the offset, on one standardised output (T,), by which the plant seems to have changed.

    The line counts only for as much of its effect as lies beyond chance: the variance that the model expects of itself,
    over the number of independent errors.
    """
    root, line = np.sqrt(weights / weights.sum()), np.c_[mean, np.ones_like(mean)]
    errors, expected = np.nan_to_num(y - mean), np.average(variance, weights=weights)
    rest = root * (errors - line @ np.linalg.lstsq(root[:, None] * line, root * errors)[0])
    expected /= max(1.0, np.count_nonzero(weights) / autocorrelation_time(rest[weights > 0]))
    # A ridge on the gain, which a record that hardly moves cannot tell from an offset.
    slope, offset = np.linalg.solve(
        (root[:, None] * line).T @ (root[:, None] * line) + np.diag([expected, 0]), (root**2 * errors) @ line
    )
    share = max(0.0, 1 - expected / (np.sum(np.square(root * (line @ [slope, offset]))) + 1e-300))
    return max(1 + share * slope, 0.1), share * offset


def _update(model: MixtureModel, record: CheckedRecord, state: tf.Tensor, first: int, forgetting_time: float) -> None:
    simulator, (u, y) = model._simulator(), record[:2]
    centre, scale = (np.asarray(x) for x in simulator.frame[2:4])
    kept = np.exp(-len(y) / forgetting_time)
    weights = np.exp((np.arange(first, len(y)) - len(y)) / forgetting_time)[:, None] * ~np.isnan(y[first:])
    start = simulator.run(u[:first], y[:first], state).state if first else state
    free = simulator.run(u[first:], None, start)
    own = np.asarray(free.variance[0]) / (1 if free.novelty is None else np.maximum(free.novelty[0], 1)[:, None] ** 2)
    columns = (np.asarray(free.mean[0]) - centre) / scale, own / scale**2, (y[first:] - centre) / scale, weights
    gain, offset = np.transpose(
        [_jump(*x) if x[-1].any() else (1, 0) for x in zip(*(x.T for x in columns), strict=True)]
    )
    centre, scale = centre + scale * offset, scale * gain
    targets = (y[first:] - centre) / scale

    # The shares and the calibration go by forecasts that have not yet seen these samples.
    errors = np.clip(simulator.mixture.member_means(free) - targets, -10, 10)
    values = {"output_centre": centre, "output_scale": scale}
    model._set(
        values
        | {
            "shares": stacking.weights(
                errors,
                np.log(simulator.frame.shares.numpy() + 1e-12),
                len(y) / (len(y) + kept * model.fitted_length.numpy()),
            )
        }
    )
    if len(y) > 2 * simulator.warm_up and np.isfinite(y[len(y) // 2 :]).any(0).all():
        values |= _calibration(model._simulator(), Records([u], [y]), kept)

    mixture = model._mixture()
    for place, (basis, mean) in enumerate(readout.bases(mixture, u[first:], start)):
        new, name = readout.information(basis, weights), f"information_{place}"
        # Formats 1 and 2 kept no information, so their training data counts as having been like this.
        before = kept * (
            getattr(model, name).numpy() if mixture.monitor else new * model.fitted_length.numpy() / len(basis)
        )
        model.members[place].shift_readout(readout.posterior_change(before, basis, targets - mean, weights))
        values |= {name: before + new} if mixture.monitor else {}
    end = model._simulator().run(u, y, state)
    if mixture.monitor is not None:
        values |= monitoring.widened(
            mixture.monitor, mixture.standardised(u[None])[:, 0].numpy(), (end.mean[0].numpy() - centre) / scale
        )
    carry = simulator.layout.unpack(end.state)
    values |= {"end_state": simulator.layout.pack(carry._replace(errors=0 * carry.errors))[0].numpy()}
    if not all(np.isfinite(x).all() for x in values.values()):
        raise FloatingPointError("The update is not finite. Check that the data is in the units of the fit.")
    model._set(values | {"fitted_length": kept * model.fitted_length.numpy() + len(y)})


def update(model: MixtureModel, record: CheckedRecord, state: tf.Tensor | None, forgetting_time: float) -> None:
    """`DRGP.update` documents it. Without a state, the record's first samples set one."""
    simulator, weights = model._simulator(), model.get_weights()
    first = simulator.warm_up if state is None else 0
    if np.isnan(record.y[first:]).all():
        after = f" after the {first} samples that set the state" if first else ""
        raise ValueError(f"`y` has no measurement to learn from{after}.")
    try:
        _update(
            model, record, simulator.mixture.cold(record.u[None]) if state is None else state, first, forgetting_time
        )
    except BaseException:
        model.set_weights(weights)
        raise
    model._about.timing = simulator.timing.after(record.times)
