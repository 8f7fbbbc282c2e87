"""Seeded random graphs, checked against the definitions in the manual."""

import copy
import itertools
import random
from collections import Counter
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

import gevent
import pytest

from airlock_green import enqueue
from airlock_green.workflow import Workflow, WorkflowDefinitionError, WorkflowFailed
from tests.workflow.support import nothing, task

POLICIES = [
    {},
    {"retry_policy": {"retries": 1}},
    {"retry_policy": {"retries": 2, "on_failure": True}},
    {"while_policy": {"condition": "True", "max_iterations": 2}},
]


@dataclass(eq=False)
class Attempt:
    """One call of a handler. The numbers are times."""

    id: str
    #: The passes around it, outermost first, each as its region and the time when it began.
    passes: tuple
    started: int
    finished: int | None = None
    saw: dict | None = None
    #: None stands for a key that it deleted.
    wrote: dict = field(default_factory=dict)
    #: How it failed, if that was not for the sake of another task.
    fault: str | None = None
    undo_started: list = field(default_factory=list)
    undo_ended: list = field(default_factory=list)


class Trial:
    """A random workflow whose handlers wait, fail, and are killed at random points."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.now = itertools.count().__next__
        self.failure_rate = rng.choice([0, 0.03, 0.15])
        self.interrupt_rate = rng.choice([0, 0, 0.02, 0.1])
        self.attempts, self.sent, self.interrupts, self.wrong = {}, [], [], []
        self.waiting, self.began, self.ends, self.above, self.blueprints = {}, {}, {}, {}, {}
        tasks = []
        self.fill(tasks, (), [], [], set())
        self.flow = Workflow("w", tasks, blueprints=self.blueprints)

    # The graph.

    def add(self, tasks, regions, depends_on, above, **keys):
        id = keys.pop("id", None) or f"t{self.now()}"
        self.above[id] = above.union(depends_on, *(self.above[each] for each in depends_on))
        params = {"id": id, "regions": regions}
        keys = {"params": params, "compensate": self.undo, **keys}
        tasks.append(task(id, keys.pop("type", self.handle), *depends_on, **keys))
        return id

    def fill(self, tasks, regions, required, outside, above):
        """Add some nodes, which may also depend on `outside`. Returns the last task of each."""
        rng, made = self.rng, []
        for _ in range(rng.randint(1, 3 if regions else 5)):
            known = outside + made
            depends_on = required + rng.sample(known, min(len(known), rng.randint(0, 2)))
            kind = rng.random() if len(regions) < 3 else 1
            if kind < 0.35:
                policy = rng.choice(POLICIES)
                made.append(self.region(tasks, regions, depends_on, known, above, policy))
            elif kind < 0.45:
                name, inner = f"b{self.now()}", []
                before = above.union(depends_on, *(self.above[each] for each in depends_on))
                # A blueprint is a pass too, for which this one region stands.
                last = self.region(inner, regions, [], [], before, {})
                self.blueprints[name] = {"id": name, "tasks": inner}
                keys = {"params": {"blueprint": {"static": name}}, "compensate": None}
                keys |= {"type": "system.composite", "inputs": {"log": []}}
                made.append(self.add(tasks, regions, depends_on, self.above[last] | {last}, **keys))
            else:
                made.append(self.add(tasks, regions, depends_on, above))
        return made

    def region(self, tasks, regions, depends_on, outside, above, policy):
        start = f"t{self.now()}"
        regions = (*regions, start)
        self.add(tasks, regions, depends_on, above, id=start, scope_start=policy)
        inside = self.fill(tasks, regions, [start], outside, above)
        self.ends[start] = self.add(tasks, regions, inside, above, scope_end=start)
        return self.ends[start]

    # The run.

    def dawdle(self):
        for _ in range(self.rng.choice([0, 0, 1, 2, 6])):
            if self.rng.random() < self.interrupt_rate:
                kind = self.rng.choice([gevent.GreenletExit, gevent.Timeout, TimeoutError])
                victim = self.rng.choice([self.caller, *self.waiting])
                gevent.get_hub().loop.run_callback(self.interrupt, victim, kind())
            gevent.sleep(0)

    def interrupt(self, victim, error):
        if victim is self.caller and not victim.dead:
            self.interrupts.append(error)
        elif victim in self.waiting:
            self.waiting[victim].fault = "killed"
        else:
            return
        victim.throw(error)

    def handle(self, data, id, regions):
        started = self.now()
        if regions and regions[-1] == id:
            self.began[id] = started
        passes = tuple((region, self.began[region]) for region in regions)
        attempt = self.attempts[started] = Attempt(id, passes, started)
        enqueue(self.sent.append, attempt)
        self.waiting[gevent.getcurrent()] = attempt
        try:
            self.dawdle()
        finally:
            del self.waiting[gevent.getcurrent()]
        if self.rng.random() < self.failure_rate:
            attempt.fault = "raised"
            raise self.rng.choice([ValueError, gevent.Timeout])
        data["log"].append(started)
        if data.pop(key := self.rng.choice("abc"), None):
            attempt.wrote[key] = None
        data.update(new := {self.rng.choice("abc"): started, "attempt": started})
        attempt.wrote |= new
        attempt.saw, attempt.finished = copy.deepcopy(dict(data)), self.now()
        if self.rng.random() < self.failure_rate / 10:
            attempt.fault = "wrong result"
        return "no mapping" if attempt.fault else None

    def undo(self, data, id, regions):
        attempt = self.attempts[data["attempt"]]
        attempt.undo_started.append(self.now())
        self.dawdle()
        if (id, dict(data)) != (attempt.id, attempt.saw):
            self.wrong.append((id, dict(data), attempt))
        attempt.undo_ended.append(self.now())

    def run(self):
        def call():
            try:
                return self.flow.run({"log": []}, limit=self.rng.choice([None, None, 1, 3]))
            except BaseException as error:
                return error

        self.caller = gevent.spawn(call)
        return self.caller.get(timeout=30)


def check(trial, outcome):
    attempts = list(trial.attempts.values())
    finished = [each for each in attempts if each.finished is not None]
    assert not trial.waiting and not trial.wrong
    if trial.interrupts:
        assert any(outcome is each for each in trial.interrupts)
    else:
        assert isinstance(outcome, WorkflowFailed) or not isinstance(outcome, BaseException)

    # A pass succeeded if its end task finished. Only what no failed pass surrounds is kept.
    good = {a.passes[-1] for a in finished if a.passes and trial.ends[a.passes[-1][0]] == a.id}
    kept = (
        [] if isinstance(outcome, BaseException) else [a for a in finished if {*a.passes} <= good]
    )
    assert Counter(trial.sent) == Counter(kept)
    for each in kept:
        assert all(trial.attempts[each.saw[key]] in kept for key in each.saw.keys() & {*"abc"})
    undone = [each for each in finished if each not in kept]
    for each in attempts:
        assert len(each.undo_started) == len(each.undo_ended) == (each in undone)

    # The innermost pass in which something failed is the smallest that can have undone a task.
    faulty = {a.passes[:n] for a in attempts if a.fault for n in range(len(a.passes) + 1)}
    for first, second in itertools.permutations(undone, 2):
        around = max((each for each in faulty if is_in(first, each)), key=len, default=())
        related = is_in(second, around) or first.id in {second.id, *trial.above[second.id]}
        if related and first.finished < second.finished < first.undo_started[0]:
            assert second.undo_ended < first.undo_started
    for first, second in itertools.combinations(trial.sent, 2):
        assert not (second.id in trial.above[first.id] and second.finished < first.started)

    if not isinstance(outcome, BaseException):
        assert all(each.fault != "wrong result" for each in attempts)
        newest = {"log": outcome.data["log"]}
        for each in sorted(kept, key=lambda each: each.finished):
            if each.id in outcome.states:  # An inner blueprint has data of its own.
                newest |= each.wrote
        assert outcome.data == {key: value for key, value in newest.items() if value is not None}


def is_in(attempt, passes):
    return attempt.passes[: len(passes)] == passes


@pytest.mark.parametrize(
    "seeds",
    [range(100), pytest.param(range(100, 600), marks=[pytest.mark.slow, pytest.mark.thorough])],
    ids=str,
)
def test_every_finished_task_either_has_its_effects_or_is_compensated_exactly(seeds):
    seen = Counter()
    for seed in seeds:
        trial = Trial(seed)
        outcome = trial.run()
        try:
            check(trial, outcome)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise
        undone = any(each.undo_ended for each in trial.attempts.values())
        seen["interrupted" if trial.interrupts else type(outcome).__name__, undone] += 1
    assert all(seen[each, True] for each in ("Run", "WorkflowFailed", "interrupted"))


def regions_by_definition(depends_on, ends):
    """The members of each region, or None if the manual says that the graph is refused."""
    above = {}
    for id, dependencies in depends_on.items():
        above[id] = {id}.union(*(above[each] for each in dependencies))
    regions = {s: {id for id in above[end] if s in above[id]} for s, end in ends.items()}
    pairs = itertools.combinations(regions.values(), 2)
    if not all(regions.values()) or any(a & b and not (a < b or b < a) for a, b in pairs):
        return None
    for around in (set(depends_on), *regions.values()):
        node = {id: id for id in around}
        for start, members in sorted(regions.items(), key=lambda each: len(each[1])):
            if members < around:
                node.update(dict.fromkeys(members, start))
        sorter = TopologicalSorter()
        for id in around:
            sorter.add(node[id], *{node[each] for each in around & {*depends_on[id]}} - {node[id]})
        try:
            sorter.prepare()
        except CycleError:
            return None
    return regions


@pytest.mark.slow
def test_a_region_is_every_task_on_a_path_from_its_start_to_its_end():
    rng, seen = random.Random(0), Counter()
    for _ in range(3000):
        ids = [f"t{n}" for n in range(rng.randint(3, 9))]
        depends_on = {id: [d for d in ids[:n] if rng.random() < 0.45] for n, id in enumerate(ids)}
        count = rng.randint(1, 3)
        ends = dict(
            zip(
                *(sorted(rng.sample(ids, count))[::way] for way in (1, rng.choice([1, -1]))),
                strict=True,
            )
        )
        tasks = {id: task(id, nothing, *depends_on[id]) for id in rng.sample(ids, len(ids))}
        for start, end in ends.items():
            tasks[start]["scope_start"], tasks[end]["scope_end"] = {}, start
        try:
            scopes = Workflow("w", list(tasks.values())).scopes
            found = {each.name: {fqn[2:] for fqn in each.task_fqns} for each in scopes}
            seen[len(found)] += 1
        except WorkflowDefinitionError as error:
            found = None
            seen.update(word for word in ("overlaps", "comes back") if word in str(error))
        assert found == regions_by_definition(depends_on, ends), (depends_on, ends)
    assert all(seen[each] for each in (1, 2, 3, "overlaps", "comes back"))
