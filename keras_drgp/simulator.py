"""A fitted model's work on users' records: checking them, finding the state to start from, and running."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp import ensemble, forecast, records
from keras_drgp.forecast import Forecast, Frame
from keras_drgp.results import Simulation
from keras_drgp.spec import Architecture, check_choice, check_count


@dataclass(frozen=True)
class Simulator:
    """A snapshot of a `DRGP`'s weights. `DRGP` documents the methods."""

    arch: Architecture
    stack: ensemble.Stack
    frame: Frame
    names: Sequence[records.Names]

    def _inputs(self, u: Any, steps: int | None) -> np.ndarray:
        if u is None:
            if self.arch.inputs:
                raise ValueError(f"This model has {self.arch.inputs} input channels, so it needs `u`.")
            return np.zeros((check_count("steps", steps), 0))
        if steps is not None:
            raise ValueError("`steps` is for a model without inputs. Here, `u` sets the length.")
        if not self.arch.inputs and np.size(u):
            raise ValueError("This model has no inputs. Pass `steps=` instead of `u`.")
        return records.matrix(u, "u", self.arch.inputs, names=self.names[0])

    def _measured(self, u: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        found = records.pairs(u, y, (self.arch.inputs, self.arch.outputs), self.names)
        if len(found.y) > 1:
            raise ValueError(f"Expected one record (time, channels), but got {len(found.y)}.")
        return found.u[0], found.y[0]

    def _run(self, u: np.ndarray, y: np.ndarray | None, state: tf.Tensor, joint: bool = True) -> Forecast:
        run = functools.partial(ensemble.moments, self.arch, joint, self.stack)
        found = self.frame.forecast(self.arch, run, u[None], None if y is None else y[None], state)
        if not (np.isfinite(found.mean).all() and np.isfinite(found.variance).all()):
            raise FloatingPointError(
                "The simulation is not finite. Check that the data is in the units that the model was fitted in, "
                "and that `state` came from this model."
            )
        return found

    def _start(self, u: np.ndarray, history: Any, state: Any) -> tf.Tensor:
        """The flat state (1, size) to start from."""
        if history is not None and state is not None:
            raise ValueError("Give `history` or `state`, not both.")
        if history is not None:
            if not isinstance(history, (tuple, list)) or len(history) != 2:
                raise ValueError("`history` must be a pair (u_past, y_past).")
            u_past, y_past = self._measured(*history)
            return self._run(u_past, y_past, self.frame.cold(self.arch, u_past[None])).state
        if state is None:
            return self.frame.continuing(u[None])
        size, state = self.frame.end_state.shape[0], np.asarray(state)
        if state.size != size or state.dtype.kind != "f" or not np.isfinite(state).all():
            raise ValueError(
                f"`state` must be the `.state` of an earlier result of this model, {size} finite numbers, "
                f"but has shape {state.shape}."
            )
        return tf.constant(state.reshape(1, size), tf.float64)

    @staticmethod
    def _result(found: Forecast) -> Simulation:
        return Simulation(*(x[0].numpy() for x in (found.mean, found.variance, found.state)))

    def simulate(self, u: Any, steps: int | None, history: Any, state: Any, propagation: str) -> Simulation:
        check_choice("propagation", propagation, ("joint", "diagonal"))
        u = self._inputs(u, steps)
        return self._result(self._run(u, None, self._start(u, history, state), propagation == "joint"))

    def filter(self, u: Any, y: Any, history: Any, state: Any) -> Simulation:
        u, y = self._measured(u, y)
        return self._result(self._run(u, y, self._start(u, history, state)))

    def sample(self, u: Any, steps: int | None, history: Any, state: Any, count: int, seed: int | None) -> np.ndarray:
        u, frame, rng = self._inputs(u, steps), self.frame, np.random.default_rng(seed)
        state = self._start(u, history, state)
        shares = frame.shares.numpy()
        carry = forecast.unpack(self.arch, len(shares), state)
        owner = rng.choice(len(shares), count, p=shares / shares.sum())
        found = np.empty((count, len(u), self.arch.outputs))
        for member in np.unique(owner):
            mine = owner == member
            mean, covariance = (x[member, 0].numpy() for x in carry.belief)
            first = rng.multivariate_normal(mean, covariance, mine.sum(), check_valid="ignore", method="eigh")
            inputs, past = (
                np.repeat(frame.standardised(u[None]), len(first), 1),
                np.repeat(carry.past, len(first), 0),
            )
            stack = [{name: value[member, None] for name, value in p.items()} for p in self.stack]
            seeds = rng.integers(2**31, size=(len(stack), 2))
            found[mine] = ensemble.draws(self.arch, stack, inputs, past, first[None], seeds)[:, 0].swapaxes(0, 1)
        moments = self._run(u, None, state)  # the draws spread about its mean as its calibration says
        centre = ((moments.mean - frame.output_centre) / frame.output_scale).numpy()
        return moments.mean.numpy() + np.sqrt(moments.scale) * (found - centre)

    def validate(self, held: records.Records) -> dict[str, float]:
        """Scores of free simulations, each started from its record's first samples."""
        runs, measured = [], []
        for u, y in zip(*held, strict=True):
            first = max(self.arch.lead, min(2 * self.arch.lead, len(y) // 4))
            runs.append(self.simulate(u[first:], None, (u[:first], y[:first]), None, "joint"))
            measured.append(y[first:])
        scores = Simulation.join(runs).score(np.concatenate(measured))
        return {"val_loss": scores.nlpd, "val_rmse": scores.rmse, "val_coverage": scores.coverage}

    def pulse_response(self) -> np.ndarray:
        """The RMS slope of the standardised outputs in each standardised input, (lags, inputs).

        It is taken around random, slowly changing inputs of the training inputs' size.
        """
        arch, draws, pulse = self.arch, 16, 0.05
        if not arch.inputs:
            raise ValueError("This model has no inputs, so there is no relevance to show.")
        settle, lags, shares = 3 * arch.lead, 2 * arch.lead + 1, self.frame.shares.numpy()
        levels = 0.7 * np.random.default_rng(0).normal(size=(6, draws, 1, arch.inputs))
        u = np.repeat(np.repeat(levels, arch.lead, 0)[: settle + lags], 1 + arch.inputs, 2)
        u[settle, :, 1:] += pulse * np.eye(arch.inputs)
        u = u.reshape(len(u), -1, arch.inputs)
        carry = forecast.unpack(arch, len(shares), self.frame.typical_state[None])
        past, state = np.repeat(carry.past, u.shape[1], 0), np.repeat(carry.belief.mean, u.shape[1], 1)
        found = np.einsum("k,tkbo->tbo", shares, ensemble.means(arch, self.stack, u, past, state)[settle:])
        found = found.reshape(lags, draws, 1 + arch.inputs, arch.outputs)
        return np.sqrt(np.mean(np.square(found[:, :, 1:] - found[:, :, :1]), (1, 3))) / pulse
