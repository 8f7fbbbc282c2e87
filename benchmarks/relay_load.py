"""What the relays of four gevent workers ask of PostgreSQL, counted at a proxy in front of it."""

import sys
import time

from airlock_green.outbox import Outbox
from tests.support.proxy import Proxy
from tests.support.servers import Gunicorn, Postgres

from .harness import header, row

WORKERS, REQUESTS, GAP = 4, 300, 0.05


def count(server: Gunicorn, proxy: Proxy, outbox: Outbox, idle_seconds: float) -> None:
    def send(requests: int) -> None:
        for _ in range(requests):
            if server.get("/")[0] != 200:
                raise RuntimeError(server.log)
            time.sleep(GAP)
        server.wait_until(lambda: not outbox.status().pending, "the effects")

    server.wait_until(lambda: outbox.status().relays == WORKERS, "the relays")
    time.sleep(2)
    before = proxy.round_trips
    time.sleep(idle_seconds)
    idle_rate, connections = (proxy.round_trips - before) / idle_seconds, proxy.open_connections

    send(REQUESTS // 3)  # Each worker opens its pool, and prepares its statements.
    before, started = proxy.round_trips, time.monotonic()
    send(REQUESTS)
    total, seconds = proxy.round_trips - before, time.monotonic() - started

    header(f"{WORKERS} gevent workers on PostgreSQL", "Count")
    row("Connections when idle", connections)
    row("Round trips a second when idle", f"{idle_rate:.1f}")
    what = "Round trips for a request with one row and one effect, delivery included"
    row(f"{what}, at {REQUESTS / seconds:.0f} requests a second", f"{total / REQUESTS:.1f}")
    row("The same, less the idle rate", f"{(total - idle_rate * seconds) / REQUESTS:.1f}")


def main(idle_seconds: float = 60) -> None:
    """A minute holds each of a relay's chores at least once."""
    with Postgres(durable=False) as postgres:
        outbox = Outbox(url := postgres.new_database())
        outbox.create_table()
        with outbox.engine.begin() as connection:
            connection.exec_driver_sql("CREATE TABLE orders (id serial PRIMARY KEY, note text)")
        with (
            Proxy(url) as proxy,
            Gunicorn("benchmarks.relay_app:app", workers=WORKERS, DATABASE_URL=proxy.url) as server,
        ):
            count(server, proxy, outbox, idle_seconds)
        outbox.engine.dispose()


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
