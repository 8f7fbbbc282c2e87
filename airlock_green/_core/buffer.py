"""A scope's buffer: a tree of lists whose leaves, read in order, are the intents.

An entry takes three cells, so that an intent costs no container that the cycle collector would have
to visit again and again. It is one of:

- ``task, args, kwargs or None``: an intent that nobody has looked at yet;
- ``intent, None, None``: an `Intent`. It replaces the form above in place, so that every reader
  sees the same object;
- ``buffer, None, None``: the buffer of a captured scope, or the `Slot` that keeps a job's place.

So a capture is one entry, and a scope's own intents are its top-level leaves. Nothing in the tree
points back to a scope, which keeps scopes out of reference cycles. Walks use no recursion, because
jobs that spawn jobs make the tree as deep as they like.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

from .intent import Intent

Buffer: TypeAlias = list[Any]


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
        self.extend((inner, None, None))
        return inner


def buffer_of(intents: list[Intent]) -> Buffer:
    return [cell for intent in intents for cell in (intent, None, None)]


def intents_in(buffer: Buffer, *, own: bool = True, captured: bool = True) -> list[Intent]:
    found: list[Intent] = []
    stack: list[tuple[Buffer, int]] = []
    cells, at = buffer, 0
    while True:
        wanted = own or cells is not buffer
        while at < len(cells):
            entry, args = cells[at], cells[at + 1]
            if args is not None:
                if wanted:
                    entry = Intent(entry, args, cells[at + 2])
                    cells[at], cells[at + 1], cells[at + 2] = entry, None, None
                    found.append(entry)
            elif type(entry) is Intent:
                if wanted:
                    found.append(entry)
            elif entry and captured:
                stack.append((cells, at + 3))
                cells, at, wanted = entry, 0, True
                continue
            at += 3
        if not stack:
            return found
        cells, at = stack.pop()


def bare_calls(buffer: Buffer) -> Buffer | None:
    """The leaves in one buffer, if none is an Intent: then no policy has a say in any of them."""
    calls: Buffer = []
    stack = [iter(buffer)]
    while stack:
        cells = stack[-1]
        for entry in cells:
            args, kwargs = next(cells), next(cells)
            if args is not None:
                calls += entry, args, kwargs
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
        cells = stack.pop()
        for entry, args in zip(cells[::3], cells[1::3], strict=True):
            if args is None and type(entry) is not Intent:
                stack.append(entry)
                if type(entry) is Slot:
                    yield entry


def detach_slots(buffer: Buffer, dropped: str | None = None) -> None:
    """Tell the jobs that are still running that their places are gone."""
    for slot in _slots_in(buffer):
        slot.attached = False
        slot.dropped = slot.dropped or dropped
