"""Scenario: keep-alive connections to real gunicorn, where one greenlet serves many requests."""

import tempfile
from contextlib import closing
from pathlib import Path

import gevent
from gevent.event import Event

from tests.support.ledger import entries
from tests.support.servers import fetch

from .options import Options
from .plan import make_plan, survivors
from .progress import wait_for_none_left
from .server import PatientGunicorn
from .tally import Tally, compare

STYLES = ("careless", "plain", "stream", "abort", "plain")


def run(options: Options, *flags: str) -> Tally:
    bodies = {
        owner: make_plan(options.seed, owner).body
        for owner in range(options.connections * len(STYLES))
    }
    errors: list[str] = []
    all_connected, unanswered = Event(), set(bodies)

    def client(server: PatientGunicorn, number: int) -> None:
        with closing(server.connect()) as connection:
            connection.connect()
            socket = connection.sock
            if number == options.connections - 1:
                all_connected.set()
            all_connected.wait()
            for owner, style in enumerate(STYLES, start=number * len(STYLES)):
                status, _ = fetch(connection, f"/{options.seed}/{owner}/{style}")
                unanswered.remove(owner)
                if (status == 200) != (bodies[owner].ending == "ok"):
                    errors.append(f"request {owner} answered {status}")
            if connection.sock is not socket:
                errors.append(f"connection {number} was not kept alive")

    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger")
        with PatientGunicorn("stress.apps.plans:app", *flags, workers=2, LEDGER=ledger) as server:
            server.get("/")  # It answers once a worker has loaded the app.
            clients = [gevent.spawn(client, server, n) for n in range(options.connections)]
            if not wait_for_none_left(lambda: len(unanswered), "requests", options):
                gevent.joinall(clients)
                server.stop()  # The effects of the last requests run after their responses.
            errors += [repr(each.exception) for each in clients if each.exception]
        expected = {owner: survivors(body) for owner, body in bodies.items()}
        tally = compare(expected, entries(ledger), "request", unfinished=unanswered)
    tally.notes = {"connections": options.connections, "requests": len(bodies)}
    return tally.add_errors(errors)
