"""Scenario: requests produce faster than the background delivers."""

import tempfile
from pathlib import Path

from gevent.pool import Pool

from tests.support.ledger import entries

from .options import Options
from .progress import report_progress
from .server import PatientGunicorn
from .tally import Tally, compare

APP = "stress.apps.background:app"
BACKLOG, RUNNING, CLIENTS = 60, 5, 10


def run(options: Options) -> Tally:
    owed: dict[int, list[int]] = {}
    unfinished = [0]
    warm_up = options.orders // 5

    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger")
        with PatientGunicorn(APP, LEDGER=ledger, BACKLOG=BACKLOG) as server:

            def order(number: int) -> None:
                status, body = server.get(f"/{number}/0.005")
                report_progress(f"{number}/{options.orders} orders")
                if status == 200:
                    owed[number] = [0, 1, 2]
                    unfinished.append(int(body.split()[1]))

            peaks = []
            for numbers in (range(warm_up), range(warm_up, options.orders)):
                Pool(CLIENTS).map(order, numbers)
                peaks.append(int(server.get("/peak-memory")[1]))
            server.stop()
        tally = compare(owed, entries(ledger), "order")
    tally.notes = {"most unfinished": max(unfinished), "peak KiB early, late": peaks}
    if max(unfinished) > BACKLOG + RUNNING + 3 * CLIENTS:
        tally.add_errors(["the backlog did not hold the producers back"])
    return tally
