"""Random programs, and the oracle that says what each should run. Neither uses the library."""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass

METHODS = (
    *("spawn", "apply", "apply_async", "map", "map_async", "imap", "imap_unordered"),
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


Step = Effect | Pause | Block | Filtered | Jobs


@dataclass(frozen=True)
class Plan:
    owner: int
    body: Block
    #: A job that is submitted in the scope, and starts its work after the scope has settled.
    late: Block | None


def make_plan(seed: int, owner: int) -> Plan:
    rng = random.Random(f"{seed}/{owner}")
    numbers = itertools.count(1)

    def steps(depth: int) -> list[Step]:
        return [step(depth) for _ in range(rng.randint(1, 4))]

    def block(depth: int) -> Block:
        return Block(steps(depth), rng.choice(ENDINGS))

    def step(depth: int) -> Step:
        roll = rng.random() * (1 if depth < DEPTH else 0.7)
        if roll < 0.45:
            return Effect(next(numbers))
        if roll < 0.7:
            return Pause(rng.randint(1, 3))
        if roll < 0.8:
            return block(depth + 1)
        if roll < 0.87:
            return Filtered(rng.randint(2, 4), steps(depth + 1))
        return Jobs(rng.choice(METHODS), [block(depth + 1) for _ in range(rng.randint(1, 3))])

    return Plan(owner, block(0), block(DEPTH - 1) if rng.random() < 0.1 else None)


def survivors(step: Step) -> list[int]:
    """The effects that a step leaves to the scope around it, in order."""
    match step:
        case Effect(number):
            return [number]
        case Block(steps, "ok"):
            return [number for each in steps for number in survivors(each)]
        case Filtered(divisor, steps):
            return [number for number in survivors(Block(steps)) if number % divisor]
        case Jobs("group", jobs) if any(job.ending in ("raise", "timeout") for job in jobs):
            return []
        case Jobs(method, jobs) if method != "killed unborn":
            return [number for job in jobs for number in survivors(job)]
    return []


def expected(plan: Plan) -> list[int]:
    late = survivors(plan.late) if plan.late and plan.body.ending == "ok" else []
    return survivors(plan.body) + late
