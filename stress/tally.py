"""Comparing what ran with what should have. Nothing here uses the library."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any


@dataclass
class Tally:
    expected: int = 0
    #: Ran though it should not have, or was flushed by a scope that was not its owner's.
    leaked: int = 0
    lost: int = 0
    duplicated: int = 0
    misordered: int = 0
    #: Anything else that went wrong, such as an exception that no plan called for.
    errors: int = 0
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def faults(self) -> int:
        return self.leaked + self.lost + self.duplicated + self.misordered + self.errors

    def add_errors(self, errors: Sequence[str]) -> Tally:
        self.errors += len(errors)
        if errors:
            self.notes["first error"] = errors[0]
        return self


def compare(expected: Mapping[int, Sequence[int]], ran: Iterable[Sequence[Any]]) -> Tally:
    """`expected` has each owner's effects in order; `ran` has (flusher, owner, effect) entries."""
    tally = Tally(expected=sum(map(len, expected.values())))
    first_runs: dict[int, list[int]] = defaultdict(list)
    for flusher, owner, effect in ran:
        if flusher != owner or effect not in expected.get(owner, ()):
            tally.leaked += 1
        elif effect in first_runs[owner]:
            tally.duplicated += 1
        else:
            first_runs[owner].append(effect)
    for owner, effects in expected.items():
        places = [effects.index(effect) for effect in first_runs[owner]]
        tally.lost += len(effects) - len(places)
        tally.misordered += sum(a > b for a, b in pairwise(places))
    return tally
