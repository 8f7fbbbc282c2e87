"""The workflow object."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from .._validation import check_count
from ._blueprints import Loader, Sources, id_and_tasks
from ._errors import WorkflowDefinitionError
from ._files import read_json
from ._handlers import Handler
from ._mermaid import draw
from ._run import Run
from ._runner import run_blueprint


class Workflow:
    """A graph of tasks that any number of runs can use at once.

    Each task is a mapping with the keys of the JSON form. In Python, ``type``, ``compensate`` and
    conditions may also be callables. `blueprints` has the inner blueprints by id, each as a
    definition or as the path of its file.
    """

    def __init__(
        self,
        id: str,
        tasks: Sequence[Mapping[str, Any]],
        handlers: Mapping[str, Handler] | None = None,
        *,
        blueprints: Sources | None = None,
    ) -> None:
        self._blueprint = Loader(handlers or {}, blueprints or {}).load(id, tasks)
        self.id = id
        self.scopes = self._blueprint.scopes

    @classmethod
    def from_dict(
        cls,
        data: Mapping[str, Any],
        handlers: Mapping[str, Handler] | None = None,
        *,
        blueprints: Sources | None = None,
    ) -> Self:
        return cls(*id_and_tasks(data), handlers, blueprints=blueprints)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        handlers: Mapping[str, Handler] | None = None,
        *,
        blueprints: Sources | None = None,
    ) -> Self:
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
        """Run the tasks in a nested scope, or raise `WorkflowFailed` and drop their effects.

        At most `limit` handlers run at once. A while region with no ``max_iterations`` fails after
        `max_passes`.
        """
        if limit is not None:
            check_count("limit", limit)
        check_count("max_passes", max_passes)
        return run_blueprint(self._blueprint, dict(data or {}), limit, max_passes)

    def to_mermaid(self) -> str:
        """A Mermaid flowchart of the tasks and regions."""
        return draw(self._blueprint.plan)
