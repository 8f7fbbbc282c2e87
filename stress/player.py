"""Acts out a plan with the library."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import gevent
from gevent.event import AsyncResult, Event

import airlock_green as airlock

from .plan import DEPTH, Block, Effect, Filtered, Jobs, Pause, Plan, Script, Step, UnitJob
from .units import committing_unit


class Planned(Exception):
    """A failure that the plan calls for."""


PLANNED = (Planned, gevent.GreenletExit, gevent.Timeout)


class DropMultiples(airlock.AllowAll):
    def __init__(self, divisor: int) -> None:
        self.divisor = divisor

    def on_enqueue(self, intent: airlock.Intent) -> None:
        if self.divisor == 3:
            gevent.sleep(0)  # Other greenlets enqueue while this policy runs.

    def allows(self, intent: airlock.Intent) -> bool:
        return bool(intent.args[1] % self.divisor)


def work_for(owner: int) -> None:
    """Say whose work this greenlet is doing, by a means that the library knows nothing of."""
    gevent.getcurrent().owner = owner  # type: ignore[union-attr]


def end(ending: str) -> None:
    if ending == "raise":
        raise Planned
    if ending == "kill":
        gevent.kill(gevent.getcurrent())
        Event().wait()
    if ending == "timeout":
        gevent.with_timeout(0.001, Event().wait)


@contextmanager
def planned_group_failures() -> Iterator[None]:
    try:
        yield
    except BaseExceptionGroup as errors:
        if errors.split(PLANNED)[1]:
            raise


class Player:
    """Serves the greenlets of one hub, which all share its pools."""

    def __init__(self, record: Callable[..., None], pool_size: int) -> None:
        self.record = record
        # One pool for each depth: jobs that waited for their own full pool would never end.
        self.pools = [airlock.Pool(pool_size) for _ in range(DEPTH + 1)]
        gevent.get_hub().NOT_ERROR += (Planned, gevent.Timeout)  # type: ignore[misc]

    def effect(self, owner: int, number: int) -> None:
        if number % 4 == 0:
            gevent.sleep(0)
        self.record(getattr(gevent.getcurrent(), "owner", None), owner, number)

    def root(self, plan: Plan) -> None:
        work_for(plan.owner)
        settled, late = Event(), None
        with suppress(*PLANNED), airlock.scope(on_error="log" if plan.owner % 2 else "raise"):
            if plan.late:
                late = airlock.spawn(self.after, settled, plan.owner, plan.late)
            self.play(plan.owner, plan.body, 0)
        settled.set()
        if late is not None:
            with suppress(*PLANNED):
                late.get()
        if plan.from_callback:
            self.spawn_from_callback(plan.owner, plan.from_callback)
        if plan.script:
            self.script(plan.owner, plan.script)

    def spawn_from_callback(self, owner: int, block: Block) -> None:
        def job() -> None:
            work_for(owner)
            self.play(owner, block, DEPTH - 2)

        spawned: AsyncResult[Any] = AsyncResult()
        gevent.spawn(int).rawlink(lambda _: spawned.set(airlock.spawn(job)))
        with suppress(*PLANNED):
            spawned.get().get()

    def script(self, owner: int, script: Script) -> None:
        """The units end one by one, and then the jobs do, so that the outcome is certain."""

        def run(job: UnitJob, unit_ended: Event, go_on: Event) -> None:
            work_for(owner)
            try:
                with committing_unit(script.library_commits, job.writes):
                    self.step(owner, job.effect, DEPTH)
            finally:
                unit_ended.set()
            go_on.wait()
            self.play(owner, job.rest, DEPTH)

        with ExitStack() as stack:
            spawn: Any = airlock.spawn
            if script.in_scope:
                stack.enter_context(airlock.scope())
            if script.in_group:
                stack.enter_context(planned_group_failures())
                spawn = stack.enter_context(airlock.TaskGroup()).spawn
            waiting = []
            for job in script.jobs:
                unit_ended, go_on = Event(), Event()
                waiting.append((spawn(run, job, unit_ended, go_on), go_on))
                unit_ended.wait()
            for greenlet, go_on in waiting:
                go_on.set()
                with suppress(*PLANNED):
                    greenlet.get()

    def after(self, settled: Event, owner: int, block: Block) -> None:
        settled.wait()
        work_for(owner)
        self.play(owner, block, DEPTH - 1)

    def play(self, owner: int, block: Block, depth: int) -> None:
        for step in block.steps:
            self.step(owner, step, depth)
        end(block.ending)

    def step(self, owner: int, step: Step, depth: int) -> None:
        match step:
            case Effect(number):
                airlock.enqueue(self.effect, owner, number)
            case Pause(turns):
                for _ in range(turns):
                    gevent.sleep(0)
            case Block():
                with self.planned(step), airlock.scope():
                    self.play(owner, step, depth + 1)
            case Filtered(divisor, steps):
                with airlock.policy(DropMultiples(divisor)):
                    self.play(owner, Block(steps), depth + 1)
            case Jobs("group", jobs):
                self.group(owner, jobs, depth)
            case Jobs():
                self.submit(owner, step, depth)

    @contextmanager
    def planned(self, block: Block) -> Iterator[None]:
        """Catch a block's own ending, but not a kill from the TaskGroup around it."""
        try:
            yield
        except PLANNED as error:
            if isinstance(error, gevent.GreenletExit) and block.ending != "kill":
                raise

    def group(self, owner: int, jobs: list[Block], depth: int) -> None:
        with planned_group_failures(), airlock.TaskGroup(limit=2) as group:
            for job in jobs:
                group.spawn(self.play, owner, job, depth + 1)

    def feed(self, owner: int, jobs: list[Block], inputs: Filtered) -> Iterator[Block]:
        with airlock.policy(DropMultiples(inputs.divisor)):
            for step, job in zip(inputs.steps, jobs, strict=True):
                self.step(owner, step, DEPTH)
                yield job

    def submit(self, owner: int, step: Jobs, depth: int) -> None:
        method, jobs = step.method, step.jobs
        pool, done, ended = self.pools[depth], Event(), []

        def run(job: Block) -> None:
            try:
                self.play(owner, job, depth + 1)
            finally:
                ended.append(job)
                if len(ended) == len(jobs):
                    done.set()

        if method == "killed unborn":
            for job in jobs:
                pool.spawn(run, job).kill()
            return
        inputs = self.feed(owner, jobs, step.inputs) if step.inputs else iter(jobs)
        waits: list[Callable[[], Any]]
        if method == "apply":
            waits = [partial(pool.apply, run, (job,)) for job in jobs]
        elif method == "apply_async":
            waits = [pool.apply_async(run, (job,)).get for job in jobs]
        elif method in ("spawn", "bare spawn"):
            spawn: Any = pool.spawn if method == "spawn" else airlock.spawn
            waits = [spawn(run, job).get for job in jobs]
        elif method == "map":
            waits = [partial(pool.map, run, inputs if step.inputs else jobs)]
        elif method == "map_async":
            waits = [pool.map_async(run, inputs).get]
        else:
            waits = [partial(list, getattr(pool, method)(run, inputs))]
        for wait in waits:
            with suppress(Planned, gevent.Timeout):
                wait()
        done.wait()  # When `map` raises, its other jobs are still running.
