"""From a fitted model to a controller: steady states, and linear models around them."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg, signal

from keras_drgp.common import records
from keras_drgp.maths import loop, step, tracing
from keras_drgp.maths.ensemble import Group
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.layout import Carry
from keras_drgp.maths.step import Known
from keras_drgp.models.simulator import Simulator

_SETTLING = 1000  # steps of simulation ahead of Newton's method, which alone might find any equilibrium
_NEWTON = 30
_INTEGRATING = 1e-7  # a pole's distance from 1
_NUDGE = 1e-5  # deviations, for a finite difference
_UNSETTLED = 0.25  # of the mixture, which may lack a steady state without the whole lacking one
_FAR = 10.0  # deviations of the training outputs
_NO_STEADY_STATE = "The model has no steady state under this input: {}. Pass `state=` from a result to start there."


class _Tangent(NamedTuple):
    """A tangent holds one member's step in standard units, and its slopes.

    Rows are the next state and then the outputs.
    """

    value: np.ndarray
    by_state: np.ndarray
    by_known: np.ndarray


def _differentiated(member: Group, known: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor) -> _Tangent:
    """Differentiate a member's step. Each row of the batch takes the gradient of one result. The covariance is held."""
    arch = member.arch
    count = arch.state_size + arch.outputs
    known, mean, covariance = (tf.repeat(x[None, None], count, 1) for x in (known, mean, covariance))
    with tf.GradientTape() as tape:
        tape.watch([known, mean])
        chain = loop.links(arch, member.stack, "linearised")
        after, (*_, output) = step.advance(chain, Known(known), Belief(mean, covariance))
        results = tf.concat([after.mean, output.mean], -1)[0]
        chosen = tf.linalg.diag_part(results)
    slopes = tape.gradient(chosen, [mean, known], unconnected_gradients="zero")
    return _Tangent(results[0], slopes[0][0], slopes[1][0])


def constant_input(simulator: Simulator, u: Any) -> np.ndarray:
    """Check that u has one value for each input, and return it as (inputs,)."""
    if not simulator.layout.inputs:
        raise ValueError("This model has no inputs, so it has no response to them.")
    if u is None:
        raise ValueError("Give the constant input `u`, or the `state` of a result.")
    if hasattr(u, "keys") and not hasattr(u, "columns") and all(isinstance(key, str) for key in u.keys()):  # noqa: SIM118
        import pandas as pd

        u = pd.DataFrame([dict(u)])
    row = records.matrix(
        u if hasattr(u, "columns") else np.atleast_2d(u), "u", simulator.layout.inputs, names=simulator.names[0]
    )
    if len(row) != 1:
        raise ValueError(f"`u` must be one value for each input, but has shape {row.shape}.")
    return row[0]


def _members(simulator: Simulator, carry: Carry) -> list[tuple[Group, np.ndarray, np.ndarray]]:
    """Return each member, with its mean and covariance."""
    pairs = zip(simulator.mixture.groups, carry.beliefs, strict=True)
    return [
        (g.member(k), b.mean[k, 0].numpy(), b.covariance[k, 0].numpy()) for g, b in pairs for k in range(len(b.mean))
    ]


def _equilibrium(
    member: Group, known: np.ndarray, mean: np.ndarray, covariance: np.ndarray, settled: bool
) -> np.ndarray:
    size = len(mean)
    for _ in range(_NEWTON):
        tangent = tracing.call(_differentiated, member, known, mean, covariance)
        poles, change = np.linalg.eigvals(np.nan_to_num(tangent.by_state[:size])), tangent.value[:size] - mean
        if np.abs(poles - 1).min() < _INTEGRATING:
            raise ValueError(_NO_STEADY_STATE.format("it integrates"))
        if np.abs(change).max() < 1e-10:
            if settled and np.abs(poles).max() > 1:
                raise ValueError(_NO_STEADY_STATE.format("it keeps oscillating"))
            if np.abs(tangent.value[size:]).max() > _FAR:
                raise ValueError(_NO_STEADY_STATE.format("it drifts far out of the range that it was trained on"))
            return mean
        mean = mean + np.linalg.solve(np.eye(size) - tangent.by_state[:size], change)
    raise ValueError(_NO_STEADY_STATE.format("it does not settle"))


def steady_state(simulator: Simulator, u: np.ndarray) -> np.ndarray:
    """Return the state, with its fingerprint, that each member comes to rest in under inputs (inputs,)."""
    mixture, held = simulator.mixture, np.tile(u, (_SETTLING, 1))
    first = simulator.layout.unpack(mixture.continuing(held[None]))._replace(
        past=simulator.layout.unpack(mixture.cold(held[None])).past
    )
    try:
        carry = simulator.layout.unpack(simulator.run(held, None, simulator.layout.pack(first)).state)
        settled = all(np.abs(belief.mean).max() < 1e6 for belief in carry.beliefs)
    except FloatingPointError:
        settled = False
    carry = carry if settled else first
    standard = mixture.standardised(held[None, :1])[0, 0].numpy()
    found, unsettled = [], 0.0
    for share, (member, mean, covariance) in zip(
        simulator.frame.shares.numpy(), _members(simulator, carry), strict=True
    ):
        try:
            found.append(_equilibrium(member, standard[member.arch.known.channels], mean, covariance, settled))
        except ValueError:
            found, unsettled = [*found, mean], unsettled + share
            if unsettled > _UNSETTLED:
                raise
    if unsettled:
        warnings.warn(
            f"Members with {unsettled:.0%} of the weight do not settle under this input, and are taken as they are "
            f"after {_SETTLING} steps.",
            stacklevel=4,
        )
    means = iter(found)
    if not settled:
        warnings.warn("This equilibrium is unstable: the plant does not stay there without control.", stacklevel=4)
    beliefs = [
        each._replace(mean=tf.constant(np.stack([next(means) for _ in each.mean])[:, None])) for each in carry.beliefs
    ]
    return np.concatenate([simulator.layout.pack(carry._replace(beliefs=beliefs))[0], simulator.fingerprint])


def _nudged(member: Group, direction: int) -> Group:
    """Return the member with its weights moved a little along one of their uncertain directions."""

    def moved(g: Any) -> Any:
        line, weights = tf.split(_NUDGE * g.directions[..., direction], [g.linear.shape[1], g.mean.shape[1]], 1)
        return g._replace(linear=g.linear + line, mean=g.mean + weights)

    return member._replace(stack=list(map(moved, member.stack)))


def linearize(simulator: Simulator, u: Any, state: Any, dt: float, doubts: bool = False) -> signal.StateSpace:
    """Linearise as `DRGP.linearize` documents.

    The system's state is the last inputs, and then each member's lagged means.
    `frequency_response` needs the `doubts`.
    """
    layout, frame = simulator.layout, tf.nest.map_structure(np.asarray, simulator.frame)
    if state is None or not layout.inputs:
        state = steady_state(simulator, u := constant_input(simulator, u))
    carry, inputs = layout.unpack(simulator.opened(state)), layout.inputs
    past = carry.past[0].numpy()
    u = frame.input_centre + frame.input_scale * past[:inputs] if u is None else constant_input(simulator, u)
    window, remembered = np.r_[(u - frame.input_centre) / frame.input_scale, past], len(past)

    def system(by_state: np.ndarray, by_window: np.ndarray, read: np.ndarray) -> signal.StateSpace:
        """Build the system from the slopes of the latent states and outputs in the states and the window.

        `read` mixes the outputs.
        """
        size, shift = by_state.shape[1], np.eye(remembered, remembered + inputs)
        whole = np.block([[shift, np.zeros((remembered, size))], [by_window, by_state]])
        top, bottom = whole[: remembered + size], scale[:, None] * (read @ whole[remembered + size :])
        b, d = (x[:, :inputs] / frame.input_scale for x in (top, bottom))
        return signal.StateSpace(top[:, inputs:], b, bottom[:, inputs:], d, dt=dt)

    def slopes_of(member: Group, mean: np.ndarray, covariance: np.ndarray) -> _Tangent:
        places = member.arch.known.lags * inputs + member.arch.known.channels
        tangent = tracing.call(_differentiated, member, window[places], mean, covariance)
        return tangent._replace(by_known=tangent.by_known @ np.eye(len(window))[places])

    beliefs = _members(simulator, carry)
    tangents = [slopes_of(*each) for each in beliefs]
    levels = frame.output_centre + frame.output_scale * np.stack([each.value[-layout.outputs :] for each in tangents])
    scale = frame.output_scale * simulator.limits.slope(frame.shares @ levels)
    members, slopes, each_output = [], [], np.eye(layout.outputs)
    for (member, mean, covariance), tangent, level in zip(beliefs, tangents, levels, strict=True):
        slopes.append((tangent.by_state, tangent.by_known, len(mean)))
        members.append(system(*tangent[1:], each_output))
        members[-1].y0 = simulator.limits.restored(level)
        nudged = (_nudged(member, index) for index in range(member.arch.directions * doubts))
        members[-1]._nudged = [system(*slopes_of(each, mean, covariance)[1:], each_output) for each in nudged]
    parts = [[(x[:n] if top else x[n:]) for x in (a, b)] for top in (True, False) for a, b, n in slopes]
    halves = parts[: len(slopes)], parts[len(slopes) :]
    by_state = np.vstack([linalg.block_diag(*(a for a, _ in half)) for half in halves])
    found = system(by_state, np.vstack([b for _, b in parts]), np.kron(frame.shares, np.eye(layout.outputs)))
    found.members, found.shares, found.u0 = members, frame.shares, u
    found.y0 = simulator.limits.restored(frame.shares @ levels)
    return found


def frequency_response(system: Any, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance (angles, outputs, inputs) of the response of what `linearize` returned."""

    def response(each: Any) -> np.ndarray:
        return (
            each.C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(each.A)) - each.A, each.B[None])
            + each.D
        )

    responses = np.stack([response(each) for each in system.members])
    mean = np.tensordot(system.shares, responses, 1)
    doubts = [
        sum(np.abs((response(x) - own) / _NUDGE) ** 2 for x in each._nudged) + np.abs(own - mean) ** 2
        for each, own in zip(system.members, responses, strict=True)
    ]
    return mean, np.tensordot(system.shares, np.stack(doubts), 1)
