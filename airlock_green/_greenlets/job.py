"""What a job's greenlet runs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from gevent import getcurrent
from gevent.hub import Hub

from .._core import Nesting, Place, frames, reserve, run_job
from .._naming import short_name

#: A connection may serve many requests, each of which must run its effects when it ends.
_CONNECTION = Nesting(captures="only jobs")


def check_job(fn: object) -> None:
    if not callable(fn):
        raise TypeError(f"A job must be callable, not {type(fn).__name__}")


class Job:
    """The app's function, to be called once in a scope that is nested at a place.

    It holds the keyword arguments, since gevent would take one that is named ``run`` for its own.
    """

    __slots__ = ("_fn", "_kwargs", "_nesting", "place")

    def __init__(
        self, fn: Callable[..., Any], kwargs: dict[str, Any], place: Place | None = None
    ) -> None:
        """With no `place`, the job is submitted at the caller's line."""
        self._fn = fn
        self._kwargs = kwargs
        self._nesting = None
        self.place = reserve() if place is None else place
        if place is None and self.place.parent is None and _is_accepting_a_connection():
            self.place = Place(frames.NOWHERE, None)
            self._nesting = _CONNECTION

    @property
    def __name__(self) -> str:
        """gevent shows this in the greenlet's ``repr``, and in the report of its failure."""
        return short_name(self._fn)

    def __call__(self, *args: Any) -> Any:
        try:
            return run_job(self.place, self._fn, args, self._kwargs, self._nesting)
        finally:
            # A failed greenlet keeps its traceback, which must not keep the submitter's scope.
            del self.place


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
