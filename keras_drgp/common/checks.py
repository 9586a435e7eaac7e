"""Checks of single arguments. Each returns a plain Python value, which a config can hold."""

import numbers
from collections.abc import Collection
from typing import Any


def check_choice(name: str, value: object, choices: Collection[Any]) -> Any:
    """Return the choice that equals the value."""
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of: {', '.join(map(repr, choices))}.")
    return next(choice for choice in choices if choice == value)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return the value as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """Return the value as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"`{name}` must be a number above zero, but got {value!r}.")
    return float(value)
