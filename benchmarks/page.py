"""The outbox's page over 100,000 rows: all dead letters, and a mix as in an outage."""

import logging
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import uuid4

from flask import Flask

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
from flask_ext import outbox_page
from tests.support.servers import MariaDB, Postgres

from .harness import header, interleave, median, row, timed

ROWS = 100_000
FULL_PAGE = 25
Row = dict[str, Any]


def all_dead(letter: Row, number: int) -> Row:
    return letter


def outage(letter: Row, number: int) -> Row:
    """Of each ten rows, seven are retrying, and one each is scheduled, queued and dead."""
    later = letter["dead_at"] + 3600
    retrying = letter | {"dead_at": None, "due_at": later}
    untried = retrying | {"attempts": 0, "error": None}
    scheduled, queued = untried | {"created_at": later}, untried | {"due_at": letter["dead_at"]}
    return {0: letter, 1: scheduled, 2: queued}.get(number // 10 % 10, retrying)


def fill(outbox: Outbox, vary: Callable[[Row, int], Row]) -> None:
    """Fill the table with variations of a real dead letter, spread over ten tasks."""
    outbox.create_table()
    with scope(executor=outbox):
        enqueue(outbox.task(int, name="int"), "no number")
    outbox.relay(once=True, max_attempts=1)
    with outbox.engine.begin() as connection:
        letter = dict(connection.execute(outbox.table.select()).mappings().one())
        del letter["id"]
        copies = [
            vary(letter, n)
            | {"delivery_id": str(uuid4()), "chain": uuid4().hex, "task": f"task{n % 10}"}
            for n in range(ROWS - 1)
        ]
        connection.execute(outbox.table.insert(), copies)


def measure(title: str, url: str, vary: Callable[[Row, int], Row]) -> None:
    outbox = Outbox(url)
    fill(outbox, vary)
    app = Flask("shop")
    app.secret_key = uuid4().hex
    app.register_blueprint(outbox_page(outbox, lambda: True))

    def show(**query: str) -> None:
        assert app.test_client().get("/", query_string=query).text.count("<article>") >= FULL_PAGE

    if vary is outage:
        last = {
            "show": "retrying",
            "after": outbox.waiting(state="retrying")[-FULL_PAGE - 1].cursor,
        }
    else:
        last = {"after": outbox.dead_letters()[-FULL_PAGE - 1].cursor}
    pages = {"first": {}, "last": last, "task": {"task": "task9"}}
    works = {name: timed(partial(show, **query), units=1000) for name, query in pages.items()}
    row(title, *(f"{median(each, 0)} ms" for each in interleave(works, 11).values()))
    outbox.engine.dispose()


def main() -> None:
    logging.disable()
    header(f"{ROWS:,} rows", "First page", "Last page", "One task's page")
    kinds = {"dead letters": all_dead, "an outage": outage}
    for kind, vary in kinds.items():
        with tempfile.TemporaryDirectory() as folder:
            measure(f"SQLite, {kind}", f"sqlite:///{folder}/shop.db", vary)
    for name, start in (("PostgreSQL", Postgres), ("MariaDB", MariaDB)):
        with start() as server:
            for kind, vary in kinds.items():
                measure(f"{name}, {kind}", server.new_database(), vary)


if __name__ == "__main__":
    main()
