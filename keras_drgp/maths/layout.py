"""What a fitted model is made of, and the flat vector that holds its state.

A state holds, in this order: the last inputs, standardised and newest first; each output's recency; its running
errors; the disturbance; and for each group of members their latent means, the upper triangles of their covariances
row by row, and their sensitivities. Outside the model a fingerprint follows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.loop import swapped


class Carry(NamedTuple):
    """A carry holds all that a mixture remembers between two steps."""

    past: Any  # the last inputs, newest first, (B, lags · inputs)
    recency: Any  # 1 just after an output was measured, fading towards 0, (B, outputs)
    errors: Any  # as `monitor.running_errors` gives them, (B, 2 · outputs), or none before format 3
    disturbance: Any  # as `disturbance.states` gives it, or none before format 4
    beliefs: Sequence[Belief]  # of each group


def _flat(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, [x.shape[0], -1, int(np.prod(x.shape[2:]))])


@dataclass(frozen=True)
class Layout:
    """A layout lists a mixture's groups of members, each an architecture and a count."""

    groups: tuple[tuple[Architecture, int], ...]
    propagation: str
    stored_format: int | None = None  # 1 for a model whose earlier states have no fingerprint
    monitored: bool = True  # whether it has a calibration by horizon, novelty and drift, as all do from format 3
    disturbance_lags: int = 0  # of the errors that foretell the next, from format 4
    most_degrees: float | None = None  # of freedom in its intervals, from format 4
    floored: bool = False  # whether its variance has a floor against drift, from format 4
    second_start: bool = False  # whether an unknown state is also sought from training's last, from format 4

    @classmethod
    def of_format_1(cls, settings: Settings, inputs: int, outputs: int) -> "Layout":
        """Work the layout out from the settings, since format 1 did not store it."""
        return cls(((settings.architecture(inputs, outputs), settings.members),), "joint", 1, False)

    def config(self) -> dict[str, Any]:
        """Return the layout as plain values."""
        return vars(self) | {"groups": [arch.config() | {"count": count} for arch, count in self.groups]}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Layout":
        """Make a layout from the result of `config`."""

        def group(count: int, **wiring: Any) -> tuple[Architecture, int]:
            return Architecture.from_config(wiring), count

        groups = tuple(group(**each) for each in config["groups"])
        fields: dict[str, Any] = {"monitored": False, **config, "groups": groups}
        return cls(**fields)

    @property
    def architectures(self) -> list[Architecture]:
        """Return each member's architecture."""
        return [arch for arch, count in self.groups for _ in range(count)]

    @property
    def inputs(self) -> int:
        """Return the number of input channels."""
        return self.groups[0][0].inputs

    @property
    def outputs(self) -> int:
        """Return the number of output channels."""
        return self.groups[0][0].outputs

    @property
    def members(self) -> int:
        """Return K, the number of members in all groups."""
        return sum(count for _, count in self.groups)

    @property
    def input_lags(self) -> int:
        """Return how many past inputs are remembered."""
        return max(arch.input_horizon for arch, _ in self.groups)

    @property
    def lead(self) -> int:
        """Return the furthest that any GP looks back."""
        return max(arch.lead for arch, _ in self.groups)

    @property
    def disturbance_size(self) -> int:
        """Return the length of the disturbance's state."""
        return (self.disturbance_lags + 1) * self.outputs if self.disturbance_lags else 0

    def at_rest(self, past: Any, beliefs: Sequence[Belief]) -> Carry:
        """Return the state of one plant that has not been measured."""
        recency, errors, disturbance = (np.zeros((1, size)) for size in self.part_sizes[1:4])
        return Carry(past, recency, errors, disturbance, beliefs)

    @property
    def part_sizes(self) -> list[int]:
        """Return the lengths of a flat state's parts."""
        sizes = [self.input_lags * self.inputs, self.outputs, 2 * self.outputs if self.monitored else 0]
        sizes.append(self.disturbance_size)
        for arch, count in self.groups:
            size = arch.state_size
            sizes += [count * size, count * size * (size + 1) // 2, count * size * arch.directions]
        return sizes

    def pack(self, carry: Carry) -> tf.Tensor:
        """Pack a carry as flat states (B, size)."""
        parts = []
        for (arch, _), belief in zip(self.groups, carry.beliefs, strict=True):
            rows, columns = np.triu_indices(arch.state_size)
            parts += [belief.mean, tf.gather(_flat(belief.covariance), rows * arch.state_size + columns, axis=2)]
            parts += [_flat(belief.sensitivity)] if arch.directions else []
        by_batch = [tf.reshape(swapped(x), [-1, x.shape[0] * x.shape[2]]) for x in parts]
        return tf.concat([carry.past, carry.recency, carry.errors, carry.disturbance, *by_batch], 1)

    def unpack(self, state: tf.Tensor) -> Carry:
        """Unpack flat states (B, size) to a carry."""
        past, recency, errors, disturbance, *parts = tf.split(state, self.part_sizes, axis=1)
        beliefs = []
        for number, (arch, count) in enumerate(self.groups):
            own, size = parts[3 * number : 3 * number + 2 + bool(arch.directions)], arch.state_size
            mean, triangle, *rest = (swapped(tf.reshape(x, [-1, count, x.shape[1] // count])) for x in own)
            index = np.zeros((size, size), np.int32)
            index[np.triu_indices(size)] = np.arange(triangle.shape[2])
            sensitivity = tf.reshape(rest[0], [count, -1, size, arch.directions]) if rest else None
            beliefs.append(Belief(mean, tf.gather(triangle, np.maximum(index, index.T), axis=2), sensitivity))
        return Carry(past, recency, errors, disturbance, beliefs)
