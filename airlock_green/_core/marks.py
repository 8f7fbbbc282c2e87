"""Dropping what a scope has taken in since some moment, as a rollback does."""

from __future__ import annotations

import logging
from typing import TypeAlias

from .buffer import Buffer, detach_slots, intents_in
from .frames import current
from .intent import Intent
from .report import report_dropped
from .scope import Scope

#: The length that each of some buffers had at one moment, by the buffer's id.
Mark: TypeAlias = dict[int, tuple[Buffer, int]]


def down_to_current(scope: Scope) -> list[Scope]:
    """`scope` and those open inside it in this greenlet, outermost first."""
    chain = []
    each = current()._owner()
    while each is not None and each is not scope:
        chain.append(each)
        each = each._parent
    return [scope, *reversed(chain)] if each is scope else [scope]


def mark_now(scope: Scope) -> Mark:
    chain = down_to_current(scope)
    for each in chain:
        each._mixed = True  # The mark refers to its buffer.
    return {id(each._buffer): (each._buffer, len(each._buffer)) for each in chain}


def drop_since(scope: Scope, mark: Mark, reason: str, level: int = logging.DEBUG) -> None:
    """Drop what was enqueued, and the jobs that were submitted, since `mark`."""
    dropped: list[Intent] = []
    for each in down_to_current(scope):
        if each._is_open():
            removed = _cut(each._buffer, mark)
            detach_slots(removed, reason)
            intents = intents_in(removed)
            each._room += len(intents)
            dropped += intents
    report_dropped(scope, dropped, reason, level)


def _cut(buffer: Buffer, mark: Mark) -> Buffer:
    """Remove and return the entries added since `mark`.

    A buffer that was open at the mark and has been captured since keeps its earlier entries.
    """
    start = mark[id(buffer)][1] if id(buffer) in mark else 0
    tail = buffer[start:]
    del buffer[start:]
    removed: Buffer = []
    for at in range(0, len(tail), 3):
        if id(tail[at]) in mark:
            removed += _cut(tail[at], mark)
            buffer += tail[at : at + 3]
        else:
            removed += tail[at : at + 3]
    return removed
