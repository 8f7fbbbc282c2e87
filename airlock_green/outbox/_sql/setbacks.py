"""What a row remembers of the failures that used up no attempt.

The table has no column for them, so they are a suffix of the row's `error`. Relays of every release
can share such a row, and clearing the error, as `retry` does, forgets them.
"""

from __future__ import annotations

import re
from typing import NamedTuple

#: For LIKE: the error of a row whose last failure used up no attempt.
POSTPONED = "% [postponed=%"

_SUFFIX = re.compile(r" \[(?:postponed=(\d{1,9}) since=(\d{1,12}) )?interrupted=(\d{1,9})\]\Z")


class Setbacks(NamedTuple):
    #: How often in a row the effect could not be delivered, through no fault of its own.
    postponed: int = 0
    #: The row's age in seconds at the first of those times.
    since: int = 0
    #: How often a stop has cut the effect short.
    interrupted: int = 0

    @classmethod
    def read(cls, error: str) -> Setbacks:
        found = _SUFFIX.search(error)
        return cls() if found is None else cls(*map(int, found.groups("0")))

    def added_to(self, error: str) -> str:
        if not (self.postponed or self.interrupted):
            return error
        postponed = f"postponed={self.postponed} since={self.since} " if self.postponed else ""
        return f"{error} [{postponed}interrupted={self.interrupted}]"


def without_setbacks(error: str) -> str:
    """A row's error, as people should see it."""
    return _SUFFIX.sub("", error)
