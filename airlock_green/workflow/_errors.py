"""What a bad definition raises."""

from .._errors import AirlockError


class WorkflowDefinitionError(AirlockError):
    """A workflow's definition is not valid. The message names the task and the problem."""


class Unrecoverable(AirlockError):
    """A failure that another pass would not mend, such as a condition that cannot be evaluated."""


def refusal(task_id: str, problem: str) -> WorkflowDefinitionError:
    return WorkflowDefinitionError(f"task {task_id!r}: {problem}")


def show_path(names: list[str]) -> str:
    return " -> ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])
