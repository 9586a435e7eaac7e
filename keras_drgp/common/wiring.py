"""Which GP reads which lags. Training, simulating, the Keras layers and the exports all follow this description."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from keras_drgp.common.spec import Spec


class Stage(NamedTuple):
    """One GP's place in a time step. Its columns are some of the known ones, then a slice of the state."""

    known: slice
    reads: slice
    writes: slice | None  # the block of the state whose newest values it gives; None for the output
    units: int

    @property
    def known_count(self) -> int:
        """How many of its columns are measured inputs."""
        return int(self.known.stop - self.known.start)

    @property
    def columns(self) -> int:
        """Q, the number of its columns."""
        return self.known_count + int(self.reads.stop - self.reads.start)


class Lags(NamedTuple):
    """Columns that are past values of a series: column i is `channels[i]`, `lags[i]` steps ago."""

    lags: np.ndarray
    channels: np.ndarray

    @classmethod
    def of(cls, lags: range, channels: range) -> "Lags":
        """All channels at the first lag, then all at the second, and so on."""
        return cls(np.repeat(np.array(lags, int), len(channels)), np.tile(np.array(channels, int), len(lags)))

    def part(self, columns: slice) -> "Lags":
        """Some of the columns."""
        return Lags(self.lags[columns], self.channels[columns])


@dataclass(frozen=True)
class Architecture:
    """The wiring of one deep recurrent GP.

    The state holds the last `horizon` values of each hidden layer, newest first and lowest layer first. In a step,
    each hidden GP reads what comes from below and its own past, and the output GP reads the top layer.

    A state-space member is the case of one layer and one lag. It has `delays`: its hidden GP reads each input one
    step before its delay, its output GP reads them at their delays, and both have a linear mean.
    """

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
    delays: tuple[int, ...] | None = None
    directions: int = 0  # in which the weights' uncertainty is carried through time

    @classmethod
    def state_space(cls, spec: Spec, delays: tuple[int, ...], outputs: int, order: int, count: int) -> "Architecture":
        """A state-space member with `count` features. With none it is linear."""
        return cls(spec, len(delays), outputs, 1, 1, max(delays, default=0) + 1, count, order, delays=delays)

    def __str__(self) -> str:
        if not self.is_state_space:
            return (
                f"{self.hidden_layers} recurrent GPs on {self.horizon} lags, {self.num_features} features "
                f"({self.spec.variant})"
            )
        return (
            f"state space of order up to {self.width}, "
            f"{f'{self.num_features} features' if self.num_features else 'linear'}"
        )

    @property
    def is_state_space(self) -> bool:
        """Whether it is of the state-space family."""
        return self.delays is not None

    @property
    def names(self) -> list[str]:
        """The GPs' names, from the input up."""
        return [*(f"hidden_{index + 1}" for index in range(self.hidden_layers)), "output"]

    @property
    def lead(self) -> int:
        """How many samples at the start of a record only serve as lags."""
        return max(self.horizon, self.input_horizon)

    @property
    def state_size(self) -> int:
        """The number of lagged latent values."""
        return self.hidden_layers * self.horizon * self.width

    @cached_property
    def known(self) -> Lags:
        """The known columns of a step, as lags of the inputs."""
        if self.delays is None:
            return Lags.of(range(0 if self.feedthrough else 1, self.input_horizon + 1), range(self.inputs))
        delays = np.array(self.delays, int)
        return Lags(np.r_[delays + 1, delays], np.tile(np.arange(self.inputs), 2))

    @cached_property
    def state(self) -> Lags:
        """The state after a step, as lags of the latent series (time, hidden_layers · width)."""
        firsts = range(0, self.hidden_layers * self.width, self.width)
        blocks = [Lags.of(range(self.horizon), range(first, first + self.width)) for first in firsts]
        return Lags(*map(np.concatenate, zip(*blocks, strict=True)))

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """The GPs, in the order in which a step applies them."""
        block, count = self.horizon * self.width, len(self.known.lags)
        first = self.inputs if self.is_state_space else count
        found = []
        for index in range(self.hidden_layers):
            own = bool(index) or self.recurrent_first_layer
            reads = slice(max(index - 1, 0) * block, (index + own) * block)
            known = slice(0, 0 if index else first)
            found.append(Stage(known, reads, slice(index * block, (index + 1) * block), self.width))
        top = slice(self.state_size - block, self.state_size)
        return (*found, *[Stage(slice(first, count), top, None, self.outputs)] * bool(self.outputs))

    def latent_columns(self, index: int) -> Lags:
        """What a GP reads of the state, as lags of the latent series. The layers below it have taken their step."""
        stage = self.stages[index]
        waiting = np.arange(self.state_size) >= (stage.writes.start if stage.writes else self.state_size)
        return Lags(self.state.lags + waiting, self.state.channels).part(stage.reads)
