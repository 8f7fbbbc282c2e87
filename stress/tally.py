"""Comparing what ran with what should have. Nothing here uses the library."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, get_args

Fault = Literal["leaked", "lost", "duplicated", "misordered", "unfinished", "errors"]
FAULTS = get_args(Fault)


@dataclass
class Tally:
    """The result of one scenario."""

    expected: int = 0
    #: Ran though it should not have, or was run by a scope that was not its owner's.
    leaked: int = 0
    lost: int = 0
    duplicated: int = 0
    misordered: int = 0
    #: Plans, requests or orders whose work stopped short of its end. That is a hang, not a loss.
    unfinished: int = 0
    #: Anything else that went wrong, such as an exception that no plan called for.
    errors: int = 0
    notes: dict[str, Any] = field(default_factory=dict)
    #: The first fault, in a sentence: which effect, who enqueued it, and where it went.
    first_offender: str | None = field(default=None, compare=False)
    #: Why the scenario could not run here, and what to install.
    skipped: str | None = None

    @property
    def faults(self) -> int:
        return sum(getattr(self, fault) for fault in FAULTS)

    def count(self, fault: Fault, description: str) -> None:
        setattr(self, fault, getattr(self, fault) + 1)
        if self.first_offender is None:
            self.first_offender = description

    def add_errors(self, errors: Sequence[str]) -> Tally:
        for error in errors:
            self.count("errors", error)
        return self


def compare(
    expected: Mapping[int, Sequence[int]],
    ran: Iterable[Sequence[Any]],
    owner_is: str = "plan",
    duplicates_are_faults: bool = True,
    unfinished: Collection[int] = (),
) -> Tally:
    """Count the differences between the effects that should have run and those that did.

    `expected` has each owner's effects in order. `ran` has an entry for each run: for whom the
    greenlet that ran it was working, who enqueued it, and which effect it is. `owner_is` names
    what the owners are, such as "request". `unfinished` has the owners whose work has not ended,
    and so has lost nothing yet.
    """
    tally = Tally(expected=sum(map(len, expected.values())))
    first_runs: dict[int, list[int]] = defaultdict(list)
    allowed_duplicates = 0

    def name(owner: int, effect: int) -> str:
        return f"Effect {effect}, which {owner_is} {owner} enqueued,"

    for runner, owner, effect in ran:
        if runner != owner:
            where = f"outside any {owner_is}" if runner is None else f"in {owner_is} {runner}"
            tally.count("leaked", f"{name(owner, effect)} ran {where}.")
        elif effect not in expected.get(owner, ()):
            tally.count("leaked", f"{name(owner, effect)} ran, and should have been dropped.")
        elif effect not in first_runs[owner]:
            first_runs[owner].append(effect)
        elif duplicates_are_faults:
            tally.count("duplicated", f"{name(owner, effect)} ran a second time.")
        else:
            allowed_duplicates += 1
    for owner, effects in expected.items():
        for effect in effects:
            if effect not in first_runs[owner] and owner not in unfinished:
                tally.count("lost", f"{name(owner, effect)} never ran where it should have.")
        for earlier, later in pairwise(first_runs[owner]):
            if effects.index(earlier) > effects.index(later):
                tally.count("misordered", f"{name(owner, earlier)} ran before effect {later}.")
    for owner in sorted(unfinished):
        tally.count("unfinished", f"The work of {owner_is} {owner} stopped making progress.")
    if not duplicates_are_faults:
        tally.notes["duplicates"] = allowed_duplicates
    return tally
