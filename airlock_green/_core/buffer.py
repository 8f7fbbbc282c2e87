"""A scope's buffer: a tree of lists whose leaves, read in order, are the intents.

An entry is an intent, the buffer of a captured scope, or the `Slot` that keeps a job's place.
Nothing in the tree points to a scope, so scopes are in no reference cycle. Walks use no recursion,
because jobs that spawn jobs make the tree as deep as they like.

One thread may add an entry while another takes the list. They agree without a lock, wherever
either is interrupted, because a list has one order:

- The taker first says that the list is closed, then appends `END`, and reads only up to it.
- The adder appends, and then looks whether the list is closed. If not, `END` will come after its
  entry. If so, it asks `came_too_late`, and keeps an entry that stands behind `END`.

Pruning shortens lists, so everybody else reads a copy.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import dropwhile, takewhile
from operator import is_not
from typing import Any, Final, TypeAlias

from .._errors import BufferLimitError
from .intent import OWED, Intent, IntentStatus, metadata_of

Buffer: TypeAlias = list[Any]
END: Final = None
_is_not_end = partial(is_not, END)
MAX_INTENTS = 1_000_000
#: A buffer is pruned after this many empty lists, and one more for every four entries it has.
_PRUNE_AFTER = 100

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


class Tally:
    """Holds one buffer to its limit of intents, and prunes it now and then.

    It counts by estimates that are never too low, and walks the tree only when those reach the
    limit.
    """

    __slots__ = ("_buffer", "_lists_until_prune", "limit", "room")

    def __init__(self, buffer: Buffer, limit: int) -> None:
        self._buffer = buffer
        self._lists_until_prune = _PRUNE_AFTER
        self.limit = limit
        #: The length that the buffer may reach: the limit, less what it holds in inner lists.
        self.room = limit

    def admit(self, entries: Buffer, count: int) -> None:
        """Count an inner scope's entries, at most `count` intents, or raise if they do not fit."""
        if type(entries[0]) is not Intent:
            self.note_empty_list()
        if len(self._buffer) + count > self.room:
            held = intents_in(entries)
            count = len(held)
            if held:
                self.make_room(count, f"capture {count} intents, the last {held[-1].name}")
        self.room -= count

    def make_room(self, count: int, action: str) -> None:
        """Raise unless `count` more intents fit."""
        if len(self._buffer) + count > self.room:
            _prune(self._buffer)  # Rollbacks may have freed some room, so count again.
            self.room = self.limit - len(intents_in(self._buffer)) + len(self._buffer)
        if len(self._buffer) + count > self.room:
            raise BufferLimitError(
                f"Cannot {action}: a scope would hold more than max_intents={self.limit}. Raise "
                f"that limit, or flush in smaller scopes."
            )

    def note_empty_list(self) -> None:
        """Note that work has ended with no intent of its own, and now and then forget such work."""
        self._lists_until_prune -= 1
        if self._lists_until_prune <= 0:
            length = len(self._buffer)
            self._lists_until_prune = _PRUNE_AFTER + _prune(self._buffer) // 4
            self.room += len(self._buffer) - length


#: Stands for the tally of each buffer that has the default limit and holds no list, as most do.
FLAT: Final = Tally([], MAX_INTENTS)


def came_too_late(buffer: Buffer, entry: object) -> bool:
    """Whether `entry` stands behind `END`, where the taker of the list does not read."""
    return any(each is entry for each in dropwhile(_is_not_end, buffer[:]))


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


def _prune(buffer: Buffer) -> int:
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
            seen = list(takewhile(_is_not_end, entries[:]))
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
            unseen += reversed(list(takewhile(_is_not_end, inner)))
    return kept
