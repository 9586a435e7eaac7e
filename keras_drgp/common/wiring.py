"""Which GP reads which lags. Training, simulating, the Keras layers and the exports all follow this description."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from keras_drgp.common.spec import Spec


class Stage(NamedTuple):
    """A stage is one GP's place in a time step. Its columns are some of the known ones, then a slice of the state."""

    known: slice
    reads: slice
    writes: slice | None  # the block of the state whose newest values it gives; None for the output
    units: int
    features: int = 0  # with none, it is a linear map
    spec: Spec = Spec()
    gated: bool = False  # whether the GP gives a speed and a level for each of the states that it writes

    @property
    def known_count(self) -> int:
        """Count the stage's columns that are measured inputs."""
        return int(self.known.stop - self.known.start)

    @property
    def columns(self) -> int:
        """Return Q, the number of the stage's columns."""
        return self.known_count + int(self.reads.stop - self.reads.start)


class Lags(NamedTuple):
    """Lags are columns of past values of a series: column i is `channels[i]`, `lags[i]` steps ago."""

    lags: np.ndarray
    channels: np.ndarray

    @classmethod
    def of(cls, lags: range, channels: range) -> "Lags":
        """List all channels at the first lag, then all at the second, and so on."""
        return cls(np.repeat(np.array(lags, int), len(channels)), np.tile(np.array(channels, int), len(lags)))

    def part(self, columns: slice) -> "Lags":
        """Return some of the columns."""
        return Lags(self.lags[columns], self.channels[columns])


@dataclass(frozen=True)
class Architecture:
    """An architecture is the wiring of one deep recurrent GP.

    As it stands it is the paper's, and the other families derive from it.
    The state holds the last `horizon` values of each hidden layer, newest first and lowest layer first. In a step,
    each hidden GP reads what comes from below and its own past, and the output GP reads the top layer.
    """

    family: ClassVar[str] = "lag"
    linear_mean: ClassVar[bool] = False
    # The share of the state's covariance that the features are averaged over, under linearised moments.
    smoothing: ClassVar[float] = 1.0

    spec: Spec
    inputs: int
    outputs: int  # 0 for a lone recurrent layer
    hidden_layers: int
    horizon: int
    input_horizon: int
    num_features: int
    width: int = 1
    recurrent_first_layer: bool = True
    feedthrough: bool = False
    delays: tuple[int, ...] = ()  # each input's dead time, in the families that estimate one
    directions: int = 0  # in which the weights' uncertainty is carried through time

    def config(self) -> dict[str, Any]:
        """Return the wiring as plain values."""
        return dataclasses.asdict(self) | {"family": self.family}

    @staticmethod
    def from_config(config: dict[str, Any]) -> Any:
        """Make a wiring of any family from its `config`.

        Format 2 named no family, and had dead times only in a state space.
        """
        fields: dict[str, Any] = config | {"spec": Spec(**config["spec"]), "delays": tuple(config["delays"] or ())}
        family = fields.pop("family", "lag" if config["delays"] is None else "state_space")
        return next(each for each in (Architecture, StateSpace, Modal, Hybrid) if each.family == family)(**fields)

    def __str__(self) -> str:
        return (
            f"{self.hidden_layers} recurrent GPs on {self.horizon} lags, {self.num_features} features "
            f"({self.spec.variant})"
        )

    def undelayed(self) -> "Architecture":
        """Return the wiring without its dead times.

        Once the known columns are gathered, the same graph then serves all of those.
        """
        return dataclasses.replace(self, delays=(0,) * self.inputs, input_horizon=1) if self.delays else self

    @property
    def names(self) -> list[str]:
        """Return the GPs' names, from the input up."""
        return [*(f"hidden_{index + 1}" for index in range(len(self.stages) - bool(self.outputs))), "output"]

    @property
    def lead(self) -> int:
        """Return how many samples at the start of a record only serve as lags."""
        return max(self.horizon, self.input_horizon)

    @property
    def state_size(self) -> int:
        """Return the number of lagged latent values."""
        return self.hidden_layers * self.horizon * self.width

    @cached_property
    def known(self) -> Lags:
        """Return the known columns of a step, as lags of the inputs."""
        return Lags.of(range(0 if self.feedthrough else 1, self.input_horizon + 1), range(self.inputs))

    @cached_property
    def state(self) -> Lags:
        """Return the state after a step, as lags of the latent series (time, hidden_layers · width)."""
        firsts = range(0, self.hidden_layers * self.width, self.width)
        blocks = [Lags.of(range(self.horizon), range(first, first + self.width)) for first in firsts]
        return Lags(*map(np.concatenate, zip(*blocks, strict=True)))

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Return the GPs, in the order in which a step applies them."""
        block, kind, found = self.horizon * self.width, (self.num_features, self.spec), []
        for index in range(self.hidden_layers):
            own = bool(index) or self.recurrent_first_layer
            reads = slice(max(index - 1, 0) * block, (index + own) * block)
            known = slice(0, 0 if index else len(self.known.lags))
            found.append(Stage(known, reads, slice(index * block, (index + 1) * block), self.width, *kind))
        top = slice(self.state_size - block, self.state_size)
        return (*found, Stage(slice(0, 0), top, None, self.outputs, *kind)) if self.outputs else tuple(found)

    def latent_columns(self, index: int) -> Lags:
        """Return what a GP reads of the state, as lags of the latent series.

        The layers below it have taken their step.
        """
        stage = self.stages[index]
        waiting = np.arange(self.state_size) >= (stage.writes.start if stage.writes else self.state_size)
        return Lags(self.state.lags + waiting, self.state.channels).part(stage.reads)


@dataclass(frozen=True)
class StateSpace(Architecture):
    """A state space has one layer and one lag, with a linear mean in both GPs.

    The transition reads each input one step before its dead time, and the read-out reads it at its dead time.
    """

    family = "state_space"
    linear_mean = True
    # It is trained on its mean path, which already allows for the disturbances, so averaging its features over the
    # state's whole spread would bias it. They see only enough of it to keep the spread bounded.
    smoothing = 0.02

    @classmethod
    def of(cls, delays: tuple[int, ...], outputs: int, order: int, features: int, directions: int = 0) -> "StateSpace":
        """Make the wiring of a state space, which is linear if it has no `features`."""
        sizes = len(delays), outputs, 1, 1, max(delays, default=0) + 1, features, order
        return cls(Spec(), *sizes, delays=delays, directions=directions)

    def __str__(self) -> str:
        kind = f"{self.num_features} features" if self.num_features else "linear"
        return f"state space of order up to {self.width}, {kind}"

    @cached_property
    def known(self) -> Lags:
        """Return the transition's inputs, then the read-out's."""
        delays = np.array(self.delays, int)
        return Lags(np.r_[delays + 1, delays], np.tile(np.arange(self.inputs), 2))

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Return the transition and the read-out."""
        state, count = slice(0, self.width), self.inputs
        return (
            Stage(slice(0, count), state, state, self.width, self.num_features),
            Stage(slice(count, 2 * count), state, None, self.outputs, self.num_features),
        )


@dataclass(frozen=True)
class Modal(Architecture):
    """A modal wiring is a bank of linear modes, a GP, a second bank and a second GP. Nothing nonlinear is fed back.

    The state holds a linear model's, the first bank's, the signals that pass from each stage to the next, and the
    second bank's. The first signals are the linear model's outputs, which no stage changes. A bank's state is that
    of its modes, followed by any gated states.
    """

    family = "modal"
    linear_mean = True
    smoothing = 0.0  # so that its mean is that of the parallel form

    order: int = 0  # of the linear model
    modes: int = 0  # in each bank; each is a pair of states
    gates: int = 0  # gated states in each bank

    @classmethod
    def of(
        cls,
        spec: Spec,
        delays: tuple[int, ...],
        outputs: int,
        order: int,
        modes: int,
        channels: int,
        features: int,
        gates: int = 0,
    ) -> "Modal":
        """Make a modal wiring with so many `channels` beside the linear model's outputs."""
        width = order + 2 * (2 * modes + gates) + outputs + channels
        sizes = len(delays), outputs, 1, 1, max((1, *delays)), features, width
        return cls(spec, *sizes, delays=delays, order=order, modes=modes, gates=gates)

    def __str__(self) -> str:
        return f"two banks of {self.modes} modes, {self.num_features} features ({self.spec.variant})"

    @property
    def bank_size(self) -> int:
        """Return the number of states in each bank."""
        return 2 * self.modes + self.gates

    @property
    def signals(self) -> slice:
        """Return the signals' place in the state."""
        return slice(self.order + self.bank_size, self.width - self.bank_size)

    @cached_property
    def known(self) -> Lags:
        """Return each input at its dead time."""
        return Lags(np.array(self.delays, int), np.arange(self.inputs))

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Return the stages.

        Each bank writes its own state and the signals, just after its gated states take their step.
        """
        inputs, none, signals, kind = slice(0, self.inputs), slice(0, 0), self.signals, (self.num_features, self.spec)
        later = slice(signals.start, self.width)
        first = (
            Stage(inputs, slice(0, signals.start), slice(0, signals.stop), signals.stop),
            Stage(none, signals, signals, signals.stop - signals.start, *kind),
        )
        second = (
            Stage(inputs, later, later, self.width - signals.start),
            Stage(none, signals, None, self.outputs, *kind),
        )
        if not self.gates:
            return (*first, *second)
        early, late = (slice(stop - self.gates, stop) for stop in (signals.start, self.width))
        return (
            Stage(inputs, early, early, self.gates, self.num_features, gated=True),
            *first,
            Stage(inputs, later, late, self.gates, self.num_features, gated=True),
            *second,
        )


@dataclass(frozen=True)
class Hybrid:
    """This describes the members of a `HybridGP`, and the linear model that they start from.

    On records that model is a state space with dead times. On windows it is least squares, and the last `ahead` steps
    each give a part of the outputs.
    """

    family: ClassVar[str] = "hybrid"

    spec: Spec
    inputs: int
    outputs: int
    modal_members: int
    lstm_members: int
    lstm_units: int
    modes: int
    gates: int
    channels: int
    num_features: int
    delays: tuple[int, ...]
    order: int = 0  # of the state space
    length: int = 0  # of the windows
    ahead: int = 1

    def config(self) -> dict[str, Any]:
        """Return the wiring as plain values."""
        return dataclasses.asdict(self) | {"family": self.family}

    @property
    def width(self) -> int:
        """Return the number of outputs of each step."""
        return self.outputs // self.ahead

    @property
    def members(self) -> int:
        """Return the number of members, of which the linear model is the last."""
        return self.modal_members + self.lstm_members + 1

    @property
    def modal(self) -> Modal:
        """Return the wiring of one modal member. The linear model's outputs are further inputs to it."""
        delays = (0,) * (self.inputs + self.width)
        return Modal.of(self.spec, delays, self.width, 0, self.modes, self.channels, self.num_features, self.gates)

    @property
    def state_sizes(self) -> list[int]:
        """Return the state sizes of the remembered inputs, the linear model, the modal members and the LSTMs."""
        modal = self.modal_members * 2 * self.modal.bank_size
        return [max(self.delays, default=0) * self.inputs, self.order, modal, self.lstm_members * 2 * self.lstm_units]
