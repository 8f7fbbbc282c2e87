"""What `find_leaks` costs while it is on. ``AIRLOCK_LEAKS`` installs the same wrappers."""

import subprocess
from collections.abc import Callable
from contextlib import closing

import gevent
from flask import Flask

from airlock_green import scope
from airlock_green.testing import find_leaks
from flask_ext import Airlock
from tests.support.servers import Gunicorn, fetch

from . import apps
from .harness import header, interleave, median, noop, ratio, request, row, timed

Work = Callable[[], object]


def compare(
    title: str, work: Work, calls: int, leaks_each: int = 0, twin: Work | None = None
) -> None:
    off, watching = timed(work, calls), timed(twin or work, calls)

    def on() -> float:
        with find_leaks() as leaks:
            taken = watching()
        assert len(leaks) == leaks_each * calls
        return taken

    watched, plain = interleave({"on": on, "off": off}, 31).values()
    row(title, f"{median(watched, 1)} µs", f"{median(plain, 1)} µs", ratio(watched, plain))


def in_a_scope(call: Callable[[], object]) -> Callable[[], None]:
    def work() -> None:
        with scope():
            call()

    return work


def main() -> None:
    header("Work", "Watched", "Not watched", "Ratio")
    with find_leaks():  # The extension keeps the dispatch method that it finds.
        Airlock(watched := Flask("watched"))
    watched.get("/effects")(apps.enqueue_them)
    twin = request(watched, "/effects")
    compare("A request with 3 effects", request(apps.ours, "/effects"), 300, twin=twin)
    compare("A request of an app without the extension", request(apps.bare, "/effects"), 300)
    compare("Starting and joining a greenlet", in_a_scope(lambda: gevent.spawn(noop).join()), 300)
    with Gunicorn("benchmarks.apps:bare") as server, closing(server.connect()) as connection:
        compare("A GET over loopback", in_a_scope(lambda: fetch(connection, "/")), 50)
        post = in_a_scope(lambda: fetch(connection, "/", "POST"))
        compare("A POST over loopback, which leaks", post, 50, leaks_each=1)
    run = in_a_scope(lambda: subprocess.run(["true"]))
    compare("Running a process, which leaks", run, 10, leaks_each=1)


if __name__ == "__main__":
    main()
