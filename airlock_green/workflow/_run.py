"""The state of one run."""

from __future__ import annotations

from enum import StrEnum
from typing import Any

from .._errors import AirlockError
from ._mermaid import draw
from ._plan import Plan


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
