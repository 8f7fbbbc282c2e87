"""Scenario: one Workflow object serves many runs at once."""

import random
from contextlib import suppress
from typing import Any

import gevent

import airlock_green as airlock
from airlock_green.workflow import Workflow, WorkflowFailed

from .options import Options
from .player import Planned, work_for
from .progress import wait_for_none_left
from .tally import Tally, compare

RETRIES, REFUND = 2, -1


def run(options: Options) -> Tally:
    rng = random.Random(options.seed)
    #: For each run, how many tries fail in each pass of its loop.
    failures = [
        [rng.choice([0, 0, 0, 1, 2, 3]) for _ in range(rng.randint(1, 3))] for _ in range(1000)
    ]
    ran: list[tuple[Any, ...]] = []
    errors: list[str] = []

    def effect(owner: int, number: int) -> None:
        ran.append((getattr(gevent.getcurrent(), "owner", None), owner, number))

    def advance(data: Any) -> dict[str, int]:
        gevent.sleep(0)
        return {"box": data["box"] + 1}

    def pack(data: Any, shared: list[int]) -> None:
        shared.append(data["owner"])
        data["tries"].append(data["box"])
        attempt = data["tries"].count(data["box"])
        airlock.enqueue(effect, data["owner"], data["box"] * 10 + attempt)
        gevent.sleep(rng.random() / 1000)
        if shared != [data["owner"]]:
            errors.append("two runs share a declared value")
        if attempt <= failures[data["owner"]][data["box"] - 1]:
            raise Planned

    flow = Workflow(
        "ship",
        [
            {
                "id": "charge",
                "type": "system.start",
                "outputs": {"box": 0, "tries": []},
                "compensate": lambda data: airlock.enqueue(effect, data["owner"], REFUND),
            },
            {
                "id": "next",
                "type": advance,
                "depends_on": ["charge"],
                "scope_start": {"while_policy": {"condition": "box < boxes"}},
            },
            {
                "id": "pack",
                "type": pack,
                "depends_on": ["next"],
                "params": {"shared": []},
                "scope_start": {"retry_policy": {"retries": RETRIES, "on_failure": True}},
                "scope_end": "pack",
            },
            {"id": "end", "type": "system.end", "depends_on": ["pack"], "scope_end": "next"},
        ],
    )

    def serve(owner: int) -> None:
        work_for(owner)
        with airlock.scope(), suppress(WorkflowFailed):
            boxes = len(failures[owner])
            result = flow.run({"owner": owner, "boxes": boxes})
            if result.iterations != {"next": boxes - 1, "pack": failures[owner][-1]}:
                errors.append(f"run {owner} counted {result.iterations}")

    runs = [gevent.spawn(serve, owner) for owner in range(len(failures))]
    wait_for_none_left(lambda: sum(not each.ready() for each in runs), "runs", options)
    unfinished = {owner for owner, each in enumerate(runs) if not each.ready()}
    errors += [repr(each.exception) for each in runs if each.exception]
    expected = {
        owner: [REFUND]
        if max(plan) > RETRIES
        else [box * 10 + failed + 1 for box, failed in enumerate(plan, start=1)]
        for owner, plan in enumerate(failures)
    }
    tally = compare(expected, ran, "run", unfinished=unfinished)
    tally.notes = {"concurrent runs": len(runs)}
    return tally.add_errors(errors)
