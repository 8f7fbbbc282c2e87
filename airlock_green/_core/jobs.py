"""Work that runs apart from the code that submitted it, in a scope nested in that code's."""

from __future__ import annotations

import atexit
import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from .._process import call_after_fork
from .configuration import scope as make_scope
from .executor import call_within
from .frames import Frame, ScopeWork, Watcher, here
from .intent import DropCause
from .nesting import Nesting, Place, keep_place, skip_ended_ancestors
from .scope import Scope, scope_of

R = TypeVar("R")

_NESTED_JOB = Nesting(captures="unless committed", sends_as_parent=True)
_OUTERMOST_JOB = Nesting(captures="unless committed")

#: The scopes of the jobs that are running, by their ids.
_running: dict[int, Scope] = {}
call_after_fork(_running.clear)


def reserve(frame: Frame | None = None, keep: bool = True) -> Place:
    """Note what surrounds this line, or `frame`, for a job that is submitted now.

    With `keep`, the job's intents will stand after those that the scope holds so far.
    """
    if frame is None:
        frame = here()
    parent = frame if type(frame) is Scope and not frame._is_left_ else scope_of(frame)
    watchers = frame._watchers_
    slot = None
    if keep and parent is not None:
        slot = keep_place(parent, watchers)
    if watchers:
        watchers = tuple([each.for_jobs() for each in watchers])
    return Place(frame, parent, slot, watchers)


def open_job(place: Place, work: ScopeWork | None = None, nesting: Nesting | None = None) -> Scope:
    """Enter a new scope here, nested at `place` whichever greenlet that belongs to.

    The watchers of `place` are started for `work`. With no `work`, the code that submitted goes on
    in the scope, and keeps its watchers as they are.
    """
    if place.parent is None:
        return make_scope()._describe_(nesting or _OUTERMOST_JOB, place).__enter__()
    job = Scope()._describe_(nesting or _NESTED_JOB, place, place.parent._settings_)
    job.__enter__()
    if work is not None and job._watchers_:
        job._start_watchers_(place.watchers, work)
    return job


def run_job(
    place: Place,
    fn: Callable[..., R],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    nesting: Nesting | None = None,
) -> R:
    """Call `fn` as a job. The scope is outside the job context, whose exit may still fail."""
    job = open_job(place, fn, nesting)
    _running[id(job)] = job
    try:
        if job.job_context is None and not job._watchers_:
            result = fn(*args, **kwargs)
        else:
            result = call_within(job.job_context, _call_watched, job._watchers_, fn, args, kwargs)
    except BaseException as error:
        job.__exit__(type(error), error, None)
        raise
    else:
        job.__exit__(None, None, None)
        return result
    finally:
        _running.pop(id(job), None)
        if place.parent is not None and place.parent._parent_ is not None:
            skip_ended_ancestors(job)
        # A failed greenlet keeps its traceback, and with it this frame, which must not keep the
        # submitter's scope alive.
        del place, job


def _call_watched(watchers: tuple[Watcher, ...], fn: Callable[..., R], args: Any, kwargs: Any) -> R:
    """Call `fn` inside what a scope's watchers put around its work."""
    with ExitStack() as stack:
        for watcher in watchers:
            context = watcher.around()
            if context is not None:
                stack.enter_context(context)
        result = fn(*args, **kwargs)
        for watcher in watchers:
            watcher.after_job()
    return result


@atexit.register
def _report_unfinished() -> None:
    # Greenlets that are still running at exit get no exception, so nothing else would tell.
    cause = DropCause("abandoned", "the process exited before its job ended")
    for job in list(_running.values()):
        job._give_up_(cause, logging.WARNING)
