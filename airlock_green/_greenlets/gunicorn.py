"""Finding gunicorn's worker. gunicorn tells an app nothing of it, so the stack has to."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import gevent

from .._process import PerProcess, call_after_fork
from .threads import call_later_in_thread

#: Holds this process's worker, once a stack has shown it.
_found: PerProcess[list[Any]] = PerProcess(list)


def current_worker() -> Any:
    """This process's worker, or None. Its `alive` is false once it has been told to stop."""
    if found := _found.get():
        return found[0]
    for frame in _gunicorn_frames():
        # The master's own frame is all that there is right after the fork.
        is_masters = frame.f_code.co_name == "spawn_worker"
        worker = frame.f_locals.get("worker" if is_masters else "self")
        if hasattr(worker, "alive") and hasattr(worker, "booted"):
            found.append(worker)
            return worker
    return None


def call_in_each_worker(function: Callable[[], None], even_without_hub: bool) -> None:
    """Call `function` when a worker has loaded the app, if gunicorn is loading it just now."""

    def call_when_booted(worker: Any) -> None:
        def look() -> None:
            if worker.booted:
                function()
            else:
                call_when_booted(worker)

        if any(each.__name__ == "GeventWorker" for each in type(worker).__mro__):
            gevent.spawn_later(1, look)
        elif even_without_hub:
            call_later_in_thread(1, look)

    def after_fork() -> None:
        callers = {frame.f_code.co_name for frame in _gunicorn_frames()}
        if "spawn_worker" in callers and "init_process" not in callers:  # Else the app has forked.
            call_when_booted(current_worker())

    callers = {frame.f_code.co_name for frame in _gunicorn_frames()}
    if "init_process" in callers:
        call_when_booted(current_worker())
    elif callers:  # --preload
        call_after_fork(after_fork)


def _gunicorn_frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("gunicorn."):
            yield frame
        frame = frame.f_back
