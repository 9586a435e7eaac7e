"""From a recipe's outcome to what the model keeps: where simulations start, and the account of the fit."""

from collections.abc import Sequence

import numpy as np

from keras_drgp.common.results import LatentStates, Report
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import ensemble
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values
from keras_drgp.recipes.outcome import Outcome
from keras_drgp.training import lag
from keras_drgp.training.candidate import Candidate, group
from keras_drgp.training.job import Job
from keras_drgp.training.series import Series
from keras_drgp.training.stretches import Stretches

_SETTLING = 10  # horizons of data that a lag member's filter gets to find the state at the end of training
_STATE_SPACE_SETTLING = 1000  # steps, in which its weights' doubt also builds up in the state
_SAMPLE = 5000


def typical_belief(arch: Architecture, members: Sequence[Values]) -> Belief:
    """The mean and covariance of each member's states over time: the belief before anything is measured."""
    means, covariances = [], []
    for member in members:
        states = member["state_mean"]
        rows = np.unique(np.linspace(arch.horizon - 1, len(states) - 1, _SAMPLE).astype(int))
        windows = states[rows[:, None] - arch.state.lags, arch.state.channels]
        centred = windows - windows.mean(0)
        floor = np.exp(np.median(member["log_state_variance"])) * np.eye(arch.state_size)
        means.append(windows.mean(0)[None])
        covariances.append((centred.T @ centred / len(rows) + floor)[None])
    mean = np.stack(means)
    return Belief(mean, np.stack(covariances), np.zeros((*mean.shape, arch.directions)) if arch.directions else None)


def end_belief(job: Job, arch: Architecture, members: Sequence[Values]) -> Belief:
    """Where the last record ended: the last learned states, as in the paper, or else the filter's belief."""
    data = job.data
    if job.settings.recipe == "paper":
        longer = Series.join([np.pad(data.u, [(0, 1), (0, 0)])], [np.pad(data.y, [(0, 1), (0, 0)])])
        return Stretches(longer, [slice(len(data), len(longer))]).belief(arch, members)
    settling = _STATE_SPACE_SETTLING if arch.is_state_space else _SETTLING * arch.lead
    batch = Stretches(data, [slice(max(data.records[-1].start + job.arch.lead, len(data) - settling), len(data))])
    has_states = all(len(member["state_mean"]) == len(data) for member in members)
    belief = batch.belief(arch, members) if has_states else typical_belief(arch, members)
    return ensemble.run(group(arch, members).ready(), job.settings.moments, batch.known(arch), batch.y, belief).belief


def latent_states(job: Job, best: Candidate) -> LatentStates | None:
    """The best member's states, if it has been trained on all of the data."""
    arch, mean = best.arch, best.values["state_mean"]
    if len(mean) != len(job.data):
        return None
    variance = np.exp(best.values["log_state_variance"]) + np.zeros_like(mean)
    initial = best.values["initial_states"] if arch.is_state_space else lag.starting_states(arch, job.data)
    width = int(best.values.get("order", arch.width))
    return LatentStates(*(x.reshape(len(x), arch.hidden_layers, -1)[..., :width] for x in (mean, variance, initial)))


def report(outcome: Outcome) -> Report:
    """The account of a fit."""
    members, shares = tuple(member.text for member in outcome.members), tuple(outcome.shares.tolist())
    curves = tuple(outcome.curves)
    return Report(
        members, shares, outcome.held_out_error, curves, outcome.note, outcome.dynamics, outcome.against_linear
    )
