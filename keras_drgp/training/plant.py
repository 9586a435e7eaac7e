"""A state-space member's numbers in the form that its training works on, and the changes of basis that it needs.

x[t] = [u[t − 1 − delay], x[t − 1], 1, φ(those)] · transition
y[t] = [u[t − delay],     x[t],     1, φ(those)] · readout
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import linalg

from keras_drgp.common.wiring import StateSpace
from keras_drgp.maths import gp
from keras_drgp.maths.initial import Values

_IDLE_NOISE = 1e-12  # of a state that only pads, since the layers hold the logarithm
_NEAR = 0.9  # the size from which a step of training may well take a pole out of the unit circle


@dataclass(frozen=True, eq=False)
class Plant:
    """A member of order n with m inputs, p outputs and M features, and its state ahead of each record."""

    transition: np.ndarray  # (m + n + 1 + M, n)
    readout: np.ndarray  # (m + n + 1 + M, p)
    spectra: (
        np.ndarray
    )  # frequencies and then the phase, of the transition's features and the readout's, (2, M, m + n + 1)
    first_states: np.ndarray  # (records, n)
    delays: np.ndarray  # (m,)
    direct: np.ndarray  # whether each input reaches the readout, (m,)
    pace: np.ndarray  # each state's usual change in a step, which scales its noise and its GP, (n,)
    noise: np.ndarray  # of the measurements, (p,)
    process: float = 0.0  # the process noise, in units of `pace` squared and of the least `noise`
    integrators: int = 0  # the first states add up their changes exactly, and nothing else in the transition reads them
    bounded: bool = True  # whether the linear part is kept from growing

    @classmethod
    def linear(
        cls,
        transition: np.ndarray,
        readout: np.ndarray,
        first_states: np.ndarray,
        delays: np.ndarray,
        direct: np.ndarray,
    ) -> "Plant":
        """A model without features, whose noise and pace are still to be found."""
        spectra, pace = np.zeros((2, 0, len(transition))), np.ones(transition.shape[1])
        return cls(transition, readout, spectra, first_states, delays, direct, pace, np.full(readout.shape[1], 0.01))

    @property
    def order(self) -> int:
        """The dimension of the state, n."""
        return self.transition.shape[1]

    @property
    def count(self) -> int:
        """The number of features, M."""
        return self.spectra.shape[1]

    @property
    def states(self) -> slice:
        """The states' place among the rows of `transition` and `readout`."""
        return slice(len(self.delays), len(self.delays) + self.order)

    @property
    def poles(self) -> np.ndarray:
        """Of the linear part."""
        return np.linalg.eigvals(self.transition[self.states])

    def __str__(self) -> str:
        kind = "state space with a GP" if self.count else "linear state space"
        extras = [", with an integrator"] * self.integrators + [", unstable"] * (not self.bounded)
        return f"{kind}, order {self.order}{''.join(extras)}"

    def arrays(self) -> Values:
        """The fields, for a checkpoint."""
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Values) -> "Plant":
        """The inverse of `arrays`. Other entries are ignored."""
        return cls(*(x if (x := arrays[field.name]).ndim else x.item() for field in fields(cls)))  # type: ignore[arg-type]

    def architecture(self) -> StateSpace:
        """Its wiring."""
        return StateSpace.of(tuple(self.delays.tolist()), len(self.noise), self.order, self.count)

    def values(self) -> Values:
        """Each GP's parameters, as the engine takes them."""
        found: Values = {}
        line = self.states.stop + 1
        hidden = (
            self.process * self.noise.min() * np.square(self.pace)
            + _IDLE_NOISE * (self.process * self.pace == 0) * self.noise.min()
        )
        for index, (table, noise) in enumerate(((self.transition, hidden), (self.readout, self.noise))):
            p = gp.plain(self.count, line - 1) | {
                "spectral_mean": self.spectra[index, :, :-1],
                "phases": self.spectra[index, :, -1],
                "log_noise_variance": np.log(noise),
                "linear": table[:line],
                "weight_mean": table[line:],
            }
            found |= {f"{index}/{name}": value for name, value in p.items()}
        return found

    def vector(self) -> np.ndarray:
        """The weights, in the order of `maths.jacobian`."""
        return np.concatenate([self.transition.T.ravel(), self.spectra[0].ravel(), self.readout.T.ravel()])

    def at(self, vector: np.ndarray) -> "Plant":
        """The inverse of `vector`."""
        transition, spectrum, readout = np.split(vector, np.cumsum([self.transition.size, self.spectra[0].size]))
        spectra = np.stack([spectrum.reshape(self.spectra.shape[1:]), self.spectra[1]])
        rows = len(self.transition)
        return replace(
            self, transition=transition.reshape(-1, rows).T, readout=readout.reshape(-1, rows).T, spectra=spectra
        )

    def padded(self, order: int, count: int | None = None) -> "Plant":
        """The same function, with idle states and features added to reach a size that others share."""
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
        """The same linear model in the states z for which x = centre + z · to."""
        transition, readout, back = self.transition.copy(), self.readout.copy(), np.linalg.inv(to)
        for table in (transition, readout):
            table[-1] += centre @ table[self.states]
            table[self.states] = to @ table[self.states]
        transition[-1] -= centre
        first_states = (self.first_states - centre) @ back
        return replace(self, transition=transition @ back, readout=readout, first_states=first_states)

    def whitened(self, states: np.ndarray) -> "Plant":
        """The same linear model in uncorrelated states of unit size, ordered from slow to fast, given a run of them."""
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
        """A linear model with its slowest mode turned into an exact integrator, if that mode does not oscillate."""
        poles, left, right = linalg.eig(self.transition[self.states], left=True)
        slowest = np.argmin(np.abs(poles - 1))
        if poles[slowest].imag or abs(left[:, slowest] @ right[:, slowest]) < 1e-6:
            return None
        to = np.vstack([left[:, slowest].real, linalg.null_space(right[None, :, slowest].real).T])
        found = self.rebased(to, np.zeros(self.order))
        found.transition[self.states.start] = np.eye(self.order)[0]
        return replace(found, integrators=1)

    @property
    def _free_modes(self) -> tuple[slice, slice]:
        """The part of `transition` whose eigenvalues are the poles that can move."""
        return slice(self.states.start + self.integrators, self.states.stop), slice(self.integrators, None)

    def pole_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each pole near the unit circle is from it (P,), and the slope of its size in the `vector` (P, ·)."""
        poles, right = np.linalg.eig(self.transition[self._free_modes])
        near = np.flatnonzero((np.abs(poles) > _NEAR) & (poles.imag >= 0) & self.bounded)
        left, slopes = np.linalg.pinv(right), np.zeros((len(near), len(self.vector())))
        for slope, place in zip(slopes, near, strict=True):
            table = slope[: self.transition.size].reshape(self.order, -1).T
            table[self._free_modes] = (np.outer(left[place], right[:, place]) * abs(poles[place]) / poles[place]).real
        return np.maximum(1 - np.abs(poles[near]), 0), slopes

    def stabilised(self) -> "Plant":
        """With its linear part scaled down if a pole is outside the unit circle, as `linalg.stable` does in a graph.

        The features are bounded already.
        """
        radius = np.abs(np.linalg.eigvals(self.transition[self._free_modes])).max(initial=0)
        if not self.bounded or radius <= 1:
            return self
        transition = self.transition.copy()
        transition[self._free_modes] /= radius
        return replace(self, transition=transition)
