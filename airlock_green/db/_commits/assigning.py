"""The one place that decides which work an effect belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from .._writes.session_tracker import WriteTracker
from .._writes.work import LOST, Undoing, Work
from .entries import Entry
from .pending_effects import WaitingEffects
from .session_source import FollowedSessions


class Binding(Protocol):
    """What the rule needs of a `CommitBinding`, which explains each of these."""

    owes: bool
    began_at: int
    committed_at: int
    has_had_block: bool
    followed: FollowedSessions
    waiting: WaitingEffects

    def in_charge(self) -> Binding | None: ...
    def block_on(self, tracker: WriteTracker) -> Work | None: ...
    def confirm_late(self, entry: Entry) -> None: ...
    def drop(self, entries: list[Entry], undoing: Undoing) -> None: ...


def assign(entry: Entry, around: Sequence[Binding], finished: WriteTracker | None) -> None:
    """Tie `entry` to its work, or decide on it at once.

    `around` has the bindings of its scope, innermost first. The ``transaction()`` on the session of
    `finished` has ended, and no longer counts.
    """
    bindings = _in_charge(around)

    # It follows the innermost session that holds uncommitted writes, and no other.
    for binding in bindings:
        for tracker in binding.followed:
            if tracker.holds_writes():
                binding.waiting.tie([entry], binding.block_on(tracker) or tracker.current_work())
                return
            is_lost = tracker.lost_at > binding.began_at
            if is_lost and all(tracker.lost_at > each.committed_at for each in bindings):
                binding.drop([entry], LOST)
                return

    for binding in bindings:
        # It waits for a block that may yet be rolled back, and is assigned anew at the block's end.
        for tracker in binding.followed:
            block = None if tracker is finished else binding.block_on(tracker)
            if block is not None:
                binding.waiting.tie([entry], block)
                return
        # The writes before it are committed already.
        if binding.committed_at:
            binding.confirm_late(entry)
            return
        # No write has come before it, so the next writes decide.
        if binding.owes or binding.has_had_block:
            binding.waiting.early.add(entry)


def _in_charge(around: Sequence[Binding]) -> list[Binding]:
    bindings = []
    for each in around:
        binding = each.in_charge()
        # Where the library commits, a job on its submitter's session goes by the job's place.
        if binding is not None and (binding is each or binding.owes):
            bindings.append(binding)
    return bindings
