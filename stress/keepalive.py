"""Scenario: keep-alive connections to real gunicorn, where one greenlet serves many requests."""

import itertools
import tempfile
from contextlib import closing
from pathlib import Path

import gevent
from gevent.event import Event

from tests.support.ledger import entries
from tests.support.servers import Gunicorn, fetch

from .options import Options
from .plan import make_plan, survivors
from .progress import report_progress
from .tally import Tally, compare

STYLES = ("careless", "plain", "stream", "abort", "plain")


def run(options: Options, *flags: str) -> Tally:
    bodies = {
        owner: make_plan(options.seed, owner).body
        for owner in range(options.connections * len(STYLES))
    }
    errors: list[str] = []
    all_connected, answered = Event(), itertools.count(1)

    def client(server: Gunicorn, number: int) -> None:
        with closing(server.connect()) as connection:
            connection.connect()
            socket = connection.sock
            if number == options.connections - 1:
                all_connected.set()
            all_connected.wait(60)
            for owner, style in enumerate(STYLES, start=number * len(STYLES)):
                status, _ = fetch(connection, f"/{options.seed}/{owner}/{style}")
                report_progress(f"{next(answered)}/{len(bodies)} requests")
                if (status == 200) != (bodies[owner].ending == "ok"):
                    errors.append(f"request {owner} answered {status}")
            if connection.sock is not socket:
                errors.append(f"connection {number} was not kept alive")

    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger")
        with Gunicorn("stress.apps.plans:app", *flags, workers=2, LEDGER=ledger) as server:
            clients = [gevent.spawn(client, server, n) for n in range(options.connections)]
            gevent.joinall(clients)
            errors += [repr(each.exception) for each in clients if not each.successful()]
            server.stop()
        expected = {owner: survivors(body) for owner, body in bodies.items()}
        tally = compare(expected, entries(ledger), "request")
    tally.notes = {"connections": options.connections, "requests": len(bodies)}
    return tally.add_errors(errors)
