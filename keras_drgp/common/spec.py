"""The kinds of GP, and the ways to carry moments through one."""

from dataclasses import dataclass

from keras_drgp.common.checks import check_choice
from keras_drgp.common.kernels import KERNELS

FAMILIES = ("lag", "state_space", "linear", "modal")
PROPAGATIONS = ("linearised", "joint", "diagonal")
VARIANTS = ("ss", "vss", "ss-ip1", "vss-ip1", "ss-ip2", "vss-ip2", "nystrom")


@dataclass(frozen=True)
class Spec:
    """A spec is the kind of a GP: a spectrum that is fixed or variational, an inducing-point prior, and a kernel."""

    variant: str = "ss"
    kernel: str = "squared_exponential"
    jitter: float = 1e-6  # on the diagonal of K_MM, relative to the signal variance

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, VARIANTS)
        check_choice("kernel", self.kernel, KERNELS)
        if self.inducing and not KERNELS[self.kernel].closed_form:
            raise ValueError(
                f"Kernel {self.kernel!r} has no closed form under variant {self.variant!r}. "
                "Use variant 'ss' or 'vss', or kernel 'squared_exponential' or 'spectral_mixture'."
            )

    @property
    def variational(self) -> bool:
        """Tell whether the frequencies are uncertain."""
        return self.variant.startswith("vss")

    @property
    def nystrom(self) -> bool:
        """Tell whether the features are the kernel itself."""
        return self.variant == "nystrom"

    @property
    def inducing(self) -> bool:
        """Tell whether the bound pays for the variance that the pseudo-inputs leave unexplained."""
        return self.variant not in ("ss", "vss")

    @property
    def kernel_precision(self) -> bool:
        """Tell whether the stored weights have prior precision K_MM. (Nyström's are stored whitened.)"""
        return self.variant.endswith("ip2")

    @property
    def periodic(self) -> bool:
        """Tell whether the kernel has finite periods."""
        return KERNELS[self.kernel].periodic
