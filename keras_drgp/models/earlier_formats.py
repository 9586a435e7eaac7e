"""The weights of a `DRGP` of format 1 or 2, which kept each GP in a layer of its own.

Keras finds stored weights by the class names of the layers that ask for them, so while such a file loads, readers of
those names stand in for the members.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_drgp.layers.members import Member
from keras_drgp.maths import initial
from keras_drgp.maths.initial import Values

_STATE_SPACE = ("spectral_mean", "phases", "log_noise_variance", "linear", "weight_mean", "directions")
_ADJUSTMENT = 3.0  # deviations of the noise by which one unit of a read-out's trained adjustment moved the output


class _Reader(keras.layers.Layer):
    def __init__(self, receive: Callable[[list[np.ndarray]], None] = lambda _: None, stack: Sequence[Any] = ()) -> None:
        super().__init__()
        self.receive, self.stack, self.built = receive, list(stack), True

    def load_own_variables(self, store: Any) -> None:
        self.receive([np.asarray(store[str(index)]) for index in range(len(list(store.keys())))])


def _named(name: str, **options: Any) -> _Reader:
    return type(name, (_Reader,), {})(**options)  # type: ignore[no-any-return]


class Migration:
    """A migration moves the weights into the members as they arrive.

    Attributes:
        readers: To stand in `Model.layers`.
    """

    def __init__(self, members: Sequence[Member], learn_spectral_variance: bool, done: Callable[[Any], None]) -> None:
        """Prepare to give `done` the hash of the GPs' weights, with which the states' fingerprint began."""
        self._members, self._fixed, self._done = members, initial.fixed(learn_spectral_variance), done
        self._values: list[Values] = [{} for _ in members]
        self._waiting = sum(len(member.arch.stages) for member in members)
        self.readers = [_named("Member", stack=self._stack(place)) for place in range(len(members))]
        for member in members:
            member.is_loaded = True

    def _names(self, place: int, index: int) -> list[str]:
        """Name one GP's weights, in the order in which they were hashed."""
        member = self._members[place]
        return list(_STATE_SPACE if member.arch.linear_mean else initial.layer(member.blank(member.arch), index))

    def _stack(self, place: int) -> list[_Reader]:
        arch = self._members[place].arch

        def reader(index: int) -> _Reader:
            names, is_output = self._names(place, index), arch.stages[index].writes is None
            if arch.linear_mean:
                kind, stored = "StateSpaceGP", ["adjustment", *names] if is_output else names
            else:  # the trainable ones came first
                kind, stored = (
                    "OutputGP" if is_output else "RecurrentGPCell",
                    sorted(names, key=self._fixed.__contains__),
                )

            def receive(arrays: list[np.ndarray]) -> None:
                if len(arrays) != len(stored):
                    raise ValueError("The stored weights are of a DRGP with other settings. Create it with the same.")
                self._values[place] |= {f"{index}/{name}": x for name, x in zip(stored, arrays, strict=True)}
                self._waiting -= 1
                if not self._waiting:
                    self._finish()

            return _named(kind, receive=receive)

        return list(map(reader, range(len(arch.stages))))

    def _finish(self) -> None:
        hashed, adjustments = [], []
        for place, (member, values) in enumerate(zip(self._members, self._values, strict=True)):
            hashed += [values[f"{i}/{name}"] for i in range(len(member.arch.stages)) for name in self._names(place, i)]
            member.adopt(member.arch, values | member.derived(member.arch, values) | {"own/samples": np.ones(())})
            if "1/adjustment" in values:
                adjustments.append(values["1/adjustment"])
                member.shift_readout(_ADJUSTMENT * np.exp(values["1/log_noise_variance"] / 2) * adjustments[-1])
        self._done(hashlib.sha256(b"".join(np.ascontiguousarray(x).tobytes() for x in (*hashed, *adjustments))))
