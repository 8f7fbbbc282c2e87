"""Task graphs in which only the passes that succeed have effects."""

from ._errors import WorkflowDefinitionError
from ._run import Run, RuntimeScope, ScopeRegistry, TaskState, WorkflowFailed
from ._workflow import Workflow

__all__ = [
    "Run",
    "RuntimeScope",
    "ScopeRegistry",
    "TaskState",
    "Workflow",
    "WorkflowDefinitionError",
    "WorkflowFailed",
]
