"""An app that commits by itself, on PostgreSQL, with and without the extension."""

from contextlib import ExitStack
from functools import partial

from tests.support.servers import Postgres

from .harness import header, interleave, median, ratio, row
from .workers import Worker


def main() -> None:
    with ExitStack() as stack:
        server = stack.enter_context(Postgres())
        apps = {
            kind: stack.enter_context(Worker("commits_app", kind, server.new_database()))
            for kind in ("direct", "inline", "outbox")
        }
        times = interleave({kind: partial(app.ask, "requests") for kind, app in apps.items()}, 101)
        reads = interleave({kind: partial(app.ask, "reads") for kind, app in apps.items()}, 101)
        sizes = {str(size): partial(apps["inline"].ask, "enqueue", size) for size in (10_000, 10)}
        many, few = interleave(sizes, 15).values()
    header("Work", "airlock-green", "Beside", "Ratio")
    for kind in ("inline", "outbox"):
        row(
            f"A request that stores a row and has one effect, {kind}",
            f"{median(times[kind], 0)} µs",
            f"a direct call: {median(times['direct'], 0)} µs",
            ratio(times[kind], times["direct"]),
        )
    for kind in ("inline", "outbox"):
        row(
            f"A request that runs five SELECTs and enqueues nothing, {kind}",
            f"{median(reads[kind], 0)} µs",
            f"without the library: {median(reads['direct'], 0)} µs",
            ratio(reads[kind], reads["direct"]),
        )
    row(
        "An `enqueue` with 10,000 changed objects in the session",
        f"{median(many)} µs",
        f"with 10: {median(few)} µs",
        ratio(many, few),
    )


if __name__ == "__main__":
    main()
