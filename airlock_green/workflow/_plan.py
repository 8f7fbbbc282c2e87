"""From tasks to a tree of levels: the whole workflow, and one level for each region.

In its parent's level a region is a single node, so what follows any of its tasks waits for its last
pass.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from ._errors import WorkflowDefinitionError, refusal, show_path
from ._tasks import MAX_TASKS, TaskDefinition

MAX_REGION_DEPTH = 32

Edges: TypeAlias = Callable[[str], Iterable[str]]


class Region(NamedTuple):
    start: str
    end: str
    members: Collection[str]


@dataclass(eq=False)
class Level:
    region: Region | None = None
    parent: Level | None = None
    #: Each node, with the nodes of this level that it starts after.
    graph: dict[Node, list[Node]] = field(default_factory=dict)

    def lineage(self) -> list[Level]:
        """The levels from the outermost down to this one."""
        return [*self.parent.lineage(), self] if self.parent else [self]


#: A task, by its id, or a region.
Node: TypeAlias = str | Level


class Plan:
    """All that a run needs of a definition."""

    def __init__(self, workflow_id: str, tasks: dict[str, TaskDefinition]) -> None:
        self.id = workflow_id
        self.tasks = tasks
        self.top = Level()
        #: The plans of inner blueprints, by the id of the task that runs each.
        self.inner: dict[str, Plan] = {}
        #: The number of tasks with those of the inner plans, and how deep those plans are nested.
        self.size = len(tasks)
        self.depth = 0
        # A region need not wait for what only a later task of it depends on. These three say what
        # follows from such a dependency on a node of an outer level:
        #: the task inside starts after that node;
        self.starts_after: dict[Node, list[Node]] = defaultdict(list)
        #: the regions around the task end after it, even if they are skipped;
        self.ends_after: dict[Node, list[Node]] = defaultdict(list)
        #: and the effects of the region in that node's level come after its effects.
        self.effects_after: dict[Node, list[Node]] = defaultdict(list)

        home = dict.fromkeys(tasks, self.top)
        levels = {}
        found = _RegionSearch(tasks).regions(_ordered(tasks), None, 1)
        regions = {region.start: region for region in found}
        for region in regions.values():
            levels[region.start] = Level(region, home[region.start])
            home.update(dict.fromkeys(region.members, levels[region.start]))
        #: The largest first, and those of one size as the definition has them.
        self.regions = [regions[id] for id in tasks if id in regions]
        self.regions.sort(key=lambda region: -len(region.members))
        for id in tasks:
            home[id].graph[id] = []
            if id in levels:
                (levels[id].parent or self.top).graph[levels[id]] = []
        self._link(home)

    def add_inner(self, task_id: str, inner: Plan) -> None:
        self.inner[task_id] = inner
        self.size += inner.size
        self.depth = max(self.depth, inner.depth + 1)
        if self.size > MAX_TASKS:
            raise refusal(task_id, f"inner blueprints expand past the limit of {MAX_TASKS} tasks")

    def _link(self, home: dict[str, Level]) -> None:
        for id, task in self.tasks.items():
            to: list[Node] = [*home[id].lineage(), id]
            for dependency in task.depends_on:
                origin: list[Node] = [*home[dependency].lineage(), dependency]
                split = next(n for n, node in enumerate(to) if node != origin[n])
                level, first, path = to[split - 1], origin[split], to[split:]
                assert isinstance(level, Level)
                if task.scope_start is not None:
                    path.pop()  # What a start task depends on holds up its whole region.
                if len(path) == 1:
                    level.graph[path[0]].append(first)
                else:
                    self.starts_after[path[-1]].append(first)
                    self.effects_after[path[0]].append(first)
                    for region in path[:-1]:
                        self.ends_after[region].append(first)


def _ordered(tasks: dict[str, TaskDefinition]) -> list[str]:
    try:
        graph = {id: task.depends_on for id, task in tasks.items()}
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        raise refusal(error.args[1][0], f"a cycle: {show_path(error.args[1])}") from None


class _RegionSearch:
    """Finds the regions of a graph, in time that is proportional to it at each depth.

    Give each region an edge from its end back to its start. The tasks on a path between the two
    then all reach one another, so the outermost regions are the graph's strongly connected
    components. The same search inside each of them, without its own edge, finds the next depth.
    """

    def __init__(self, tasks: Mapping[str, TaskDefinition]) -> None:
        self._tasks = tasks
        self._ends = _pair(tasks)
        self._followers: dict[str, list[str]] = {id: [] for id in tasks}
        for id, task in tasks.items():
            for dependency in task.depends_on:
                self._followers[dependency].append(id)

    def regions(self, ids: list[str], around: str | None, depth: int) -> Iterator[Region]:
        """The regions among `ids`, the members of the region `around`, each before those inside it.

        In `ids`, a task comes after its dependencies.
        """
        starts = [id for id in ids if id in self._ends and id != around]
        if not starts:
            return
        if depth > MAX_REGION_DEPTH:
            problem = f"regions are nested over the limit of {MAX_REGION_DEPTH} deep"
            raise refusal(starts[0], problem)
        ends = {start: self._ends[start] for start in starts}
        back = {end: start for start, end in ends.items()}

        def after(id: str) -> Iterable[str]:
            return (*self._followers[id], back[id]) if id in back else self._followers[id]

        def before(id: str) -> Iterable[str]:
            dependencies = self._tasks[id].depends_on
            return (*dependencies, ends[id]) if id in ends else dependencies

        component = _components(ids, starts, after, before)
        for group in self._groups(ids, starts, component):
            start, inside = group[0], set(group)
            members = self._members(start, inside)
            if len(members) < len(group):
                raise self._entangled(start, members, inside, after)
            yield Region(start, ends[start], group)
            yield from self.regions(group, start, depth + 1)

    def _groups(
        self, ids: list[str], starts: list[str], component: dict[str, str]
    ) -> Iterable[list[str]]:
        """The tasks of each component that has one of `starts`, in the order of `ids`."""
        groups: dict[str, list[str]] = {}
        for start in starts:
            if component.get(self._ends[start]) != component[start]:
                raise self._unconnected(start)
            groups[component[start]] = []
        for id in ids:
            if (group := groups.get(component.get(id, ""))) is not None:
                group.append(id)
        return groups.values()

    def _members(self, start: str, among: Collection[str]) -> Collection[str]:
        ahead = _reach([start], self._followers.__getitem__, among)
        if self._ends[start] not in ahead:
            raise self._unconnected(start)
        return _reach([self._ends[start]], lambda id: self._tasks[id].depends_on, ahead)

    def _unconnected(self, start: str) -> WorkflowDefinitionError:
        problem = f"it ends the region of {start!r} but does not depend on that task"
        return refusal(self._ends[start], problem)

    def _entangled(
        self, start: str, members: Collection[str], group: set[str], after: Edges
    ) -> WorkflowDefinitionError:
        """Name the other regions on a way out of this one and back into it."""
        came_from = _reach(members, after, group)
        way = next(
            [to, id] for id in came_from if id not in members for to in after(id) if to in members
        )
        while way[-1] not in members:
            way.append(came_from[way[-1]])
        way.reverse()
        others = [to for id, to in pairwise(way) if self._tasks[id].scope_end == to]
        if any(id in members for id in self._members(others[0], group)):
            return refusal(others[0], f"its region partly overlaps the region of {start!r}")
        path = show_path([start, *others, start])
        return refusal(start, f"a dependency leaves a region and comes back: {path}")


def _pair(tasks: Mapping[str, TaskDefinition]) -> dict[str, str]:
    """Each region's end, by its start."""
    ends: dict[str, str] = {}
    for id, task in tasks.items():
        if (start := task.scope_end) is not None:
            if tasks[start].scope_start is None:
                raise refusal(id, f"its scope_end names {start!r}, which has no scope_start")
            if ends.setdefault(start, id) != id:
                raise refusal(id, f"the region of {start!r} is ended by {ends[start]!r} already")
    for id, task in tasks.items():
        if task.scope_start is not None and id not in ends:
            raise refusal(id, "its scope_start has no task with a scope_end that names it")
    return ends


def _reach(origins: Iterable[str], edges: Edges, among: Collection[str]) -> dict[str, str]:
    """What `origins` lead to without leaving `among`, each with the task that led to it."""
    found = {origin: origin for origin in origins}
    queue = list(found)
    for id in queue:
        for other in edges(id):
            if other in among and other not in found:
                found[other] = id
                queue.append(other)
    return found


def _components(ids: list[str], origins: list[str], after: Edges, before: Edges) -> dict[str, str]:
    """One name for each strongly connected component that `origins` lead to, after Kosaraju."""
    unseen = set(ids)
    finished: list[str] = []
    path = [("", iter(origins))]
    while path:
        for id in path[-1][1]:
            if id in unseen:
                unseen.remove(id)
                path.append((id, iter(after(id))))
                break
        else:
            finished.append(path.pop()[0])
    finished.pop()
    component: dict[str, str] = {}
    unnamed = set(finished)
    for id in reversed(finished):
        if id in unnamed:
            found = _reach([id], before, unnamed)
            unnamed.difference_update(found)
            component.update(dict.fromkeys(found, id))
    return component
