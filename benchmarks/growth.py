"""How cost and memory grow with intents, greenlets and requests."""

import gc
import logging
import sys
import tracemalloc

import gevent.pool
from flask import Flask, abort
from gevent.event import Event

import airlock_green
from flask_ext import Airlock

from .harness import header, interleave, median, noop, ratio, request, row, timed
from .scopes import flat, jobs


def fail() -> None:
    raise RuntimeError


def blocks_over_requests(total: int, checkpoints: int) -> list[int]:
    """Live allocations after each share of the requests, four in ten of which meet a failure."""
    logging.disable()
    Airlock(app := Flask("growth"))
    pool = airlock_green.Pool(10)

    @app.get("/<kind>")
    def view(kind: str) -> str:
        airlock_green.enqueue(fail if kind == "effect" else noop)
        if kind == "job":
            pool.apply(airlock_green.enqueue, (noop,))
        elif kind == "careless":
            airlock_green.scope().enter()
        elif kind == "abort":
            abort(409)
        elif kind == "raise":
            fail()
        return "ok"

    mix = [
        request(app, f"/{kind}")
        for kind in [*["ok"] * 5, "job", "careless", "abort", "raise", "effect"]
    ]
    counts = []
    for _ in range(checkpoints):
        for _ in range(total // checkpoints // len(mix)):
            for work in mix:
                work()
        gc.collect()
        counts.append(sys.getallocatedblocks())
    return counts


def bytes_held_after_imap(items: int) -> int:
    """What a scope still holds once a bounded ``imap`` of jobs that enqueue nothing has ended."""
    tracemalloc.start()
    try:
        with airlock_green.scope():
            for _ in airlock_green.Pool(10).imap(noop, iter(range(items)), maxsize=10):
                pass
            gc.collect()
            return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def bytes_per_job(pool: gevent.pool.Pool, count: int = 10_000) -> float:
    """What each of many jobs takes while they all wait. Only a job of ours can enqueue."""
    may_end = Event()

    def job(n: int) -> None:
        if isinstance(pool, airlock_green.Pool):
            airlock_green.enqueue(noop, n)
        may_end.wait()

    with airlock_green.scope():
        tracemalloc.start()
        for n in range(count):
            pool.spawn(job, n)
        gevent.idle()
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        may_end.set()
        pool.join()
    return size / count


def main() -> None:
    header("Work", "Cost", "Ratio")
    sizes = {f"{n:,}": n for n in (1_000, 100_000, 1_000_000)}
    works = {
        name: timed(flat(airlock_green, range(n)), 1_000_000 // n, n) for name, n in sizes.items()
    }
    times = interleave(works, 9)
    for name in sizes:
        beside = (
            f"{ratio(times[name], times['1,000'])} of the cost at 1,000" if name != "1,000" else "-"
        )
        row(f"An intent among {name}", f"{median(times[name], 3)} µs", beside)
    for count in (1_000, 10_000, 100_000):
        ours, bare = interleave(jobs(count, None), 9).values()
        row(
            f"A job among {count:,} at once",
            f"{median(ours)} µs",
            f"{ratio(ours, bare)} of gevent's own",
        )
    small, large = map(bytes_held_after_imap, (100_000, 1_000_000))
    row(
        "A bounded imap over 1,000,000 items that enqueue nothing",
        f"{large:,} bytes held in its scope",
        f"{large / small:.2f}x of the {small:,} at 100,000",
    )
    ours_bytes, bare_bytes = bytes_per_job(airlock_green.Pool()), bytes_per_job(gevent.pool.Pool())
    row(
        "A waiting Pool job with one effect",
        f"{ours_bytes:,.0f} bytes",
        f"{ours_bytes / bare_bytes:.2f}x of gevent's own",
    )
    first, *_, last = blocks_over_requests(500_000, 10)
    row(
        "500,000 requests, failures among them",
        f"{last:,} live allocations",
        f"{last / first:.4f}x of those after 50,000",
    )


if __name__ == "__main__":
    main()
