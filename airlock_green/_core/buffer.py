"""A scope's buffer: a tree of lists whose leaves, read in order, are the intents.

An entry is an intent, the buffer of a captured scope, or the `Slot` that keeps a job's place.
Nothing in the tree points to a scope, so scopes are in no reference cycle. Walks use no recursion,
because jobs that spawn jobs make the tree as deep as they like.

One thread may add an entry while another takes the list. They agree without a lock, wherever
either is interrupted, because a list has one order:

- The taker first says that the list is closed, then appends `END`, and reads only up to it.
- The adder appends, and then looks whether the list is closed. If not, `END` will come after its
  entry. If so, it asks `came_too_late`, and keeps an entry that stands behind `END`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Final, TypeAlias

from .intent import OWED, Intent, IntentStatus, metadata_of

Buffer: TypeAlias = list[Any]
END: Final = None


class Slot(list[Any]):
    """The place of a job among its submitter's intents, kept from the moment of submission."""

    __slots__ = ("closed", "status")

    closed: bool
    #: That of the work which submitted the job, once it is owed or dropped.
    status: IntentStatus | None

    def __repr__(self) -> str:
        return "<slot>"  # gevent prints a failed job's arguments.

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.append(END)

    def put(self, entries: Buffer) -> bool:
        """Add `entries`, in one step, unless they would never be read."""
        if self.closed:
            return False
        self.extend(entries)
        return not (self.closed and came_too_late(self, entries[0]))

    def divide(self) -> Slot:
        """A slot at the end of this one, which shares its fate."""
        inner = new_slot()
        if not self.put([inner]):
            inner.close()
        inner.status = inner.status or self.status
        return inner


def new_slot() -> Slot:
    slot = Slot()
    slot.closed, slot.status = False, None
    return slot


def came_too_late(buffer: Buffer, entry: object) -> bool:
    return next(each for each in buffer if each is entry or each is END) is END


def intents_in(
    buffer: Buffer, take: bool = False, status: IntentStatus | None = None
) -> list[Intent]:
    """The intents in order, less those that a rollback has undone.

    With `take`, no job can add to what is read. Running jobs learn `status` from their slots.
    """
    found = []
    entries = iter(buffer)
    above: list[Iterator[Any]] = []
    while True:
        for entry in entries:
            if type(entry) is Intent:
                if entry._metadata is None or not entry._metadata.is_undone:
                    found.append(entry)
            elif entry is END:
                break
            else:
                if type(entry) is Slot:
                    entry.status = entry.status or status
                    if take:
                        entry.close()
                above += entries, iter(entry)
                break
        if not above:
            return found
        entries = above.pop()


def prune(buffer: Buffer) -> int:
    """Forget the undone intents at the top of an open buffer, and count all that are left."""
    seen = buffer[:]
    buffer[: len(seen)] = [
        entry for entry in seen if type(entry) is not Intent or intents_in([entry])
    ]
    return len(intents_in(buffer))


def mark_committed(entries: Buffer) -> None:
    """Make intents owed, and with a slot all that its job has handed over or will."""
    for intent in intents_in(entries, status=OWED):
        more = metadata_of(intent)
        more.status = more.status or OWED
