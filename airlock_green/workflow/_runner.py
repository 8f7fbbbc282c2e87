"""Running a blueprint: what a task does, and when a region takes another pass."""

from __future__ import annotations

import functools
import inspect
import time
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import gevent
from gevent import GreenletExit

from .._greenlets import TaskGroup
from .._reporting import logger
from ._conditions import holds
from ._data import Data, Layer, Left, fresh, key_for
from ._errors import Unrecoverable
from ._handlers import HandlerCall
from ._pass import Failure, Finished, Pass, PassFailed, Shared
from ._plan import Level, Node, Plan
from ._run import Run, RuntimeScope, TaskState, WorkflowFailed, scope_of
from ._tasks import NO_VALUE, TaskDefinition


def run_plan(plan: Plan, data: dict[str, Any], limit: int | None, max_passes: int) -> Run:
    shared = Shared(limit, max_passes)
    runner = BlueprintRunner(shared, plan, Run(plan, data))
    with TaskGroup():  # The run's scope: a failing effect is no failure of a pass.
        try:
            runner.run_all(None)
        except PassFailed as failed:
            failures = failed.failures
        else:
            return runner.record
        raise shared.fatal or _error(plan.id, runner.record, failures)


def _error(workflow_id: str, record: Run, failures: list[Failure]) -> WorkflowFailed:
    causes = [error for _, error in failures]
    details = "; ".join(map(str, failures))
    failed = WorkflowFailed(f"Workflow {workflow_id!r} failed. {details}", record, causes)
    failed.__cause__ = BaseExceptionGroup("errors", causes) if causes[1:] else causes[0]
    return failed


@dataclass(eq=False)
class BlueprintRunner:
    """One run of one blueprint. An inner one has a `caller`: a task, and that task's runner."""

    shared: Shared
    plan: Plan
    record: Run
    _caller: tuple[BlueprintRunner, str] | None = None
    _not_undone: set[str] = field(default_factory=set, init=False)

    def run_all(self, outer: Pass | None) -> None:
        data, layer = self.record.data, Layer()
        Data(layer).update(data)
        Pass(self, self.plan.top, layer, outer).run()
        data.clear()
        data.update(Data(layer))

    def quote(self, id: str) -> str:
        """A task's id for a message, with those of the tasks that called its blueprint."""
        return f"{id!r} in {self._caller[0].quote(self._caller[1])}" if self._caller else repr(id)

    def note_compensation(self, id: str, succeeded: bool, *, inside: bool = False) -> None:
        """Set the state of a task that was compensated, or that had such a task `inside`."""
        states = self.record.states
        if not succeeded:
            self._not_undone.add(id)
        if id in self._not_undone:
            states[id] = TaskState.FAILED
        elif not inside or states[id] is TaskState.SUCCEEDED:
            states[id] = TaskState.COMPENSATED
        if self._caller:
            self._caller[0].note_compensation(self._caller[1], succeeded, inside=True)

    def name(self, node: Node) -> str:
        if isinstance(node, str):
            return f"task {self.quote(node)}"
        return f"region {self.quote(node.region.start)}" if node.region else "the workflow"

    def work(self, node: Node, this: Pass) -> None:
        if isinstance(node, str):
            self._task(self.plan.tasks[node], this)
        else:
            self._region(node, this)

    # Regions.

    def _region(self, level: Level, outer: Pass) -> None:
        assert level.region is not None
        start, _, members = level.region
        scope, record = scope_of(self.plan, level.region), self.record
        if not self._is_wanted(self.plan.tasks[start], level, outer):
            self._skip(members, outer)
            return
        retry, loop = scope.policy.get("retry_policy", {}), scope.policy.get("while_policy")
        so_far = 0
        while self._pass_needs_another(level, scope, outer, so_far):
            so_far += 1
            if loop and "max_iterations" not in loop and so_far >= self.shared.max_passes:
                raise Unrecoverable(
                    f"Region {self.quote(start)} still loops after {self.shared.max_passes} "
                    f"passes. Give it a max_iterations, or raise max_passes in run()"
                )
            gevent.sleep(retry.get("backoff", {}).get("constant_ms", 0) / 1000)
            scope.reset_tasks(record)
            record.iterations.update((id, 0) for id in members if id in record.iterations)
            record.iterations[start] = so_far

    def _pass_needs_another(
        self, level: Level, scope: RuntimeScope, outer: Pass, so_far: int
    ) -> bool:
        """Run one pass of a region, and return whether the region is to run again."""
        try:
            Pass(self, level, outer.data, outer).run()
        except PassFailed as failed:
            retries = scope.policy.get("retry_policy", {}).get("retries", 0)
            if outer.failing or not self.shared.may_retry or so_far >= retries:
                raise
            for who, error in failed.failures:
                kind = type(error).__name__
                logger.info("Region %s runs again: %s raised %s", scope.name, who, kind)
            return True
        return scope.should_loop(so_far, Data(outer.data))

    # Tasks.

    def _is_wanted(self, task: TaskDefinition, node: Node, this: Pass) -> bool:
        if task.condition is None:
            return True
        owner = self.name(node)
        if this.level.region is not None:
            owner += f" in region {this.level.region.start!r}"
        data = Data(this.data)
        own = filter(None, (_inputs(task, data), fresh(task.params)))
        return holds(task.condition, owner, data, *own)

    def _skip(self, ids: Iterable[str], this: Pass) -> None:
        data = Data(this.data)
        for id in ids:
            self.record.states[id] = TaskState.SKIPPED
            if self.plan.tasks[id].writes_when_skipped:
                data.update(_outputs(self.plan.tasks[id], {})[0])

    def _task(self, task: TaskDefinition, this: Pass) -> None:
        states, data = self.record.states, Data(this.data)
        try:
            if task.scope_start is None and not self._is_wanted(task, task.id, this):
                self._skip([task.id], this)
                return
            result = self._call(task, this, data)
        except BaseException as error:
            if states[task.id] is TaskState.RUNNING or isinstance(error, Exception):
                states[task.id] = TaskState.FAILED
            data.leave()
            raise
        # The handler has done its work, so from here on the task is compensated, come what may.
        renamed: dict[str, Any] = {}
        try:
            outputs, renamed = _outputs(task, _returned(task, result, data))
            # If it returned the data, its assignments are in there already, perhaps overwritten.
            for key, value in outputs.items():
                if not (result is data and key in data.assigned):
                    data[key] = value
            self.record.outputs[task.id] = outputs
            states[task.id] = TaskState.SUCCEEDED
        except BaseException:
            states[task.id] = TaskState.FAILED
            self.shared.may_retry = False  # Another pass would only do the work again.
            raise
        finally:
            if task.compensate is None:
                data.leave()
            else:
                name = self.quote(task.id)
                undo = functools.partial(_compensate, name, task.compensate, data.as_left(renamed))
                report = functools.partial(self.note_compensation, task.id)
                this.finished.append(Finished(next(self.shared.order), name, undo, report))

    def _call(self, task: TaskDefinition, this: Pass, data: Data) -> object:
        inner = self.plan.inner.get(task.id)
        # An inner blueprint takes no turn, or its own tasks might never get one.
        with nullcontext() if inner else self.shared.turn:
            if this.failing:  # Its kill is on the way.
                raise GreenletExit
            self.record.states[task.id] = TaskState.RUNNING
            data.add_inputs(inputs := _inputs(task, data))
            if inner is None:
                return {task.time_stamp: time.time()} if task.time_stamp else task.call(data)
        runner = BlueprintRunner(self.shared, inner, Run(inner, inputs), (self, task.id))
        runner.run_all(this)
        found = runner.record.data
        keys = {output.name: key_for(found, output.name) for output in task.outputs}
        return {name: found[key] for name, key in keys.items() if key in found}


def _inputs(task: TaskDefinition, data: Data) -> dict[str, Any]:
    inputs = {}
    for name, default, source in task.inputs:
        inputs[name] = data.get(key_for(data, source or name))
        if inputs[name] is None and source is None and default is not NO_VALUE:
            inputs[name] = fresh(default)
    return inputs


def _returned(task: TaskDefinition, result: object, data: Data) -> Mapping[str, Any]:
    """What a handler gave. An output that has a ``set_to`` may have been assigned instead."""
    if not isinstance(result, Mapping | None):
        raise TypeError(f"a handler returns a mapping or None, not {type(result).__name__}")
    source = data if result is data else data.assigned
    keys = [key_for(source, name) for name, _, target in task.outputs if target]
    assigned = {key: source[key] for key in keys if key in source}
    return assigned | dict(data.assigned if result is data else result or {})


def _outputs(
    task: TaskDefinition, result: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """What a task stores, by key; and the outputs that have a ``set_to``, by their own names."""
    declared, renamed, rest = {}, {}, dict(result)
    for name, value, target in task.outputs:
        key = key_for(result, name)
        value = result[key] if key in result else fresh(value)
        rest.pop(key, None)
        if value is not NO_VALUE:
            declared[target or name] = value
            if target:
                renamed[name] = value
    return rest | declared, renamed


def _compensate(name: str, call: HandlerCall, data: Left) -> None:
    try:
        result = call(data)
    finally:
        for key in data.hand_back():
            logger.warning(
                "The compensation of %s changed %r in place, but so has something else since that "
                "task ended. The change was made only to the compensation's copy",
                name,
                key,
            )
    if inspect.isawaitable(result) or inspect.isgenerator(result):
        raise TypeError(f"it returned a {type(result).__name__}, so its work was never done")
