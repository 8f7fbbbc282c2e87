"""Random programs, and the oracle that says what each should run. Neither uses the library."""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass

MAPS = ("map", "map_async", "imap", "imap_unordered")
METHODS = (
    *("spawn", "apply", "apply_async", *MAPS),
    *("bare spawn", "group", "killed unborn"),
)
ENDINGS = ("ok",) * 7 + ("raise", "kill", "timeout")
DEPTH = 3


@dataclass(frozen=True)
class Effect:
    number: int


@dataclass(frozen=True)
class Pause:
    turns: int


@dataclass(frozen=True)
class Block:
    """The body of a scope or a job, and how it ends."""

    steps: list[Step]
    ending: str = "ok"


@dataclass(frozen=True)
class Filtered:
    """Steps under a local policy that drops the multiples of `divisor`."""

    divisor: int
    steps: list[Step]


@dataclass(frozen=True)
class Jobs:
    method: str
    jobs: list[Block]
    #: For a map: a generator yields the jobs. Under this policy, it takes one step before each.
    inputs: Filtered | None = None


Step = Effect | Pause | Block | Filtered | Jobs


@dataclass(frozen=True)
class UnitJob:
    """A job that opens a unit. Once every unit of its script has ended, it goes on with `rest`."""

    effect: Effect
    writes: bool
    rest: Block


@dataclass(frozen=True)
class Script:
    """Jobs with a unit each, as in a program that imports orders."""

    in_group: bool
    in_scope: bool
    library_commits: bool
    jobs: list[UnitJob]


@dataclass(frozen=True)
class Plan:
    owner: int
    body: Block
    #: A job that is submitted in the scope, and starts its work after the scope has settled.
    late: Block | None
    #: A job that a callback in the hub spawns after that, outside any scope.
    from_callback: Block | None
    #: What runs last.
    script: Script | None


def make_plan(seed: int, owner: int) -> Plan:
    rng = random.Random(f"{seed}/{owner}")
    numbers = itertools.count(1)

    def chance(probability: float) -> bool:
        return rng.random() < probability

    def effect() -> Effect:
        return Effect(next(numbers))

    def steps(depth: int) -> list[Step]:
        return [step(depth) for _ in range(rng.randint(1, 4))]

    def block(depth: int) -> Block:
        return Block(steps(depth), rng.choice(ENDINGS))

    def step(depth: int) -> Step:
        roll = rng.random() * (1 if depth < DEPTH else 0.7)
        if roll < 0.45:
            return effect()
        if roll < 0.7:
            return Pause(rng.randint(1, 3))
        if roll < 0.8:
            return block(depth + 1)
        if roll < 0.87:
            return Filtered(rng.randint(2, 4), steps(depth + 1))
        method, jobs = rng.choice(METHODS), [block(depth + 1) for _ in range(rng.randint(1, 3))]
        if method in MAPS and chance(0.5):
            return Jobs(method, jobs, Filtered(rng.randint(2, 4), [effect() for _ in jobs]))
        return Jobs(method, jobs)

    def script() -> Script:
        jobs = [
            UnitJob(effect(), chance(0.7), Block([effect()], rng.choice(ENDINGS)))
            for _ in range(rng.randint(1, 3))
        ]
        return Script(chance(0.5), chance(0.3), chance(0.5), jobs)

    return Plan(
        owner,
        body=block(0),
        late=block(DEPTH - 1) if chance(0.1) else None,
        from_callback=block(DEPTH - 2) if chance(0.1) else None,
        script=script() if chance(0.05) else None,
    )


def survivors(step: Step) -> list[int]:
    """The effects that a step leaves to the scope around it, in order."""
    match step:
        case Effect(number):
            return [number]
        case Block(steps, "ok"):
            return [number for each in steps for number in survivors(each)]
        case Filtered(divisor, steps):
            return [number for number in survivors(Block(steps)) if number % divisor]
        case Jobs("group", jobs) if any(map(fails_its_group, jobs)):
            return []
        case Jobs(_, jobs, Filtered(divisor, steps)):
            pairs = zip(steps, jobs, strict=True)
            in_turn = [each for fed, job in pairs for each in (Filtered(divisor, [fed]), job)]
            return survivors(Block(in_turn))
        case Jobs(method, jobs) if method != "killed unborn":
            return [number for job in jobs for number in survivors(job)]
    return []


def fails_its_group(job: Block) -> bool:
    return job.ending in ("raise", "timeout")


def effects_of_script(script: Script) -> list[int]:
    """A unit that has written keeps its effect, whatever becomes of its job or its group."""
    group_fails = script.in_group and any(fails_its_group(job.rest) for job in script.jobs)
    committed: list[int] = []
    captured: list[int] = []
    # A scope that captures a job's unit puts its effect where the job stands.
    stand_with_jobs = script.in_scope and not script.in_group
    for job in script.jobs:
        if job.writes:
            (captured if stand_with_jobs else committed).append(job.effect.number)
        if job.rest.ending == "ok" and not group_fails:
            captured += survivors(job.rest if job.writes else Block([job.effect, job.rest]))
    return committed + captured


def expected(plan: Plan) -> list[int]:
    """The effects that should run, in order."""
    effects = survivors(plan.body)
    if plan.late and plan.body.ending == "ok":
        effects += survivors(plan.late)
    if plan.from_callback:
        effects += survivors(plan.from_callback)
    if plan.script:
        effects += effects_of_script(plan.script)
    return effects
