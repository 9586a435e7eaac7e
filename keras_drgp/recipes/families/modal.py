"""Banks of linear modes and GPs in turn, which correct the best linear model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from keras_drgp.common.wiring import Modal
from keras_drgp.identify.series import Series
from keras_drgp.maths.initial import Values
from keras_drgp.recipes.families.base import Family, Ranked
from keras_drgp.recipes.families.plants import for_all_data
from keras_drgp.training import modal, stretches
from keras_drgp.training.candidate import Candidate

_STARTS = 2
_STEPS = (0.6, 1.0, 1.4, 2.0)  # of Adam in each round, as shares of `iterations`
_FINAL_SHARE = 0.3  # of a member's steps so far, on all of the data
_FINAL_WORK = 2_000_000  # steps times samples, past which those are cut short
_STATE_VARIANCE = 1e-6  # a member runs on from its inputs, so its states are all but known


def with_states(member: Candidate, data: Series) -> Candidate:
    """With its filtered states. The first are the linear model's, which training leaves alone."""
    states = stretches.filtered(member, data).states[:, 0, 0]
    variance = np.full((1, member.arch.state_size), np.log(_STATE_VARIANCE))
    found = {"state_mean": states, "log_state_variance": variance, "initial_states": states[:, : member.origin.order]}
    return replace(member, values=member.values | found)


class ModalFamily(Family):
    """A member's `origin` is the linear plant that it corrects."""

    log_prior = -0.5

    def starts(self, linear: Ranked) -> list[Candidate]:
        """On the best linear model."""
        settings, plant = self.job.settings, linear[0][0].origin.deployed
        sizes = linear[0][0].arch.width, modal.MODES, modal.CHANNELS, min(modal.FEATURES, settings.num_features)
        arch = Modal.of(settings.spec, tuple(plant.delays.tolist()), len(plant.noise), *sizes)

        def start(number: int) -> Candidate:
            values = modal.from_linear(arch, plant, self.data, np.random.default_rng([settings.seed, number]))
            return Candidate(arch, values, "", np.zeros(0), number, plant)

        return list(map(start, range(min(_STARTS, settings.restart_count))))

    def _trained(self, name: str, member: Candidate, data: Series, steps: int) -> Candidate:
        arch = member.arch
        assert isinstance(arch, Modal)

        def compute() -> Values:
            values, losses = modal.train(arch, member.values, data, steps, self.job.pause)
            return modal.with_stack(arch, values) | {"losses": losses}

        values = self.job.checkpoint.once(name, compute)
        curve = np.append(member.curve, values.pop("losses"))
        text = f"modes and GPs on a linear model of order {member.origin.order}, {len(curve)} steps"
        return replace(member, values=values, curve=curve, text=text)

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """More steps in each round."""
        steps = int(np.ceil(_STEPS[number] * self.job.settings.iterations))
        yield self._trained(f"modal-{member.number}-{number}", member, self.data, steps)

    def finish(self, member: Candidate) -> Candidate:
        """The linear model stays as it is."""
        data, arch = self.job.data, member.arch
        assert isinstance(arch, Modal)
        first = modal.first_states(arch, for_all_data(self, member.origin), data)
        steps = int(np.ceil(min(_FINAL_SHARE * len(member.curve), _FINAL_WORK / len(data))))
        name = f"final-modal-{member.number}-{len(member.curve)}"
        return self._trained(name, replace(member, values=member.values | {"first_states": first}), data, steps)

    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """With filtered states."""
        found = [with_states(each, self.job.data if finished else self.holdout.data) for each in members]
        return [replace(each, values=self.job.cluster.agree(each.values)) for each in found]
