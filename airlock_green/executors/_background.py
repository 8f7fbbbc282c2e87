"""Effects on a bounded set of greenlets, so that the response does not wait for them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import gevent
from gevent.event import Event

from .._core import (
    BatchExecutor,
    Intent,
    JobContext,
    NotStarted,
    OutcomeReporter,
    Scope,
    check_intent,
    frames,
    run_inline,
    run_until_failure,
)
from .._errors import FATAL, UsageError
from .._greenlets.forks import not_in_forks
from .._greenlets.hub import at_exit, hub_will_run, is_exiting
from .._process import OwnerProcess, PerProcess
from .._reporting import logger
from .._validation import check_count, check_seconds


@dataclass(slots=True, eq=False)
class _QueuedFlush:
    """The effects of one flush, which run in order."""

    #: Those not yet finished. The first may be running.
    left: deque[Intent]
    report: OutcomeReporter
    context: JobContext | None

    def run(self, intents: Iterator[Intent]) -> None:
        report = self.report
        with frames.Unscoped():
            for intent in intents:
                failure = run_until_failure(run_inline, iter([intent]), self.context)
                if not self.left:  # Given up on, and reported, at exit.
                    break
                if failure is None:
                    report.dispatched(self.left.popleft())
                else:
                    error = failure[1]
                    if isinstance(error, NotStarted):
                        error = error.__cause__ or error
                    report.failed(self.left.popleft(), error)
                    if not isinstance(error, Exception):
                        report.interrupt = error
                if isinstance(report.interrupt, FATAL):
                    self.give_up("the process is exiting")
                    break
        report.raise_interrupt()

    def give_up(self, why: str) -> None:
        left, self.left = list(self.left), deque()
        self.report.undispatched(left, why)


class BackgroundExecutor(BatchExecutor):
    """An executor that runs effects on other greenlets, so that the response does not wait.

    The effects of one scope run in order, on one greenlet. A failure is logged, and the rest still
    run. No effect is dropped to make room. The effects live only in memory, so a crash loses
    them: use the outbox for those that must survive one. Where no gevent hub would run them, as
    under a sync worker, they run at once in the caller, with one warning.

    Args:
        size: How many scopes' effects may be running at once.
        backlog: How many effects may wait. A scope that would exceed this waits at its end.
        drain_timeout: The seconds that the process waits for effects when it exits. Each one that
            is left after that is logged.

    Raises:
        TypeError: An argument is not a number.
        ValueError: `size` is below 1, or another argument is negative.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> from airlock_green.executors import BackgroundExecutor
        >>> background = BackgroundExecutor(size=10)
        >>> sent = []
        >>> with scope(executor=background):
        ...     enqueue(sent.append, "receipt")
        >>> background.drain(timeout=5)
        []
        >>> sent
        ['receipt']
    """

    def __init__(self, size: int = 100, backlog: int = 10_000, drain_timeout: float = 20) -> None:
        check_count("size", size)
        check_count("backlog", backlog, minimum=0)
        check_seconds("drain_timeout", drain_timeout)
        self._workers = PerProcess(lambda: _Workers(size, backlog, drain_timeout))
        self._warned = False

    def __call__(self, intent: Intent) -> None:
        """Start one effect in the background, for an executor of your own that wraps this one."""
        self._accept_([intent], OutcomeReporter(Scope()), None)

    def drain(self, timeout: float | None = None) -> list[Intent]:
        """Wait until every effect has ended.

        Args:
            timeout: The seconds to wait at most. None means no limit.

        Returns:
            The intents whose effects have not ended in that time. They keep running.

        Raises:
            UsageError: The caller is one of this executor's own effects.
        """
        workers = self._workers.peek()
        return [] if workers is None else workers.drain(timeout)

    def _check_(self, intent: Intent, nested: bool) -> None:
        check_intent(run_inline, intent)

    def _accept_(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        batch = _QueuedFlush(deque(intents), report, context)
        workers = self._workers.peek()
        # A first flush during the exit comes too late to have itself drained.
        too_late = is_exiting() if workers is None else workers.have_exited
        if not too_late and hub_will_run():
            self._workers.get().add(batch)
            return
        warn = not (self._warned or too_late)
        self._warned = True
        try:
            if warn:
                logger.warning(
                    "No gevent hub runs here, so BackgroundExecutor runs its effects inline. "
                    "Use gunicorn's gevent worker to take them off the request."
                )
        finally:
            batch.run(iter(intents))


class _Workers:
    """One process's greenlets, and their queue. What a fork inherits is its parent's to deliver."""

    def __init__(self, size: int, backlog: int, drain_timeout: float) -> None:
        self._size = size
        self._backlog = backlog
        self._drain_timeout = drain_timeout
        self._owner = OwnerProcess()
        self._queue: deque[_QueuedFlush] = deque()
        self._running: dict[_QueuedFlush, None] = {}
        self._accepted = self._started = 0
        #: Flushers that wait, each with the count of started effects that lets it go.
        self._flushers: deque[tuple[int, Event]] = deque()
        self._idle = Event()
        self.have_exited = False
        at_exit(self._drain_at_exit)

    def drain(self, timeout: float | None) -> list[Intent]:
        if self._inside_an_effect():
            raise UsageError("An effect cannot drain its own executor: it would wait for itself.")
        self._idle.wait(timeout)
        return [intent for batch in (*self._running, *self._queue) for intent in batch.left]

    def add(self, batch: _QueuedFlush) -> None:
        # Queued before the wait, so that a flusher that is killed while it waits loses nothing.
        self._queue.append(batch)
        self._accepted += len(batch.left)
        self._idle.clear()
        self._start_next()
        turn = self._accepted - self._backlog
        # An effect that flushes must not wait for room that only effects can make.
        if turn > self._started and not self._inside_an_effect():
            room = Event()
            self._flushers.append((turn, room))
            room.wait()

    def _inside_an_effect(self) -> bool:
        tree = getattr(gevent.getcurrent(), "spawn_tree_locals", None) or {}
        return tree.get("airlock_green.background") is self

    def _start_next(self) -> None:
        # A new greenlet for each flush: nothing greenlet-local passes between requests.
        if self._queue and len(self._running) < self._size:
            batch = self._queue.popleft()
            self._running[batch] = None
            worker = gevent.Greenlet(self._work, batch)
            worker.spawn_tree_locals = {"airlock_green.background": self}
            worker.rawlink(partial(self._ended, batch))
            worker.start()

    def _work(self, batch: _QueuedFlush) -> None:
        with not_in_forks():
            batch.run(self._take(batch))

    def _take(self, batch: _QueuedFlush) -> Iterator[Intent]:
        while batch.left and batch in self._running and self._owner.is_current:
            self._started += 1
            while self._flushers and self._flushers[0][0] <= self._started:
                self._flushers.popleft()[1].set()
            yield batch.left[0]

    def _ended(self, batch: _QueuedFlush, worker: object) -> None:
        if self._owner.is_current:
            del self._running[batch]
            if batch.left:  # Its greenlet was killed before it started.
                self._queue.appendleft(batch)
            self._start_next()
            if not self._running:
                self._idle.set()

    def _drain_at_exit(self) -> None:
        try:
            self.drain(self._drain_timeout)
        finally:  # Also when gunicorn aborts a worker that has stopped its heartbeat.
            self.have_exited = True
            batches = [*self._running, *self._queue]
            self._queue.clear()
            for batch in batches:
                batch.give_up("the process exited before it had run to its end")
