"""``TaskGroup``."""

from __future__ import annotations

from collections.abc import Callable
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar

from gevent import Greenlet, getcurrent
from gevent.event import Event
from gevent.lock import Semaphore

from .._core import Place, Scope, get_current_scope, is_inside, open_job, reserve
from .._errors import ScopeStateError
from .._reporting import logger
from .._validation import check_count
from .job import job_at

P = ParamSpec("P")
R = TypeVar("R")


class TaskGroup:
    """A ``with`` block of jobs that succeed or fail together.

    The end of the block waits for every job. The effects of the block and of its jobs are kept
    only if all of them succeed. The first job to fail kills the others, while the block's own code
    runs on to its end. An exception in the block kills the jobs too. A unit that has committed
    writes is the exception: it keeps its effects, whatever happens to the group later.

    Args:
        limit: How many jobs may run at once. None means no limit.

    Raises:
        ExceptionGroup: At the end of the block, if a job has failed. It holds the block's own
            exception too. It is a ``BaseExceptionGroup`` if a job ended in a ``gevent.Timeout``.
            If no job has failed, the block's own exception comes out as itself.

    Example:
        >>> from airlock_green import TaskGroup, enqueue
        >>> def pack(parcel):
        ...     enqueue(print, "packed", int(parcel))
        >>> with TaskGroup(limit=5) as group:
        ...     jobs = [group.spawn(pack, parcel) for parcel in ("1", "2")]
        packed 1
        packed 2
        >>> try:
        ...     with TaskGroup() as group:
        ...         jobs = [group.spawn(pack, parcel) for parcel in ("3", "four")]
        ... except* ValueError:
        ...     print("nothing was sent")
        nothing was sent
    """

    _scope: Scope

    def __init__(self, limit: int | None = None) -> None:
        if limit is not None:
            check_count("limit", limit)
        self._turns = None if limit is None else Semaphore(limit)
        self._jobs: set[Greenlet[..., Any]] = set()
        self._idle = Event()
        self._errors: list[BaseException] = []
        self._state = "new"  # Then "open", perhaps "stopping", and "closed".

    def __enter__(self) -> Self:
        if self._state != "new":
            raise ScopeStateError("A TaskGroup is used once: make a new one.")
        self._scope = open_job(reserve(keep=False))
        self._state = "open"
        return self

    def spawn(self, fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Greenlet[..., R]:
        """Start ``fn(*args, **kwargs)`` as a job of the group, and return its greenlet.

        This waits first if `limit` jobs are running. After a failure the job never starts.

        Raises:
            ScopeStateError: The call is outside the group's ``with`` block.
            TypeError: `fn` is not callable.
        """
        self._check_open()
        # A job holds a turn, so it must not wait for another: all of them might. Its child waits.
        is_in_job = self._turns is not None and getcurrent() in self._jobs
        call = job_at(self._reserve(), fn, kwargs, self._turns if is_in_job else None)
        job: Greenlet[..., R] = Greenlet(call, *args)
        if not is_in_job and (turns := self._turns) is not None:
            turns.acquire()
            if self._state == "closed":
                turns.release()
                self._check_open()
            job.rawlink(lambda _: turns.release())
        self._jobs.add(job)
        job.rawlink(self._ended)
        if self._state == "open":
            job.start()
        else:
            job.kill(block=False)
        return job

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        last_error = self._join(error)
        outcome = self._outcome(last_error)
        scope = self._scope
        del self._scope
        scope._end_(outcome)
        if outcome is not None and outcome is not error:
            try:
                raise outcome
            finally:
                del outcome

    def _reserve(self) -> Place:
        """The place of a job: at this line, or directly in the group for a caller outside it."""
        scope = get_current_scope()
        is_in_group = scope is not None and is_inside(scope, self._scope)
        return reserve(None if is_in_group else self._scope)

    def _check_open(self) -> None:
        if self._state in ("new", "closed"):
            raise ScopeStateError("TaskGroup.spawn() works only inside the group's `with` block.")

    def _ended(self, job: Any) -> None:
        self._jobs.discard(job)
        if job.exception is not None:
            self._errors.append(job.exception)
            self._stop()
        if not self._jobs:
            self._idle.set()

    def _stop(self) -> None:
        if self._state == "open":
            self._state = "stopping"
            for job in list(self._jobs):
                job.kill(block=False)

    def _join(self, error: BaseException | None) -> BaseException | None:
        """Wait for every job, whatever is thrown at this greenlet; return the last such thing."""
        while self._jobs:
            try:
                if error is not None:
                    self._stop()
                self._idle.clear()
                self._idle.wait()
            except BaseException as interrupt:
                error = interrupt
                self._state = "open"  # Kill again: a job may be stuck in its clean-up.
        self._state = "closed"
        return error

    def _outcome(self, error: BaseException | None) -> BaseException | None:
        errors, self._errors = self._errors, []
        if not errors:
            return error
        if error is not None and not isinstance(error, Exception):
            # A kill or a Timeout has to reach its owner as itself.
            for each in errors:
                logger.error("A job of an interrupted TaskGroup failed", exc_info=each)
            return error
        if error is not None and not any(each is error for each in errors):
            errors.append(error)
        return BaseExceptionGroup("TaskGroup failed", errors)
