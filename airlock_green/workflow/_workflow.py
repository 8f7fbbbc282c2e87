"""The workflow object."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from .._validation import check_count
from ._blueprints import BlueprintLoader, Sources, id_and_tasks, read_json
from ._errors import WorkflowDefinitionError
from ._handlers import Handler
from ._mermaid import draw
from ._run import Run, ScopeRegistry, scope_of
from ._runner import run_plan


class Workflow:
    """A graph of tasks, each of which runs in a greenlet once those that it depends on are done.

    A part of the graph, called a region, can be retried or repeated, and only its passes that
    succeed have effects. One workflow can serve any number of runs at once.

    Args:
        id: The workflow's name.
        tasks: A mapping for each task, with the keys of the JSON form, such as ``id``, ``type``
            and ``depends_on``. In Python, ``type``, ``compensate`` and conditions may be callables.
        handlers: By a task's ``type``, the function that does its work. It gets the run's data and
            the task's params, and returns new data or None.
        blueprints: The workflows that this one calls, by id, each as a definition or a path.

    Attributes:
        id: The workflow's name.
        scopes: Its regions, as a ``ScopeRegistry``.

    Raises:
        WorkflowDefinitionError: The definition is not valid. The message names the task.

    Example:
        >>> from airlock_green import enqueue
        >>> from airlock_green.workflow import Workflow
        >>> def weigh(data):
        ...     return {"grams": 250}
        >>> def label(data):
        ...     enqueue(print, "label for", data["grams"], "grams")
        >>> flow = Workflow("ship", [
        ...     {"id": "weigh", "type": weigh},
        ...     {"id": "label", "type": label, "depends_on": ["weigh"]},
        ... ])
        >>> flow.run({"order": 7}).data
        label for 250 grams
        {'order': 7, 'grams': 250}
    """

    def __init__(
        self,
        id: str,
        tasks: Sequence[Mapping[str, Any]],
        handlers: Mapping[str, Handler] | None = None,
        *,
        blueprints: Sources | None = None,
    ) -> None:
        self._plan = BlueprintLoader(handlers or {}, blueprints or {}).load(id, tasks)
        self.id = id
        self.scopes = ScopeRegistry(scope_of(self._plan, each) for each in self._plan.regions)

    @classmethod
    def from_dict(
        cls,
        data: Mapping[str, Any],
        handlers: Mapping[str, Handler] | None = None,
        *,
        blueprints: Sources | None = None,
    ) -> Self:
        """Make a workflow from the JSON form of an Antikythera blueprint.

        Args:
            data: The definition, with the keys ``id`` and ``tasks``.
            handlers: As for the constructor.
            blueprints: As for the constructor.

        Raises:
            WorkflowDefinitionError: The definition is not valid.
        """
        return cls(*id_and_tasks(data), handlers, blueprints=blueprints)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        handlers: Mapping[str, Handler] | None = None,
        *,
        blueprints: Sources | None = None,
    ) -> Self:
        """Make a workflow from a JSON file in UTF-8, UTF-16 or UTF-32.

        Args:
            path: The file, which holds what ``from_dict`` takes.
            handlers: As for the constructor.
            blueprints: As for the constructor.

        Raises:
            WorkflowDefinitionError: The file holds no valid definition.
        """
        try:
            return cls.from_dict(read_json(Path(path)), handlers, blueprints=blueprints)
        except WorkflowDefinitionError as error:
            raise WorkflowDefinitionError(f"{os.fspath(path)}: {error}") from None

    def run(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        limit: int | None = None,
        max_passes: int = 10_000,
    ) -> Run:
        """Run the tasks, in a scope of their own, and wait for them.

        Args:
            data: What the handlers start with. The mapping itself is not changed.
            limit: How many handlers may run at once. None means no limit.
            max_passes: A while region with no ``max_iterations`` fails after this many passes.

        Returns:
            The record of the run, with its final data.

        Raises:
            WorkflowFailed: A task has failed. The run's effects are dropped, and its finished
                tasks have been compensated.
        """
        if limit is not None:
            check_count("limit", limit)
        check_count("max_passes", max_passes)
        return run_plan(self._plan, dict(data or {}), limit, max_passes)

    def to_mermaid(self) -> str:
        """Return the text of a Mermaid flowchart of the tasks and regions."""
        return draw(self._plan)
