"""Scopes, intents and jobs beside their peers. An argument names a file for the chart."""

import sys
import tracemalloc
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import airlock as peer
import django.conf
import gevent.pool
from django.db import transaction

import airlock_green

from . import chart
from .harness import header, interleave, median, noop, ratio, row, timed

LIBRARIES = {"airlock-green": airlock_green, "airlock-py": peer}
ROUNDS = 101
_floor: ContextVar[list[Any]] = ContextVar("floor")


def floor_enqueue(task: Any, *args: Any, **kwargs: Any) -> None:
    _floor.get().append((task, args, kwargs))


def floor(effects: range) -> Callable[[], None]:
    def work() -> None:
        buffer: list[Any] = []
        token = _floor.set(buffer)
        for n in effects:
            floor_enqueue(noop, n)
        _floor.reset(token)
        for task, args, kwargs in buffer:
            task(*args, **kwargs)

    return work


def on_commit(effects: range) -> Callable[[], None]:
    def work() -> None:
        with transaction.atomic():
            for n in effects:
                transaction.on_commit(partial(noop, n))

    return work


def flat(library: Any, effects: range, task: Any = noop) -> Callable[[], None]:
    scope, enqueue = library.scope, library.enqueue

    def work() -> None:
        with scope():
            for n in effects:
                enqueue(task, n)

    return work


def judged(library: Any, effects: range, task: Any = noop) -> Callable[[], None]:
    scope, enqueue, policy = library.scope, library.enqueue, library.BlockTasks({"other"})

    def work() -> None:
        with scope(policy=policy):
            for n in effects:
                enqueue(task, n)

    return work


def executed(library: Any, effects: range, task: Any = noop) -> Callable[[], None]:
    scope, enqueue = library.scope, library.enqueue

    def executor(intent: Any) -> None:
        intent.task(*intent.args)

    def work() -> None:
        with scope(executor=executor):
            for n in effects:
                enqueue(task, n)

    return work


def deep(library: Any, effects: range, task: Any = noop) -> Callable[[], None]:
    scope, enqueue, policy = library.scope, library.enqueue, library.BlockTasks({"other"})

    def work() -> None:
        with scope(policy=policy), scope(), scope():
            for n in effects:
                enqueue(task, n)

    return work


def bytes_per_intent(library: Any, count: int = 100_000) -> float:
    with library.scope():
        tracemalloc.start()
        for _ in range(count):
            library.enqueue(noop, 1)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    return size / count


def jobs(count: int, size: int | None) -> dict[str, Callable[[], float]]:
    """Microseconds a job, the flush of its effect included."""

    def job(n: int) -> None:
        airlock_green.enqueue(noop, n)

    def spawn_all(pool: gevent.pool.Pool, fn: Callable[[int], None]) -> None:
        for n in range(count):
            pool.spawn(fn, n)
        pool.join()

    def ours() -> None:
        with airlock_green.scope():
            spawn_all(airlock_green.Pool(size), job)

    calls = max(1, 3000 // count)
    return {
        "airlock-green": timed(ours, calls, count),
        "gevent": timed(lambda: spawn_all(gevent.pool.Pool(size), noop), calls, count),
    }


def main() -> None:
    sqlite = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
    django.conf.settings.configure(DATABASES={"default": sqlite})
    django.setup()
    works = {
        "A scope with 10 no-op effects": (flat, range(10)),
        "An empty scope": (flat, range(0)),
        "A BlockTasks policy and 3 effects": (judged, range(3)),
        "An executor and 3 effects": (executed, range(3)),
        "10 effects, three scopes deep, one BlockTasks": (deep, range(10)),
    }
    header("Work", "airlock-green", "Speed over airlock-py", "Speed over Django", "Time over floor")
    charted = {}
    for title, (shape, effects) in works.items():
        for library in LIBRARIES.values():  # Both must do the same work.
            ran: list[int] = []
            shape(library, effects, lambda n, ran=ran: ran.append(n))()
            assert ran == list(effects)
        contenders = {name: shape(library, effects) for name, library in LIBRARIES.items()}
        if shape is flat:
            contenders |= {"Django": on_commit(effects), "floor": floor(effects)}
        times = interleave({name: timed(work, 500) for name, work in contenders.items()}, ROUNDS)
        ours, charted[title] = times["airlock-green"], times
        others = (
            [ratio(times["Django"], ours), ratio(ours, times["floor"])]
            if shape is flat
            else ["-", "-"]
        )
        row(title, f"{median(ours)} µs", ratio(times["airlock-py"], ours), *others)

    print()
    header("Work", "airlock-green", "Beside", "Ratio")
    mine, theirs = map(bytes_per_intent, LIBRARIES.values())
    row(
        "A buffered one-argument intent",
        f"{mine:.0f} bytes",
        f"airlock-py: {theirs:.0f} bytes",
        f"{mine / theirs:.2f}x",
    )
    ours, bare = interleave(jobs(1000, 100), ROUNDS).values()
    row(
        "A Pool job with one effect",
        f"{median(ours)} µs",
        f"bare gevent: {median(bare)} µs",
        ratio(ours, bare),
    )
    if sys.argv[1:]:
        Path(sys.argv[1]).write_text(chart.draw(charted))


if __name__ == "__main__":
    main()
