"""One relay on PostgreSQL, beside a bare loop that claims and deletes the same rows."""

import time
from collections.abc import Callable
from functools import partial

import psycopg

from airlock_green.outbox import Outbox
from stress.servers import Postgres

from .harness import header, interleave, median, noop, ratio, row

BACKLOG = 20_000
FILL = """
INSERT INTO airlock_outbox
    (version, delivery_id, chain, position, task, payload, created_at, due_at, attempts, lapsed)
SELECT 1, gen_random_uuid(), md5((n / %(each)s)::text), n %% %(each)s, 'noop', '{"args":[7]}', n,
       CASE WHEN n %% %(each)s = 0 THEN n END, 0, false
FROM generate_series(0, %(rows)s - 1) AS n
"""
CLAIM = """
UPDATE airlock_outbox SET due_at = 1e12, owner = 'bare' WHERE id = ANY(ARRAY(
    SELECT id FROM airlock_outbox WHERE due_at < 1e12
    ORDER BY due_at LIMIT 100 FOR UPDATE SKIP LOCKED))
RETURNING id, task, payload
"""


def main() -> None:
    with Postgres() as postgres:
        url = postgres.new_database()
        outbox = Outbox(url)
        outbox.create_table()
        outbox.task(noop, name="noop")
        database = psycopg.connect(url.replace("+psycopg", ""), autocommit=True)
        database.execute("SET enable_seqscan = off; SET enable_bitmapscan = off")  # As the relay.

        def bare() -> None:
            while ids := [id for id, _, _ in database.execute(CLAIM).fetchall()]:
                database.execute("DELETE FROM airlock_outbox WHERE id = ANY(%s::bigint[])", [ids])

        def rate(deliver: Callable[[], object], rows: int, each: int = 1) -> float:
            database.execute("TRUNCATE airlock_outbox")
            database.execute(FILL, {"rows": rows, "each": each})
            started = time.perf_counter()
            deliver()
            seconds = time.perf_counter() - started
            assert not database.execute("SELECT FROM airlock_outbox LIMIT 1").fetchall()
            return rows / seconds

        relay = partial(outbox.relay, once=True)
        contenders = {
            "bare": partial(rate, bare, BACKLOG),
            "one": partial(rate, relay, BACKLOG),
            "three": partial(rate, relay, BACKLOG, 3),
            "tenfold": partial(rate, relay, 10 * BACKLOG),
        }
        bare_rates, one, three, tenfold = interleave(contenders, 5).values()
        database.close()
    header("Backlog", "Effects a second", "Ratio")
    row(f"{BACKLOG:,} rows, bare SQL loop", median(bare_rates, 0), "-")
    row(
        f"{BACKLOG:,} scopes of one effect", median(one, 0), f"{ratio(one, bare_rates)} of the loop"
    )
    row(
        f"{BACKLOG:,} effects, three a scope",
        median(three, 0),
        f"{ratio(three, bare_rates)} of the loop",
    )
    row(
        f"{10 * BACKLOG:,} scopes of one effect",
        median(tenfold, 0),
        f"{ratio(tenfold, one)} of the rate at {BACKLOG:,}",
    )


if __name__ == "__main__":
    main()
