"""Drawing a workflow as a Mermaid flowchart."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ._plan import Level, Plan

_FILLS = {
    "PENDING": "#ffffff",
    "RUNNING": "#cfe2ff",
    "SUCCEEDED": "#d1e7dd",
    "FAILED": "#f8d7da",
    "SKIPPED": "#e9ecef",
    "COMPENSATED": "#fff3cd",
}
_SPECIAL = re.compile(
    r"""
    [^\w .,-] | _
    # Mermaid takes a line that has "direction LR" for a statement, even in quotes.
    | (?<=direction)[ ]
    # A label is Markdown, in which these would start a list or a link.
    | ^[ -] | ^\d(?=\d*\.([ ]|$)) | (?<=www)\.
    """,
    re.VERBOSE,
)


def draw(plan: Plan, states: Mapping[str, str] | None = None) -> str:
    # Nodes are numbered: an id may be a Mermaid keyword, or hold any character.
    names = {id: f"t{n}" for n, id in enumerate(plan.tasks)}

    def boxes(level: Level, indent: str) -> Iterator[str]:
        for node in level.graph:
            if isinstance(node, str):
                state = f'<br>{states[node]}"]:::{states[node]}' if states else '"]'
                yield f'{indent}{names[node]}["{_escape(node)}{state}'
            elif node.region is not None:
                start = node.region.start
                title = _escape(start + _describe(plan.tasks[start].scope_start or {}))
                yield f'{indent}subgraph r{names[start]}["{title}"]'
                yield from boxes(node, indent + "    ")
                yield f"{indent}end"

    lines = ["flowchart TD", *boxes(plan.top, "    ")]
    for id, task in plan.tasks.items():
        lines += [f"    {names[dependency]} --> {names[id]}" for dependency in task.depends_on]
    for state in dict.fromkeys((states or {}).values()):
        lines.append(f"    classDef {state} fill:{_FILLS[state]},color:#000000")
    return "\n".join(lines) + "\n"


def _describe(policy: Mapping[str, Any]) -> str:
    if retry := policy.get("retry_policy"):
        return f", retry {retry['retries']}" + (" on failure" if retry.get("on_failure") else "")
    if loop := policy.get("while_policy"):
        condition = loop["condition"]
        return f", while {condition}" if isinstance(condition, str) else ", while"
    return ""


def _escape(text: str) -> str:
    return _SPECIAL.sub(lambda match: f"#{ord(match[0])};", text)
