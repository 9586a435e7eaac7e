"""Where the lag family's restarts begin."""

import dataclasses
from collections.abc import Sequence

from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.training.lag import Start

# Ordered so that the first few, which a small `restarts` takes, already differ widely.
TABLE = (
    Start(0.01, smooth=True),
    Start(0.03),
    Start(0.03, recurrent_first_layer=False),
    Start(0.05, recurrent_first_layer=False, smooth=True),
    Start(0.02, smooth=True, fading=True, learn_noise=True),
    Start(0.02, fading=True),
    Start(0.05, 0.05, recurrent_first_layer=False, smooth=True),
    Start(0.1, 0.1, smooth=True, stretch=3.0, fading=True),
    Start(0.01, smooth=True, fading=True),
    Start(0.02, recurrent_first_layer=False, smooth=True, learn_noise=True),
)


def starts(settings: Settings, arch: Architecture, feedthrough: bool, table: Sequence[Start] = TABLE) -> list[Start]:
    """Return one start for each restart, with whatever the user set put over the recipe's own choices."""
    chosen = {
        "state_variance": settings.state_variance,
        "noise_variance": settings.noise_variance,
        "recurrent_first_layer": settings.recurrent_first_layer if arch.inputs else True,
        "feedthrough": feedthrough,
        "lengthscale_init": settings.lengthscale_init,
        "stretch": None if settings.lengthscale_init is None else 1.0,
        "fading": None if settings.lengthscale_init is None else False,
        "pseudo_inputs": settings.pseudo_inputs,
        "per_step": settings.per_step_variance,
        "learn_noise": settings.learn_noise if settings.noise_variance is None else bool(settings.learn_noise),
        "learn_spectral_variance": settings.learn_spectral_variance,
    }
    fixed: dict = {name: value for name, value in chosen.items() if value is not None}
    return [dataclasses.replace(table[index % len(table)], **fixed) for index in range(settings.restart_count)]
