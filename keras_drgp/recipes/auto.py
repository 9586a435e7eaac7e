"""The default recipe. One score on held-out forecasts decides who trains on, and what share each member gets."""

import contextlib
import functools
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_drgp.identify import arx
from keras_drgp.identify.linear import affordable
from keras_drgp.recipes.families import FAMILIES
from keras_drgp.recipes.families.base import ROUNDS
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.recipes.outcome import Outcome, Progress, Step
from keras_drgp.select import stacking
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job

FIRST_FORMAT = 3  # whose checkpoints it goes on from
_SEARCH_SHARE = 0.75  # of the time until the deadline; the rest is for training on all of the data


class Entry(NamedTuple):
    """A candidate, with its errors on the held-out blocks."""

    family: str
    member: Candidate
    errors: np.ndarray
    score: float


def steps(job: Job) -> list[Step]:
    """What `train` reports after, besides its start."""
    families = job.settings.families
    rounds = [Step(f"round {number + 1}", 3) for number in range(ROUNDS)] * (families != ("linear",))
    return [*[Step("linear models", 4)] * ("linear" in families), *rounds, Step("all of the data", 4)]


class Search:
    """The pool of all candidates so far, and those of them that are still training."""

    def __init__(self, job: Job) -> None:
        self.job, self.holdout, feedthrough = job, Holdout(job.data, job.arch.lead), job.arch.feedthrough
        if job.settings.feedthrough is None:
            found = np.array(arx.has_feedthrough(self.holdout.training, job.arch.lead))
            feedthrough = bool(job.cluster.agree({"found": found})["found"])
        chosen = [name for name in FAMILIES if name in job.settings.families]
        if "lag" in chosen and not (self.holdout.held.any() or affordable(job.data, [1])):
            chosen = ["lag"]  # a linear model would pass through every sample, and nothing is held out to show it up
        self.families = {name: FAMILIES[name](job, self.holdout, feedthrough) for name in chosen}
        self.feedthrough, self.cut_short = feedthrough, False
        self.running = [(chosen[0], each) for each in self.families[chosen[0]].starts([])]
        self.pool = [self._judged(*self.running[0])]

    def _judged(self, family: str, member: Candidate) -> Entry:
        errors = self.holdout.errors(functools.partial(self.families[family].predictions, member))
        errors = self.job.cluster.agree({"errors": errors})["errors"]
        return Entry(family, member, errors, float(stacking.score(errors)))

    def best_of_each(self) -> list[Entry]:
        """Each start at its best, which is how training is stopped early; best first."""
        best = {(each.family, each.member.number): each for each in sorted(self.pool, key=lambda x: -x.score)}
        return sorted(best.values(), key=lambda each: each.score)

    @property
    def linear(self) -> list[Entry]:
        """The linear models, best first."""
        return [each for each in self.best_of_each() if each.family == "linear"]

    def advance(self, number: int) -> list[Entry]:
        """One round for the running members. Returns each one's latest entry."""

        def work(pair: tuple[str, Candidate]) -> list[Entry]:
            found = []
            with contextlib.suppress(TimeoutError):
                for each in self.families[pair[0]].advance(pair[1], number):
                    found.append(self._judged(pair[0], each))
            return found

        found: list[list[Entry]] = []
        with contextlib.suppress(TimeoutError, FloatingPointError):  # the pool has a model already
            found = self.job.each(work, self.running)
        self.pool += [each for entries in found for each in entries]
        self.cut_short |= bool(self.running) and time.monotonic() > self.job.deadline
        return [entries[-1] for entries in found if entries]

    def fit_linear(self) -> None:
        """Then the other families start, unless the plant is unstable, which no free simulation could judge."""
        self.advance(0)
        self.running, ranked = [], [(each.member, each.score) for each in self.linear]
        if unstable := [each for each in self.pool if not each.member.origin.plant.bounded]:
            self.pool = unstable
            return
        with contextlib.suppress(TimeoutError, FloatingPointError):
            for name, family in list(self.families.items())[1:]:
                self.job.pause()
                self.running += [(name, each) for each in family.starts(ranked)]

    def compete(self, number: int) -> None:
        """A round, and the choice of those who get the next, by the mean of their latest score and their best."""
        latest = self.advance(number)
        best = {(each.family, each.member.number): each.score for each in self.best_of_each()}
        scores = np.array([(each.score + best[each.family, each.member.number]) / 2 for each in latest])
        places = stacking.survivors(scores, [each.family for each in latest], min(best.values()), number + 1)
        self.running = [latest[place][:2] for place in places]

    def _prepared(self, entries: Sequence[Entry], members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Families that prepare alike do so together, so that their members can run side by side."""
        found: dict[int, Candidate] = {}
        for prepare in dict.fromkeys(type(self.families[each.family]).prepare for each in entries):
            places = [i for i, each in enumerate(entries) if type(self.families[each.family]).prepare is prepare]
            ready = self.families[entries[places[0]].family].prepare([members[i] for i in places], finished)
            found |= zip(places, ready, strict=True)
        return [found[place] for place in range(len(entries))]

    def _finished(self, entries: Sequence[Entry]) -> list[Candidate] | None:
        """The members trained on all of the data, unless time runs out or the arithmetic fails."""
        with contextlib.suppress(TimeoutError, FloatingPointError):
            found = self.job.each(lambda each: self.families[each.family].finish(each.member), entries)
            if len(found) == len(entries):
                return self._prepared(entries, found, True)
        self.cut_short = True
        return None

    def progress(self, title: str, finish: bool = False) -> Progress:
        """Where the search stands."""
        entries, linear = self.best_of_each(), self.linear
        errors = np.stack([each.errors for each in entries])
        priors = np.array([self.families[each.family].log_prior for each in entries])
        shares = stacking.shares(errors, priors, 1 if self.job.single else self.job.settings.members)
        shares = self.job.cluster.agree({"shares": shares})["shares"]
        mixed, order = np.tensordot(shares, errors, 1), np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        chosen, curves = [entries[place] for place in order], [each.member.curve for each in entries]
        final = self._finished(chosen) if finish else None

        def outcome() -> Outcome:
            judged = self._prepared(chosen, [each.member for each in chosen], False)
            effect = "may show in the same sample" if self.feedthrough else "takes a sample or more to show"
            notes = [f"A change of input {effect}."] * bool(self.job.arch.inputs)
            notes += ["The search was cut short, so more time may give a better model."] * self.cut_short
            found = Outcome(final or judged, shares[order], curves, self.holdout, judged, priors[order], notes)
            if not linear:
                return found
            ratio = np.nanmean(np.square(mixed)) / (np.nanmean(np.square(linear[0].errors)) + 1e-300)
            return found._replace(linear=linear[0].member.origin.deployed, against_linear=float(np.sqrt(ratio)))

        logs = {
            "loss": min(float(each.member.curve[-1]) for each in self.pool),
            "simulation_error": float(np.sqrt(np.nanmean(np.square(mixed)))),
        }
        return Progress(title, logs, outcome)


def train(job: Job, deadline: float = np.inf) -> Iterator[Progress]:
    """Report at the start and after each step. There is a first model even if the deadline has passed."""
    search, titles = Search(job), iter(each.title for each in steps(job))
    now = time.monotonic()
    job.deadline = now + _SEARCH_SHARE * (deadline - now)
    yield search.progress("start")
    if "linear" in search.families:
        search.fit_linear()
    if "linear" in job.settings.families:
        yield search.progress(next(titles))
    for number in range(ROUNDS * (list(search.families) != ["linear"])):
        search.compete(number)
        yield search.progress(next(titles))
    job.deadline = deadline
    yield search.progress(next(titles), finish=True)
