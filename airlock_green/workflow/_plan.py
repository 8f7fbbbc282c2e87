"""From tasks to a tree of levels: the whole workflow, and one level for each region.

In its parent's level a region is a single node, so what follows any of its tasks waits for its last
pass.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

from ._errors import refusal, show_path
from ._nesting import Region, find_regions
from ._tasks import TaskDefinition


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
    def __init__(self, workflow_id: str, tasks: dict[str, TaskDefinition]) -> None:
        self.id = workflow_id
        self.tasks = tasks
        self.top = Level()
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
        regions = {region.start: region for region in find_regions(tasks, _ordered(tasks))}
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
