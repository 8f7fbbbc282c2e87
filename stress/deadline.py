"""Scenario: background effects fail, or outlast the drain. Each must be logged and signalled."""

import tempfile
from pathlib import Path

from gevent.pool import Pool

from tests.support.ledger import entries

from .options import NO_LIMIT, Options
from .progress import report_progress
from .server import PatientGunicorn
from .tally import Tally, compare


def run(options: Options) -> Tally:
    orders = range(1, min(options.orders, 300) + 1)
    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger")
        with PatientGunicorn("stress.apps.background:app", LEDGER=ledger, DRAIN=0.5) as server:

            def place(order: int) -> int:
                report_progress(f"{order}/{len(orders)} orders")
                return server.get(f"/{order}/{NO_LIMIT:.1f}")[0]

            statuses = Pool(50).map(place, orders)
            server.stop()
            failed = server.log.count("Effect effect failed")
            left = server.log.count("Effect effect dropped (undispatched")
        owed = {o: [0, 1, 2] for o, status in zip(orders, statuses, strict=True) if status == 200}
        tally = compare(owed, entries(ledger), "order")  # The ledger holds what was signalled.
    tally.notes = {"logged as failed": failed, "logged as left over": left}
    if not (failed and left and failed + left == tally.expected):
        tally.add_errors(["the log does not account for every effect"])
    return tally
