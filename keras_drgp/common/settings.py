"""The settings of a `DRGP`. Each is declared here once, with its default, its check and its flag, if it has one."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from keras_drgp.common.checks import check_choice, check_count, check_positive
from keras_drgp.common.kernels import KERNELS
from keras_drgp.common.spec import FAMILIES, PROPAGATIONS, VARIANTS, Spec
from keras_drgp.common.wiring import Architecture

CHUNK_SIZE = 10_000
RESTARTS = 10
MOST_MEMBERS = 6  # each slows a simulation as much as the first
MOST_DEFAULT_WIDTH = 4
YES_OR_NO = (True, False)


def _setting(default: Any, allowed: Callable[..., Any] | tuple[Any, ...], flag: str = "", lag: bool = False) -> Any:
    """Declare a setting.

    `allowed` is a check or the choices, and `flag` the command line's help. A `lag` setting, once it is changed, asks
    for something that only that family does.
    """
    return dataclasses.field(default=default, metadata={"allowed": allowed, "flag": flag, "lag": lag})


@dataclass(frozen=True)
class Settings:
    """These are a model's settings, which `DRGP` documents. None leaves a choice to the recipe."""

    hidden_layers: int = _setting(2, check_count, "recurrent GPs in a lag member (2)")
    horizon: int = _setting(10, check_count, "past samples that each of them reads (10)")
    num_features: int = _setting(100, check_count, "features of each GP (100)")
    variant: str = _setting("ss", VARIANTS, "(ss)", lag=True)
    seed: int = _setting(0, functools.partial(check_count, least=0), "(0)")
    _: KW_ONLY
    kernel: str = _setting("squared_exponential", tuple(KERNELS), "(squared_exponential)")
    family: str | None = _setting(None, FAMILIES, "the one kind of member to try (all)")
    propagation: str | None = _setting(None, PROPAGATIONS)
    input_horizon: int | None = _setting(None, check_count, lag=True)
    latent_width: int | None = _setting(None, check_count, "latent channels of each layer, or the order (chosen)")
    recurrent_first_layer: bool | None = _setting(None, YES_OR_NO, lag=True)
    feedthrough: bool | None = _setting(None, YES_OR_NO, "whether u[t] acts on y[t] (tested for)")
    recipe: str = _setting("auto", ("auto", "paper"), "(auto)", lag=True)
    restarts: int | None = _setting(None, check_count, f"starts to try in each family; 1 is quick ({RESTARTS})")
    iterations: int = _setting(100, check_count, "of each start (100)")
    refine: bool = _setting(True, YES_OR_NO, lag=True)
    state_variance: float | None = _setting(None, check_positive, lag=True)
    per_step_variance: bool = _setting(False, YES_OR_NO, lag=True)
    noise_variance: float | None = _setting(None, check_positive, lag=True)
    learn_noise: bool | None = _setting(None, YES_OR_NO, lag=True)
    learn_spectral_variance: bool = _setting(False, YES_OR_NO, lag=True)
    pseudo_inputs: str = _setting("subset", ("subset", "zero"), lag=True)
    lengthscale_init: str | None = _setting(None, ("range", "sqrt_range"), lag=True)
    chunk_size: int = _setting(CHUNK_SIZE, check_count)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value, allowed = field.name, getattr(self, field.name), field.metadata["allowed"]
            if value is not None or field.default is not None:
                object.__setattr__(
                    self, name, allowed(name, value) if callable(allowed) else check_choice(name, value, allowed)
                )
        if self.spec.inducing and self.pseudo_inputs == "zero":
            raise ValueError(
                f"Variant {self.variant!r} needs distinct pseudo-inputs. Use pseudo_inputs='subset', "
                "or variant 'ss' or 'vss'."
            )
        if self.learn_spectral_variance and not self.spec.variational:
            raise ValueError(f"Variant {self.variant!r} has no spectral variance to learn. Use a 'vss' variant.")
        if self.family not in (None, "lag") and (asked := self._of_the_lag_family()):
            raise ValueError(
                f"{asked[0]}={getattr(self, asked[0])!r} describes lag members, so it cannot go with "
                f"family={self.family!r}. Leave one of the two out."
            )

    def _of_the_lag_family(self) -> list[str]:
        changed = [f.name for f in dataclasses.fields(self) if f.metadata["lag"] and getattr(self, f.name) != f.default]
        if self.hidden_layers > 2:
            changed.append("hidden_layers")
        if self.spec.periodic:
            changed.append("kernel")
        return changed

    @property
    def families(self) -> tuple[str, ...]:
        """Return the kinds of member that a fit may try. All but the lag family start from the linear one."""
        if self.family == "lag" or self._of_the_lag_family():
            return ("lag",)
        return FAMILIES if self.family is None else tuple(dict.fromkeys((self.family, "linear")))

    @property
    def moments(self) -> str:
        """Return the propagation that a new model uses unless a call names another."""
        return self.propagation or ("linearised" if self.recipe == "auto" else "joint")

    @property
    def spec(self) -> Spec:
        """Return the kind of every GP."""
        return Spec(self.variant, self.kernel)

    @property
    def restart_count(self) -> int:
        """Return how many starts a family may try."""
        return self.restarts or (RESTARTS if self.recipe == "auto" else 1)

    @property
    def members(self) -> int:
        """Return the most members in a mixture."""
        return min(self.restart_count, MOST_MEMBERS) if self.recipe == "auto" else 1

    def architecture(self, inputs: int, outputs: int) -> Architecture:
        """Return a lag member's wiring for these channels. Columns that the recipe may switch off are part of it."""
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
