"""Flask requests with and without the extension: in process, and under gunicorn with wrk."""

import re
import shutil
import subprocess
import sys
from functools import partial

from tests.support.servers import HOST, Gunicorn

from . import apps
from .harness import header, interleave, median, ratio, request, row, timed


def requests_a_second(server: Gunicorn) -> float:
    command = ["wrk", "-t1", "-c32", "-d1s", f"http://{HOST}:{server.port}/effects"]
    output = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in output, output
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", output)[0])


def main() -> None:
    header("Work", "airlock-green", "Bare Flask", "Ratio")
    for title, path in (("no effects", "/"), ("3 effects", "/effects")):
        works = {app.name: timed(request(app, path), 100) for app in (apps.ours, apps.bare)}
        ours, bare = interleave(works, 301).values()
        row(
            f"A request in process, {title}",
            f"{median(ours, 1)} µs",
            f"{median(bare, 1)} µs",
            ratio(ours, bare),
        )
    if not shutil.which("wrk"):
        sys.exit("wrk is missing: apt-get install wrk")
    with Gunicorn("benchmarks.apps:ours") as first, Gunicorn("benchmarks.apps:bare") as second:
        loads = {
            "ours": partial(requests_a_second, first),
            "bare": partial(requests_a_second, second),
        }
        ours, bare = interleave(loads, 25).values()
    row(
        "3 effects under gunicorn, driven by wrk",
        f"{median(ours, 0)} a second",
        f"{median(bare, 0)} a second",
        ratio(ours, bare),
    )


if __name__ == "__main__":
    main()
