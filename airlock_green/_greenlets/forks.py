"""Keeping a forked child from going on with its parent's work.

A fork leaves threads behind, but it copies greenlets, and gevent runs them in the child as soon as
that waits for anything. Killing them would run their ``finally`` blocks on the parent's sockets. So
the marked greenlets are never resumed there, as if they had been threads.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import gevent
import greenlet

from .._process import OwnerProcess, call_after_fork
from .threads import native_sleep

_OWNER = "airlock_green.process"

#: An item for each block of `not_in_forks` that is open. A list needs no lock between threads.
_open_blocks: list[None] = []
#: Kept, since a greenlet that is collected is killed.
_suspended: set[object] = set()


@contextmanager
def not_in_forks() -> Iterator[None]:
    """In a process that is forked meanwhile, run neither this block nor the greenlets it starts.

    The greenlet that calls ``fork()`` is the exception, since it is the child's own.
    """
    current: Any = gevent.getcurrent()
    before = _locals_of(current)
    current.spawn_tree_locals = {**before, _OWNER: OwnerProcess()}
    _open_blocks.append(None)
    try:
        yield
    finally:
        _open_blocks.pop()
        current.spawn_tree_locals = before


def _locals_of(target: object) -> dict[str, Any]:
    return getattr(target, "spawn_tree_locals", None) or {}


def _after_fork() -> None:
    if not _open_blocks:
        return
    current: Any = gevent.getcurrent()
    current.spawn_tree_locals = {**_locals_of(current), _OWNER: OwnerProcess()}

    def on_switch(event: Any, greenlets: Any) -> None:
        target = greenlets[1]
        owner = _locals_of(target).get(_OWNER)
        if owner is not None and not owner.is_current and target not in _suspended:
            _suspend_for_good(target)
        if earlier is not None:
            earlier(event, greenlets)

    earlier = greenlet.settrace(on_switch)


def _suspend_for_good(current: object) -> None:
    _suspended.add(current)
    hub = gevent.get_hub()
    while True:
        with suppress(BaseException):
            hub.switch()
        # A socket that it was waiting on stays readable, and would wake it without a pause.
        native_sleep(0.001)


call_after_fork(_after_fork)
