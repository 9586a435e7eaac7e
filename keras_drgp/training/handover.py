"""From a recipe's outcome to what the model keeps: where simulations start, and the account of the fit."""

from collections.abc import Sequence

import numpy as np

from keras_drgp import ensemble
from keras_drgp.maths.propagation import Belief, Carry
from keras_drgp.maths.start import Values
from keras_drgp.results import LatentStates, Report
from keras_drgp.spec import Architecture
from keras_drgp.training.job import Job, Outcome
from keras_drgp.training.run import starting_states, state_windows
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches, stacked

_SETTLING = 10  # horizons of data that the filter gets to find the state at the end of training
_SAMPLE = 5000


def learned_carry(arch: Architecture, members: Sequence[Values], batch: Stretches) -> Carry:
    """The members' learned states and variances ahead of each stretch."""
    variances = [np.broadcast_to(np.exp(m["log_state_variance"]), m["state_mean"].shape) for m in members]
    mean = np.stack([batch.before(member["state_mean"]) for member in members])
    covariance = np.stack([batch.before(each) for each in variances])[..., None] * np.eye(arch.state_size)
    return Carry(batch.past, np.ones((len(batch.past), arch.outputs)), Belief(mean, covariance))


def typical_carry(arch: Architecture, members: Sequence[Values]) -> Carry:
    """The mean and covariance of each member's states over time: the belief before anything is measured."""
    means, covariances = [], []
    for member in members:
        states = member["state_mean"]
        rows = np.unique(np.linspace(arch.horizon - 1, len(states) - 1, _SAMPLE).astype(int))
        windows = state_windows(arch, states, rows)
        centred = windows - windows.mean(0)
        floor = np.exp(np.median(member["log_state_variance"])) * np.eye(arch.state_size)
        means.append(windows.mean(0)[None])
        covariances.append((centred.T @ centred / len(rows) + floor)[None])
    past = np.zeros((1, arch.input_horizon * arch.inputs))
    return Carry(past, np.zeros((1, arch.outputs)), Belief(np.stack(means), np.stack(covariances)))


def end_carry(job: Job, members: Sequence[Values]) -> Carry:
    """Where the last record ended: the last learned states, as in the paper, or else the filter's belief."""
    arch, data = job.arch, job.data
    if job.settings.recipe == "paper":
        longer = Series.join([np.pad(data.u, [(0, 1), (0, 0)])], [np.pad(data.y, [(0, 1), (0, 0)])])
        return learned_carry(arch, members, Stretches(arch, longer, [slice(len(data), len(longer))]))
    first = max(data.records[-1].start + arch.lead, len(data) - _SETTLING * arch.lead)
    batch = Stretches(arch, data, [slice(first, len(data))])
    if all(len(member["state_mean"]) == len(data) for member in members):
        carry = learned_carry(arch, members, batch)
    else:
        carry = typical_carry(arch, members)._replace(past=batch.past)
    return ensemble.moments(arch, True, stacked(arch, members), batch.u, batch.y, carry).carry


def latent_states(job: Job, best: Values) -> LatentStates | None:
    """The best member's states, if it has been trained on all of the data."""
    mean, shape = best["state_mean"], (len(job.data), job.arch.hidden_layers, job.arch.width)
    if len(mean) != len(job.data):
        return None
    variance = np.exp(best["log_state_variance"]) + np.zeros_like(mean)
    return LatentStates(*(x.reshape(shape) for x in (mean, variance, starting_states(job.arch, job.data))))


def report(outcome: Outcome) -> Report:
    """The account of a fit."""
    members = tuple(str(member) for member in outcome.members)
    shares = tuple(outcome.shares.tolist())
    return Report(members, shares, outcome.held_out_error, tuple(outcome.curves), outcome.note)
