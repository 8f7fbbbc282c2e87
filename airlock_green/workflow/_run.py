"""The state of a run and of its regions, as users see it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from .._errors import AirlockError
from ._conditions import holds
from ._mermaid import draw
from ._plan import Plan, Region


class TaskState(StrEnum):
    """How far a task has come in a run. Each state equals its name as a string."""

    PENDING = "PENDING"
    RUNNING = "RUNNING"
    SUCCEEDED = "SUCCEEDED"
    FAILED = "FAILED"
    SKIPPED = "SKIPPED"
    COMPENSATED = "COMPENSATED"


class Run:
    """What one call of ``Workflow.run`` did. Tasks and regions go by their ids."""

    def __init__(self, plan: Plan, data: dict[str, Any]) -> None:
        self._plan = plan
        #: The workflow's data, as the tasks have left it.
        self.data = data
        #: The ``TaskState`` of each task.
        self.states = dict.fromkeys(plan.tasks, TaskState.PENDING)
        #: What each task merged into the data in its latest pass.
        self.outputs: dict[str, dict[str, Any]] = {}
        #: How many times each region ran again: 0 after its first pass.
        self.iterations = {region.start: 0 for region in plan.regions}

    def to_mermaid(self) -> str:
        """Return the text of a Mermaid flowchart that shows each task's state."""
        return draw(self._plan, self.states)


class WorkflowFailed(AirlockError):
    """A run has failed, and its effects were dropped.

    Attributes:
        run: The ``Run``, with the state of each task.
        errors: The exceptions of the tasks that failed, and of any compensations that did.
    """

    def __init__(self, message: str, run: Run, errors: list[BaseException]) -> None:
        super().__init__(message)
        self.run = run
        self.errors = errors


@dataclass(frozen=True, eq=False)
class RuntimeScope:
    """A region: every task on a path from its start task to its end task. It holds no run's state.

    Attributes:
        name: The start task's id.
        start_fqn: The start task's full name, which is ``"<workflow id>.<task id>"``.
        end_fqn: The end task's full name.
        task_fqns: The full names of all its tasks.
        policy: The start task's ``scope_start``, which says how often the region runs.
    """

    name: str
    start_fqn: str
    end_fqn: str
    task_fqns: Collection[str]
    policy: Mapping[str, Any]

    def should_loop(self, iterations_so_far: int, eval_context: Mapping[str, Any]) -> bool:
        """Return whether a pass that has succeeded is followed by another.

        Args:
            iterations_so_far: How many times the region has run again: 0 after its first pass.
            eval_context: The data that a while condition sees.
        """
        if retry := self.policy.get("retry_policy"):
            return not retry.get("on_failure") and bool(iterations_so_far < retry["retries"])
        if loop := self.policy.get("while_policy"):
            if (most := loop.get("max_iterations")) is not None and iterations_so_far + 1 >= most:
                return False
            return holds(loop["condition"], f"region {self.name!r}", eval_context)
        return False

    def reset_tasks(self, graph: Run) -> None:
        """Put the region's tasks back to PENDING in the run `graph`, and clear their outputs."""
        for task_id in map(self._task_id, self.task_fqns):
            graph.states[task_id] = TaskState.PENDING
            graph.outputs.pop(task_id, None)

    def skip_tasks(self, graph: Run, excluded_fqn: str | None = None) -> None:
        """Mark the region's tasks SKIPPED in the run `graph`, except that of `excluded_fqn`."""
        for fqn in self.task_fqns:
            if fqn != excluded_fqn:
                graph.states[self._task_id(fqn)] = TaskState.SKIPPED

    def _task_id(self, fqn: str) -> str:
        return fqn.removeprefix(self.start_fqn.removesuffix(self.name))


def scope_of(plan: Plan, region: Region) -> RuntimeScope:
    start, end, members = region
    fqns = frozenset(f"{plan.id}.{member}" for member in members)
    policy = plan.tasks[start].scope_start or {}
    return RuntimeScope(start, f"{plan.id}.{start}", f"{plan.id}.{end}", fqns, policy)


class ScopeRegistry:
    """A workflow's regions, as ``Workflow.scopes``. Iterating it gives each ``RuntimeScope``."""

    def __init__(self, scopes: Iterable[RuntimeScope] = ()) -> None:
        self._by_name = {scope.name: scope for scope in scopes}
        self._by_start = {scope.start_fqn: scope for scope in self._by_name.values()}

    def get(self, name: str) -> RuntimeScope | None:
        """Return the region whose start task has the id `name`, or None."""
        return self._by_name.get(name)

    def nested_within(self, scope: RuntimeScope) -> list[RuntimeScope]:
        """Return the regions inside `scope`, at any depth."""
        starts = self._by_start.keys() & set(scope.task_fqns) - {scope.start_fqn}
        return [self._by_start[fqn] for fqn in sorted(starts)]

    def __iter__(self) -> Iterator[RuntimeScope]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)
