"""The default recipe: each family proposes its best members, and the good ones are mixed and calibrated."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from keras_drgp.common.settings import Settings
from keras_drgp.recipes import holdout, lag_search, mixing, starts, state_space_search
from keras_drgp.recipes.calibration import calibrate
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.recipes.lag_search import LagSearch
from keras_drgp.recipes.outcome import Family, Outcome, Progress, Proposal, Stage
from keras_drgp.recipes.state_space_search import StateSpaceSearch
from keras_drgp.training import arx
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.errors import correlation, memory
from keras_drgp.training.job import Job
from keras_drgp.training.series import Series

_HOPELESS = (9.0, 2.5, 1.8)  # times the other family's squared error after each round, at which lags are given up
_SCOUTS, _PROMISING = 4, 1.5  # restarts that go first, and the same ratio below which the others follow them
_MOSTLY_NOISE = 0.5  # the share of the errors' variance that repeats, below which unpromising lags have little to win
_ENOUGH, _WHITE, _GOOD = 50, 1.5, 0.25  # so many held-out errors, repeating so little and so small, are only noise
# Where a linear model errs by more, a state-space member rests on its GP, and is no longer the simpler and safer one.
_POOR, _STANDING_LAGS = 0.4, 0.8  # in deviations, and the share that lags then keep unless the others win
_LEAST_SHARE = 0.1  # of a family, below which it is not worth its time in every simulation
_LEAST_MEMBER_SHARE = 0.01  # likewise
# The spread of state-space members is already that of their errors, which one block cannot undo unless it is long.
_LEAST_FACTOR = 0.25


def plan(settings: Settings, data: Series) -> dict[str, Any]:
    """The choices that a checkpoint records, since its stages only make sense under them."""
    table = [dataclasses.asdict(each) for each in starts.TABLE]
    return {"families": settings.families, "starts": table, "lag_length": lag_search.LENGTH} | holdout.lengths(data)


def _stages(job: Job) -> tuple[list[Stage], list[Stage]]:
    families = job.checkpoint.plan["families"]
    return state_space_search.stages(families) * ("linear" in families), lag_search.stages(job.settings) * (
        "lag" in families
    )


def stages(job: Job) -> list[Stage]:
    """What `train` reports after, besides its start."""
    return [*(stage for each in _stages(job) for stage in each), Stage("all of the data", 4)]


class _Choice:
    """The families that are still in the running, simplest first."""

    def __init__(self, job: Job) -> None:
        self.job, self.holdout = job, Holdout(job.data, job.arch.lead, job.checkpoint.plan)
        self.fold, self.feedthrough = self.holdout.folds[0], job.arch.feedthrough
        if job.settings.feedthrough is None:
            found = np.array(arx.has_feedthrough(job.data, job.arch.lead))
            self.feedthrough = bool(job.cluster.agree({"found": found})["found"])
        self.state_space: StateSpaceSearch | None = None
        self.families: list[Family] = []
        self.notes: list[str] = []

    def _lag_share(self, simple: np.ndarray, lag: np.ndarray) -> float:
        """The lag family's share, from the two mixtures' errors."""
        errors = np.stack([simple, lag])
        share = (mixing.best_shares(errors)[1] + mixing.shares(np.ones(2), errors)[1]) / 2  # one block misleads often
        blocks = [self.fold.trial.by_part(each, 4) for each in errors]
        assert self.state_space is not None
        if np.linalg.norm(self.state_space.linear.errors) > _POOR:
            share = share if mixing.wins(*blocks) else max(share, _STANDING_LAGS)
        elif not mixing.wins(*blocks[::-1]):
            share = min(share, 0.5 - 1e-9)
        if self.job.settings.restart_count == 1:
            return float(share >= 0.5)
        return 0.0 if share < _LEAST_SHARE else 1.0 if share > 1 - _LEAST_SHARE else float(share)

    def mixture(self) -> list[tuple[Family, Proposal]]:
        """Each family's members that have a share in the whole, with that share."""
        proposals = [family.propose() for family in self.families]
        share = self._lag_share(*(each.mixed for each in proposals)) if len(proposals) > 1 else 0.0
        shares = np.concatenate([part * each.shares for part, each in zip((1 - share, share), proposals, strict=False)])
        shares[np.argsort(-shares, kind="stable")[self.job.settings.restart_count :]] = 0
        shares[shares < min(_LEAST_MEMBER_SHARE, shares.max())] = 0
        shares, found = self.job.cluster.agree({"shares": shares / shares.sum()})["shares"], []
        for family, each in zip(self.families, proposals, strict=True):
            own, shares = np.split(shares, [len(each.members)])
            if (kept := np.flatnonzero(own)).size:
                found.append((family, Proposal([each.members[i] for i in kept.tolist()], each.errors[kept], own[kept])))
        return found

    def lag_behind(self) -> float:
        """The lag family's squared error over the other's; 0 if it is alone."""
        if len(self.families) < 2:
            return 0.0
        simple, lag = (np.square(family.propose().mixed).sum() + 1e-300 for family in self.families)
        return float(self.job.cluster.agree({"behind": np.array(lag / simple)})["behind"])

    def leaves_noise(self, is_noise: Callable[[np.ndarray], bool]) -> bool:
        """Whether the state-space family's held-out errors are many and small, and pass for noise."""
        mixed = self.families[0].propose().mixed
        held = mixed[: self.fold.measured]
        found = len(held) >= _ENOUGH and mixed @ mixed < _GOOD**2 and is_noise(held)
        return bool(self.job.cluster.agree({"noise": np.array(found)})["noise"])

    def needs_no_lags(self) -> str:
        """Why the lag family need not be tried at all, if there is a reason."""
        assert self.state_space is not None
        if not self.state_space.linear.plant.bounded:
            return "The plant is unstable, so a free simulation runs off: use `filter`."
        white = self.leaves_noise(lambda held: memory(held) < _WHITE)
        return "Only noise was left to explain, so lag models were not tried." * white

    def outcome(self, mixture: list[tuple[Family, Proposal]], final: list[Candidate] | None) -> Outcome:
        """The mixture, calibrated. Its `final` members, if there are any yet, stand in for those that were judged."""
        judged = [member for family, each in mixture for member in family.prepare(each.members)]
        shares, notes = np.concatenate([each.shares for _, each in mixture]), list(self.notes)
        if self.job.arch.inputs:
            effect = "may show in the same sample" if self.feedthrough else "takes a sample or more to show"
            notes.append(f"A change of input {effect}.")
        factors = error = dynamics = against = None
        if self.fold.blocks:
            whole = Proposal(judged, np.concatenate([each.errors for _, each in mixture]), shares)
            share = sum(each.shares.sum() for family, each in mixture if family is self.state_space)
            luck = 1.0 if self.state_space is None else self.state_space.luck() ** share
            least = share * (1.0 if len(self.holdout.folds) > 1 else _LEAST_FACTOR)
            few = self.job.settings.restart_count < 3
            shares, factors, error = calibrate(self.fold, whole, self.job.settings.moments, luck, least, few)
        else:
            notes.append("Too little data to hold any out: the error bars are unchecked.")
        if self.state_space is not None:
            dynamics, mixed = self.state_space.dynamics(), np.sum([each.mixed for _, each in mixture], 0)
            own, linear = (
                self.fold.trial.by_part(each, 1)[0] + 1e-300 for each in (mixed, self.state_space.linear.errors)
            )
            against = float(np.sqrt(own / linear)) if self.fold.blocks else None
        order = self.job.cluster.agree({"order": np.argsort(-shares, kind="stable")})["order"]
        curves = [curve for family in self.families for curve in family.curves()]
        members = [(final or judged)[index] for index in order]
        return Outcome(members, shares[order], curves, factors, error, " ".join(notes), dynamics, against)

    def progress(self, title: str, finish: bool = False) -> Progress:
        """Where the search stands."""
        mixture = self.mixture()
        final = [member for family, each in mixture for member in family.finish(each.members)] if finish else None
        logs = {
            "loss": min(float(curve[-1]) for family in self.families for curve in family.curves()),
            "simulation_error": float(np.linalg.norm(sum(each.mixed for _, each in mixture))),
        }
        return Progress(title, logs, lambda: self.outcome(mixture, final))


def train(job: Job) -> Iterator[Progress]:
    """Report at the start and after each stage."""
    choice, (simple_stages, lag_stages), lags = _Choice(job), _stages(job), None
    if simple_stages:
        choice.state_space = StateSpaceSearch(job, choice.holdout, choice.feedthrough)
    else:
        lags = LagSearch(job, choice.holdout, choice.feedthrough)
    choice.families += [each for each in (choice.state_space, lags) if each is not None]
    yield choice.progress("start")
    for index, stage in enumerate(simple_stages):
        choice.families[0].advance(index)
        yield choice.progress(stage.title)

    if simple_stages and lag_stages:
        if reason := choice.needs_no_lags():
            choice.notes.append(reason)
        else:
            choice.families.append(lags := LagSearch(job, choice.holdout, choice.feedthrough, _SCOUTS))
    for index, stage in enumerate(lag_stages):
        if lags is None:
            yield choice.progress(f"{stage.title} (skipped)")
            continue
        lags.advance(index)
        behind = choice.lag_behind()
        if index == 0 and behind < _PROMISING:
            lags.widen()
        elif (index < len(_HOPELESS) and behind > _HOPELESS[index]) or (
            index == 0 and choice.leaves_noise(lambda held: correlation(held) ** 2 < _MOSTLY_NOISE)
        ):
            lags, _ = None, choice.families.pop()
            choice.notes.append("Lag models fell clearly behind, and were given up early.")
        yield choice.progress(stage.title)
    yield choice.progress("all of the data", finish=True)
