"""A plant's extended Kalman filter through records, and the derivatives of its predictions in the plant's weights.

Without process noise the filter never corrects, and its predictions are a free simulation. A linear plant's filter
is a few banded solves. With a GP, the path takes a loop over time, and all else follows from the path.
"""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from keras_drgp.common.wiring import Lags
from keras_drgp.identify import banded
from keras_drgp.identify.errors import Errors
from keras_drgp.identify.plant import Function, Plant
from keras_drgp.identify.series import Series

_PIECE = 2048  # steps at a time, so that memory does not grow with a record
_DERIVATIVES = 300_000  # numbers at a time, which stay in the cache
_UNMEASURED = 1e100  # the noise variance of an output that is missing
_FARTHEST = 1e6  # that a state of a plant which ran off is taken to be
# Two threads in loops of such small products would hand the interpreter to each other at every one.
_LOOPING = threading.Lock()


class Piece(NamedTuple):
    """A piece is the filter's run through T consecutive steps of one record."""

    record: int
    rows: slice
    inputs: np.ndarray  # at their dead times, with the step before the first, (T + 1, m)
    states: np.ndarray  # after each measurement, likewise, (T + 1, n)
    predicted: np.ndarray  # the states ahead of each measurement, (T, n)
    outputs: np.ndarray  # the predictions of it, (T, p)
    variances: np.ndarray  # theirs, (T, p)
    whitener: np.ndarray  # turns errors into independent ones of unit variance, and is 0 for missing ones, (T, p, p)
    gain: np.ndarray | None  # from errors to the states' corrections, if the filter corrects, (T, n, p)
    covariance: np.ndarray  # of the last state, (n, n)

    @classmethod
    def ahead_of(cls, record: int, state: np.ndarray, covariance: np.ndarray) -> "Piece":
        """Make a piece of no steps, which ends in this belief."""
        none = np.zeros((0, 0))
        return cls(record, slice(0), none, state[None], none, none, none, none, None, covariance)


Run = list[Piece]


def usable(plant: Plant, data: Series) -> np.ndarray:
    """Return the outputs, without those that follow from inputs ahead of the log."""
    return np.where(data.age[:, None] < plant.delays.max(initial=0), np.nan, data.y)


def _free_path(transition: Function, inputs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the states (T, n) of a free simulation, given the inputs (T + 1, m)."""
    if not transition.count:
        terms = transition.at(inputs[:-1], np.zeros((len(inputs) - 1, len(first))))
        terms[0] += transition.linear_slope @ first
        a = np.broadcast_to(transition.linear_slope, (len(terms) - 1, len(first), len(first)))
        return banded.recurrence(a, terms[:, :, None])[:, :, 0]
    # A row holds the features and the state, and then its own inputs, a 1 and the next inputs. The next row's angles
    # and state are then one product.
    count, size, channels = transition.count, len(first), inputs.shape[1]
    own = slice(channels, channels + size)
    rows = np.hstack([np.zeros((len(inputs), count + size)), inputs, np.ones((len(inputs), 1)), np.roll(inputs, -1, 0)])
    line, weights = transition.line, transition.weights
    to_state = np.vstack([weights, line[own], line[:channels], line[-1:], np.zeros((channels, size))])
    to_angles = to_state @ transition.spectrum[:, own].T
    to_angles[count + size + channels :] += np.vstack([transition.spectrum[:, -1], transition.spectrum[:, :channels].T])
    table = np.hstack([to_angles, to_state])
    rows[0, : count + size] = np.r_[np.cos(transition.spectrum @ np.r_[inputs[0], first, 1]), first]
    with _LOOPING:
        for row, following, angles in zip(rows, rows[1:, : count + size], rows[1:, :count], strict=False):
            row.dot(table, following)
            np.cos(angles, angles)
    return rows[1:, count : count + size]


class _Corrected(NamedTuple):
    """This holds what a filter with process noise finds at each step."""

    states: np.ndarray  # (T, n)
    predicted: np.ndarray  # (T, n)
    gain: np.ndarray  # (T, n, p)
    spread: np.ndarray  # the covariance of the outputs, without their noise, (T, p, p)
    covariance: np.ndarray  # of the last state, (n, n)


def _noises(plant: Plant, y: np.ndarray) -> np.ndarray:
    """Return the covariance of each step's measurement noise, (T, p, p)."""
    return np.asarray(np.where(np.isnan(y), _UNMEASURED, plant.noise)[:, None] * np.eye(y.shape[1]))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("tij,tj->ti", matrices, vectors))


def _linearised(
    plant: Plant, inputs: np.ndarray, y: np.ndarray, first: np.ndarray, covariance: np.ndarray, near: Piece | None
) -> _Corrected:
    """Run the Kalman filter of the plant's tangents along the states of a `near` run. A linear plant needs none."""
    (transition, readout), seen = plant.functions, ~np.isnan(y)
    before, ahead = np.zeros((2, len(y), len(first))) if near is None else (near.states[:-1], near.predicted)
    step, read = transition.expansion(inputs[:-1], before), readout.expansion(inputs[1:], ahead)
    a, c, transposed = step.slope, read.slope, np.ascontiguousarray(read.slope.swapaxes(1, 2))
    information = (transposed * (seen / plant.noise)[:, None]) @ c
    covariance = a[0] @ covariance @ a[0].T + np.diag(plant.process_variances)
    covariances = banded.predicted_covariances(a[1:], plant.process_variances, information, covariance)
    cross = covariances @ transposed
    spread = c @ cross
    gain = cross @ _inverse(spread + _noises(plant, y)) * seen[:, None]

    targets = np.where(seen, y - read.values + _times(c, ahead), 0.0)
    terms, onward = step.values - _times(a, before), a[1:] @ gain[:-1]
    terms[0] += a[0] @ first
    terms[1:] += _times(onward, targets[:-1])
    predicted = banded.recurrence(a[1:] - onward @ c[:-1], terms[:, :, None])[:, :, 0]
    states = predicted + _times(gain, targets - _times(c, predicted))
    last = covariances[-1] - gain[-1] @ cross[-1].T
    return _Corrected(states, predicted, gain, spread, (last + last.T) / 2)


def _extended(plant: Plant, inputs: np.ndarray, y: np.ndarray, state: np.ndarray, covariance: np.ndarray) -> _Corrected:
    transition, readout = plant.functions
    step, read = transition.tangents(inputs[:-1]), readout.tangents(inputs[1:])
    (steps, outputs), size, process = y.shape, len(state), np.diag(plant.process_variances)
    states, predicted = np.empty((2, steps, size))
    gain, spread = np.zeros((steps, size, outputs)), np.empty((steps, outputs, outputs))
    noises, targets, measured = _noises(plant, y), np.nan_to_num(y), (~np.isnan(y)).any(1).tolist()
    with _LOOPING:
        for t in range(steps):
            state, a = step(t, state)
            predicted[t], covariance = state, a.dot(covariance).dot(a.T) + process
            mean, c = read(t, state)
            cross = covariance.dot(c.T)
            spread[t] = own = c.dot(cross)
            if measured[t]:
                gain[t] = own = lapack.dgesv((own + noises[t]).T, cross.T)[2].T
                # Taking both sides of the covariance lets the update damp the skew part that rounding leaves.
                state, covariance = state + own.dot(targets[t] - mean), covariance - own.dot(c.dot(covariance))
            states[t] = state
    return _Corrected(states, predicted, gain * ~np.isnan(y)[:, None], spread, covariance)


def _whitener(covariances: np.ndarray) -> np.ndarray:
    """Return the inverse of each Cholesky factor."""
    return _inverse(np.sqrt(covariances) if covariances.shape[-1] == 1 else np.linalg.cholesky(covariances))


def _piece(plant: Plant, before: Piece, rows: slice, inputs: np.ndarray, y: np.ndarray, near: Piece | None) -> Piece:
    """Return the piece that follows the one `before`."""
    (transition, readout), seen, gain = plant.functions, ~np.isnan(y), None
    first, covariance = before.states[-1], before.covariance
    states = predicted = np.full((len(y), plant.order), np.nan)
    variances = np.broadcast_to(plant.noise, y.shape)
    whitener = (seen / np.sqrt(plant.noise))[:, None] * np.eye(y.shape[1])
    if not plant.process:
        states = predicted = _free_path(transition, inputs, first)
    else:
        with contextlib.suppress(np.linalg.LinAlgError):  # the plant has run off, and its predictions stay NaN
            if plant.count and near is None:
                corrected = _extended(plant, inputs, y, first, covariance)
            else:
                corrected = _linearised(plant, inputs, y, first, covariance, near)
            whitener = _whitener(corrected.spread + _noises(plant, y)) * seen[:, None] * seen[:, :, None]
            states, predicted, gain, spread, covariance = corrected
            variances = variances + np.einsum("tii->ti", spread)
    outputs, states = readout.at(inputs[1:], predicted), np.vstack([first, states])
    return Piece(before.record, rows, inputs, states, predicted, outputs, variances, whitener, gain, covariance)


def run(plant: Plant, data: Series, near: Run | None = None, doubt: np.ndarray | None = None) -> Run:
    """Run the filter through each record, from the plant's first state there, whose covariance is `doubt` or 0.

    Given a `near` run through the same data, a filter that corrects is linearised along that run and not along its
    own, which needs no loop.
    """
    y, delayed = usable(plant, data), Lags(plant.delays, np.arange(len(plant.delays)))
    doubt = np.zeros((plant.order, plant.order)) if doubt is None else doubt
    pieces: Run = []
    for number, record in enumerate(data.records):
        piece = Piece.ahead_of(number, plant.first_states[number], doubt)
        for start in range(record.start, record.stop, _PIECE):
            rows = slice(start, min(start + _PIECE, record.stop))
            inputs = data.lagged(data.u, np.maximum(np.arange(start - 1, rows.stop), record.start), delayed)
            with np.errstate(all="ignore"):
                piece = _piece(plant, piece, rows, inputs, y[rows], near[len(pieces)] if near else None)
            pieces.append(piece)
    return pieces


def outputs_of(pieces: Run) -> np.ndarray:
    """Return a run's prediction of each output (N, outputs), from the measurements before it."""
    return np.concatenate([piece.outputs for piece in pieces])


def simulate(plant: Plant, data: Series) -> np.ndarray:
    """Return the free simulation (N, outputs) of the mean functions."""
    return outputs_of(run(replace(plant, process=0.0), data))


def states_of(pieces: Run) -> np.ndarray:
    """Return the filtered states (N, order) of a run, which are finite even if the plant ran off."""
    return np.clip(np.nan_to_num(np.concatenate([piece.states[1:] for piece in pieces])), -_FARTHEST, _FARTHEST)


def states(plant: Plant, data: Series) -> np.ndarray:
    """Return the filtered states (N, order). Where the outputs are missing, they are simulated."""
    return states_of(run(plant, data))


def errors_of(pieces: Run, y: np.ndarray) -> Errors:
    """Return the errors of a run on the `usable` outputs y."""
    whitened, log_variance, missing = np.empty_like(y), 0.0, np.isnan(y)
    with np.errstate(all="ignore"):
        for piece in pieces:
            errors = np.where(missing[piece.rows], 0.0, y[piece.rows] - piece.outputs)
            whitened[piece.rows] = _times(piece.whitener, errors)
            log_variance -= 2 * np.log(np.einsum("tii->ti", piece.whitener)[~missing[piece.rows]]).sum()
    return Errors.of(whitened, missing, log_variance)


def errors(plant: Plant, data: Series, near: Run | None = None) -> Errors:
    """Return the filter's errors."""
    return errors_of(run(plant, data, near), usable(plant, data))


def _derivatives(plant: Plant, piece: Piece, steps: slice, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate some steps' whitened predictions (T, p, W + n) and the last state, given the one `before`."""
    (transition, readout), size = plant.functions, plant.order
    step = transition.expansion(piece.inputs[:-1][steps], piece.states[:-1][steps])
    read = readout.expansion(piece.inputs[1:][steps], piece.predicted[steps])
    length, basis = step.basis.shape
    spectrum = slice(size * basis, size * basis + plant.spectra[0].size)
    outputs = [slice(first, first + basis) for first in spectrum.stop + basis * np.arange(len(plant.noise))]

    terms = np.zeros((length, *before.shape))
    for state in range(size):
        terms[:, state, state * basis : (state + 1) * basis] = step.basis
    if plant.count:
        line = step.basis[:, : -plant.count]
        turned = (step.sines[:, :, None] * line[:, None, :]).reshape(length, 1, -1)
        np.multiply(turned, np.repeat(-transition.weights.T, line.shape[1], 1), terms[:, :, spectrum])
    a = step.slope[1:]
    if piece.gain is not None:
        onward = a @ piece.gain[steps][:-1]
        a = a - onward @ read.slope[:-1]
        for output, columns in enumerate(outputs):
            terms[1:, :, columns] = -onward[:, :, output, None] * read.basis[:-1, None]
    terms[0] += step.slope[0] @ before
    predicted = banded.recurrence(a, terms)

    change = read.slope @ predicted
    for output, columns in enumerate(outputs):
        change[:, output, columns] += read.basis
    last = predicted[-1] if piece.gain is None else predicted[-1] - piece.gain[steps][-1] @ change[-1]
    whitener = piece.whitener[steps]
    return whitener * change if len(outputs) == 1 else whitener @ change, last


def derivatives(plant: Plant, pieces: Run) -> Iterator[tuple[int, np.ndarray]]:
    """Yield in time's order a record's number and the derivatives (rows, p, W + n) of some whitened predictions.

    They are in the plant's `vector`, and then in the record's first state. The gains count as fixed.
    """
    width, record = len(plant.vector()) + plant.order, None
    length = max(_DERIVATIVES // (plant.order * width), 64)
    for piece in pieces:
        if piece.record != record:
            record, sensitivity = piece.record, np.eye(plant.order, width, width - plant.order)
        for start in range(0, len(piece.outputs), length):
            change, sensitivity = _derivatives(plant, piece, slice(start, start + length), sensitivity)
            yield record, change


def gradient(plant: Plant, pieces: Run, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the `derivatives` with factors (N, p): in the `vector` (W,), and in the first states (records, n).

    It takes one pass backwards in time, and so costs no more than a run.
    """
    transition, readout = plant.functions
    tables, spectra = [np.zeros_like(each.table) for each in plant.functions], np.zeros_like(plant.spectra)
    by_state = np.zeros_like(plant.first_states)  # in each record, ahead of the steps that have been passed
    for piece in reversed(pieces):
        step = transition.expansion(piece.inputs[:-1], piece.states[:-1])
        read = readout.expansion(piece.inputs[1:], piece.predicted)
        a, c = step.slope.swapaxes(1, 2), read.slope.swapaxes(1, 2)
        gain = np.zeros_like(read.slope) if piece.gain is None else piece.gain.swapaxes(1, 2)
        own = _times(piece.whitener.swapaxes(1, 2), factors[piece.rows])
        terms = np.vstack([_times(a, _times(c, own)), by_state[piece.record]])
        filtered = banded.recurrence((a - a @ c @ gain)[::-1], terms[::-1, :, None].copy())[::-1, :, 0]
        by_output = own - _times(gain, filtered[1:])
        predicted, by_state[piece.record] = filtered[1:] + _times(c, by_output), filtered[0]
        tables[0] += step.basis.T @ predicted
        tables[1] += read.basis.T @ by_output
        spectra[0] -= (predicted @ transition.weights.T * step.sines).T @ step.basis[:, : plant.states.stop + 1]
    return replace(plant, transition=tables[0], readout=tables[1], spectra=spectra).vector(), by_state
