"""The workflow object."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from .._core.errors import check_count
from ._errors import WorkflowDefinitionError
from ._files import read_json
from ._mermaid import draw
from ._plan import Plan
from ._run import Run
from ._runner import Runner
from ._tasks import Handler, check_keys, read_tasks


class Workflow:
    """A graph of tasks that any number of runs can use at once.

    Each task is a mapping with the keys of the JSON form. In Python, ``type``, ``compensate`` and
    conditions may also be callables.
    """

    def __init__(
        self,
        id: str,
        tasks: Sequence[Mapping[str, Any]],
        handlers: Mapping[str, Handler] | None = None,
    ) -> None:
        if not (isinstance(id, str) and id):
            raise WorkflowDefinitionError("a workflow needs an 'id', a string")
        self._plan = Plan(id, read_tasks(tasks, handlers or {}))
        self.id = id
        self.scopes = self._plan.scopes

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any], handlers: Mapping[str, Handler] | None = None
    ) -> Self:
        if not isinstance(data, Mapping):
            raise WorkflowDefinitionError("a workflow must be an object with 'id' and 'tasks'")
        try:
            check_keys(data, ("id", "tasks", "name", "version", "description"))
        except ValueError as error:
            raise WorkflowDefinitionError(str(error)) from None
        return cls(data.get("id", ""), data.get("tasks"), handlers)  # type: ignore[arg-type]

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], handlers: Mapping[str, Handler] | None = None
    ) -> Self:
        try:
            return cls.from_dict(read_json(Path(path)), handlers)
        except WorkflowDefinitionError as error:
            raise WorkflowDefinitionError(f"{os.fspath(path)}: {error}") from None

    def run(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        max_passes: int = 10_000,
    ) -> Run:
        """Run the tasks in a nested scope, or raise `WorkflowFailed` and drop their effects.

        At most `limit` handlers run at once. A while region with no ``max_iterations`` fails after
        `max_passes`.
        """
        if limit is not None:
            check_count("limit", limit)
        check_count("max_passes", max_passes)
        return Runner(self._plan, dict(data or {}), limit, max_passes).run()

    def to_mermaid(self) -> str:
        """A Mermaid flowchart of the tasks and regions."""
        return draw(self._plan)
