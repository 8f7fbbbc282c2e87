"""One pass through a level of a plan: what it owns, and what happens when it ends.

A pass owns a scope, a layer of the data, the greenlets of its nodes, and its finished tasks. It
ends only when all those greenlets have, and then in one of three ways:

- It succeeded. Its intents, its writes and its finished tasks join the pass around it.
- It failed. Its intents and writes are dropped, and it compensates its finished tasks, last first.
- The pass around it is failing. It drops the same, but leaves its finished tasks to that pass,
  which compensates all of them in one order.

A kill or a Timeout never unwinds a pass. It fails the pass, and is raised again at its end.
"""

from __future__ import annotations

import itertools
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import gevent
from gevent import Greenlet, GreenletExit
from gevent.event import Event
from gevent.exceptions import LoopExit
from gevent.lock import Semaphore

from .._core import Place, mark_committed, metadata_of, reserve, run_job
from .._errors import FATAL
from .._greenlets import TaskGroup
from .._reporting import logger
from ._data import Layer
from ._errors import Unrecoverable, WorkflowDefinitionError
from ._plan import Level, Node

if TYPE_CHECKING:
    from ._runner import BlueprintRunner

Job: TypeAlias = "Greenlet[..., Any]"


class Failure(NamedTuple):
    who: str
    error: BaseException

    def __str__(self) -> str:
        if isinstance(self.error, Unrecoverable):  # Its message says who has failed.
            return str(self.error)
        return f"{self.who}: {type(self.error).__name__}: {self.error}"


class PassFailed(Exception):
    """Carries a pass's failures to the code that may retry it, and on to the pass around it."""

    def __init__(self, failures: list[Failure]) -> None:
        self.failures = failures


class Finished(NamedTuple):
    """One run of a task that has a compensation."""

    order: int
    name: str
    compensate: Callable[[], None]
    #: Is told whether the compensation succeeded.
    report: Callable[[bool], None]


class Shared:
    """What all the passes of one run have in common, those of inner blueprints too."""

    def __init__(self, limit: int | None, max_passes: int) -> None:
        self.max_passes = max_passes
        self.turn: AbstractContextManager[Any] = Semaphore(limit) if limit else nullcontext()
        self.order = itertools.count()
        #: Compensations nest here, outside the run's own scope, so that they outlive its failure.
        self.outside = reserve()
        self.may_retry = True
        #: What ends the run with no more compensation, such as the exit of the process.
        self.fatal: BaseException | None = None

    def note(self, error: BaseException) -> None:
        if isinstance(error, (Unrecoverable, WorkflowDefinitionError, *FATAL)):
            self.may_retry = False
        if isinstance(error, FATAL):
            self.fatal = error


class Pass:
    """Is run once, on the greenlet of its region, or on the caller's if it is the outermost."""

    def __init__(
        self, runner: BlueprintRunner, level: Level, data: Layer, outer: Pass | None
    ) -> None:
        self.level = level
        self.outer = outer
        self.data = Layer(data)
        self.finished: list[Finished] = []
        self.failures: list[Failure] = []
        self.stopped = False
        self._runner = runner
        self._shared = runner.shared
        self._plan = runner.plan
        self._interrupt: BaseException | None = None
        self._places: dict[Node, Place] = {}
        self._running: dict[Job, Node] = {}
        #: A node's error comes by twice: from its work, and then from its job.
        self._raised: dict[Node, BaseException] = {}
        self._ended: deque[Job] = deque()
        self._woken = Event()
        self._done: set[Node] = set()
        #: Only for the nodes that a task inside a region is waiting for.
        self._awaited: dict[Node, Event] = defaultdict(Event)

    @property
    def failing(self) -> bool:
        """Whether this pass, or one around it, can no longer succeed."""
        this: Pass | None = self
        while this is not None and not this.stopped:
            this = this.outer
        return this is not None

    def run(self) -> None:
        """Run each node. Raises `PassFailed`, or whatever interrupted the pass."""
        try:
            with TaskGroup():  # For its scope alone, which is like a job's.
                self._run_nodes()
                if self.stopped:
                    raise self._interrupt or PassFailed([])
        except BaseException as error:
            if not self.stopped:  # The scope around it had no room, say.
                self._shared.note(error)
                self.failures.append(Failure("the scope of a pass", error))
        else:
            self.data.merge()
            if self.outer is not None:
                self.outer.finished += self.finished
            return
        self._end_in_failure()

    def _end_in_failure(self) -> NoReturn:
        if self.outer is not None and self.outer.failing:
            self.outer.finished += self.finished
        else:
            self._compensate()
        if self._interrupt is None or self._shared.fatal is not None:
            raise PassFailed(self.failures)
        if self.outer is not None:
            self.outer.failures += self.failures
        else:
            for who, cause in self.failures:
                logger.error("In workflow %s, %s failed", self._plan.id, who, exc_info=cause)
        raise self._interrupt

    def wait_for(self, node: Node) -> None:
        """Wait for a node of this pass, or of one around it."""
        if node not in self.level.graph:
            assert self.outer is not None
            self.outer.wait_for(node)
        elif node not in self._done:
            self._awaited[node].wait()

    # Running the nodes.

    def _run_nodes(self) -> None:
        sorter = TopologicalSorter(self.level.graph)
        sorter.prepare()
        while True:
            for node in () if self.stopped else sorter.get_ready():
                job = gevent.spawn(self._job, node, self._place(node), self._runner.name(node))
                job.rawlink(self._on_end)
                self._running[job] = node
            if not self._running:
                return
            while not self._ended:
                self._wait()
            job = self._ended.popleft()
            node = self._running.pop(job)
            if killed := job.value or job.exception:  # Before its first line.
                self._fail(node, self._runner.name(node), killed)
            if not self.stopped:
                sorter.done(node)
                self._done.add(node)
                if node in self._awaited:
                    self._awaited[node].set()

    def _place(self, node: Node) -> Place:
        """Where a node's intents will stand: after those of all that it depends on.

        A region may start before what a later task of it depends on, so that gets its place first.
        """
        path = [node]
        while path:
            last = path[-1]
            earlier = (*self.level.graph[last], *self._plan.effects_after.get(last, ()))
            if last in self._places:
                path.pop()
            elif unplaced := [each for each in earlier if each not in self._places]:
                path += reversed(unplaced)
            else:
                self._places[path.pop()] = reserve()
        return self._places[node]

    def _job(self, node: Node, place: Place, who: str) -> None:
        def attempt() -> None:
            try:
                self._runner.work(node, self)
            except BaseException as error:
                # At once, since the job context may wait before it ends, or swallow the error.
                self._fail(node, who, error)
                raise

        attempt.__qualname__ = who  # A warning about a job names its function.
        try:
            for other in self._plan.starts_after.get(node, ()):
                self.wait_for(other)
            run_job(place, attempt, (), {})
            for other in self._plan.ends_after.get(node, ()):
                self.wait_for(other)
        except BaseException as error:
            self._fail(node, who, error)

    def _fail(self, node: Node, who: str, error: BaseException) -> None:
        if self._raised.get(node) is error:
            return
        self._raised[node] = error
        self._shared.note(error)
        if isinstance(error, PassFailed):
            self.failures += error.failures
        elif not (isinstance(error, GreenletExit) and self.failing):  # Else it is our own kill.
            self.failures.append(Failure(who, error))
        if not self.stopped:
            self._stop(spare=node)

    def _stop(self, spare: Node | None = None) -> None:
        self.stopped = True
        for job, node in self._running.items():
            if node != spare:
                job.kill(block=False)

    def _on_end(self, job: Job) -> None:
        self._ended.append(job)
        self._woken.set()

    def _wait(self) -> None:
        """Wait until a greenlet of this pass ends, or something interrupts the pass's own."""
        self._woken.clear()
        try:
            self._woken.wait()
        except BaseException as interrupt:
            if isinstance(interrupt, FATAL):
                self._shared.note(interrupt)
            elif isinstance(interrupt, LoopExit) and self._interrupt is not None:
                self._shared.fatal = interrupt  # Nothing is left that could end this wait.
            # The caller may catch a Timeout and go on, so none replaces a kill.
            if not isinstance(self._interrupt, GreenletExit):
                self._interrupt = interrupt
            self._stop()  # Even again: a task may be stuck in its clean-up.

    # Compensating.

    def _compensate(self) -> None:
        """Run each compensation on a greenlet that no kill or Timeout of this one reaches."""
        if not self.finished:
            return
        # Effects that a commit made owed have survived the failure. What undoes their work must
        # come after them, and be owed too, or "refunded" would go out before "charged".
        here = reserve()
        owed = here.parent is not None and any(metadata_of(i).is_owed for i in here.parent.intents)
        for task in sorted(self.finished, key=lambda each: -each.order):
            if self._shared.fatal is not None:
                cause = type(self._shared.fatal).__name__
                logger.error("Task %s was not compensated, because of %s", task.name, cause)
                continue
            place = (here if owed else self._shared.outside).divide()
            self._join(gevent.spawn(self._undo, task, place))
        if owed and here.slot is not None:
            mark_committed([here.slot])

    def _join(self, compensation: Job) -> None:
        compensation.rawlink(lambda _: self._woken.set())
        while not compensation.ready():
            self._wait()
            if self._shared.fatal is not None:
                compensation.kill(block=False)

    def _undo(self, task: Finished, place: Place) -> None:
        def attempt() -> None:
            task.compensate()

        who = attempt.__qualname__ = f"the compensation of {task.name}"
        try:
            with self._shared.turn:
                run_job(place, attempt, (), {})
        except BaseException as error:
            self._shared.note(error)
            self._shared.may_retry = False  # Another pass would repeat what was not undone.
            self.failures.append(Failure(who, error))
            task.report(False)
        else:
            task.report(True)
