"""A trained member, in the form that recipes judge and mix without knowing how it was trained."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths.ensemble import Group
from keras_drgp.maths.initial import Values, layer


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate is a member as it stood after some stage.

    Its values hold each GP's parameters under names such as "0/phases", and "first_states" (records, S) ahead
    of each record. Once it is prepared for use, they also hold "state_mean" (N, hidden_layers · width) and
    "log_state_variance".
    """

    arch: Architecture
    values: Values = field(repr=False)
    text: str  # for the report
    curve: np.ndarray = field(repr=False)  # its loss per sample, at the start and after each iteration
    number: int = 0  # of the restart that it descends from
    origin: Any = field(default=None, repr=False)  # whatever its trainer needs to go on

    @property
    def loss(self) -> float:
        """Return the last value of the curve."""
        return float(self.curve[-1])


def group(arch: Architecture, members: Sequence[Values]) -> Group:
    """Return members of one architecture, side by side."""
    stack = [
        {name: np.stack([member[f"{index}/{name}"] for member in members]) for name in sorted(layer(members[0], index))}
        for index in range(len(arch.stages))
    ]
    return Group(arch, stack)


def grouped(members: Sequence[Candidate]) -> list[tuple[list[int], Group]]:
    """Return the members of each architecture as a group, with their places among all."""
    places: dict[Architecture, list[int]] = {}
    for place, member in enumerate(members):
        places.setdefault(member.arch, []).append(place)
    return [(some, group(arch, [members[place].values for place in some])) for arch, some in places.items()]


def lean_group(arch: Architecture, values: Values) -> Group:
    """Return one member without its weights' uncertainty, which its mean and its tangent do not need."""
    return group(arch, [{k: v for k, v in values.items() if not k.endswith(("weight_scale", "directions"))}])
