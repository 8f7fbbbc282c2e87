"""A scope's buffer: a tree of lists whose leaves, read in order, are the intents.

An entry is an intent, the buffer of a captured scope, or the `Slot` that keeps a job's place.
Nothing in the tree points to a scope, so scopes are in no reference cycle. Walks use no recursion,
because jobs that spawn jobs make the tree as deep as they like.

One thread may add an entry while another takes the list. They agree without a lock, wherever
either is interrupted, because a list has one order:

- The taker first says that the list is closed, then appends `END`, and reads only up to it.
- The adder appends, and then looks whether the list is closed. If not, `END` will come after its
  entry. If so, it asks `came_too_late`, and keeps an entry that stands behind `END`.

`prune` shortens lists, so everybody else reads a copy.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Final, TypeAlias

from .intent import OWED, Intent, IntentStatus, metadata_of

Buffer: TypeAlias = list[Any]
END: Final = None

#: Whoever pops this item may prune, and anybody else leaves that for another time. It is no lock,
#: because gevent's lock may yield even if it is told not to wait, and finalizers prune too.
_turn_to_prune = [None]


class Slot(list[Any]):
    """The place of a job among its submitter's intents, kept from the moment of submission."""

    __slots__ = ("is_closed", "status")

    def __init__(self) -> None:
        self.is_closed = False
        #: That of the work which submitted the job, once that work is owed or dropped.
        self.status: IntentStatus | None = None

    @property
    def is_spent(self) -> bool:
        """Whether it holds nothing and never will, so that it can be forgotten."""
        return self.is_closed and not _worth_keeping([self])

    def close(self) -> None:
        if not self.is_closed:
            self.is_closed = True
            self.append(END)

    def put(self, entries: Buffer) -> bool:
        """Add `entries`, in one step, unless they would never be read. Return whether it did."""
        if self.is_closed:
            return False
        self.extend(entries)
        return not (self.is_closed and came_too_late(self, entries[0]))

    def divide(self) -> Slot:
        """A slot at the end of this one, which shares its fate."""
        inner = Slot()
        if not self.put([inner]):
            inner.close()
        inner.status = inner.status or self.status
        return inner


def came_too_late(buffer: Buffer, entry: object) -> bool:
    """Whether `entry` stands behind `END`, where the taker of the list does not read."""
    is_behind_end = False
    for each in buffer[:]:
        if each is entry:
            return is_behind_end
        if each is END:
            is_behind_end = True
    return False


def intents_in(
    buffer: Buffer, take: bool = False, status: IntentStatus | None = None
) -> list[Intent]:
    """The intents in order, less those that a rollback has undone.

    With `take`, no job can add to what is read. Running jobs learn `status` from their slots.
    """
    found = []
    entries = iter(buffer[:])
    unfinished: list[Iterator[Any]] = []
    while True:
        for entry in entries:
            if type(entry) is Intent:
                if entry._metadata_ is None or not entry._metadata_.is_undone:
                    found.append(entry)
            elif entry is END:
                break
            else:
                if type(entry) is Slot:
                    entry.status = entry.status or status
                    if take and not entry.is_closed:
                        entry.close()
                unfinished += entries, iter(entry[:])
                break
        if not unfinished:
            return found
        entries = unfinished.pop()


def mark_committed(entries: Buffer) -> None:
    """Make intents owed, and with a slot all that its job has handed over or will."""
    for intent in intents_in(entries, status=OWED):
        metadata = metadata_of(intent)
        metadata.status = metadata.status or OWED


def undone_with(entries: Iterable[Intent | Slot], status: IntentStatus) -> list[Intent]:
    """The waiting intents that a rollback of `entries` drops. Running jobs learn `status`.

    What a job has made owed by a commit of its own is not among them.
    """
    intents = []
    for entry in entries:
        if isinstance(entry, Slot):
            from_job = intents_in([entry], status=status)
            intents += [each for each in from_job if not metadata_of(each).is_owed]
        else:
            intents.append(entry)
    return [each for each in intents if metadata_of(each).is_waiting]


def prune(buffer: Buffer) -> int:
    """Forget undone intents, and the lists of work that has ended with no intent of its own.

    Returns the number of entries that are left in the tree.
    """
    try:
        _turn_to_prune.pop()
    except IndexError:
        return len(buffer)
    try:
        size = 0
        unpruned = [buffer]
        while unpruned:
            entries = unpruned.pop()
            seen = _before_end(entries)
            kept = _worth_keeping(seen)
            entries[: len(seen)] = kept  # What another thread has appended meanwhile stays.
            size += len(kept)
            unpruned += [entry for entry in kept if type(entry) is not Intent]
        return size
    finally:
        _turn_to_prune.append(None)


def _worth_keeping(entries: Buffer) -> Buffer:
    """`entries`, with each finished list that holds only lists replaced by those."""
    kept = []
    unseen = entries[::-1]
    while unseen:
        entry = unseen.pop()
        if type(entry) is Intent:
            if entry._metadata_ is None or not entry._metadata_.is_undone:
                kept.append(entry)
            continue
        inner = entry[:]
        kinds = set(map(type, inner))
        may_grow = type(entry) is Slot and type(END) not in kinds
        if may_grow or Intent in kinds:
            kept.append(entry)
        else:
            unseen += reversed(_before_end(inner))
    return kept


def _before_end(entries: Buffer) -> Buffer:
    copy = entries[:]
    for index, entry in enumerate(copy):
        if entry is END:
            return copy[:index]
    return copy
