"""What a model is made of, apart from its numbers. Nothing here needs TensorFlow."""

import numbers
from collections.abc import Collection
from dataclasses import dataclass

VARIANTS = ("ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2", "nystrom")
KERNELS = (
    "squared_exponential",
    "spectral_mixture",
    "matern12",
    "matern32",
    "matern52",
    "rational_quadratic",
)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of: {', '.join(map(repr, choices))}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    """The value as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """The value as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"`{name}` must be a number above zero, but got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Spec:
    """The kind of a GP: a spectrum that is fixed or variational, an inducing-point prior, and a kernel."""

    variant: str = "ss"
    kernel: str = "squared_exponential"
    jitter: float = 1e-6  # on the diagonal of K_MM, relative to the signal variance

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, VARIANTS)
        check_choice("kernel", self.kernel, KERNELS)
        if self.inducing and self.kernel not in KERNELS[:2]:
            raise ValueError(
                f"Kernel {self.kernel!r} has no closed form under variant {self.variant!r}. "
                "Use variant 'ss' or 'vss', or kernel 'squared_exponential' or 'spectral_mixture'."
            )

    @property
    def variational(self) -> bool:
        """Whether the frequencies are uncertain."""
        return self.variant.startswith("vss")

    @property
    def nystrom(self) -> bool:
        """Whether the features are the kernel itself."""
        return self.variant == "nystrom"

    @property
    def inducing(self) -> bool:
        """Whether the bound pays for the variance that the pseudo-inputs leave unexplained."""
        return self.variant not in ("ss", "vss")

    @property
    def kernel_precision(self) -> bool:
        """Whether the stored weights have prior precision K_MM. (Nyström's are stored whitened.)"""
        return self.variant.endswith("ip2")

    @property
    def periodic(self) -> bool:
        """Whether the kernel has finite periods."""
        return self.kernel == "spectral_mixture"


@dataclass(frozen=True)
class Architecture:
    """The wiring of a deep recurrent GP.

    GP number `index` reads, newest first, what comes from below and then its own past. The state holds the
    last `horizon` values of each hidden layer, lowest layer first, so every GP reads one slice of it.
    """

    spec: Spec
    inputs: int
    outputs: int
    hidden_layers: int
    horizon: int
    input_horizon: int
    num_features: int
    width: int = 1
    recurrent_first_layer: bool = True
    feedthrough: bool = False

    @property
    def names(self) -> list[str]:
        """The GPs' names, from the input up."""
        return [*(f"hidden_{index + 1}" for index in range(self.hidden_layers)), "output"]

    @property
    def lead(self) -> int:
        """How many samples at the start of a record only serve as lags."""
        return max(self.horizon, self.input_horizon)

    @property
    def input_lags(self) -> range:
        """The lags of u that the first GP reads."""
        return range(0 if self.feedthrough else 1, self.input_horizon + 1)

    @property
    def block(self) -> int:
        """One hidden layer's share of the state."""
        return self.horizon * self.width

    @property
    def state_size(self) -> int:
        """The number of lagged latent values."""
        return self.hidden_layers * self.block

    def reads(self, index: int) -> slice:
        """The slice of the state that a GP reads."""
        own = index < self.hidden_layers and (index > 0 or self.recurrent_first_layer)
        return slice(max(index - 1, 0) * self.block, (index + own) * self.block)

    def known(self, index: int) -> int:
        """How many of a GP's columns are measured inputs. They come first."""
        return 0 if index else self.inputs * len(self.input_lags)

    def columns(self, index: int) -> int:
        """Q, the number of a GP's columns."""
        return self.known(index) + self.reads(index).stop - self.reads(index).start

    def units(self, index: int) -> int:
        """D, the number of a GP's outputs."""
        return self.width if index < self.hidden_layers else self.outputs
