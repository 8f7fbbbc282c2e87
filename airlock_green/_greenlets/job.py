"""What a job's greenlet runs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from gevent import getcurrent
from gevent.hub import Hub
from gevent.lock import Semaphore

from .._core import Nesting, Place, frames, run_job
from .._naming import short_name

#: A connection may serve many requests, each of which must run its effects when it ends.
_CONNECTION = Nesting(captures="only jobs")


def not_callable(fn: object) -> TypeError:
    return TypeError(f"A job must be callable, not {type(fn).__name__}")


class Job(partial[Any]):
    """What a greenlet calls with the app's positional arguments. Make one with `job_at`."""

    @property
    def __name__(self) -> str:
        """gevent shows this in the greenlet's ``repr``, and in the report of its failure."""
        return short_name(self.args[0])


def job_at(
    place: Place, fn: Callable[..., Any], kwargs: dict[str, Any], turns: Semaphore | None = None
) -> Job:
    """A call of `fn` in a scope that is nested at `place`. It first waits for one of `turns`.

    The job holds the keyword arguments, since gevent would take one named ``run`` for its own.
    """
    if not callable(fn):
        raise not_callable(fn)
    if place.parent is None and _is_accepting_a_connection():
        return Job(_run, fn, kwargs, Place(frames.NOWHERE, None), _CONNECTION, turns)
    return Job(_run, fn, kwargs, place, None, turns)


def _run(
    fn: Callable[..., Any],
    kwargs: dict[str, Any],
    place: Place,
    nesting: Nesting | None,
    turns: Semaphore | None,
    *args: Any,
) -> Any:
    try:
        if turns is None:
            return run_job(place, fn, args, kwargs, nesting)
        with turns:
            return run_job(place, fn, args, kwargs, nesting)
    finally:
        # A failed greenlet keeps its traceback, which must not keep the submitter's scope alive.
        del place


def _is_accepting_a_connection() -> bool:
    """Whether a gevent server is handing a new connection to its ``spawn``.

    It does so in the hub, as a ``rawlink`` or a timer's callback might. Only the stack tells them
    apart, since the app may wrap the function that the server passes.
    """
    if not isinstance(getcurrent(), Hub):
        return False
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "gevent.baseserver":
        frame = frame.f_back
    return frame is not None
