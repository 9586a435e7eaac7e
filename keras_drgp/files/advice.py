"""Refusals whose advice has been tried on the file."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

Remedy = tuple[dict[str, Any], str]  # options, and the sentence that offers them
AUTO: Remedy = {"resample": "auto"}, "Put it on even steps with --resample auto."
_FEW = 3  # records that a remedy may always make


class Uneven(ValueError):
    """The samples are not even, or inputs are missing. The message is the fault alone."""

    def __init__(self, fault: str, remedies: Sequence[Remedy], otherwise: str) -> None:
        super().__init__(fault)
        self.remedies, self.otherwise = remedies, otherwise

    def advised(self, attempt: Callable[[dict[str, Any]], Sequence[float]]) -> str:
        """With the first remedy that works, and that neither shreds the record nor loses most of it.

        `attempt` reads the file under further options, and returns the duration of each record.
        """

        def tried(remedy: Remedy) -> Sequence[float]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    return attempt(remedy[0])
                except (ValueError, OverflowError):
                    return []

        usual = tried(AUTO)
        for remedy in self.remedies:
            found = tried(remedy)
            if 0 < len(found) <= max(_FEW, len(usual)) and sum(found) >= sum(usual) / 2:
                return f"{self} {remedy[1]}"
        return f"{self} {AUTO[1] if usual else self.otherwise}"
