"""Which inputs matter, and how the outputs answer a step in each."""

import numpy as np
import tensorflow as tf

from keras_drgp.common import correlation
from keras_drgp.common.report import Effect, Response
from keras_drgp.identify.holdout import Holdout
from keras_drgp.identify.series import Series
from keras_drgp.maths.ensemble import Options
from keras_drgp.maths.mixture import Mixture, on_arrays

_STEP = 0.5  # deviations of an input, up and down from its mean
_STEPS = 600  # that a response is followed for
_ONSET = 0.03  # of a response's largest change, at which the dead time ends
_UNSETTLED = 0.05  # of a response, by which it may still change in its second half


def _means(mixture: Mixture, u: np.ndarray) -> np.ndarray:
    """Return each member's standardised mean path (K, B, T, outputs) for standardised inputs (B, T, inputs)."""
    inputs = tf.constant(mixture.frame.input_centre + mixture.frame.input_scale * u)
    same_graph = Options(keep_beliefs=True)  # as `readout` needs
    return mixture.member_means(mixture.forecast(inputs, None, mixture.cold(inputs), "mean", on_arrays, same_graph))


def _costs(mixture: Mixture, holdout: Holdout) -> np.ndarray:
    """Return the held-out RMSE with each input replaced by what the others say of it, over that with all."""
    u, count = holdout.data.u, holdout.data.u.shape[1]
    variants = np.where(np.eye(count + 1, count, -1, bool)[:, None], correlation.from_the_others(u), u)
    means = np.concatenate([_means(mixture, variants[:, record]) for record in holdout.data.records], 2)
    squares = np.nanmean(np.square(holdout.errors_of(np.tensordot(mixture.frame.shares, means, 1))), (1, 2))
    return np.sqrt(squares[1:] / (squares[0] + 1e-300))


def _characteristics(change: np.ndarray) -> tuple[float, float, float]:
    """Return the gain, dead time and time constant of a unit step's response (T,), with NaN for any it lacks."""
    size = np.abs(change)
    onset = int(np.argmax(size > _ONSET * size.max()))
    if abs(change[-1] - change[len(change) // 2]) > _UNSETTLED * size.max() or not np.isfinite(change).all():
        return np.nan, max(onset - 1, 0), np.nan
    if not size.any():
        return 0.0, np.nan, np.nan
    share = change / change[-1] if change[-1] else np.ones_like(change)
    reached = int(np.argmax(share >= 1 - 1 / np.e))
    time = np.interp(1 - 1 / np.e, share[reached - 1 : reached + 1], [reached - 1, reached]) if reached else 0.0
    return float(change[-1]), max(onset - 1, 0), float(time - max(onset - 1, 0))


def _responses(mixture: Mixture, steps: int) -> list[tuple[Response, ...]]:
    """Return each output's response to each input, as the mean and deviation over the members that have one."""
    frame, count = mixture.frame, mixture.layout.inputs
    u = np.zeros((2, count, steps + steps // 2, count))
    u[:, :, steps // 2 :] = _STEP * np.array([1, -1])[:, None, None, None] * np.eye(count)[:, None]
    up, down = np.split(_means(mixture, u.reshape(2 * count, -1, count))[:, :, steps // 2 :], 2, 1)
    changes = (up - down) / (2 * _STEP) * frame.output_scale / frame.input_scale[:, None, None]
    each = np.apply_along_axis(_characteristics, 2, changes)  # (K, inputs, 3, outputs)
    weights = np.where(np.isnan(each), 0.0, frame.shares[:, None, None, None])
    weights /= np.where(weights.sum(0) > 0.5, weights.sum(0), np.nan)
    mean = np.sum(weights * np.nan_to_num(each), 0)
    spread = np.sqrt(np.sum(weights * np.square(np.nan_to_num(each) - mean), 0))
    pairs = np.stack([mean, spread], -1).transpose(0, 2, 1, 3).tolist()
    return [tuple(Response(*map(tuple, own)) for own in outputs) for outputs in pairs]


def unexcited(data: Series, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of the inputs that are one sine wave in every record."""
    sines = [all(correlation.is_one_sine(column[rows]) for rows in data.records) for column in data.u.T]
    return tuple(name for name, is_sine in zip(names, sines, strict=False) if is_sine)


def effects(
    judged: Mixture, final: Mixture, holdout: Holdout, names: tuple[str, ...], sines: tuple[str, ...], slowest: float
) -> tuple[Effect, ...]:
    """Return the inputs' effects, dearest to leave out first. The `judged` mixture has not seen the held-out blocks.

    The inputs named in `sines` are `unexcited`, and so have no step response.
    """
    if not final.layout.inputs:
        return ()
    with np.errstate(all="ignore"):
        costs, redundant = _costs(judged, holdout), correlation.redundant(holdout.data.u)
        responses = _responses(final, int(np.clip(8 * slowest, _STEPS, 10 * _STEPS)))
    unknown = Response(*[(np.nan, np.nan)] * 3)
    for name in sines:
        responses[names.index(name)] = (unknown,) * final.layout.outputs
    found = (Effect(name, float(costs[i]), i in redundant, responses[i]) for i, name in enumerate(names))
    return tuple(sorted(found, key=lambda each: -each.cost))
