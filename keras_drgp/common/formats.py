"""The version of everything that users store, the migrations from older ones, and the check that refuses a newer."""

from typing import Any

FORMAT_VERSION = 4

_EXACT_LAYER = {"linear_mean": False, "propagation": "joint", "noise_variance": 0.01, "stored_format": 1}
# What format 1 did without saying so, by the kind of thing that was stored.
_FORMAT_1: dict[str, dict[str, Any]] = {
    "SpectralGP": _EXACT_LAYER,
    "RecurrentGP": _EXACT_LAYER,
    "RecurrentGPCell": _EXACT_LAYER,
    "DRGP": {"family": "lag", "propagation": "joint"},
}


def stamped(config: dict[str, Any]) -> dict[str, Any]:
    """Add the format version to a config."""
    return {**config, "format_version": FORMAT_VERSION}


def checked(config: dict[str, Any], what: str) -> dict[str, Any]:
    """Bring a stored config up to this format, and return it without its version."""
    config = dict(config)
    version = config.pop("format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in format version {version}, but this keras-drgp reads versions up to "
            f"{FORMAT_VERSION}. Upgrade keras-drgp to open it."
        )
    return _FORMAT_1.get(what, {}) | config if version == 1 else config
