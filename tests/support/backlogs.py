"""Filling an outbox with a backlog, and counting what its database reads."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from airlock_green.outbox import Outbox

from .servers import wait_until

_POSTGRESQL_READS = """
SELECT seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = t.relid)
FROM pg_stat_user_tables t WHERE relname = 'airlock_outbox'
"""
_MYSQL_READS = "SHOW GLOBAL STATUS LIKE 'Handler_read%'"
_OTHER_SESSIONS = """
SELECT count(*) FROM pg_stat_activity
WHERE datname = current_database() AND pid <> pg_backend_pid() AND usename IS NOT NULL
"""


def fill(outbox: Outbox, count: int, task: str, **columns: Any) -> None:
    """Insert rows as if `count` requests had each stored one, an hour ago.

    Each keyword is a column's value, or a function that makes it from the row's number.
    """
    start = time.time() - 3600
    values = {
        "version": 1,
        "delivery_id": lambda n: f"{start}.{n}",
        "chain": lambda n: f"{start}.{n}",
        "position": 0,
        "task": task,
        "payload": lambda n: f'{{"args":[{n}]}}',
        "created_at": lambda n: start + n / 1000,
        "due_at": lambda n: start + n / 1000,
        "attempts": 0,
        "lapsed": False,
        **columns,
    }
    rows = [
        {name: value(n) if callable(value) else value for name, value in values.items()}
        for n in range(count)
    ]
    with outbox.engine.begin() as connection:
        connection.execute(sa.insert(outbox.table).inline(), rows)


class Reads:
    """Counts the rows that a database reads. SQLite tells only the steps of its virtual machine.

    MySQL counts for the whole server, so nothing else may use it meanwhile.
    """

    def __init__(self, engine: sa.engine.Engine) -> None:
        self._engine = engine
        self._steps = 0
        if engine.name == "sqlite":
            sa.event.listen(engine, "connect", self._count_steps_of)
        elif engine.name == "mysql":
            sa.event.listen(engine, "connect", self._count_rows_that_do_not_match)

    def of(self, work: Callable[[], object]) -> int:
        before = self._so_far()
        work()
        return self._so_far() - before

    def _count_steps_of(self, driver: Any, record: object) -> None:
        def count() -> None:
            self._steps += 100

        driver.set_progress_handler(count, 100)

    def _count_rows_that_do_not_match(self, driver: Any, record: object) -> None:
        """Otherwise InnoDB skips them uncounted.

        MariaDB's own counter for them is no use. It includes deleted rows until they are purged in
        the background, so it differs from run to run.
        """
        with driver.cursor() as cursor:
            cursor.execute("SET optimizer_switch = 'index_condition_pushdown=off'")

    def _so_far(self) -> int:
        self._engine.dispose()  # A session of PostgreSQL's reports as it ends.
        if self._engine.name == "sqlite":
            return self._steps
        if self._engine.name == "mysql":
            return sum(int(n) for _, n in self._ask(_MYSQL_READS))
        wait_until(lambda: self._ask(_OTHER_SESSIONS) == [(0,)], "the other sessions to end")
        return int(self._ask(_POSTGRESQL_READS)[0][0])

    def _ask(self, query: str) -> list[Any]:
        with self._engine.connect() as connection:
            return list(connection.execute(sa.text(query)))
