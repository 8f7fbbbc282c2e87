"""Work that runs apart from the code that submitted it, in a scope nested in that code's."""

from __future__ import annotations

import atexit
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from .buffer import Slot, new_slot
from .executor import call_within
from .factory import scope as make_scope
from .frames import NOWHERE, Frame, Watcher, current, here, set_current
from .scope import ACTIVE, Scope, give_up, is_inside, scope_of

R = TypeVar("R")

_running: dict[int, Scope] = {}


class Place:
    """Where a job was submitted: what surrounds that line, and its place among the intents."""

    __slots__ = ("frame", "parent", "slot", "watchers")

    frame: Frame
    parent: Scope | None
    slot: Slot | None
    watchers: tuple[Watcher, ...]

    def divide(self) -> Place:
        """A place at the end of this one."""
        inner = Place()
        inner.frame, inner.parent, inner.watchers = self.frame, self.parent, self.watchers
        inner.slot = None if self.slot is None else self.slot.divide()
        return inner


class Connection(Place):
    """Where a server submits a connection. Its scope does not capture that one's requests."""

    __slots__ = ()

    def __init__(self) -> None:
        self.frame, self.parent, self.slot, self.watchers = NOWHERE, None, None, ()


def reserve(frame: Frame | None = None, keep: bool = True) -> Place:
    """Keep a place, after what the scope holds so far, for a job that is submitted now."""
    place = Place()
    place.frame = frame = here() if frame is None else frame
    place.parent = parent = frame if type(frame) is Scope else scope_of(frame)
    watchers = frame._watchers
    place.slot = keep_place(parent, watchers) if keep and parent is not None else None
    place.watchers = tuple([each.for_jobs() for each in watchers]) if watchers else ()
    return place


def reserve_in(group: Scope) -> Place:
    """As `reserve`, but directly in `group` if this greenlet is outside it."""
    return reserve(None if is_inside(scope_of(here()), group) else group)


def keep_place(scope: Scope, watchers: tuple[Watcher, ...]) -> Slot | None:
    slot = new_slot()
    if not scope._put(slot):
        return None
    for watcher in watchers:
        watcher.after_enqueue(slot, scope)
    return slot


def check_at_dispatch(scope: Scope, check: Callable[[], None]) -> None:
    """Call `check`, in place of any other, as the root of a scope with jobs starts to dispatch."""
    while scope._parent is not None:
        scope = scope._parent
    scope._on_dispatch = check


def open_job(place: Place, work: object = None) -> Scope:
    """Make a new scope current here, nested at `place` whichever greenlet that belongs to."""
    parent = place.parent
    if parent is None:
        return _open_root(place)
    job = Scope()
    job._role, job._slot, job.job_context = "job", place.slot, parent.job_context
    job._parent, job._previous, job._policies = parent, current(), place.frame._policies
    job._settings, job._room = parent._settings, parent._settings.max_intents
    if place.watchers:
        job._watchers = tuple(filter(None, [each.start(job, work) for each in place.watchers]))
    job._state = ACTIVE
    set_current(job)
    return job


def _open_root(place: Place) -> Scope:
    previous = current()
    set_current(place.frame)  # For its local policies.
    try:
        job = make_scope().__enter__()
    except BaseException:
        set_current(previous)
        raise
    job._previous = previous
    job._role = "connection" if isinstance(place, Connection) else None
    return job


def open_group() -> Scope:
    """Enter a scope for jobs that are to succeed together. Its own code is no job."""
    place = reserve(keep=False)
    place.watchers = ()
    group = open_job(place)
    if place.parent is not None:
        group._watchers = place.frame._watchers
    return group


def open_stream(request: Scope) -> Scope:
    """Enter a scope for the body of a response. It outlives `request`, and keeps no place there."""
    stream = open_job(reserve(request, keep=False), "a streamed response")
    stream._role = "stream"
    return stream


def run_job(place: Place, fn: Callable[..., R], args: tuple[Any, ...], kwargs: dict[str, Any]) -> R:
    """Call `fn` as a job. The scope is outside the job context, whose exit may still fail."""
    job = open_job(place, fn)
    _running[id(job)] = job
    try:
        if job.job_context is None and not job._watchers:
            result = fn(*args, **kwargs)
        else:
            result = call_within(job.job_context, _call_watched, job._watchers, fn, args, kwargs)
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
        del place, job


def _call_watched(watchers: tuple[Watcher, ...], fn: Callable[..., R], args: Any, kwargs: Any) -> R:
    """Call `fn` inside what a scope's watchers put around its work."""
    with ExitStack() as stack:
        for watcher in watchers:
            if (context := watcher.around()) is not None:
                stack.enter_context(context)
        result = fn(*args, **kwargs)
        for watcher in watchers:
            watcher.after_job()
    return result


@atexit.register
def _report_unfinished() -> None:
    # Greenlets that are still running at exit get no exception, so nothing else would tell.
    for job in list(_running.values()):
        give_up(job, "abandoned: the process exited before its job ended", logging.WARNING)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
