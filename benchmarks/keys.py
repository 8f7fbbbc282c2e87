"""What keys, encryption and pauses cost a relay on PostgreSQL, against its plain drain rate."""

import logging
import sys
import time
from functools import partial

import sqlalchemy as sa
from cryptography.fernet import Fernet

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
from tests.support import fail
from tests.support.servers import Postgres

from .harness import header, interleave, median, noop, ratio, row

BACKLOG, OBSTACLE, KEYS, ROUNDS = 10_000, 200_000, 1000, 7
#: Copies the newest row, as if each copy had been stored by a scope of its own.
COPY = """
INSERT INTO airlock_outbox
    (version, delivery_id, chain, position, task, payload, created_at, due_at, attempts, lapsed)
SELECT version, gen_random_uuid(), {chain}, position, task, payload,
       created_at + n / 1e6, due_at + n / 1e6, 0, false
FROM (SELECT * FROM airlock_outbox ORDER BY id DESC LIMIT 1) AS newest, generate_series(2, {rows}) n
"""
OWN_CHAIN = "md5(random()::text)"


class Queue:
    """An outbox in a database of its own."""

    def __init__(self, postgres: Postgres, keys: list[bytes] | None = None) -> None:
        self.outbox = Outbox(postgres.new_database(), keys=keys)
        self.outbox.create_table()
        self.outbox.task(noop, name="noop")
        self.outbox.task(fail, name="fail", backoff=86_400, max_backoff=86_400)

    def fill(self, task: object, rows: int, chain: str, options: dict[str, str]) -> None:
        with scope(executor=self.outbox):
            enqueue(task, 7, _dispatch_options=options)
        with self.outbox.engine.execution_options(
            isolation_level="AUTOCOMMIT"
        ).connect() as database:
            database.execute(sa.text(COPY.format(chain=chain, rows=rows)))
            database.execute(sa.text("VACUUM airlock_outbox"))

    def drain(self, rows: int, chain: str = OWN_CHAIN, **options: str) -> float:
        self.fill(noop, rows, chain, options)
        started = time.perf_counter()
        delivered = self.outbox.relay(once=True)
        seconds = time.perf_counter() - started
        assert delivered == rows, delivered
        return rows / seconds


def main(backlog: int = BACKLOG, obstacle: int = OBSTACLE, rounds: int = ROUNDS) -> None:
    logging.disable(logging.WARNING)  # One effect fails on purpose.
    with Postgres() as postgres:
        plain, ordered, paused, blocked = (Queue(postgres) for _ in range(4))
        encrypted = Queue(postgres, [Fernet.generate_key()])
        paused.outbox.pause("fail")
        paused.fill(fail, obstacle, OWN_CHAIN, {})
        blocked.fill(fail, obstacle, "chain", {"order": "blocked"})  # The warm-up meets them.

        def by_keys(count: int) -> float:
            return ordered.drain(
                backlog, f"'order:' || left(md5((n % {count})::text), 30)", order="k"
            )

        contenders = {
            "One effect a scope": partial(plain.drain, backlog),
            f"With {KEYS:,} `order` keys": partial(by_keys, KEYS),
            "With an `order` key for each": partial(by_keys, backlog),
            "Encrypted": partial(encrypted.drain, backlog),
            f"Beside {obstacle:,} of a paused task": partial(paused.drain, backlog),
            f"Beside {obstacle:,} behind one `order` key that fails": partial(
                blocked.drain, backlog
            ),
        }
        rates = interleave(contenders, rounds)
    base = next(iter(rates.values()))
    header(f"Draining {backlog:,} effects", "Effects a second", "Ratio")
    for name, values in rates.items():
        row(
            name,
            median(values, 0),
            "-" if values is base else f"{ratio(values, base)} of the first",
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
