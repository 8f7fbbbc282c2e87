"""A thread or a greenlet that watched code starts leaks at the line that started it."""

from __future__ import annotations

import sys
import threading
import time
import weakref
from contextlib import ExitStack
from itertools import islice
from types import ModuleType
from typing import Any

from .findings import listeners
from .patches import Function, Patch, wrapping
from .stack import is_apps, read_stack
from .watch import InState, LeakOrigin, State, may_be_watched, set_state, state_here, watched

#: How long the end of a watch waits for the threads and greenlets that watched code started.
_GRACE_SECONDS = 1.0
#: Those threads, greenlets and futures, oldest first, for as long as anybody listens.
started: list[weakref.ref[object]] = []


def _state_of_child(origin: LeakOrigin) -> State:
    # A thread that no line of the app has started runs the view itself, as for an async view.
    return State(origin=origin, request=None if origin.app_line else origin.request)


def _carrying(origin: LeakOrigin, function: Function) -> Function:
    def carried(*args: Any, **kwargs: Any) -> Any:
        with InState(_state_of_child(origin)):
            return function(*args, **kwargs)

    return carried


def _remember(child: object) -> None:
    if listeners:
        started.append(weakref.ref(child))


def _thread_start(original: Function) -> Function:
    def start(thread: Any) -> None:
        found = watched()
        if found is None:
            return original(thread)  # type: ignore[no-any-return]
        origin, stack = found
        target = getattr(thread, "_target", None)
        work = thread.run if target is None else target  # A mock would record a test of its truth.
        # A daemon that a library starts for its own code, as Sentry does, serves every request.
        if not (thread.daemon and stack.via_third_party and not is_apps(work)):
            carried = _carrying(origin, thread.run)

            def run() -> None:
                try:
                    carried()
                finally:
                    vars(thread).pop("run", None)  # It would keep the thread in a cycle.

            thread.run = run
            _remember(thread)
        with InState(State(quiet=True)):  # Under gevent, the thread is a greenlet too.
            return original(thread)  # type: ignore[no-any-return]

    return start


def _submit(original: Function) -> Function:
    def submit(pool: Any, /, *args: Any, **kwargs: Any) -> Any:
        found = watched() if args else None
        if found is None:
            return original(pool, *args, **kwargs)
        origin, _ = found
        with InState(State(quiet=True)):  # A worker that starts now goes on to others' work.
            future = original(pool, _carrying(origin, args[0]), *args[1:], **kwargs)
        _remember(future)
        return future

    return submit


def _greenlet_starts(child: Any) -> None:
    found = watched()
    if found is not None:
        origin, _ = found
        set_state(child, _state_of_child(origin))
        _remember(child)
    elif state_here().in_task or (may_be_watched() and read_stack().in_task):
        set_state(child, State(quiet=True, in_task=True))  # A job has the task's scope.


def _watch_greenlets(gevent: ModuleType, undo: ExitStack) -> None:
    gevent.Greenlet.add_spawn_callback(_greenlet_starts)
    undo.callback(gevent.Greenlet.remove_spawn_callback, _greenlet_starts)


PATCHES = [
    wrapping("threading:Thread.start", _thread_start),
    wrapping("concurrent.futures.thread:ThreadPoolExecutor.submit", _submit),
    wrapping("gevent.threadpool:ThreadPool.spawn", _submit),
    Patch("gevent", _watch_greenlets),
]


def wait(skip: int = 0) -> None:
    """Give the children that still run a moment to end, apart from the first `skip` of them."""
    deadline = time.monotonic() + _GRACE_SECONDS
    for child in islice(started, skip, None):  # The list grows if a child starts another.
        left = deadline - time.monotonic()
        if left <= 0:
            return
        _join(child(), left)


def _join(child: object, seconds: float) -> None:
    gevent, futures = sys.modules.get("gevent"), sys.modules.get("concurrent.futures")
    if isinstance(child, threading.Thread):
        if child.is_alive() and child is not threading.current_thread():
            child.join(seconds)
    elif futures and isinstance(child, futures.Future):
        futures.wait([child], seconds)
    elif gevent and isinstance(child, gevent.Greenlet) and _can_join(gevent, child):
        child.join(seconds)


def _can_join(gevent: ModuleType, child: Any) -> bool:
    """No thread can wait for another's greenlet."""
    return child is not gevent.getcurrent() and child.parent is gevent.get_hub()
