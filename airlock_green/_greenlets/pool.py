"""``spawn`` and ``Pool``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, ParamSpec, TypeVar
from weakref import ref

import gevent.pool
from gevent import Greenlet, getcurrent
from gevent.hub import Hub

from .._core import Nesting, Place, frames, open_job, reserve, run_job
from .stranded import warn_if_stranded, warn_once_without_a_hub

P = ParamSpec("P")
R = TypeVar("R")

_END: Any = object()


def check_job(fn: object) -> None:
    if not callable(fn):
        raise TypeError(f"A job must be callable, not {type(fn).__name__}")


def spawn(fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Greenlet[..., R]:
    """Start a greenlet whose intents join the current scope's if it succeeds."""
    check_job(fn)
    place, nesting = _place()
    job = Greenlet.spawn(run_job, place, fn, args, kwargs, nesting)
    if type(getcurrent().parent) is not Hub:  # Or a hub is at work already.
        if place.parent is None:
            warn_once_without_a_hub()
        else:
            place.parent._root_._before_dispatch_(partial(warn_if_stranded, ref(job), fn))
    return job


def _place() -> tuple[Place, Nesting | None]:
    place = reserve()
    # A gevent server accepts in the hub, and hands each connection to its `spawn`.
    if place.parent is None and isinstance(getcurrent(), Hub):
        return Place(frames.NOWHERE, None), Nesting(captures="only jobs")
    return place, None


class _Submission:
    """A function, tied to the scope and the place where it was handed to the pool.

    gevent calls ``Pool.spawn`` for ``map``, ``imap`` and a full ``apply_async`` from a helper
    greenlet with an empty Context, so the submitter's state travels with the function.
    """

    __slots__ = ("fn", "place")

    def __init__(self, fn: Callable[..., Any]) -> None:
        check_job(fn)
        self.fn = fn
        self.place = reserve()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return run_job(self.place.divide(), self.fn, args, kwargs)

    def feed(self, iterable: Iterable[Any]) -> Iterable[Any]:
        """Let a generator of inputs enqueue, though the helper greenlet consumes it."""
        if self.place.slot is None or type(iterable) in (list, tuple, range):
            return iterable
        items = iter(iterable)

        def fed() -> Iterator[Any]:
            while True:
                step = open_job(self.place.divide(), iterable)
                try:
                    item = next(items, _END)
                except BaseException as error:
                    step.__exit__(type(error), error, None)
                    raise
                step.__exit__(None, None, None)
                if item is _END:
                    return
                yield item

        return fed()


def _submit(fn: Any) -> Any:
    """Tie `fn` to this place, unless it is tied already or is an absent callback."""
    return fn if fn is None or type(fn) is _Submission else _Submission(fn)


class Pool(gevent.pool.Pool):
    """A gevent pool that runs each job in its own scope, nested in its submitter's.

    One pool can serve many requests. Captured intents stand in submission order.
    """

    def spawn(self, fn: Callable[..., R], /, *args: Any, **kwargs: Any) -> Greenlet[..., R]:  # type: ignore[override]
        if type(fn) is _Submission:
            job = self.greenlet_class(run_job, fn.place.divide(), fn.fn, args, kwargs)
        else:
            check_job(fn)
            place, nesting = _place()
            job = self.greenlet_class(run_job, place, fn, args, kwargs, nesting)
            if not self.greenlets and place.parent is not None:  # Once covers those that follow.
                place.parent._root_._before_dispatch_(partial(warn_if_stranded, ref(self), fn))
        self.add(job)
        job.start()
        return job

    def apply(self, func: Callable[..., R], args: Any = None, kwds: Any = None) -> R:
        return super().apply(_submit(func), args, kwds)  # type: ignore[no-any-return]

    def apply_async(
        self, func: Callable[..., R], args: Any = None, kwds: Any = None, callback: Any = None
    ) -> Greenlet[..., R]:
        return super().apply_async(_submit(func), args, kwds, _submit(callback))

    def apply_cb(
        self, func: Callable[..., R], args: Any = None, kwds: Any = None, callback: Any = None
    ) -> R:
        return super().apply_cb(_submit(func), args, kwds, _submit(callback))  # type: ignore[no-any-return]

    def map(self, func: Callable[[Any], R], iterable: Iterable[Any]) -> list[R]:
        if type(func) is _Submission:  # From `map_async`.
            return super().map(func, iterable)
        submission = _Submission(func)
        return super().map(submission, submission.feed(iterable))

    def map_async(
        self, func: Callable[[Any], R], iterable: Iterable[Any], callback: Any = None
    ) -> Greenlet[..., list[R]]:
        submission = _Submission(func)
        return super().map_async(submission, submission.feed(iterable), _submit(callback))

    def imap(self, func: Callable[..., R], *iterables: Iterable[Any], **kwargs: Any) -> Any:
        submission = _Submission(func)
        return super().imap(submission, *map(submission.feed, iterables), **kwargs)

    def imap_unordered(
        self, func: Callable[..., R], *iterables: Iterable[Any], **kwargs: Any
    ) -> Any:
        submission = _Submission(func)
        return super().imap_unordered(submission, *map(submission.feed, iterables), **kwargs)
