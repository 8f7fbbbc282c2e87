"""A scope's buffer: a tree of lists whose leaves, read in order, are the intents.

An entry is one of:

- a ``(task, args, kwargs or None)`` tuple: an intent that nobody has looked at yet;
- an `Intent`, which replaces its tuple in place, so that every reader sees the same object;
- a list: the buffer of a captured scope, or the `Slot` that keeps a job's place.

So a capture is one append, and a scope's own intents are its top-level leaves. Nothing in the tree
points back to a scope, which keeps scopes out of reference cycles. Walks use no recursion, because
jobs that spawn jobs make the tree as deep as they like.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

from .intent import Intent

Buffer: TypeAlias = list[Any]

#: The length that each of some buffers had at one moment, by the buffer's id.
Mark: TypeAlias = dict[int, tuple[Buffer, int]]


class Slot(list[Any]):
    """The place of a job among its submitter's intents, kept from the moment of submission."""

    #: False once the slot is no longer in a buffer that will be read.
    attached = True
    #: Why the work that submitted the job was undone, if it was.
    dropped: str | None = None

    def __repr__(self) -> str:
        return "<slot>"  # gevent prints a failed job's arguments.

    def divide(self) -> Slot:
        """A slot at the end of this one, which shares its fate."""
        inner = Slot()
        if not self.attached:
            inner.attached, inner.dropped = False, self.dropped
        self.append(inner)
        return inner


def intents_in(buffer: Buffer, *, own: bool = True, captured: bool = True) -> list[Intent]:
    found: list[Intent] = []
    stack = [(buffer, enumerate(buffer))]
    while stack:
        entries, positions = stack[-1]
        wanted = own if entries is buffer else captured
        for position, entry in positions:
            if type(entry) is tuple:
                if wanted:
                    entries[position] = intent = Intent(*entry)
                    found.append(intent)
            elif type(entry) is Intent:
                if wanted:
                    found.append(entry)
            elif entry and captured:
                stack.append((entry, enumerate(entry)))
                break
        else:
            stack.pop()
    return found


def bare_calls(buffer: Buffer) -> Buffer | None:
    """The leaves, if all are still tuples: then no policy has a say in any of them."""
    calls = []
    stack = [iter(buffer)]
    while stack:
        for entry in stack[-1]:
            if type(entry) is tuple:
                calls.append(entry)
            elif type(entry) is Intent:
                return None
            elif entry:
                stack.append(iter(entry))
                break
        else:
            stack.pop()
    return calls


def _slots_in(buffer: Buffer) -> Iterator[Slot]:
    stack = [buffer]
    while stack:
        for entry in stack.pop():
            if isinstance(entry, list):
                stack.append(entry)
                if type(entry) is Slot:
                    yield entry


def detach_slots(buffer: Buffer, dropped: str | None = None) -> None:
    """Tell the jobs that are still running that their places are gone."""
    for slot in _slots_in(buffer):
        slot.attached = False
        slot.dropped = slot.dropped or dropped


def cut(buffer: Buffer, mark: Mark) -> Buffer:
    """Remove and return the entries added since `mark`.

    A buffer that was open at the mark and has been captured since keeps its earlier entries.
    """
    start = mark[id(buffer)][1] if id(buffer) in mark else 0
    tail = buffer[start:]
    del buffer[start:]
    removed = []
    for entry in tail:
        if id(entry) in mark:
            removed += cut(entry, mark)
            buffer.append(entry)
        else:
            removed.append(entry)
    return removed
