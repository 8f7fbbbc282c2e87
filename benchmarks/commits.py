"""An app that commits by itself, on PostgreSQL: beside no library, two peers and release 0.3.0."""

import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tests.support.releases import unpack_release
from tests.support.servers import Postgres

from .harness import Samples, header, interleave, median, ratio, row
from .workers import Worker

RELEASE_0_3 = "a52df25"
PEERS = ("direct", "insert", "procrastinate")
OURS = ("inline", "outbox", "outbox with its own relay")
OLD = ("inline", "outbox")
NAMES = {
    "direct": "without the library",
    "insert": "a hand-written INSERT",
    "procrastinate": "procrastinate's `defer`",
    "old inline": "release 0.3.0",
    "old outbox": "release 0.3.0",
}


def compare(work: str, times: Samples, kind: str, *others: str) -> None:
    for other in others:
        row(
            work,
            f"{median(times[kind], 0)} µs",
            f"{NAMES[other]}: {median(times[other], 0)} µs",
            ratio(times[kind], times[other]),
        )


def count_calls(folder: str, *release: str) -> int:
    url = f"sqlite:///{tempfile.mkdtemp(dir=folder)}/shop.db"
    with Worker("commits_app", "outbox", url, *release) as app:
        return int(app.ask("calls"))


def main(rounds: int = 61) -> None:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        old = str(unpack_release(RELEASE_0_3, Path(folder) / "old"))
        server = stack.enter_context(Postgres())

        def start(kind: str, *release: str) -> Worker:
            return stack.enter_context(Worker("commits_app", kind, server.new_database(), *release))

        def measure(command: str, *kinds: str) -> Samples:
            return interleave({kind: partial(apps[kind].ask, command) for kind in kinds}, rounds)

        apps = {kind: start(kind) for kind in (*PEERS, *OURS)}
        apps |= {f"old {kind}": start(kind, old) for kind in OLD}
        writes = measure("requests", *apps)
        reads = measure("reads", "direct", "inline", "old inline")
        loads = measure("loads", "direct", "inline", "old inline")
        sizes = {str(size): partial(apps["inline"].ask, "enqueue", size) for size in (10_000, 10)}
        many, few = interleave(sizes, min(rounds, 15)).values()
        calls, old_calls = count_calls(folder), count_calls(folder, old)

    header("Work", "airlock-green", "Beside", "Ratio")
    stored = "A request with a row and a stored effect"
    compare(f"{stored}, in a process with its own relay", writes, OURS[2], *PEERS)
    compare(
        f"{stored}, with the relay in another process", writes, "outbox", "direct", "old outbox"
    )
    compare("A request with a row and an inline effect", writes, "inline", "direct", "old inline")
    compare("A request with five SELECTs and no effect", reads, "inline", "direct", "old inline")
    compare("A request that loads 500 rows", loads, "inline", "direct", "old inline")
    row(
        "An `enqueue` with 10,000 changed objects in the session",
        f"{median(many)} µs",
        f"with 10: {median(few)} µs",
        ratio(many, few),
    )
    row(
        "Python calls inside the library, for a row and a stored effect on SQLite",
        calls,
        f"release 0.3.0: {old_calls}",
        f"{calls / old_calls:.2f}x",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
