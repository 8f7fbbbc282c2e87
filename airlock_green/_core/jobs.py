"""Work that runs apart from the code that submitted it, in a scope nested in that code's."""

from __future__ import annotations

import atexit
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

from .buffer import Slot
from .executor import call_within
from .factory import scope
from .frames import Frame, current, set_current
from .scope import Scope, allocate, blank
from .states import ACTIVE, EXITED

R = TypeVar("R")

_running: dict[int, Scope] = {}


def reserve(origin: Frame) -> Slot | None:
    """Keep a place, after what `origin` holds so far, for a job that is submitted now."""
    parent = origin._owner()
    if parent is None or not (parent._state is ACTIVE or parent._state is EXITED):
        return None
    slot = Slot()
    parent._mixed = True
    parent._buffer.extend((slot, None, None))
    return slot


def enter_job(origin: Frame, slot: Slot | None) -> Scope:
    """Make a new scope current here, nested in `origin` whichever greenlet that belongs to."""
    previous = current()
    parent = origin._owner()
    if parent is None:
        set_current(origin)  # For its local policies.
        try:
            job = scope().__enter__()
        except BaseException:
            set_current(previous)
            raise
    else:
        job = blank(allocate(Scope))
        job._is_job = job._stock = True
        job._slot = slot
        job._max_intents = job._room = parent._max_intents
        job._nest_in(origin)
        job._state = ACTIVE
        set_current(job)
    job._previous = previous
    return job


def run_job(
    fn: Callable[..., R],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    origin: Frame,
    slot: Slot | None,
) -> R:
    """Call `fn` as a job. The scope is outside the job context, whose exit may still fail."""
    job = enter_job(origin, slot)
    _running[id(job)] = job
    try:
        if job.job_context is None:
            result = fn(*args, **kwargs)
        else:
            result = call_within(job.job_context, fn, *args, **kwargs)
    except BaseException as error:
        job.__exit__(type(error), error, None)
        raise
    else:
        job.__exit__(None, None, None)
        return result
    finally:
        _running.pop(id(job), None)
        # A failed greenlet keeps its traceback, and with it this frame, which must not keep the
        # submitter's scope alive.
        del origin, slot, job


@atexit.register
def _report_unfinished() -> None:
    # Greenlets that are still running at exit get no exception, so nothing else would tell.
    for job in list(_running.values()):
        if job._state is ACTIVE:
            job._why = ("abandoned: the process exited before its job ended", logging.WARNING)
            job._state = EXITED
            Scope.discard(job)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
