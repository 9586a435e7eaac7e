"""The settings of a `DRGP`, checked, and the architecture and starts that follow from them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from keras_drgp.maths import start
from keras_drgp.spec import Architecture, Spec, check_choice, check_count, check_positive
from keras_drgp.training.run import Start

RECIPES = ("auto", "paper")
MOST_MEMBERS = 6
MOST_DEFAULT_WIDTH = 4

# Ordered so that the first few, which a small `restarts` takes, already differ widely.
_AUTO = (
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


@dataclass(frozen=True)
class Settings:
    """The arguments of `DRGP`, which documents them. None leaves a choice to the recipe."""

    hidden_layers: int
    horizon: int
    num_features: int
    variant: str
    seed: int
    kernel: str
    input_horizon: int | None
    latent_width: int | None
    recurrent_first_layer: bool | None
    feedthrough: bool | None
    recipe: str
    restarts: int | None
    iterations: int
    refine: bool
    state_variance: float | None
    per_step_variance: bool
    noise_variance: float | None
    learn_noise: bool | None
    learn_spectral_variance: bool
    pseudo_inputs: str
    lengthscale_init: str | None
    chunk_size: int

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value, kind = field.name, getattr(self, field.name), str(field.type)
            if value is None and "None" in kind:
                continue
            if "bool" in kind:
                check_choice(name, value, (True, False))
                value = bool(value)
            elif "int" in kind:
                value = check_count(name, value, least=int(name != "seed"))
            elif "float" in kind:
                value = check_positive(name, value)
            object.__setattr__(self, name, value)  # plain Python values, which a config can hold
        check_choice("recipe", self.recipe, RECIPES)
        check_choice("pseudo_inputs", self.pseudo_inputs, start.PSEUDO_INPUT_STARTS)
        check_choice("lengthscale_init", self.lengthscale_init, (*start.LENGTHSCALE_STARTS, None))
        if self.spec.inducing and self.pseudo_inputs == "zero":
            raise ValueError(
                f"Variant {self.variant!r} needs distinct pseudo-inputs. Use pseudo_inputs='subset', "
                "or variant 'ss' or 'vss'."
            )
        if self.learn_spectral_variance and not self.spec.variational:
            raise ValueError(f"Variant {self.variant!r} has no spectral variance to learn. Use a 'vss' variant.")

    @property
    def spec(self) -> Spec:
        """The kind of every GP."""
        return Spec(self.variant, self.kernel)

    @property
    def restart_count(self) -> int:
        """How many runs a fit starts."""
        return self.restarts or (len(_AUTO) if self.recipe == "auto" else 1)

    @property
    def members(self) -> int:
        """The size of the mixture. It follows from the settings alone, so saved weights fit a new model."""
        return min(self.restart_count, MOST_MEMBERS) if self.recipe == "auto" else 1

    def architecture(self, inputs: int, outputs: int) -> Architecture:
        """The wiring for these channels. Columns that the recipe may switch off are part of it."""
        if not inputs and self.recurrent_first_layer is False:
            raise ValueError("With no inputs, the first layer must be recurrent. Leave `recurrent_first_layer` out.")
        return Architecture(
            self.spec,
            inputs,
            outputs,
            self.hidden_layers,
            self.horizon,
            self.input_horizon or self.horizon,
            self.num_features,
            self.latent_width or min(outputs, MOST_DEFAULT_WIDTH),
            recurrent_first_layer=self.recurrent_first_layer is not False,
            feedthrough=self.recipe == "auto" if self.feedthrough is None else self.feedthrough,
        )

    def starts(self, arch: Architecture, feedthrough: bool, table: Sequence[Start] = _AUTO) -> list[Start]:
        """One start for each restart, with whatever the user set put over the recipe's own choices."""
        chosen = {
            "state_variance": self.state_variance,
            "noise_variance": self.noise_variance,
            "recurrent_first_layer": self.recurrent_first_layer if arch.inputs else True,
            "feedthrough": feedthrough,
            "lengthscale_init": self.lengthscale_init,
            "stretch": None if self.lengthscale_init is None else 1.0,
            "fading": None if self.lengthscale_init is None else False,
            "pseudo_inputs": self.pseudo_inputs,
            "per_step": self.per_step_variance,
            "learn_noise": self.learn_noise if self.noise_variance is None else bool(self.learn_noise),
            "learn_spectral_variance": self.learn_spectral_variance,
        }
        fixed: dict = {name: value for name, value in chosen.items() if value is not None}
        return [dataclasses.replace(table[index % len(table)], **fixed) for index in range(self.restart_count)]
