"""From a recipe's outcome to what a model keeps: its mixture, where simulations start, and the account of the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_drgp.common.correlation import effective_sample_size
from keras_drgp.common.records import Records
from keras_drgp.common.report import Dynamics, Report
from keras_drgp.common.results import LatentStates
from keras_drgp.common.wiring import Architecture, Lags
from keras_drgp.identify.holdout import Holdout
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.maths import monitor
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values
from keras_drgp.maths.layout import Layout
from keras_drgp.maths.mixture import Frame, Mixture
from keras_drgp.maths.monitor import Monitor
from keras_drgp.recipes import inputs, monitoring
from keras_drgp.recipes.forecasts import Forecasts
from keras_drgp.recipes.outcome import Outcome
from keras_drgp.select import disturbance, stacking
from keras_drgp.select.calibration import MOST_DEGREES, Factors
from keras_drgp.training import lag, readout
from keras_drgp.training.candidate import Candidate, group, grouped
from keras_drgp.training.job import Job
from keras_drgp.training.stretches import Stretches

Units = tuple[np.ndarray, ...]  # the centres and scales of the inputs, and then of the outputs
_SETTLING = 1000  # steps in which the filter finds the state at the end of training, and the weights' doubt builds up
_SAMPLE = 5000  # rows that stand for the training data


class Fitted(NamedTuple):
    """This holds all that a fit leaves. Members are in the order of the mixture's groups."""

    mixture: Mixture
    members: Sequence[Candidate]
    evidence: np.ndarray  # the independent errors behind each factor of the calibration; 0 if it has none
    information: Sequence[np.ndarray]  # of each member, as `readout` gives it
    report: Report
    latent_states: LatentStates | None
    rival: Plant | None  # the best linear model, which a backtest compares with


def belief_of(arch: Architecture, mean: np.ndarray, covariance: np.ndarray) -> Belief:
    """Make a belief from each member's mean (K, S) and covariance (K, S, S)."""
    sensitivity = np.zeros((len(mean), 1, arch.state_size, arch.directions)) if arch.directions else None
    return Belief(mean[:, None], covariance[:, None], sensitivity)


def typical_belief(arch: Architecture, members: Sequence[Values]) -> Belief:
    """Return the mean and covariance of each member's states over time: the belief before anything is measured."""
    means, covariances = [], []
    for member in members:
        states = member["state_mean"]
        rows = np.unique(np.linspace(arch.horizon - 1, len(states) - 1, _SAMPLE).astype(int))
        windows = states[rows[:, None] - arch.state.lags, arch.state.channels]
        centred = windows - windows.mean(0)
        floor = np.exp(np.median(member["log_state_variance"])) * np.eye(arch.state_size)
        means.append(windows.mean(0))
        covariances.append(centred.T @ centred / len(rows) + floor)
    return belief_of(arch, np.stack(means), np.stack(covariances))


def _learned_belief(rows: Stretches, arch: Architecture, members: Sequence[Values]) -> Belief:
    """Return the members' own states and variances ahead of one stretch."""
    variances = (np.broadcast_to(np.exp(each["log_state_variance"]), each["state_mean"].shape) for each in members)
    covariance = np.stack([np.diag(rows.before(arch, each)[0]) for each in variances])
    return belief_of(arch, np.stack([rows.before(arch, each["state_mean"])[0] for each in members]), covariance)


def end_belief(job: Job, arch: Architecture, members: Sequence[Values]) -> Belief:
    """Return the belief at the last record's end: the last learned states, as in the paper, or else the filter's."""
    data = job.data
    if job.settings.recipe == "paper":
        longer = Series.join([np.pad(data.u, [(0, 1), (0, 0)])], [np.pad(data.y, [(0, 1), (0, 0)])])
        return _learned_belief(Stretches(longer, [slice(len(data), len(longer))]), arch, members)
    rows = Stretches(data, [slice(max(data.records[-1].start + job.arch.lead, len(data) - _SETTLING), len(data))])
    if any(len(member["state_mean"]) != len(data) for member in members):
        belief = typical_belief(arch, members)
    elif arch.directions:
        # Other weights would have had other states. A filter that is sure of its state cannot take that up, and behind
        # a slow mode it would stay in the error bars for good.
        belief = typical_belief(arch, members)._replace(mean=_learned_belief(rows, arch, members).mean)
    else:
        belief = _learned_belief(rows, arch, members)
    return rows.run(group(arch, members), job.settings.moments, belief).belief


def _mixture(
    job: Job, units: Units, members: Sequence[Candidate], shares: np.ndarray, ended: bool
) -> tuple[Mixture, list[int]]:
    """Return the mixture before calibration, and the members' places in its order.

    Unless `ended`, it has no state to go on from.
    """
    data, groups = job.data, grouped(members)
    layout = Layout(tuple((each.arch, len(places)) for places, each in groups), job.settings.moments)
    if job.settings.recipe == "auto":
        layout = replace(layout, disturbance_lags=disturbance.LAGS, most_degrees=MOST_DEGREES)
        layout = replace(layout, second_start=any(each.arch.num_features for each in members))
    parts = [(each.arch, [members[place].values for place in places]) for places, each in groups]
    past = data.lagged(data.u, np.array([len(data) - 1]), Lags.of(range(layout.input_lags), range(layout.inputs)))
    end = typical = layout.at_rest(0 * past, [typical_belief(*part) for part in parts])
    if ended:
        seen = ~np.isnan(data.y[data.records[-1]][::-1])
        recency = np.where(seen.any(0), monitor.FADE ** np.argmax(seen, 0), 0.0)
        end = layout.at_rest(past, [end_belief(job, *part) for part in parts])._replace(recency=recency[None])
    order = [place for places, _ in groups for place in places]
    states = (layout.pack(x)[0].numpy() for x in (end, typical))
    frame = Frame._make([*units, shares[order], np.ones((len(monitor.HORIZONS), layout.outputs)), *states])
    return Mixture(layout, [each for _, each in groups], frame), order


def _information(mixture: Mixture, records: Records) -> list[np.ndarray]:
    """Return the read-outs' information from the beginning of each record, scaled up to all of the measurements."""
    found, most = [0.0] * mixture.layout.members, max(_SAMPLE // len(records.y), 100)
    for u, y in zip(*records, strict=True):
        weights = ~np.isnan(y[:most]) * np.sum(~np.isnan(y), 0) / np.maximum(np.sum(~np.isnan(y[:most]), 0), 1)
        each = readout.bases(mixture, u[:most], mixture.cold(u[None, :1]))
        with np.errstate(all="ignore"):
            found = [old + readout.information(basis, weights) for old, (basis, _) in zip(found, each, strict=True)]
    return [np.nan_to_num(each).clip(-1e100, 1e100) for each in found]


def _in_units(data: Series, units: Units) -> Records:
    u, y = units[0] + units[1] * data.u, units[2] + units[3] * data.y
    return Records([u[each] for each in data.records], [y[each] for each in data.records])


def _latent_states(job: Job, best: Candidate) -> LatentStates | None:
    """Return the best member's states, if it has been trained on all of the data."""
    arch, mean = best.arch, best.values["state_mean"]
    if len(mean) != len(job.data):
        return None
    variance = np.exp(best.values["log_state_variance"]) + np.zeros_like(mean)
    initial = best.values["initial_states"] if "initial_states" in best.values else lag.starting_states(arch, job.data)
    shaped = [x.reshape(len(x), arch.hidden_layers, -1) for x in (mean, variance, initial)]
    return LatentStates(*(x[..., : shaped[-1].shape[-1]] for x in shaped))


def dynamics(plant: Plant) -> Dynamics:
    """Describe the dynamics of a linear model."""
    poles = sorted((pole for pole in plant.poles if pole.imag >= 0), key=abs, reverse=True)
    rates = [-np.log(max(abs(pole), 1e-12)) for pole in poles]
    times = tuple(float(1 / rate) if abs(rate) > 1e-9 else np.inf for rate in rates)
    periods = tuple(float(2 * np.pi / np.angle(pole)) if pole.imag else None for pole in poles)
    return Dynamics(plant.order, tuple(plant.delays.tolist()), times, periods)


class _Trial(NamedTuple):
    """A trial holds the mixture before it saw the held-out blocks, and its forecasts of them as users make them."""

    mixture: Mixture
    forecasts: Forecasts
    shares: np.ndarray  # in the outcome's order
    error: float  # of its simulation, over that of the mean

    @classmethod
    def of(cls, job: Job, units: Units, outcome: Outcome, holdout: Holdout) -> "_Trial":
        """Try the members out.

        The shares allow for their moments, which in a lag member can be far from its mean function.
        """
        mixture, order = _mixture(job, units, outcome.judged, outcome.shares, False)
        forecasts = Forecasts.of(mixture.ready(), _in_units(holdout.data, units), holdout.held)
        errors = holdout.errors_of(forecasts.mean[:, :2])
        log_prior = np.log(outcome.shares[order]) + stacking.sharpness(errors) * stacking.score(outcome.errors[order])
        own = job.cluster.agree({"shares": stacking.weights(errors, log_prior)})["shares"]
        mixture = mixture._replace(frame=mixture.frame._replace(shares=own))
        return cls(mixture, forecasts, own[np.argsort(order)], holdout.relative(np.tensordot(own, errors[:, 0], 1)))


def _calibrated(job: Job, mixture: Mixture, holdout: Holdout | None, trial: _Trial | None) -> tuple[Mixture, Factors]:
    """Return the mixture with its factors, its monitor and its disturbance."""
    data, outputs, held = job.data, mixture.layout.outputs, np.zeros(len(job.data), bool)
    factors, table = Factors.none(len(monitor.HORIZONS), outputs), disturbance.none(outputs)
    limits = monitoring.drift_limits(outputs, None, mixture.frame.shares, factors.values)
    if trial is not None and holdout is not None:
        shares, held[holdout.searched[holdout.held]] = trial.mixture.frame.shares, True
        factors, table = trial.forecasts.factors(shares), trial.forecasts.disturbance(shares, holdout.data.age)
        limits = monitoring.drift_limits(outputs, trial.forecasts, shares, factors.values)
    numbers = mixture.frame._replace(calibration=factors.values)._asdict() | monitoring.region(
        data.u, data.filled(), held
    )
    numbers = job.cluster.agree(numbers | {"drift_limits": limits, "evidence": factors.evidence, "table": table})
    if not all(np.isfinite(value).all() for value in numbers.values()):
        raise FloatingPointError("The fit ended in a state that is not finite. Try a larger `noise_variance`.")
    frame, watch = Frame._make(map(numbers.get, Frame._fields)), Monitor._make(map(numbers.get, Monitor._fields))
    mixture = mixture._replace(frame=frame, monitor=watch)
    if mixture.layout.disturbance_lags:
        mixture = mixture._replace(disturbance=numbers["table"])
    return mixture, Factors(frame.calibration, numbers["evidence"])


def fitted(job: Job, units: Units, outcome: Outcome, names: tuple[str, ...] = (), described: bool = True) -> Fitted:
    """Settle the shares and calibrate on the held-out blocks.

    Unless `described`, it leaves out the inputs' effects and the members' information.
    """
    holdout, notes, trial = outcome.holdout, list(outcome.notes), None
    if holdout is not None and holdout.held.any():
        trial = _Trial.of(job, units, outcome, holdout)
    elif holdout is not None:
        notes.append("Too little data to hold any out: the error bars are unchecked.")
    shares = outcome.shares if trial is None else trial.shares
    mixture, order = _mixture(job, units, outcome.members, shares, True)
    mixture, factors = _calibrated(job, mixture, holdout, trial)

    ranked, modes = np.argsort(-shares, kind="stable"), None if outcome.linear is None else dynamics(outcome.linear)
    texts, note = tuple(outcome.members[place].text for place in ranked), " ".join(notes)
    report = Report(texts, tuple(shares[ranked].tolist()), None, tuple(outcome.curves), note, modes)
    report = replace(report, unexcited=inputs.unexcited(job.data if holdout is None else holdout.data, names))
    if trial is not None and holdout is not None:
        swings = np.array([effective_sample_size(y - y.mean()) for y in job.data.filled().T])
        if (floor := factors.floor(swings)).any():
            mixture = mixture._replace(layout=replace(mixture.layout, floored=True), floor=floor)
        report = replace(report, held_out_error=trial.error, against_linear=outcome.against_linear)
        report = replace(report, independent_errors=factors.independent_errors, independent_outputs=float(swings.min()))
        if described:
            slowest = max((time for time in modes.time_constants if time < np.inf), default=0) if modes else 0
            effects = inputs.effects(trial.mixture.ready(), mixture.ready(), holdout, names, report.unexcited, slowest)
            report = replace(report, inputs=effects)
    information = _information(mixture, _in_units(job.data, units)) if described else []
    members, states = [outcome.members[place] for place in order], _latent_states(job, outcome.members[ranked[0]])
    return Fitted(mixture, members, factors.evidence, information, report, states, outcome.linear)
