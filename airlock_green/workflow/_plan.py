"""From tasks to a tree of levels: the whole workflow, and one level for each region.

In its parent's level a region is a single node, so what follows any of its tasks waits for its last
pass.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias, TypeVar

from ._regions import RuntimeScope, ScopeRegistry
from ._tasks import Task, refusal

T = TypeVar("T")

MAX_REGION_DEPTH = 32


@dataclass(eq=False)
class Level:
    scope: RuntimeScope | None = None
    parent: Level | None = None
    #: Each node, with the nodes of this level that it starts after.
    graph: dict[Node, list[Node]] = field(default_factory=dict)

    def lineage(self) -> list[Level]:
        """The levels from the outermost down to this one."""
        return [*self.parent.lineage(), self] if self.parent else [self]


#: A task, by its id, or a region.
Node: TypeAlias = str | Level


class Plan:
    def __init__(self, workflow_id: str, tasks: dict[str, Task]) -> None:
        self.id = workflow_id
        self.tasks = tasks
        self.top = Level()
        #: Nodes of outer levels that a node waits for. A region need not wait for what only a later
        #: task of it depends on, but it cannot end before that, even if it is skipped.
        self.starts_after: dict[Node, list[Node]] = defaultdict(list)
        self.ends_after: dict[Node, list[Node]] = defaultdict(list)

        order = _ordered({id: task.depends_on for id, task in tasks.items()}, "a cycle", str)
        home, regions = self._nest(_find_regions(tasks, order))
        self.scopes = ScopeRegistry(level.scope for level in regions.values() if level.scope)
        for id in tasks:
            home[id].graph[id] = []
            if id in regions:
                (regions[id].parent or self.top).graph[regions[id]] = []
        self._link(home)

    def _nest(
        self, found: list[tuple[str, str, set[str]]]
    ) -> tuple[dict[str, Level], dict[str, Level]]:
        """Each task's innermost level, and each region's level by its start."""
        home = dict.fromkeys(self.tasks, self.top)
        regions = {}
        for start, end, members in sorted(found, key=lambda region: -len(region[2])):
            around = {home[member] for member in members}
            if len(around) > 1:
                other = max(around, key=lambda level: len(level.lineage()))
                raise refusal(start, f"its region partly overlaps the region of {_name(other)!r}")
            fqns = frozenset(f"{self.id}.{member}" for member in members)
            policy = self.tasks[start].scope_start or {}
            scope = RuntimeScope(start, f"{self.id}.{start}", f"{self.id}.{end}", fqns, policy)
            regions[start] = Level(scope, around.pop())
            home.update(dict.fromkeys(members, regions[start]))
        return home, regions

    def _link(self, home: dict[str, Level]) -> None:
        #: The levels' graphs with the waits inside their regions added, which could deadlock.
        waits: dict[Node, list[Node]] = defaultdict(list)
        for id, task in self.tasks.items():
            to: list[Node] = [*home[id].lineage(), id]
            for dependency in task.depends_on:
                origin: list[Node] = [*home[dependency].lineage(), dependency]
                split = next(n for n, node in enumerate(to) if node != origin[n])
                level, first, path = to[split - 1], origin[split], to[split:]
                assert isinstance(level, Level)
                waits[path[0]].append(first)
                if task.scope_start is not None:
                    path.pop()  # What a start task depends on holds up its whole region.
                if len(path) == 1:
                    level.graph[path[0]].append(first)
                else:
                    self.starts_after[path[-1]].append(first)
                    for region in path[:-1]:
                        self.ends_after[region].append(first)
        if self.scopes:
            _ordered(waits, "a dependency leaves a region and comes back", _name)


def _name(node: Node) -> str:
    return node if isinstance(node, str) else node.scope.name if node.scope else ""


def _ordered(graph: Mapping[T, Iterable[T]], problem: str, name: Callable[[T], str]) -> list[T]:
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        names = list(map(name, error.args[1]))
        shown = names if len(names) <= 12 else [*names[:10], "...", names[-1]]
        raise refusal(names[0], f"{problem}: {' -> '.join(shown)}") from None


def _find_regions(tasks: dict[str, Task], order: list[str]) -> list[tuple[str, str, set[str]]]:
    """Each region's start, end and members."""
    ends: dict[str, str] = {}
    followers = defaultdict(list)
    for id, task in tasks.items():
        for dependency in task.depends_on:
            followers[dependency].append(id)
        if (start := task.scope_end) is not None:
            if tasks[start].scope_start is None:
                raise refusal(id, f"its scope_end names {start!r}, which has no scope_start")
            if ends.setdefault(start, id) != id:
                raise refusal(id, f"the region of {start!r} is ended by {ends[start]!r} already")
    place = {id: n for n, id in enumerate(order)}
    found = []
    depth: Counter[str] = Counter()
    for start in (id for id, task in tasks.items() if task.scope_start is not None):
        if (end := ends.get(start)) is None:
            raise refusal(start, "its scope_start has no task with a scope_end that names it")
        # Nothing ordered after the end can lead to it, which keeps each search near its region.
        ahead, frontier = {start}, [start]
        while frontier:
            new = {id for id in followers[frontier.pop()] if place[id] <= place[end]} - ahead
            ahead |= new
            frontier += new
        if end not in ahead:
            raise refusal(end, f"it ends the region of {start!r} but does not depend on that task")
        members, frontier = {end}, [end]
        while frontier:
            new = ahead.intersection(tasks[frontier.pop()].depends_on) - members
            members |= new
            frontier += new
        depth.update(members)
        if max(map(depth.__getitem__, members)) > MAX_REGION_DEPTH:
            raise refusal(start, f"regions are nested over the limit of {MAX_REGION_DEPTH} deep")
        found.append((start, end, members))
    return found
