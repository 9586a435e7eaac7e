"""A fitted model's work on users' records: checking them, finding the state to start from, and running."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common import records
from keras_drgp.common.checks import check_choice, check_count
from keras_drgp.common.results import Simulation
from keras_drgp.common.spec import PROPAGATIONS
from keras_drgp.maths import ensemble
from keras_drgp.maths.ensemble import Group
from keras_drgp.models.forecast import Forecast, Mixture

_FINGERPRINT = 3  # whole numbers of 16 bits, which survive float32 and JSON
_WINDOW = 20  # measured samples that set the state of a validation record


def _on_arrays(group: Group, moments: str, known: tf.Tensor, y: Any, belief: Any) -> ensemble.Run:
    return ensemble.run(group, moments, known.numpy(), None if y is None else y.numpy(), belief)


def _index(table: Any) -> Any:
    """A pandas object's index. (A list has a method of that name.)"""
    return table.index if hasattr(table, "to_numpy") and hasattr(table, "index") else None


class Simulator:
    """A snapshot of a `DRGP`'s weights. `DRGP` documents the methods.

    Attributes:
        fingerprint: Ends every state. It is a hash of all that gives a state its meaning.
    """

    def __init__(self, mixture: Mixture, weights: Sequence[np.ndarray], names: Sequence[records.Names]) -> None:
        self.mixture = mixture._replace(groups=[group.ready() for group in mixture.groups])
        self.layout, self.frame, self.names = mixture.layout, mixture.frame, names
        digest = hashlib.sha256(b"".join(np.ascontiguousarray(each).tobytes() for each in weights)).digest()
        self.fingerprint = np.frombuffer(digest, "<u2", _FINGERPRINT).astype(np.float64)

    def _inputs(self, u: Any, steps: int | None) -> np.ndarray:
        if u is None:
            if self.layout.inputs:
                raise ValueError(f"This model has {self.layout.inputs} input channels, so it needs `u`.")
            return np.zeros((check_count("steps", steps), 0))
        if steps is not None:
            raise ValueError("`steps` is for a model without inputs. Here, `u` sets the length.")
        if not self.layout.inputs and np.size(u):
            raise ValueError("This model has no inputs. Pass `steps=` instead of `u`.")
        return records.matrix(u, "u", self.layout.inputs, names=self.names[0])

    def _measured(self, u: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        found = records.pairs(u, y, (self.layout.inputs, self.layout.outputs), self.names)
        if len(found.y) > 1:
            raise ValueError(f"Expected one record (time, channels), but got {len(found.y)}.")
        return found.u[0], found.y[0]

    def run(self, u: np.ndarray, y: np.ndarray | None, state: tf.Tensor, moments: str | None = None) -> Forecast:
        """One record (time, channels) from a flat state (1, size)."""
        found = self.mixture.forecast(u[None], None if y is None else y[None], state, moments, _on_arrays)
        if not (np.isfinite(found.mean).all() and np.isfinite(found.variance).all() and np.all(found.variance > 0)):
            raise FloatingPointError(
                "The simulation is not finite. Check that the data is in the units that the model was fitted in. "
                "If the plant is unstable, a free simulation runs off: use `filter`, or fewer steps."
            )
        return found

    def opened(self, state: Any) -> tf.Tensor:
        """A state that this model returned, without its fingerprint, (1, size)."""
        size, state = self.frame.end_state.shape[0], np.asarray(state)
        sizes = (size + _FINGERPRINT, *[size] * (self.layout.stored_format == 1))
        if state.size not in sizes or state.dtype.kind != "f" or not np.isfinite(state).all():
            raise ValueError(
                f"`state` must be the `.state` of an earlier result of this model, {sizes[0]} finite numbers, but has "
                f"shape {state.shape}. After a change of model, start again from measurements with `history=`."
            )
        if state.size > size and not np.array_equal(state.ravel()[size:], self.fingerprint):
            raise ValueError(
                "`state` was made by another model, or by this one before its weights changed, and means nothing "
                "here. Start again from measurements with `history=(u_past, y_past)`."
            )
        return tf.constant(state.reshape(1, -1)[:, :size], tf.float64)

    def first_state(self, u: np.ndarray, history: Any, state: Any, moments: str | None = None) -> tf.Tensor:
        """The flat state (1, size) to start from."""
        if history is not None and state is not None:
            raise ValueError("Give `history` or `state`, not both.")
        if history is None:
            return self.mixture.continuing(u[None]) if state is None else self.opened(state)
        if not isinstance(history, (tuple, list)) or len(history) != 2:
            raise ValueError("`history` must be a pair (u_past, y_past).")
        u_past, y_past = self._measured(*history)
        return self.run(
            u_past, y_past, self.mixture.cold(u_past[None]), "joint" if moments == "diagonal" else moments
        ).state

    def _result(self, found: Forecast, index: Any) -> Simulation:
        state = np.concatenate([found.state[0], self.fingerprint])
        return Simulation(found.mean[0].numpy(), found.variance[0].numpy(), state, self.names[1], index)

    def simulate(self, u: Any, steps: int | None, history: Any, state: Any, propagation: str | None) -> Simulation:
        if propagation is not None:
            check_choice("propagation", propagation, PROPAGATIONS)
        inputs = self._inputs(u, steps)
        return self._result(
            self.run(inputs, None, self.first_state(inputs, history, state, propagation), propagation), _index(u)
        )

    def filter(self, u: Any, y: Any, history: Any, state: Any) -> Simulation:
        inputs, outputs = self._measured(u, y)
        index = _index(y) if _index(u) is None else _index(u)
        return self._result(self.run(inputs, outputs, self.first_state(inputs, history, state)), index)

    def sample(self, u: Any, steps: int | None, history: Any, state: Any, count: int, seed: int | None) -> np.ndarray:
        u, frame, rng = self._inputs(u, steps), self.frame, np.random.default_rng(seed)
        state = self.first_state(u, history, state)
        shares, carry = frame.shares.numpy(), self.layout.unpack(state)
        owner = rng.choice(len(shares), count, p=shares / shares.sum())
        found, number = np.empty((count, len(u), self.layout.outputs)), 0
        for group, known, belief in zip(
            self.mixture.groups, self.mixture.known(u[None], carry.past)[0], carry.beliefs, strict=True
        ):
            drift = _on_arrays(group, "drift", known, None, belief).drift if group.arch.directions else None
            for place in range(len(belief.mean)):
                mine, number = owner == number, number + 1
                if not mine.any():
                    continue
                mean, covariance = (x[place, 0].numpy() for x in belief[:2])
                first = rng.multivariate_normal(mean, covariance, mine.sum(), check_valid="ignore", method="eigh")
                seeds = rng.integers(2**31, size=(len(group.stack), 2))
                drawn = ensemble.draws(group.member(place), np.repeat(known, len(first), 2), first[None], seeds)
                found[mine] = drawn[:, 0].swapaxes(0, 1)
                if drift is not None:
                    found[mine] += np.einsum(
                        "tor,br->bto", drift[:, place, 0], rng.normal(size=(len(first), drift.shape[-1]))
                    )
        moments = self.run(u, None, state)  # the draws spread about its mean as its calibration says
        centre = ((moments.mean - frame.output_centre) / frame.output_scale).numpy()
        return moments.mean.numpy() + np.sqrt(moments.scale) * (found - centre)

    def validate(self, held: records.Records) -> dict[str, float]:
        """Scores of free simulations, each started from its record's first samples."""
        runs, measured = [], []
        for u, y in zip(*held, strict=True):
            first = min(max(self.layout.lead, min(max(2 * self.layout.lead, _WINDOW), len(y) // 4)), len(y) - 1)
            runs.append(self.simulate(u[first:], None, (u[:first], y[:first]), None, None))
            measured.append(y[first:])
        scores = Simulation.join(runs).score(np.concatenate(measured))
        return {"val_loss": scores.nlpd, "val_rmse": scores.rmse, "val_coverage": scores.coverage}

    def pulse_response(self) -> np.ndarray:
        """The RMS slope of the standardised outputs in each standardised input, (lags, inputs).

        It is taken around random, slowly changing inputs of the training inputs' size.
        """
        inputs, lead, frame, draws, pulse = self.layout.inputs, max(self.layout.lead, 10), self.frame, 16, 0.05
        if not inputs:
            raise ValueError("This model has no inputs, so there is no relevance to show.")
        settle, lags = 3 * lead, 2 * lead + 1
        levels = 0.7 * np.random.default_rng(0).normal(size=(6, draws, 1, inputs))
        u = np.repeat(np.repeat(levels, lead, 0)[: settle + lags], 1 + inputs, 2)
        u[settle, :, 1:] += pulse * np.eye(inputs)
        u = frame.input_centre + frame.input_scale * u.reshape(len(u), -1, inputs).swapaxes(0, 1)
        found = self.mixture.forecast(u, None, tf.tile(frame.typical_state[None], [len(u), 1]), "mean", _on_arrays).mean
        found = (found[:, settle:] / frame.output_scale).numpy().reshape(draws, 1 + inputs, lags, -1)
        return np.sqrt(np.mean(np.square(found[:, 1:] - found[:, :1]), (0, 3))).T / pulse
