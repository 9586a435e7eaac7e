"""Refusals whose advice has been tried on the file."""

import shlex
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

from keras_drgp.files.options import ReadOptions

Remedy = tuple[dict[str, Any], str]  # options, and the sentence that offers them
AUTO: Remedy = {"resample": "auto"}, "Put it on even steps with --resample auto."
_FEW = 3  # records that a remedy may always make
T = TypeVar("T")


class Refusal(ValueError):
    """A refusal is a fault that further options may mend. The message is the fault alone."""

    def __init__(self, fault: str, remedies: Sequence[Remedy], otherwise: str) -> None:
        super().__init__(fault)
        self.remedies, self.otherwise = remedies, otherwise


def leaving_out(option: str, flag: str, given: Collection[Any], further: Sequence[Any]) -> list[Remedy]:
    """List the remedies that add damaged rows or cells to an option. The second also mends the gap that they leave."""
    changed, flags = {option: (*given, *further)}, " ".join(flag + shlex.quote(str(each)) for each in further)
    sentence = f"Read the rest with {flags}"
    return [(changed, f"{sentence}."), (changed | AUTO[0], f"{sentence} --resample auto.")]


def skipping(rows: Sequence[int], options: ReadOptions) -> list[Remedy]:
    """List the remedies that leave out some damaged rows."""
    return leaving_out("skip_rows", "--skip-row ", options.skip_rows, rows)


def advised(attempt: Callable[[ReadOptions], T], options: ReadOptions, durations: Callable[[T], list[float]]) -> T:
    """Return what `attempt` reads. If it refuses, the error offers the first remedy that works.

    That must neither shred the log nor lose most of it, going by the `durations` of its records.
    """

    def tried(remedy: Remedy) -> list[float]:
        try:
            with warnings.catch_warnings(action="ignore"):
                return durations(attempt(options._replace(**remedy[0])))
        except (ValueError, OverflowError):
            return []

    try:
        return attempt(options)
    except Refusal as error:
        usual = [] if options.resample == "auto" else tried(AUTO)
        for remedy in error.remedies:
            found = tried(remedy)
            if 0 < len(found) <= max(_FEW, len(usual)) and sum(found) >= sum(usual) / 2:
                raise ValueError(f"{error} {remedy[1]}") from None
        raise ValueError(f"{error} {AUTO[1] if usual else error.otherwise}") from None
