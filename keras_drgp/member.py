"""One deep recurrent GP of a model's mixture, as a stack of the public layers."""

from typing import Any

from keras_drgp.layers import RecurrentGPCell, SpectralGP
from keras_drgp.layers.base import Float64Layer
from keras_drgp.spec import Architecture


class OutputGP(SpectralGP):
    """A `SpectralGP` without metrics, since the model reports the terms of all its members together."""

    _reports_terms = False


class Member(Float64Layer):
    """Holds the layers. The model runs them all in one time loop, so that they share one joint covariance."""

    def __init__(self, arch: Architecture, learn_spectral_variance: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        shared: dict[str, Any] = {
            "num_features": arch.num_features,
            "variant": arch.spec.variant,
            "kernel": arch.spec.kernel,
            "learn_spectral_variance": learn_spectral_variance,
            "seed": 0,
        }
        self.stack: list[Any] = []
        for index, name in enumerate(arch.names):
            if index < arch.hidden_layers:
                recurrent = index > 0 or arch.recurrent_first_layer
                layer: Any = RecurrentGPCell(arch.width, horizon=arch.horizon, recurrent=recurrent, name=name, **shared)
            else:
                layer = OutputGP(arch.outputs, name=name, **shared)
            layer.build((None, arch.block if index else arch.known(0)))
            self.stack.append(layer)
        self.built = True
