"""Scenario: workers leave, by SIGTERM, HUP or --max-requests, with effects in flight."""

import signal
import tempfile
from contextlib import suppress
from pathlib import Path

from gevent.pool import Pool

from tests.support.ledger import entries
from tests.support.servers import Gunicorn, wait_until

from .options import Options
from .tally import Tally, compare

#: An order's three effects outlast the second or two that a worker takes to notice a signal.
SECONDS = 0.8


def run(options: Options, event: str, *flags: str) -> Tally:
    orders = min(options.orders, 300)  # What the workers can finish within the drain timeout.
    if event == "recycle":
        flags += (f"--max-requests={orders // 3 + 1}",)
    owed: dict[int, list[int]] = {}
    errors = []

    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger")
        with Gunicorn("stress.apps.background:app", *flags, workers=2, LEDGER=ledger) as server:

            def order(number: int) -> None:
                if server.get(f"/{number}/{SECONDS}")[0] == 200:
                    owed[number] = [0, 1, 2]

            Pool(50).map(order, range(1, orders + 1))
            in_flight = 3 * len(owed) - len(entries(ledger))
            if event == "term":
                server.stop()
            else:
                if event == "hup":
                    server.popen.send_signal(signal.SIGHUP)
                # No SIGTERM here: a worker that is just booting misses it, and delays the master.
                server.wait_until(lambda: len(server.workers()) > 2, "a new worker")
                with suppress(TimeoutError):
                    wait_until(lambda: len(entries(ledger)) >= 3 * len(owed), "the effects", 25)
            if not in_flight:
                errors.append("no effect was in flight, so the run proves nothing")
            errors += [line for line in server.log.splitlines() if "airlock_green" in line]
        tally = compare(owed, entries(ledger), "order")
    tally.notes = {"in flight": in_flight}
    return tally.add_errors(errors)
