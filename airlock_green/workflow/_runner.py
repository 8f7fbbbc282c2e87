"""Running a plan. Each pass is a TaskGroup, so one that fails leaves no effect and no greenlet."""

from __future__ import annotations

import itertools
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import gevent
from gevent import GreenletExit
from gevent.event import Event
from gevent.lock import Semaphore
from gevent.queue import Queue

from .._core.dispatch import FATAL
from .._core.frames import current
from .._core.jobs import reserve, run_job
from .._core.report import logger
from .._greenlets import TaskGroup
from ._conditions import holds
from ._errors import Unrecoverable, WorkflowFailed
from ._plan import Level, Node, Plan
from ._regions import RuntimeScope
from ._run import Run, TaskState
from ._tasks import Task, fresh


class _Finished(NamedTuple):
    """A task's run that may have to be compensated, with the data as it left it."""

    order: int
    task: Task
    data: ChainMap[str, Any]


class _Pass:
    def __init__(self, level: Level, outer: _Pass | None, data: ChainMap[str, Any]) -> None:
        self.level = level
        self.outer = outer
        #: Writes land in a layer of its own, which joins the one below only if the pass succeeds.
        self.data = data.new_child()
        self.finished: list[_Finished] = []
        self.errors: list[tuple[str, BaseException]] = []
        self.done: set[Node] = set()
        #: Only for the nodes that a task inside a region is waiting for.
        self.awaited: dict[Node, Event] = defaultdict(Event)

    def wait_for(self, nodes: Iterable[Node]) -> None:
        """Wait for nodes of this pass, or of those around it."""
        for node in nodes:
            owner = self
            while node not in owner.level.graph and owner.outer is not None:
                owner = owner.outer
            if node not in owner.done:
                owner.awaited[node].wait()


class _Failed(GreenletExit):
    """A job's failure, which its pass has on record. gevent prints no traceback for this class."""


class _PassFailed(Exception):
    """Ends a pass's TaskGroup, which kills the tasks that are still running."""


class Runner:
    def __init__(
        self, plan: Plan, data: dict[str, Any], limit: int | None, max_passes: int
    ) -> None:
        self._plan = plan
        self._run = Run(plan, data)
        self._max_passes = max_passes
        self._turn: AbstractContextManager[Any] = Semaphore(limit) if limit else nullcontext()
        self._order = itertools.count()
        #: Compensations nest here, outside the run's own scope, so that they outlive its failure.
        self._around = current()
        self._may_retry = True

    def run(self) -> Run:
        data = ChainMap(self._run.data)
        with TaskGroup():  # The run's scope: a failing effect is no failure of a pass.
            if errors := self._pass(self._plan.top, None, data):
                causes = [error for _, error in errors]
                details = "; ".join(
                    str(e) if isinstance(e, Unrecoverable) else f"{who}: {type(e).__name__}: {e}"
                    for who, e in errors
                )
                failure = WorkflowFailed(
                    f"Workflow {self._plan.id!r} failed. {details}", self._run, causes
                )
                raise failure from (
                    BaseExceptionGroup("errors", causes) if causes[1:] else causes[0]
                )
        return self._run

    def _pass(
        self, level: Level, outer: _Pass | None, data: ChainMap[str, Any]
    ) -> list[tuple[str, BaseException]]:
        """Run a level once. Returns the errors that failed it."""
        this = _Pass(level, outer, data)
        try:
            try:
                self._schedule(this)
            except _PassFailed:
                pass
            except (Exception, BaseExceptionGroup) as error:  # As from a task's job context.
                this.errors.append(("the scope of a task", error))
            if this.errors:
                self._compensate(this)
        except BaseException as interrupt:
            # A killed region leaves its compensations to the pass around it, which is failing too
            # and runs them all in one reverse order.
            if outer is not None:
                outer.finished += this.finished
                outer.errors += this.errors
            elif not isinstance(interrupt, FATAL):
                self._compensate(this)
                for who, cause in this.errors:
                    logger.error("In workflow %s, %s failed", self._plan.id, who, exc_info=cause)
            raise
        if not this.errors:
            data.update(this.data.maps[0])
            if outer is not None:
                outer.finished += this.finished
        return this.errors

    def _schedule(self, this: _Pass) -> None:
        sorter = TopologicalSorter(this.level.graph)
        sorter.prepare()
        ended: Queue[Any] = Queue()
        with TaskGroup() as group:
            while sorter.is_active():
                for node in sorter.get_ready():
                    group.spawn(self._step, node, this).rawlink(ended.put)
                job = ended.get()
                if not job.successful():
                    raise job.exception
                if isinstance(job.value, GreenletExit):
                    if not this.errors:
                        this.errors.append(("a task that was killed", job.value))
                    raise _PassFailed
                sorter.done(job.value)
                this.done.add(job.value)
                if job.value in this.awaited:
                    this.awaited[job.value].set()

    def _step(self, node: Node, this: _Pass) -> Node:
        this.wait_for(self._plan.starts_after.get(node, ()))
        try:
            if isinstance(node, str):
                self._task(self._plan.tasks[node], this)
            elif node.scope is not None:
                self._region(node, node.scope, this)
        except (GreenletExit, *FATAL):
            raise
        except BaseException as error:
            self._may_retry &= not isinstance(error, Unrecoverable)
            who = f"task {node!r}" if isinstance(node, str) else "a region"
            this.errors.append((who, error))
            raise _Failed from error
        this.wait_for(self._plan.ends_after.get(node, ()))
        return node

    def _task(self, task: Task, this: _Pass) -> None:
        states = self._run.states
        try:
            if task.scope_start is None and not self._is_wanted(task, this):
                states[task.id] = TaskState.SKIPPED
                return
            with self._turn:
                if this.errors:  # Its kill is on the way.
                    raise _Failed
                states[task.id] = TaskState.RUNNING
                result = task.handler(this.data, **fresh(task.params))
            if not isinstance(result, Mapping | None):
                raise TypeError(f"a handler returns a mapping or None, not {type(result).__name__}")
        except BaseException as error:
            if states[task.id] is TaskState.RUNNING or isinstance(error, Exception):
                states[task.id] = TaskState.FAILED
            raise
        # A handler may return the data itself, of which only its own pass's changes are new.
        outputs = {
            **fresh(task.outputs),
            **(this.data.maps[0] if result is this.data else result or {}),
        }
        this.data.update(outputs)
        self._run.outputs[task.id] = outputs
        states[task.id] = TaskState.SUCCEEDED
        if task.compensate is not None:
            this.finished.append(
                _Finished(next(self._order), task, this.data.new_child({**outputs}))
            )

    def _is_wanted(self, task: Task, this: _Pass) -> bool:
        if task.condition is None:
            return True
        owner = f"task {task.id!r}" if task.scope_start is None else f"region {task.id!r}"
        if this.level.scope is not None:
            owner += f" in region {this.level.scope.name!r}"
        return holds(task.condition, this.data, owner)

    def _region(self, level: Level, scope: RuntimeScope, outer: _Pass) -> None:
        run = self._run
        if not self._is_wanted(self._plan.tasks[scope.name], outer):
            scope.skip_tasks(run)
            return
        retry, loop = scope.policy.get("retry_policy", {}), scope.policy.get("while_policy")
        for so_far in itertools.count():
            errors = self._pass(level, outer, outer.data)
            if not errors:
                if not scope.should_loop(so_far, outer.data):
                    return
            elif self._may_retry and so_far < retry.get("retries", 0):
                for who, error in errors:
                    logger.info(
                        "Region %s runs again: %s raised %s", scope.name, who, type(error).__name__
                    )
            else:
                outer.errors += errors
                raise _Failed
            if loop and "max_iterations" not in loop and so_far + 1 >= self._max_passes:
                raise Unrecoverable(
                    f"Region {scope.name!r} still loops after {self._max_passes} passes. Give it a "
                    f"max_iterations, or raise max_passes in run()"
                )
            gevent.sleep(retry.get("backoff", {}).get("constant_ms", 0) / 1000)
            scope.reset_tasks(run)
            run.iterations[scope.name] = so_far + 1
            for nested in self._plan.scopes.nested_within(scope):
                run.iterations[nested.name] = 0

    def _compensate(self, this: _Pass) -> None:
        """Undo the pass's finished tasks, last first.

        On a greenlet of its own, because a failure elsewhere kills this one and must not cut a
        refund in half. Only a second interrupt kills the handler that is running.
        """
        finished, this.finished = sorted(this.finished, key=lambda each: -each.order), []
        if not finished:
            return
        worker, interrupt = gevent.spawn(self._undo, finished, this), None
        while not worker.ready():
            try:
                worker.join()
            except FATAL:
                worker.kill(block=False)
                raise
            except BaseException as error:
                if interrupt is not None:
                    worker.kill(block=False)
                interrupt = error
        if interrupt is not None:
            raise interrupt

    def _undo(self, finished: list[_Finished], this: _Pass) -> None:
        failed = set()
        for _, task, data in finished:
            assert task.compensate is not None
            call = (task.compensate, (data,), fresh(task.params))
            try:
                with self._turn:
                    run_job(*call, self._around, reserve(self._around))
            except FATAL:
                raise
            except BaseException as error:
                self._may_retry = False  # Another pass would repeat what was not undone.
                this.errors.append((f"the compensation of {task.id!r}", error))
                failed.add(task.id)
            state = TaskState.FAILED if task.id in failed else TaskState.COMPENSATED
            self._run.states[task.id] = state
