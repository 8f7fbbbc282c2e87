"""``spawn`` and ``Pool``."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ParamSpec, Self, TypeVar
from weakref import ref

import gevent.pool
from gevent import Greenlet, getcurrent
from gevent.hub import Hub

from .._core import (
    Block,
    DropCause,
    Place,
    Scope,
    SuspendedScope,
    frames,
    open_job,
    reserve,
    root_of,
)
from .job import Job, job_at, not_callable
from .stranded import warn_if_stranded, warn_once_without_a_hub

P = ParamSpec("P")
R = TypeVar("R")

_ABANDONED = DropCause("abandoned", "the generator of inputs was not read to its end")


def spawn(fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Greenlet[..., R]:
    """Start a greenlet as ``gevent.spawn`` does, but as a *job* that can enqueue.

    The job gets a scope of its own, nested in the caller's. If it returns, its effects join the
    caller's, at the position of this call. If it raises or is killed, they are dropped. If the
    caller has no scope, the job runs its effects when it ends.

    Under Flask the job has a new app context and its own database session, but no request.

    Args:
        fn: The function to call.
        *args: Its positional arguments.
        **kwargs: Its keyword arguments.

    Returns:
        The greenlet, which has been started. Join it if its effects matter: a process that exits
        does not wait for it.

    Raises:
        TypeError: `fn` is not callable.

    Example:
        >>> from airlock_green import enqueue, scope, spawn
        >>> def pack(parcel):
        ...     enqueue(print, "packed", parcel)
        >>> with scope():
        ...     job = spawn(pack, 1)
        ...     enqueue(print, "order taken")
        ...     job.join()
        packed 1
        order taken
    """
    place = reserve()
    greenlet: Greenlet[..., R] = Greenlet.spawn(job_at(place, fn, kwargs), *args)
    if type(getcurrent().parent) is not Hub:  # Otherwise a hub is at work already.
        if place.parent is None:
            warn_once_without_a_hub()
        else:
            root_of(place.parent)._before_dispatch_(partial(warn_if_stranded, ref(greenlet), fn))
    return greenlet


class _Submission:
    """A function, tied to the scope and the place where it was handed to the pool.

    gevent calls ``Pool.spawn`` for ``map``, ``imap`` and a full ``apply_async`` from a helper
    greenlet with an empty Context, so the submitter's state travels with the function.
    """

    __slots__ = ("fn", "place")

    def __init__(self, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise not_callable(fn)
        self.fn = fn
        self.place = reserve()

    def __repr__(self) -> str:
        return repr(self.fn)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.job(kwargs)(*args)

    def job(self, kwargs: dict[str, Any]) -> Job:
        """One call of the function, which stands after those made so far."""
        return job_at(self.place.divide(), self.fn, kwargs)

    def inputs(self, iterable: Iterable[Any]) -> Iterable[Any]:
        """`iterable`, such that it can enqueue if it runs the app's code."""
        if self.place.slot is None or type(iterable) in (list, tuple, range):
            return iterable
        return ScopedInputs(iterable, self.place.divide)


def _submit(fn: Any) -> Any:
    """Tie `fn` to this place, unless it is tied already or is an absent callback."""
    if fn is None or type(fn) is _Submission:
        return fn
    return _Submission(fn)


class Pool(gevent.pool.Pool):
    """A ``gevent.pool.Pool`` whose greenlets are jobs, as those of ``spawn`` are.

    Each job has a scope of its own, nested in that of the code which submitted it, so one pool can
    serve many requests. The jobs' effects run in the order of submission, whichever job ends first.
    Callbacks and generators of inputs can enqueue too. A ready-made greenlet that is given to
    ``add`` or ``start`` stays a plain one.

    Args:
        size: How many jobs may run at once. None means no limit.
        greenlet_class: The subclass of ``gevent.Greenlet`` to make.

    Example:
        >>> from airlock_green import Pool, enqueue, scope
        >>> def pack(parcel):
        ...     enqueue(print, "packed", parcel)
        ...     return parcel * 10
        >>> with scope():
        ...     weights = Pool(5).map(pack, [1, 2])
        packed 1
        packed 2
        >>> weights
        [10, 20]
    """

    def spawn(self, fn: Callable[..., R], /, *args: Any, **kwargs: Any) -> Greenlet[..., R]:  # type: ignore[override]
        """Start ``fn(*args, **kwargs)`` as a job once there is room, and return its greenlet."""
        if type(fn) is _Submission:
            job = fn.job(kwargs)
        else:
            place = reserve()
            job = job_at(place, fn, kwargs)
            if not self.greenlets and place.parent is not None:  # The first covers the others.
                root_of(place.parent)._before_dispatch_(partial(warn_if_stranded, ref(self), fn))
        greenlet: Greenlet[..., Any] = self.greenlet_class(job, *args)
        self.start(greenlet)
        return greenlet

    def apply(self, func: Callable[..., R], args: Any = None, kwds: Any = None) -> R:
        """Run ``func(*args, **kwds)`` as a job, wait for it, and return its result."""
        return super().apply(_submit(func), args, kwds)  # type: ignore[no-any-return]

    def apply_async(
        self, func: Callable[..., R], args: Any = None, kwds: Any = None, callback: Any = None
    ) -> Greenlet[..., R]:
        """Start ``func(*args, **kwds)`` as a job, without waiting for room in the pool.

        `callback` gets the result, as a job too. Returns a greenlet to wait for.
        """
        return super().apply_async(_submit(func), args, kwds, _submit(callback))

    def apply_cb(
        self, func: Callable[..., R], args: Any = None, kwds: Any = None, callback: Any = None
    ) -> R:
        """Do as ``apply`` does, and also start `callback` with the result, as a job."""
        return super().apply_cb(_submit(func), args, kwds, _submit(callback))  # type: ignore[no-any-return]

    def map(self, func: Callable[[Any], R], iterable: Iterable[Any]) -> list[R]:
        """Run `func` on each item as a job, and return the results in order.

        Their effects run after those that were enqueued before this call, and before later ones.
        """
        if type(func) is _Submission:  # The caller is `map_async`.
            return super().map(func, iterable)
        submission = _Submission(func)
        return super().map(submission, submission.inputs(iterable))

    def map_async(
        self, func: Callable[[Any], R], iterable: Iterable[Any], callback: Any = None
    ) -> Greenlet[..., list[R]]:
        """Do as ``map`` does, but return a greenlet at once. `callback` gets the results."""
        submission = _Submission(func)
        return super().map_async(submission, submission.inputs(iterable), _submit(callback))

    def imap(self, func: Callable[..., R], *iterables: Iterable[Any], **kwargs: Any) -> Any:
        """Do as ``map`` does, but return an iterator of the results, in order.

        With the keyword ``maxsize``, no more than that many results wait to be read.
        """
        return _start_imap(super().imap, func, *iterables, **kwargs)

    def imap_unordered(
        self, func: Callable[..., R], *iterables: Iterable[Any], **kwargs: Any
    ) -> Any:
        """Do as ``imap`` does, but give each result as it comes. The effects stay in order."""
        return _start_imap(super().imap_unordered, func, *iterables, **kwargs)


def _start_imap(imap: Callable[..., Any], func: Any, /, *iterables: Any, **options: Any) -> Any:
    submission = _Submission(func)
    if options.get("maxsize"):
        # If the results are abandoned, gevent's helper waits for ever, and holds the place.
        submission.place.detach_once_ended()
    return imap(submission, *map(submission.inputs, iterables), **options)


class ScopedInputs:
    """An iterator that makes each item in a job's scope of its own, called a step.

    So the effects of the earlier items stay if the generator fails, and stand before those of
    their items' jobs. A ``policy()`` block that the generator holds open across a ``yield`` moves
    from step to step. A scope cannot move, so its step lasts until the generator has ended it.
    """

    def __init__(self, iterable: Iterable[Any], next_place: Callable[[], Place]) -> None:
        self._iterable = iterable
        self._items = iter(iterable)
        self._next_place = next_place
        #: The blocks that the last step left open, outermost first.
        self._open_blocks: list[Block] = []
        #: A step that is not over, and what reports its effects if it never goes on.
        self._unfinished: tuple[SuspendedScope, weakref.finalize[..., Any]] | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        step = self._begin_step()
        try:
            item = next(self._items)
        except BaseException as error:
            step._end_(None if isinstance(error, StopIteration) else error)
            raise
        self._end_step(step)
        return item

    def _begin_step(self) -> Scope:
        if self._unfinished is not None:
            suspended, report = self._unfinished
            self._unfinished = None
            report.detach()
            suspended.__enter__()
            return suspended.scope
        step = open_job(self._next_place(), self._iterable)
        for block in self._open_blocks:
            block.__enter__()
        self._open_blocks = []
        return step

    def _end_step(self, step: Scope) -> None:
        left_open = frames.frames_inside(step) or []
        blocks = [frame for frame in left_open if isinstance(frame, Block)]
        if len(blocks) < len(left_open):
            report = weakref.finalize(self, step._give_up_, _ABANDONED, logging.WARNING)
            self._unfinished = SuspendedScope(step), report
            return
        for block in blocks:
            block._put_aside_()
        self._open_blocks = blocks[::-1]
        step._end_(None)
