"""What a served `DRGP` computes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common.results import half_width
from keras_drgp.exports import guards
from keras_drgp.exports.guards import Outputs
from keras_drgp.maths.mixture import Forecast
from keras_drgp.models.simulator import Simulator


class Signatures:
    """Signatures are functions of float64 tensors, with the batch first. The weights are constants of their graphs."""

    def __init__(self, simulator: Simulator) -> None:
        self.mixture, size = simulator.mixture, simulator.frame.end_state.shape[0]
        self.limits = simulator.limits
        self.seal = guards.Seal(size, simulator.fingerprint, optional=simulator.layout.stored_format == 1)
        self._degrees = {"simulate": simulator.degrees_of_freedom(False), "filter": simulator.degrees_of_freedom(True)}

    def _cold(self, u: tf.Tensor) -> tf.Tensor:
        centre = tf.broadcast_to(self.mixture.frame.input_centre, [tf.shape(u)[0], 1, u.shape[2]])
        first = tf.concat([u[:, :1], centre], 1)[:, :1]  # there is one even if `u` has no steps
        return self.mixture.cold(tf.where(tf.math.is_finite(first), first, centre))

    def _limited(self, found: Forecast, y: Any) -> Outputs:
        """Return the outputs' moments from those of their roots, and the 95% interval, which they do not determine."""
        if found.variance is None:
            return {"mean": self.limits.restored(found.mean, tf)}
        simulated, filtered = (np.float64(half_width(0.95, each)) for each in self._degrees.values())
        reach = tf.sqrt(found.variance) * (simulated if y is None else tf.where(tf.math.is_nan(y), simulated, filtered))
        mean, variance = self.limits.moments(found.mean, found.variance, tf)
        low, high = (self.limits.restored(each, tf) for each in (found.mean - reach, found.mean + reach))
        return {"mean": mean, "variance": variance, "low": low, "high": high}

    def step(self, u: tf.Tensor, state: Any = None, y: Any = None, moments: str | None = None) -> Outputs:
        """Simulate, or with `y` filter. Without a state it goes on from the end of training."""
        frame, cold, status = self.mixture.frame, self._cold(u), guards.input_status(u)
        if state is None:
            state = self.mixture.continuing(u)
        else:
            state, of_state = self.seal.opened(state, cold)
            status += of_state
        if y is not None:
            y, of_y = guards.usable(y, u)
            y, status = self.limits.rooted(y, tf), status + of_y
        before = frame.input_centre + frame.input_scale * state[:, : u.shape[2]]
        found = self.mixture.forecast(guards.held(u, before), y, state, moments)
        if found.variance is not None:  # it holds the noise, so unlike a Keras model's it cannot be zero either
            found = found._replace(variance=tf.where(found.variance > 0, found.variance, np.float64(np.nan)))
        results = {name: getattr(found, name) for name in ("mean", "variance", "novelty", "drift")}
        if self.limits.exist:
            results |= self._limited(found, y)
        return self.seal.closed({name: x for name, x in results.items() if x is not None}, found.state, cold, status)

    def whole(self, u: tf.Tensor) -> Outputs:
        """Simulate a whole run from the end of training."""
        return {name: x for name, x in self.step(u).items() if name != "state"}

    def initial_state(self, u: tf.Tensor) -> Outputs:
        """Return the state at the end of training, and that of a plant of which nothing is known."""
        states = {"state": self.mixture.continuing(u), "cold_state": self._cold(u)}
        return {name: self.seal.sealed(x) for name, x in states.items()} | {"status": guards.input_status(u[:, :1])}

    def degrees_of_freedom(self, u: tf.Tensor) -> Outputs:
        """Return the degrees of freedom (B,) of a simulation and of a filter.

        They stand apart, since clients loop over a step's outputs.
        """
        return {name: tf.fill(tf.shape(u)[:1], np.float64(each)) for name, each in self._degrees.items()}

    def by_name(self) -> dict[str, tuple[Callable[..., Outputs], list[str]]]:
        """Return each signature's function, and the names of its inputs."""
        return {
            "serving_default": (self.whole, ["u"]),
            "initial_state": (self.initial_state, ["u"]),
            "degrees_of_freedom": (self.degrees_of_freedom, ["u"]),
            "step": (self.step, ["u", "state"]),
            "filter": (self.step, ["u", "state", "y"]),
            "mean_only": (lambda u, state: self.step(u, state, moments="mean"), ["u", "state"]),
        }
