"""``TaskGroup``."""

from __future__ import annotations

from collections.abc import Callable
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar

from gevent import Greenlet, getcurrent
from gevent.event import Event
from gevent.lock import Semaphore

from .._core import Place, Scope, get_current_scope, open_job, reserve, run_job
from .._errors import ScopeStateError
from .._reporting import logger
from .._validation import check_count
from .pool import check_job

P = ParamSpec("P")
R = TypeVar("R")


class TaskGroup:
    """A block that no job outlives, and whose intents survive only if all of it succeeds.

    The first job to fail kills the others, and the end of the block raises an ``ExceptionGroup``.
    At most `limit` jobs run at once.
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
        """Start a job, waiting first if `limit` are running. After a failure it never starts."""
        check_job(fn)
        self._check_open()
        call = (self._reserve(), fn, args, kwargs)
        job: Greenlet[..., R]
        if self._turns is None:
            job = Greenlet(run_job, *call)
        elif getcurrent() in self._jobs:
            # A job holds a turn, so it must not wait for another: all of them might.
            job = Greenlet(self._run_in_turn, self._turns, call)
        else:
            turns = self._turns
            turns.acquire()
            if self._state == "closed":
                turns.release()
                self._check_open()
            job = Greenlet(run_job, *call)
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
        outcome = self._outcome(self._join(error))
        scope = self._scope
        del self._scope
        scope.__exit__(type(outcome) if outcome else None, outcome, None)
        if outcome is not None and outcome is not error:
            try:
                raise outcome
            finally:
                del outcome

    def _reserve(self) -> Place:
        """The place of a job: at this line, or directly in the group for a caller outside it."""
        scope = get_current_scope()
        is_inside = scope is not None and scope._is_inside_(self._scope)
        return reserve(None if is_inside else self._scope)

    def _check_open(self) -> None:
        if self._state in ("new", "closed"):
            raise ScopeStateError("TaskGroup.spawn() works only inside the group's `with` block.")

    @staticmethod
    def _run_in_turn(turns: Semaphore, call: tuple[Any, ...]) -> Any:
        with turns:
            return run_job(*call)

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
