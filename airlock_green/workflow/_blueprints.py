"""Loading a workflow from a definition or a file, with each of its inner blueprints once."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ._errors import WorkflowDefinitionError, refusal, show_path
from ._handlers import Handler, Handlers
from ._names import BLUEPRINT, by_normal_name, check_keys, normal, suggestion
from ._plan import Plan
from ._tasks import read_tasks

MAX_BLUEPRINT_DEPTH = 32
MAX_FILE_BYTES = 16 * 1024 * 1024

#: What people type that JSON does not allow, by the text at which the reader stops.
_HABITS = {
    r"//|/\*|#": "a comment is not allowed. Put its text in a 'description'",
    r",\s*[]}]": "a trailing comma is not allowed",
    r"['\u2018\u2019\u201c\u201d\u201e]": 'strings need straight double quotes (")',
    r"```": "a Markdown fence is not allowed",
    r"\Z": "the file ends too early",
    r"(True|False|None)\b": "write true, false and null in lower case",
    r"[\u00a0\u2000-\u200b\u202f\u3000\ufeff]": "an invisible character that is no plain space",
}


#: Inner blueprints by id: each is a definition, or the path of its file.
Sources: TypeAlias = Mapping[str, Mapping[str, Any] | str | os.PathLike[str]]


def id_and_tasks(definition: object) -> tuple[Any, Any]:
    if not isinstance(definition, Mapping):
        raise WorkflowDefinitionError("a workflow must be an object with 'id' and 'tasks'")
    try:
        check_keys(definition, BLUEPRINT)
    except ValueError as error:
        raise WorkflowDefinitionError(str(error)) from None
    return definition.get("id"), definition.get("tasks")


class BlueprintLoader:
    def __init__(self, handlers: Mapping[str, Handler], sources: Sources) -> None:
        if not isinstance(sources, Mapping):
            raise WorkflowDefinitionError("'blueprints' must be a mapping from id to blueprint")
        self._handlers = Handlers(handlers)
        self._sources = by_normal_name(sources)
        self._loaded: dict[str, Plan] = {}

    def load(self, id: object, tasks: object, callers: tuple[str, ...] = ()) -> Plan:
        """`callers` has the names of the blueprints from the outermost down to this one."""
        if not (isinstance(id, str) and id):
            raise WorkflowDefinitionError("a workflow needs an 'id', a string")
        plan = Plan(id, read_tasks(tasks, self._handlers))
        for task in plan.tasks.values():
            if task.blueprint is not None:
                inner = self._inner(task.id, task.blueprint, callers or (normal(id),))
                plan.add_inner(task.id, inner)
        return plan

    def _inner(self, task_id: str, name: str, callers: tuple[str, ...]) -> Plan:
        key = normal(name)
        if key in callers:
            circle = show_path([*callers[callers.index(key) :], key])
            raise refusal(task_id, f"inner blueprints call each other in a circle: {circle}")
        if key not in self._sources:
            hint = suggestion(name, self._sources) or " Give it in blueprints=."
            raise refusal(task_id, f"unknown inner blueprint {name!r}.{hint}")
        below = self._loaded[key].depth if key in self._loaded else 0
        if len(callers) + below > MAX_BLUEPRINT_DEPTH:
            problem = f"inner blueprints are nested over the limit of {MAX_BLUEPRINT_DEPTH} deep"
            raise refusal(task_id, problem)
        if key not in self._loaded:
            source, where = self._sources[key], f"blueprint {name!r}"
            try:
                if isinstance(source, str | os.PathLike):
                    where += f" ({os.fspath(source)})"
                    source = read_json(Path(source))
                self._loaded[key] = self.load(*id_and_tasks(source), (*callers, key))
            except WorkflowDefinitionError as error:
                raise refusal(task_id, f"{where}: {error}") from None
        return self._loaded[key]


def read_json(path: Path) -> Any:
    """UTF-8, -16 or -32, with or without a byte-order mark, and with any line ends."""
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise WorkflowDefinitionError(f"the file is over the limit of {MAX_FILE_BYTES} bytes")
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        return json.loads(text, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
        problem = f"line {line}, column {column}: not valid {error.encoding}. Save it as UTF-8"
    except json.JSONDecodeError as error:
        error = _explained(error)
        problem = f"line {error.lineno}, column {error.colno}: invalid JSON: {error.msg}"
    except RecursionError:
        problem = "the JSON is nested too deeply"
    except ValueError as error:  # A number with thousands of digits.
        problem = str(error)
    raise WorkflowDefinitionError(problem)


def _explained(error: json.JSONDecodeError) -> json.JSONDecodeError:
    text, at = error.doc, error.pos
    before = text[:at].rstrip()
    if before.endswith(",") and text.startswith(("]", "}"), at):
        at = len(before) - 1  # Before Python 3.13 the reader stops at the bracket.
    for pattern, problem in _HABITS.items():
        if re.compile(pattern).match(text, at):
            return json.JSONDecodeError(problem, text, at)
    return error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:  # JSON readers keep the last one, in silence.
            owner = dict(pairs).get("id")
            where = f"in {owner!r}" if owner else "in one object"
            raise WorkflowDefinitionError(f"the key {key!r} appears twice {where}")
        found[key] = value
    return found
