"""The record of a linear or state-space model, its two functions, and the changes of basis that training needs.

x[t] = [u[t − 1 − delay], x[t − 1], 1, φ(those)] · transition
y[t] = [u[t − delay],     x[t],     1, φ(those)] · readout
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

_IDLE_NOISE = 1e-12  # of a state that only pads, since the layers hold the logarithm
_NEAR = 0.9  # of the radius, from which a step of training may well take a pole out of its circle


class Expansion(NamedTuple):
    """An expansion holds a function's first-order terms at T points."""

    values: np.ndarray  # (T, D)
    basis: np.ndarray  # what its table multiplies, (T, m + n + 1 + M)
    sines: np.ndarray  # of its features' angles, (T, M)
    slope: np.ndarray  # in the state, (T, D, n)


@dataclass(frozen=True, eq=False)
class Function:
    """This is the transition or the readout: a line in [inputs, state, 1], plus M weighted cosines of such lines."""

    table: np.ndarray  # (m + n + 1 + M, D)
    spectrum: np.ndarray  # (M, m + n + 1)
    states: slice  # their place in a line

    @property
    def count(self) -> int:
        """Return the number of features, M."""
        return len(self.spectrum)

    @property
    def amplitude(self) -> float:
        """Return the size of each feature, under which weights of unit variance give a GP of unit variance."""
        return float(np.sqrt(2 / max(self.count, 1)))

    @property
    def line(self) -> np.ndarray:
        """Return the linear part, (m + n + 1, D)."""
        return self.table[: self.states.stop + 1]

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the weights on plain cosines, (M, D)."""
        return self.amplitude * self.table[self.states.stop + 1 :]

    @property
    def linear_slope(self) -> np.ndarray:
        """Return the linear part's slope in the state, (D, n)."""
        return self.table[self.states].T

    @cached_property
    def _slopes(self) -> np.ndarray:
        """Return what each feature's sine adds to the flattened slope, (M, D · n)."""
        products = -self.weights[:, :, None] * self.spectrum[:, None, self.states]
        return products.reshape(self.count, self.linear_slope.size)

    def at(self, inputs: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Evaluate the function (T, D) at inputs (T, m) and states (T, n)."""
        x = np.hstack([inputs, states, np.ones((len(states), 1))])
        return np.asarray(x @ self.line + np.cos(x @ self.spectrum.T) @ self.weights)

    def expansion(self, inputs: np.ndarray, states: np.ndarray) -> Expansion:
        """Expand the function to first order at inputs (T, m) and states (T, n)."""
        x = np.hstack([inputs, states, np.ones((len(states), 1))])
        angles = x @ self.spectrum.T
        sines = np.sin(angles)
        slope = self.linear_slope + (sines @ self._slopes).reshape(len(x), *self.linear_slope.shape)
        basis = np.hstack([x, self.amplitude * np.cos(angles)])
        return Expansion(basis @ self.table, basis, sines, slope)

    def tangents(self, inputs: np.ndarray) -> Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return a function for a time loop, from a row of these inputs and a state to the value and slope there."""
        (units, size), waves = self.linear_slope.shape, 2 * self.count
        rows = np.hstack([np.zeros((len(inputs), waves)), inputs, np.zeros((len(inputs), size + 1))])
        rows[:, -1] = 1
        to_angles = np.vstack([self.spectrum, self.spectrum])
        to_angles[self.count :, -1] -= np.pi / 2  # so that one cosine also gives the sines
        table = linalg.block_diag(self.weights, self._slopes)
        table = np.vstack([table, np.pad(self.line, [(0, 0), (0, units * size)])])
        table[-1, units:] = self.linear_slope.ravel()
        own = slice(waves + self.states.start, -1)

        def tangent(time: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            row = rows[time]
            row[own] = state
            np.cos(to_angles.dot(row[waves:]), row[:waves])
            both = row.dot(table)
            return both[:units], both[units:].reshape(units, size)

        return tangent


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant is a model of order n with m inputs, p outputs and M features, and its state ahead of each record."""

    transition: np.ndarray  # (m + n + 1 + M, n)
    readout: np.ndarray  # (m + n + 1 + M, p)
    spectra: np.ndarray  # frequencies and then the phase, in the transition and the readout, (2, M, m + n + 1)
    first_states: np.ndarray  # (records, n)
    delays: np.ndarray  # (m,)
    direct: np.ndarray  # whether each input reaches the readout, (m,)
    pace: np.ndarray  # each state's usual change in a step, which scales its noise and its GP, (n,)
    noise: np.ndarray  # of the measurements, (p,)
    process: float = 0.0  # the process noise, in units of `pace` squared and of the least `noise`
    integrators: int = 0  # the first states add up their changes exactly, and nothing else in the transition reads them
    bounded: bool = True  # whether the linear part is kept from growing
    radius: float = 1.0  # of the circle that the poles of a bounded plant stay in

    @classmethod
    def linear(
        cls,
        transition: np.ndarray,
        readout: np.ndarray,
        first_states: np.ndarray,
        delays: np.ndarray,
        direct: np.ndarray,
    ) -> "Plant":
        """Make a plant without features, whose noise and pace are still to be found."""
        spectra, pace = np.zeros((2, 0, len(transition))), np.ones(transition.shape[1])
        return cls(transition, readout, spectra, first_states, delays, direct, pace, np.full(readout.shape[1], 0.01))

    @property
    def order(self) -> int:
        """Return the dimension of the state, n."""
        return self.transition.shape[1]

    @property
    def count(self) -> int:
        """Return the number of features, M."""
        return self.spectra.shape[1]

    @property
    def states(self) -> slice:
        """Return the states' place among the rows of `transition` and `readout`."""
        return slice(len(self.delays), len(self.delays) + self.order)

    @property
    def settles(self) -> bool:
        """Tell whether the plant has been denied slow modes."""
        return self.radius < 1

    @property
    def poles(self) -> np.ndarray:
        """Return the poles of the linear part."""
        return np.linalg.eigvals(self.transition[self.states])

    @cached_property
    def functions(self) -> tuple[Function, Function]:
        """Return the transition and the readout."""
        transition, readout = self.spectra
        return Function(self.transition, transition, self.states), Function(self.readout, readout, self.states)

    @property
    def process_variances(self) -> np.ndarray:
        """Return the variance that each step adds to each state, (n,)."""
        shares = self.process * np.square(self.pace)
        return np.asarray(self.noise.min() * np.where(shares > 0, shares, _IDLE_NOISE))

    def __str__(self) -> str:
        text = f"{'state space with a GP' if self.count else 'linear state space'}, order {self.order}"
        if self.integrators:
            text += ", with an integrator"
        if self.settles:
            text += ", made to settle"
        return text if self.bounded else f"{text}, unstable"

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields, for a checkpoint."""
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Plant":
        """Make a plant from the result of `arrays`. Other entries are ignored."""
        own = {field.name: arrays[field.name] for field in fields(cls) if field.name in arrays}
        return cls(**{name: each if each.ndim else each.item() for name, each in own.items()})  # type: ignore[arg-type]

    def vector(self) -> np.ndarray:
        """Return the weights that training moves: each state's, the transition's spectrum, and each output's."""
        return np.concatenate([self.transition.T.ravel(), self.spectra[0].ravel(), self.readout.T.ravel()])

    def at(self, vector: np.ndarray) -> "Plant":
        """Return the plant with the weights in a `vector`."""
        transition, spectrum, readout = np.split(vector, np.cumsum([self.transition.size, self.spectra[0].size]))
        spectra = np.stack([spectrum.reshape(self.spectra.shape[1:]), self.spectra[1]])
        rows = len(self.transition)
        return replace(
            self, transition=transition.reshape(-1, rows).T, readout=readout.reshape(-1, rows).T, spectra=spectra
        )

    def padded(self, order: int, count: int | None = None) -> "Plant":
        """Return the same function, with idle states and features added to reach a size that others share."""
        more, extra = order - self.order, 0 if count is None else count - self.count
        places = [self.states.stop] * more
        gain = np.sqrt((self.count + extra) / self.count) if self.count else 1.0  # the amplitude falls with M

        def table(x: np.ndarray) -> np.ndarray:
            line, weights = np.split(x, [self.states.stop + 1])
            return np.vstack([np.insert(line, places, 0.0, 0), gain * weights, np.zeros((extra, x.shape[1]))])

        return replace(
            self,
            transition=np.pad(table(self.transition), [(0, 0), (0, more)]),
            readout=table(self.readout),
            spectra=np.pad(np.insert(self.spectra, places, 0.0, 2), [(0, 0), (0, extra), (0, 0)]),
            first_states=np.pad(self.first_states, [(0, 0), (0, more)]),
            pace=np.pad(self.pace, (0, more)),
        )

    def rebased(self, to: np.ndarray, centre: np.ndarray) -> "Plant":
        """Return the same linear model in the states z for which x = centre + z · to."""
        transition, readout, back = self.transition.copy(), self.readout.copy(), np.linalg.inv(to)
        for table in (transition, readout):
            table[-1] += centre @ table[self.states]
            table[self.states] = to @ table[self.states]
        transition[-1] -= centre
        first_states = (self.first_states - centre) @ back
        return replace(self, transition=transition @ back, readout=readout, first_states=first_states)

    def whitened(self, states: np.ndarray) -> "Plant":
        """Return the same linear model in uncorrelated states of unit size, from slow to fast, given a run of them."""
        blocks, centre = [], states.mean(0)
        for x in np.split(states - centre, [self.integrators], axis=1):
            sizes, axes = np.linalg.eigh(x.T @ x / len(x))
            to = (axes * np.sqrt(np.maximum(sizes, 1e-10 * max(sizes.max(initial=0), 1e-6)))).T
            changes = np.diff(x @ np.linalg.inv(to), axis=0)
            blocks.append(np.linalg.eigh(changes.T @ changes)[1].T @ to)
        to = linalg.block_diag(*blocks)
        changes = np.diff(states @ np.linalg.inv(to), axis=0)
        pace = np.clip(np.sqrt(np.square(changes).sum(0) / max(len(changes), 1)), 1e-4, 1.0)
        return replace(self.rebased(to, centre), pace=pace)

    def integrating(self) -> "Plant | None":
        """Turn a linear model's slowest mode into an exact integrator, if that mode does not oscillate."""
        poles, left, right = linalg.eig(self.transition[self.states], left=True)
        slowest = np.argmin(np.abs(poles - 1))
        if poles[slowest].imag or abs(left[:, slowest] @ right[:, slowest]) < 1e-6:
            return None
        to = np.vstack([left[:, slowest].real, linalg.null_space(right[None, :, slowest].real).T])
        rebased = self.rebased(to, np.zeros(self.order))
        rebased.transition[self.states.start] = np.eye(self.order)[0]
        return replace(rebased, integrators=1)

    @property
    def _free_modes(self) -> tuple[slice, slice]:
        """Return the part of `transition` whose eigenvalues are the poles that can move."""
        return slice(self.states.start + self.integrators, self.states.stop), slice(self.integrators, None)

    def pole_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each pole near its circle is from it (P,), and its size's slope in the `vector` (P, ·)."""
        poles, right = np.linalg.eig(self.transition[self._free_modes])
        near = np.flatnonzero((np.abs(poles) > _NEAR * self.radius) & (poles.imag >= 0) & self.bounded)
        left, slopes = np.linalg.pinv(right), np.zeros((len(near), len(self.vector())))
        for slope, place in zip(slopes, near, strict=True):
            table = slope[: self.transition.size].reshape(self.order, -1).T
            table[self._free_modes] = (np.outer(left[place], right[:, place]) * abs(poles[place]) / poles[place]).real
        return np.maximum(self.radius - np.abs(poles[near]), 0), slopes

    def reflected(self) -> "Plant | None":
        """Turn each negative pole into the positive one of its size, if the plant has any."""
        poles, vectors = np.linalg.eig(self.transition[self._free_modes])
        negative = (poles.imag == 0) & (poles.real < 0)
        if not negative.any():
            return None
        transition = self.transition.copy()
        transition[self._free_modes] = (vectors * np.where(negative, -poles, poles) @ np.linalg.pinv(vectors)).real
        return replace(self, transition=transition)

    def stabilised(self) -> "Plant":
        """Scale the linear part down if a pole is outside its circle, as `linalg.stable` does in a graph.

        The features are bounded already.
        """
        largest = np.abs(np.linalg.eigvals(self.transition[self._free_modes])).max(initial=0)
        if not self.bounded or largest <= self.radius:
            return self
        transition = self.transition.copy()
        transition[self._free_modes] /= largest / self.radius
        return replace(self, transition=transition)
