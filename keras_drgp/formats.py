"""The version of everything that users store, and the check that refuses a newer one."""

from typing import Any

FORMAT_VERSION = 1


def stamped(config: dict[str, Any]) -> dict[str, Any]:
    """A config with the format version added."""
    return {**config, "format_version": FORMAT_VERSION}


def checked(config: dict[str, Any], what: str) -> dict[str, Any]:
    """A stored config without its version. Migrations from older versions belong here."""
    config = dict(config)
    version = config.pop("format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in format version {version}, but this keras-drgp reads versions up to "
            f"{FORMAT_VERSION}. Upgrade keras-drgp to open it."
        )
    return config
