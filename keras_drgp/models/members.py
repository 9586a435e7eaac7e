"""The layers that hold one member's weights. The engine runs a member's GPs in one loop, under one joint covariance."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common.wiring import Architecture, Stage
from keras_drgp.layers import RecurrentGPCell, SpectralGP
from keras_drgp.layers.base import Float64Layer, add_constant
from keras_drgp.maths import gp

_LEASH = 3.0  # deviations of the measurement noise by which one unit of a read-out's adjustment moves the output


class OutputGP(SpectralGP):
    """A `SpectralGP` without metrics, since the model reports the terms of all its members together."""

    _reports_terms = False


class StateSpaceGP(Float64Layer):
    """One GP of a state-space member.

    A step of Adam is enough to move a slow pole out of the unit circle, so only the read-out trains on, and only
    through an adjustment that is measured in its own noise.
    """

    def __init__(self, arch: Architecture, stage: Stage, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        count, columns, units = arch.num_features, stage.columns, stage.units
        shapes = {
            "spectral_mean": (count, columns),
            "phases": (count,),
            "log_noise_variance": (units,),
            "linear": (columns + 1, units),
            "weight_mean": (count, units),
            "directions": (columns + 1 + count, units, arch.directions),
        }
        self._names, self.adjustment = tuple(shapes), None
        if stage.writes is None:
            self.adjustment = add_constant(self, "adjustment", np.zeros((columns + 1 + count, units)), trainable=True)
        for name, shape in shapes.items():
            setattr(self, name, add_constant(self, name, np.zeros(shape)))
        self.built = True

    def assign(self, values: dict[str, Any]) -> None:
        """Take over a trained GP's parameters."""
        for name in self._names:
            getattr(self, name).assign(values[name])
        if self.adjustment is not None:
            self.adjustment.assign(np.zeros(self.adjustment.shape))

    def parameters(self) -> gp.Parameters:
        """The weights as tensors, with a leading axis of 1."""
        found = {name: tf.convert_to_tensor(getattr(self, name)) for name in self._names}
        if self.adjustment is not None:
            change = _LEASH * tf.exp(found["log_noise_variance"] / 2) * tf.convert_to_tensor(self.adjustment)
            found["linear"] += change[: found["linear"].shape[0]]
            found["weight_mean"] += change[found["linear"].shape[0] :]
        return {name: value[None] for name, value in (gp.plain(*self.spectral_mean.shape) | found).items()}

    def kl(self) -> tf.Tensor:
        """The adjustment's, under a standard normal prior."""
        return tf.reduce_sum(tf.square(tf.zeros(0, tf.float64) if self.adjustment is None else self.adjustment)) / 2


class Member(Float64Layer):
    """A stack of GPs. Its class's and its layers' names are part of the saved format."""

    def __init__(self, arch: Architecture, learn_spectral_variance: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        shared: dict[str, Any] = {
            "num_features": arch.num_features,
            "variant": arch.spec.variant,
            "kernel": arch.spec.kernel,
            "learn_spectral_variance": learn_spectral_variance,
            "seed": 0,
            "linear_mean": False,
            "stored_format": 1,
        }
        self.stack: list[Any] = []
        for name, stage in zip(arch.names, arch.stages, strict=True):
            if arch.is_state_space:
                layer: Any = StateSpaceGP(arch, stage, name=name)
            elif stage.writes is None:
                layer = OutputGP(arch.outputs, name=name, **shared)
                layer.build((None, stage.columns))
            else:
                recurrent = stage.reads.stop == stage.writes.stop
                layer = RecurrentGPCell(arch.width, horizon=arch.horizon, recurrent=recurrent, name=name, **shared)
                layer.build((None, stage.columns - layer.size * recurrent))
            self.stack.append(layer)
        self.built, self.trainable = True, kwargs.get("trainable", True)  # which passes it on to the layers
