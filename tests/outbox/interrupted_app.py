"""Interrupts a request at each of its round trips in turn. Prints what each try has left behind.

Its argument is the URL of an empty database. The app reaches that through a proxy in this process,
so gevent must have patched it.
"""

import gc
import itertools
import json
import logging
import socket
import sys
import traceback
from contextlib import suppress

import gevent
import sqlalchemy as sa
from gevent.server import StreamServer

from airlock_green import enqueue
from airlock_green.outbox._sql.notify import Waker
from tests.db.shop import Shop

#: w1 adds order 1, e1 enqueues its mail, o1 does so with a once key, and c commits.
STORIES = {
    "w1 e1 e1 c": False,
    "w1 c e1 e1": False,
    "w1 c o1": False,
    "w1 c e1 w2 e2 c": False,
    "w1 e1 e1": True,  # Here the library commits.
}
LOCKS = {
    "postgresql": ["SET lock_timeout = '20s'", "LOCK TABLE orders, airlock_outbox"],
    "mysql": ["SET lock_wait_timeout = 20", "LOCK TABLES orders WRITE, airlock_outbox WRITE"],
}


class Trap:
    """Interrupts a greenlet when the client sends a packet, "before" or "during" its trip."""

    def __init__(self, number=None, moment=None, interrupt=None):
        self.number, self.moment, self.interrupt = number, moment, interrupt
        self.count = itertools.count()
        self.victim = self.packet = None

    def send(self, packet, server):
        is_struck = next(self.count) == self.number
        if not (is_struck and self.moment == "before"):
            server.sendall(packet)
        if is_struck:
            self.packet = packet
            self.victim.kill(self.interrupt, block=False)


trap = Trap()


def proxy(client, _):
    def pump(source, send):
        with suppress(OSError):
            while packet := source.recv(65536):
                send(packet)

    with socket.create_connection((url.host, url.port)) as server:
        for each in (client, server):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        answers = gevent.spawn(pump, server, client.sendall)
        pump(client, lambda packet: trap.send(packet, server))
        answers.kill()


def request(shop, story, outcome):
    def view():
        for step in story.split():
            if step == "c":
                shop.session.commit()
            elif step[0] == "w":
                shop.add(int(step[1]))
            else:
                options = {"once": "key"} if step[0] == "o" else {}
                enqueue(shop.mail, int(step[1]), _dispatch_options=options)
                outcome["enqueued"].append(int(step[1]))

    try:
        shop.get(view)
    except BaseException as error:
        outcome["is_raised"] = error is trap.interrupt
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        outcome["is_in_outbox"] = any("airlock_green/outbox" in each for each in files)
        if not outcome["is_in_outbox"]:
            error.__traceback__ = None


def take_rows(shop):
    """Taking the tables' locks fails if a transaction was left open."""
    with shop.direct.begin() as connection:
        run = connection.exec_driver_sql
        for statement in LOCKS[shop.engine.name]:
            run(statement)
        rows = sorted(run("SELECT id FROM orders").scalars())
        payloads = run("SELECT payload FROM airlock_outbox").scalars().all()
        run("DELETE FROM orders"), run("DELETE FROM airlock_outbox")
        if shop.engine.name == "mysql":
            run("UNLOCK TABLES")
    return {"rows": rows, "effects": sorted(json.loads(each)["args"][0] for each in payloads)}


def try_once(shop, story, new_trap):
    global trap
    shop.engine.connect().close()  # The last try has cost the pool its connection.
    outcome = {"enqueued": [], "is_raised": False, "is_in_outbox": False}
    errors.clear()
    trap = new_trap
    trap.victim = gevent.spawn(request, shop, story, outcome)
    trap.victim.get(timeout=60)
    trap = Trap()
    if shop.engine.pool.checkedout() and not outcome["is_in_outbox"]:
        gc.collect()  # SQLAlchemy leaves this to the collector, if it was resetting a connection.
    outcome["checked_out"] = shop.engine.pool.checkedout()
    outcome["is_commit"] = b"COMMIT" in (new_trap.packet or b"")
    return {**outcome, **take_rows(shop), "errors": errors[:]}


def sweep(shop, story):
    for moment in ("before", "during"):
        for kind in (gevent.Timeout, gevent.GreenletExit):
            for number in itertools.count():
                new_trap = Trap(number, moment, kind())
                outcome = try_once(shop, story, new_trap)
                if new_trap.packet is None:
                    break
                packet = repr(new_trap.packet[:60])
                yield {"story": story, "moment": moment, "packet": packet, **outcome}


class Errors(logging.Handler):
    def emit(self, record):
        if record.name.startswith("airlock_green"):
            errors.append(record.getMessage())


if __name__ == "__main__":
    url, errors = sa.engine.make_url(sys.argv[1]), []
    logging.getLogger().addHandler(Errors(logging.ERROR))
    Waker.wake = lambda self, heads=(): None  # Another greenlet makes that round trip.
    listener = StreamServer((url.host, 0), proxy)
    listener.start()
    proxied = url.set(port=listener.server_port)
    if url.get_backend_name() != "postgresql":  # MySQL would use TLS, and hide its round trips.
        proxied = proxied.update_query_dict({"ssl_disabled": "true"})
    proxied = proxied.render_as_string(False)
    outcomes = []
    for story, commit in STORIES.items():
        shop = Shop(proxied, outbox=True, commit=commit)
        shop.direct = sa.create_engine(url)
        try_once(shop, story, Trap())
        outcomes += sweep(shop, story)
    print(json.dumps(outcomes))
