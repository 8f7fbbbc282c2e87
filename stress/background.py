"""Scenario: workers leave, by SIGTERM, HUP or --max-requests, with effects in flight."""

import os
import signal
import tempfile
from collections import Counter
from pathlib import Path

from gevent.pool import Pool

from tests.support.ledger import entries

from .options import Options
from .progress import report_progress, time_stretch, wait_for_none_left
from .server import PatientGunicorn
from .tally import Tally, compare

APP = "stress.apps.background:app"
EFFECTS = [0, 1, 2]
#: An order's three effects outlast the second or two that a worker takes to notice a signal.
SECONDS = 0.8


def run(options: Options, event: str, *flags: str) -> Tally:
    orders, seconds = min(options.orders, 300), SECONDS * time_stretch()
    if event == "recycle":
        flags += (f"--max-requests={orders // 3 + 1}",)
    worker_of: dict[int, int] = {}

    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger")
        with PatientGunicorn(APP, *flags, workers=2, LEDGER=ledger) as server:

            def order(number: int) -> None:
                status, body = server.get(f"/{number}/{seconds}")
                report_progress(f"{number}/{orders} orders")
                if status == 200:
                    worker_of[number] = int(body.split()[0])

            def effects_to_come() -> Counter[int]:
                """For each order. What a worker had not run when it ended is lost instead."""
                living = set(filter(_is_alive, set(worker_of.values())))
                owed = Counter({o: len(EFFECTS) for o, pid in worker_of.items() if pid in living})
                return owed - Counter(owner for _, owner, _ in entries(ledger))

            Pool(50).map(order, range(1, orders + 1))
            in_flight = effects_to_come().total()
            if event != "recycle":
                server.popen.send_signal(signal.SIGTERM if event == "term" else signal.SIGHUP)
            if event != "term":
                server.wait_until(lambda: len(server.workers()) > 2, "a new worker")
            left = wait_for_none_left(lambda: effects_to_come().total(), "effects", options)
            if event == "term" and not left:
                server.wait()
            unfinished = effects_to_come()
            errors = [line for line in server.log.splitlines() if "airlock_green" in line]
        owed = dict.fromkeys(worker_of, EFFECTS)
        tally = compare(owed, entries(ledger), "order", unfinished=unfinished)
    if not in_flight:
        errors.append("no effect was in flight, so the run proves nothing")
    tally.notes = {"in flight": in_flight}
    return tally.add_errors(errors)


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
