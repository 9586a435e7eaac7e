"""The default recipe. One score on held-out forecasts decides who trains on, and what share each member gets."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_drgp.identify import arx
from keras_drgp.identify.holdout import Holdout
from keras_drgp.identify.linear import affordable, growth
from keras_drgp.recipes.families import FAMILIES
from keras_drgp.recipes.families.base import ROUNDS, Ranked
from keras_drgp.recipes.families.plants import PlantFamily
from keras_drgp.recipes.outcome import Epoch, Outcome, Progress
from keras_drgp.select import stacking
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.job import Job

FIRST_FORMAT = 4  # whose checkpoints it goes on from
# Shares of a time limit, by which the linear models and the whole search end. The rest is for all of the data.
_LINEAR_TIME, _SEARCH_TIME = 0.3, 0.75
INHERITED = 1_000_000  # the first number of the starts that an earlier checkpoint gives
_COMPILED = ("modal", "lag")  # the families that need graphs, and so come last


class Entry(NamedTuple):
    """An entry is a candidate, with its errors on the held-out blocks."""

    family: str
    member: Candidate
    errors: np.ndarray
    score: float  # with the charge, once it is in the pool


def steps(job: Job) -> list[Epoch]:
    """List the steps that `train` reports after, besides its start."""
    families, planned = job.settings.families, []
    if "linear" in families:
        planned.append(Epoch("linear models", 1))
    if "state_space" in families:
        planned.append(Epoch("state-space models with a GP", 3))
    if set(_COMPILED) & set(families):
        planned += [Epoch(f"round {number + 1}", 3) for number in range(ROUNDS)]
    return [*planned, Epoch("all of the data", 4)]


class Search:
    """A search holds the pool of all candidates so far, and those of them that are still training."""

    def __init__(self, job: Job) -> None:
        self.job, self.holdout, self.feedthrough = job, Holdout(job.data, job.arch.lead), job.arch.feedthrough
        if job.settings.feedthrough is None:
            self.feedthrough = self._agreed(arx.has_feedthrough(self.holdout.training, job.arch.lead))
        names = [name for name in FAMILIES if name in job.settings.families]
        if "lag" in names and not (self.holdout.held.any() or affordable(job.data, [1])):
            names = ["lag"]  # a linear model would pass through every sample, and nothing is held out to show it up
        self.families = {name: FAMILIES[name](job, self.holdout, self.feedthrough) for name in names}
        self.cut_short, self.notes = False, list[str]()
        self.running = self._starts(names[0], [])
        self.pool = [self._judged(*self.running[0])]

    def _agreed(self, decision: bool) -> bool:
        return bool(self.job.cluster.agree({"decision": np.array(decision)})["decision"])

    def _starts(self, name: str, linear: Ranked) -> list[tuple[str, Candidate]]:
        """Return a family's own starts, and its members in an earlier release's checkpoint."""
        family, earlier = self.families[name], self.job.checkpoint.earlier
        inherited = (family.inherited(values, INHERITED + place) for place, values in enumerate(earlier))
        return [(name, each) for each in (*family.starts(linear), *inherited) if each is not None]

    def _judged(self, family: str, member: Candidate) -> Entry:
        errors = self.holdout.errors_of(self.families[family].forecasts(member))
        errors = self.job.cluster.agree({"errors": errors})["errors"]
        return Entry(family, member, errors, float(stacking.score(errors)))

    def _add(self, entries: Iterable[Entry]) -> None:
        """Put entries into the pool. The charge follows the best one's errors, so all scores are set again."""
        pool = [*self.pool, *entries]
        unchecked = np.array([self.families[each.family].unchecked(each.member) for each in pool])
        scores = stacking.charged(np.stack([each.errors for each in pool]), unchecked)
        self.pool = [each._replace(score=score) for each, score in zip(pool, scores.tolist(), strict=True)]

    def best_of_each(self) -> list[Entry]:
        """Return each start at its best, which is how training is stopped early. The best comes first."""
        best = {(each.family, each.member.number): each for each in sorted(self.pool, key=lambda x: -x.score)}
        return sorted(best.values(), key=lambda each: each.score)

    @property
    def linear(self) -> list[Entry]:
        """Return the linear models, best first."""
        return [each for each in self.best_of_each() if each.family == "linear"]

    def _advance(self, number: int) -> list[Entry]:
        """Give the running members a round, and return each one's latest entry."""

        def work(pair: tuple[str, Candidate]) -> list[Entry]:
            entries = []
            with contextlib.suppress(TimeoutError):
                for member in self.families[pair[0]].advance(pair[1], number):
                    entries.append(self._judged(pair[0], member))
            return entries

        results: list[list[Entry]] = []
        with contextlib.suppress(TimeoutError, FloatingPointError):  # the pool has a model already
            results = self.job.each(work, self.running)
        before = len(self.pool)
        self._add(itertools.chain(*results))
        self.cut_short |= bool(self.running) and time.monotonic() > self.job.deadline
        return list({(each.family, each.member.number): each for each in self.pool[before:]}.values())

    def fit_linear(self) -> None:
        """Fit the linear models. If the plant is unstable, the search ends, since no free simulation can judge it."""
        self._advance(0)
        self.running = []
        if unstable := [each for each in self.pool if not each.member.origin.plant.bounded]:
            self.pool, self.families = unstable, {"linear": self.families["linear"]}

    def start(self, names: Sequence[str]) -> None:
        """Let those of these families that are in the search start from the linear models."""
        self.running, ranked = [], [(each.member, each.score) for each in self.linear]
        with contextlib.suppress(TimeoutError, FloatingPointError):
            for name in (each for each in names if each in self.families):
                self.running += self._starts(name, ranked)

    def compete(self, number: int) -> None:
        """Run a round, and choose who gets the next by the mean of their latest score and their best."""
        latest = self._advance(number)
        best = {(each.family, each.member.number): each.score for each in self.best_of_each()}
        scores = np.array([(each.score + best[each.family, each.member.number]) / 2 for each in latest])
        places = stacking.survivors(scores, [each.family for each in latest], min(best.values()), number + 1)
        self.running = [latest[place][:2] for place in places]

    def fit_state_spaces(self) -> None:
        """Put GPs on the linear models. The first start gets its first stage even if the time is up."""
        self.start(["state_space"])
        if self.running and self.job.deadline < np.inf:
            (name, member), deadline = self.running[0], self.job.deadline
            self.job.deadline = np.inf
            self._add([self._judged(name, next(self.families[name].advance(member, 0)))])
            self.job.deadline = deadline
        for number in range(ROUNDS):
            self.compete(number)

    def _leaves_only_noise(self, entry: Entry) -> bool:
        signals = np.hstack([self.holdout.data.u, self.holdout.data.filled()])
        return self._agreed(stacking.is_noise(entry.errors, signals))

    def start_compiled(self) -> None:
        """Start the families that need graphs, unless the time is up, or those before them have left only noise."""
        only_noise = self._leaves_only_noise(self.best_of_each()[0])
        if time.monotonic() > self.job.deadline:
            self.running, self.cut_short = [], True
        elif only_noise and self.job.settings.family is None:
            self.running = []
            self.notes.append("Only noise was left to explain, so modal and lag members were not tried.")
        else:
            self.start(_COMPILED)

    def _prepared(self, entries: Sequence[Entry], members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Return the members as users run them.

        Those of one kind are prepared together, so that they run side by side.
        """
        prepared: dict[int, Candidate] = {}
        for kind in dict.fromkeys(member.arch.family for member in members):
            places = [place for place, member in enumerate(members) if member.arch.family == kind]
            family = self.families[entries[places[0]].family]
            prepared |= zip(places, family.prepare([members[place] for place in places], finished), strict=True)
        return [prepared[place] for place in range(len(entries))]

    def _counts_as(self, entry: Entry) -> str:
        return self.families[entry.family].counts_as or entry.family

    def _finished(self, entries: Sequence[Entry]) -> list[Candidate] | None:
        """Return the members trained on all of the data, unless time runs out or the arithmetic fails.

        Linear models and their corrections all come to about the same fit, so the second of them is hedged.
        """
        linear = [each for each in entries if self._counts_as(each) == "linear"]

        def finish(entry: Entry) -> Candidate:
            family = self.families[entry.family]
            if len(linear) > 1 and entry is linear[1]:
                assert isinstance(family, PlantFamily)
                return family.hedge(entry.member)
            finished = family.finish(entry.member)
            return family.safer(entry.member, finished, *self._anchor()) if self.linear else finished

        with contextlib.suppress(TimeoutError, FloatingPointError):
            members = self.job.each(finish, entries)
            if len(members) == len(entries):
                return self._prepared(entries, members, True)
        self.cut_short = True
        return None

    def _growth(self) -> float:
        """Return the factor on an error behind the plant's slow modes, from a block's length to a record's.

        It is that of the error bars of the linear model that predicts the blocks best.
        """
        best = min(self.linear, key=lambda each: float(stacking.score(each.errors)))
        block = max(each.stop - each.start for each in self.holdout.blocks)
        return growth(best.member.origin.deployed, block, self.holdout.data.longest)

    def _grown(self, entries: Sequence[Entry]) -> np.ndarray:
        """Return the growth of each entry's errors.

        Only a linear model that was made to settle is sure to be spared it, since a GP can make any mode slow.
        """
        settles = [each.family == "linear" and each.member.origin.plant.settles for each in entries]
        return np.where(settles, 1.0, self._growth())

    def _anchor(self) -> tuple[Candidate, float]:
        """Return the linear model that a GP's straying is measured from, and its error in a long simulation."""
        linear, grown = self.linear, self._grown(self.linear)
        place = int(np.argmin(np.array([each.score for each in linear]) + np.log(grown)))
        return linear[place].member, float(grown[place] * np.exp(stacking.score(linear[place].errors)))

    def _factors(self, entries: Sequence[Entry]) -> np.ndarray:
        """Return how far each entry's errors in a long simulation of other inputs should exceed its held-out ones."""
        if not self.linear:
            return np.ones(len(entries))
        anchor = self._anchor()
        strays = np.array([self.families[each.family].straying(each.member, *anchor) for each in entries])
        return np.asarray(self._grown(entries) * strays)

    def contest(self, entries: Sequence[Entry]) -> stacking.Contest:
        """Return the entries as they compete for shares."""
        factors = self._factors(entries) * [stacking.imbalance(each.errors) for each in entries]
        return stacking.Contest(
            np.stack([factor * each.errors for factor, each in zip(factors, entries, strict=True)]),
            np.array([each.score for each in entries]) + np.log(factors),
            [self._counts_as(each) for each in entries],
        )

    def prior_sign(self) -> int:
        """Return 1, or −1 if a linear model leaves only noise, since the priors then count against a GP."""
        return -1 if self.linear and self._leaves_only_noise(self.linear[0]) else 1

    def _chosen(self) -> tuple[list[Entry], np.ndarray]:
        """Return the entries that have a share, and those shares. The largest comes first."""
        entries, most = self.best_of_each(), 1 if self.job.single else self.job.settings.members
        sign = self.prior_sign()
        priors = {name: sign * family.log_prior for name, family in FAMILIES.items()}
        shares = stacking.shares(*self.contest(entries), priors, most)
        shares = self.job.cluster.agree({"shares": shares})["shares"]
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        return [entries[place] for place in order], shares[order]

    def _remarks(self) -> list[str]:
        notes = list(self.notes)
        if self.job.checkpoint.earlier:
            notes.append("The members in an earlier release's checkpoint were among the starts.")
        if self.cut_short:
            notes.append("The search was cut short, so more time may give a better model.")
        if self.job.arch.inputs:
            effect = "may show in the same sample" if self.feedthrough else "takes a sample or more to show"
            notes.insert(0, f"A change of input {effect}.")
        return notes

    def progress(self, title: str, finish: bool = False) -> Progress:
        """Report where the search stands. With `finish`, its members first train on all of the data."""
        (chosen, shares), linear = self._chosen(), self.linear
        curves = [each.member.curve for each in self.best_of_each()]
        errors = np.stack([each.errors for each in chosen])
        error = float(np.sqrt(np.nanmean(np.square(np.tensordot(shares, errors, 1)))))
        final, notes = self._finished(chosen) if finish else None, self._remarks()

        def outcome() -> Outcome:
            judged = self._prepared(chosen, [each.member for each in chosen], False)
            result = Outcome(final or judged, shares, curves, self.holdout, judged, errors, notes)
            if not linear:
                return result
            ratio = error / (np.sqrt(np.nanmean(np.square(linear[0].errors))) + 1e-300)
            return result._replace(linear=linear[0].member.origin.deployed, against_linear=float(ratio))

        loss = min(float(each.member.curve[-1]) for each in self.pool)
        return Progress(title, {"loss": loss, "simulation_error": error}, outcome)


def train(job: Job, deadline: float = np.inf) -> Iterator[Progress]:
    """Report at the start and after each step. There is a first model even if the deadline has passed."""
    began, families = time.monotonic(), job.settings.families
    search, titles = Search(job), (each.title for each in steps(job))
    yield search.progress("start")
    if "linear" in families:
        job.deadline = began + (_LINEAR_TIME if len(families) > 1 else _SEARCH_TIME) * (deadline - began)
        if "linear" in search.families:
            search.fit_linear()
        yield search.progress(next(titles))
    job.deadline = began + _SEARCH_TIME * (deadline - began)
    if "state_space" in families:
        if "state_space" in search.families:
            search.fit_state_spaces()
        yield search.progress(next(titles))
    if set(_COMPILED) & set(families):
        if "linear" in search.families:
            search.start_compiled()
        for number in range(ROUNDS):
            search.compete(number)
            yield search.progress(next(titles))
    job.deadline = deadline
    yield search.progress(next(titles), finish=True)
