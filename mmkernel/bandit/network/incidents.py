"""Counts of what was dropped, and the warnings that tell the user."""

import warnings
from collections import Counter
from contextlib import suppress
from typing import SupportsInt

CAUSES = ("corrupt", "mismatched", "stale", "orphaned", "repeated", "rewards", "contexts", "measurements")


class Incidents:
    """Warnings wait for :meth:`announce`, so one that is raised as an error leaves no step half done."""

    def __init__(self) -> None:
        self.dropped = dict.fromkeys(CAUSES, 0)
        self._occasions: Counter[str] = Counter()
        self._waiting: list[str] = []

    def drop(self, cause: str, count: SupportsInt, warning: str | None = None) -> None:
        """Count ``count`` messages or rewards."""
        self.dropped[cause] += int(count)
        if count and warning:
            self.warn(cause, warning)

    def warn(self, cause: str, warning: str) -> None:
        """Warn on a cause's first occasion, its tenth, its hundredth and so on."""
        self._occasions[cause] += 1
        if str(self._occasions[cause]).rstrip("0") == "1":
            self._waiting.append(warning)

    def announce(self) -> None:
        """Issue the warnings that wait."""
        with suppress(IndexError):  # another thread took the last
            while self._waiting:
                warnings.warn(self._waiting.pop(0), RuntimeWarning, stacklevel=3)
