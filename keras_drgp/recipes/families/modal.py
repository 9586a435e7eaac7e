"""Banks of linear modes and GPs in turn, which correct the best linear model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from keras_drgp.common.wiring import Modal
from keras_drgp.identify.estimation import Estimate
from keras_drgp.identify.series import Series
from keras_drgp.maths.initial import Values
from keras_drgp.recipes.families.base import Ranked
from keras_drgp.recipes.families.plants import PlantFamily, earlier_plant, plant_forecasts
from keras_drgp.training import modal
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.stretches import Stretches

_STARTS = 2
_STEPS = (0.6, 1.0, 1.4, 2.0)  # of Adam in each round, as shares of `iterations`
_FINAL_SHARE = 0.3  # of a member's steps so far, on all of the data
_FINAL_WORK = 2_000_000  # steps times samples, past which those are cut short
_STATE_VARIANCE = 1e-6  # a member runs on from its inputs, so its states are all but known


def with_states(member: Candidate, data: Series) -> Candidate:
    """Return the member with the states of its free simulation. The first are the linear model's."""
    run = Stretches(data).mean_path(member.arch, member.values, member.values["first_states"])
    states = np.concatenate([run.beliefs.mean[1:], run.belief.mean[None]])[:, 0, 0]
    variance, order = np.full((1, member.arch.state_size), np.log(_STATE_VARIANCE)), member.origin.plant.order
    found = {"state_mean": states, "log_state_variance": variance, "initial_states": states[:, :order]}
    return replace(member, values=member.values | found)


class ModalFamily(PlantFamily):
    """A modal member corrects a linear model, which is its `origin`."""

    counts_as = "linear"  # a member that has learned little is that model again, which must not count twice

    def _start(self, linear: Estimate, order: int, number: int) -> Candidate:
        """Return a member that is this linear model, padded to an order."""
        settings, plant = self.job.settings, linear.deployed
        sizes = order, modal.MODES, modal.CHANNELS, min(modal.FEATURES, settings.num_features)
        arch = Modal.of(settings.spec, tuple(plant.delays.tolist()), len(plant.noise), *sizes)
        values = modal.from_linear(arch, plant, self.data, np.random.default_rng([settings.seed, number]))
        return Candidate(arch, values, "", np.zeros(0), number, linear)

    def starts(self, linear: Ranked) -> list[Candidate]:
        """Return starts that all correct the best linear model."""
        best, count = linear[0][0].origin, min(_STARTS, self.job.settings.restart_count)
        return [self._start(best, best.plant.order, number) for number in range(count)]

    def inherited(self, earlier: Values, number: int) -> Candidate | None:
        """Return a modal member, with the plant of the same checkpoint that it corrects."""
        if "model/a" not in earlier:
            return None
        order = len(earlier["model/a"])
        for plant in (earlier_plant(each, self.data) for each in self.job.checkpoint.earlier if "transition" in each):
            if np.array_equal(plant.transition[plant.states], earlier["model/a"][: plant.order, : plant.order]):
                start = self._start(Estimate.start(replace(plant, process=plant.process or 1.0)), order, number)
                return replace(start, values=start.values | modal.weights(earlier))
        return None

    def _trained(self, name: str, member: Candidate, data: Series, steps: int) -> Candidate:
        arch = member.arch
        assert isinstance(arch, Modal)

        def compute() -> Values:
            values, losses = modal.train(arch, member.values, data, steps, self.job.pause)
            return values | {"losses": losses}

        values = self.job.checkpoint.once(name, compute)
        curve = np.append(member.curve, values.pop("losses"))
        text = f"modes and GPs on a linear model of order {member.origin.plant.order}, {len(curve)} steps"
        return replace(member, values=values, curve=curve, text=text)

    def advance(self, member: Candidate, number: int) -> Iterator[Candidate]:
        """Train a member by Adam, for more steps in each round."""
        steps = int(np.ceil(_STEPS[number] * self.job.settings.iterations))
        yield self._trained(f"modal-{member.number}-{number}", member, self.data, steps)

    def forecasts(self, member: Candidate) -> np.ndarray:
        """Make both forecasts. Measurements move a member by as much as they move its linear model."""
        assert isinstance(member.arch, Modal)
        linear = plant_forecasts(member.origin.deployed, self.holdout)
        return np.asarray(modal.simulate(member.arch, member.values, self.data) + linear - linear[0])

    def finish(self, member: Candidate) -> Candidate:
        """Train on, the linear model first, since slow modes gain most from the rows that were held out."""
        data, arch, name = self.job.data, member.arch, f"final-modal-{member.number}-{len(member.curve)}"
        assert isinstance(arch, Modal)
        linear = self.on_all_data(f"{name}-linear", member.origin)
        model = modal.linear_model(linear.deployed, data, arch.order)
        values = member.values | {name: model[name] for name in ("model/a", "model/b", "model/c", "model/d")}
        values["first_states"] = modal.first_states(arch, linear.plant, data)
        steps = int(np.ceil(min(_FINAL_SHARE * len(member.curve), _FINAL_WORK / len(data))))
        return self._trained(name, replace(member, values=values, origin=linear), data, steps)

    def unfinished(self, member: Candidate) -> Candidate:
        """Return the member as it was judged, with its banks at rest at the start of every record."""
        assert isinstance(member.arch, Modal)
        linear = self._for_all_records(member.origin)
        first = modal.first_states(member.arch, linear.plant, self.job.data)
        return replace(member, values=member.values | {"first_states": first}, origin=linear)

    def prepare(self, members: Sequence[Candidate], finished: bool) -> list[Candidate]:
        """Give the members the engine's parameters, and their states."""
        prepared = []
        for member in members:
            assert isinstance(member.arch, Modal)
            member = replace(member, values=modal.with_stack(member.arch, member.values))
            values = with_states(member, self.job.data if finished else self.data).values
            prepared.append(replace(member, values=self.job.cluster.agree(values)))
        return prepared
