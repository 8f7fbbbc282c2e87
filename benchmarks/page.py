"""The outbox's page over 100,000 dead letters."""

import logging
import tempfile
from functools import partial
from uuid import uuid4

from flask import Flask

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
from flask_ext import outbox_page
from tests.support.servers import Postgres

from .harness import header, interleave, median, row, timed

LETTERS = 100_000


def measure(title: str, url: str) -> None:
    outbox = Outbox(url)
    outbox.create_table()
    with scope(executor=outbox):
        enqueue(outbox.task(int, name="int"), "no number")
    outbox.relay(once=True, max_attempts=1)
    with outbox.engine.begin() as connection:
        letter = dict(connection.execute(outbox.table.select()).mappings().one())
        del letter["id"]
        copies = [
            letter | {"delivery_id": str(uuid4()), "chain": uuid4().hex, "task": f"task{n % 10}"}
            for n in range(LETTERS - 1)
        ]
        connection.execute(outbox.table.insert(), copies)
    app = Flask("shop")
    app.secret_key = uuid4().hex
    app.register_blueprint(outbox_page(outbox, lambda: True))

    def show(**query: str) -> None:
        assert app.test_client().get("/", query_string=query).text.count("<article>") == 25

    last = outbox.dead_letters()[-26].cursor
    pages = {"first": {}, "last": {"after": last}, "task": {"task": "task9"}}
    works = {name: timed(partial(show, **query), units=1000) for name, query in pages.items()}
    row(title, *(f"{median(each, 0)} ms" for each in interleave(works, 11).values()))
    outbox.engine.dispose()


def main() -> None:
    logging.disable()
    header(f"{LETTERS:,} dead letters in", "First page", "Last page", "One task's page")
    with tempfile.TemporaryDirectory() as folder:
        measure("SQLite", f"sqlite:///{folder}/shop.db")
    with Postgres() as server:
        measure("PostgreSQL", server.new_database())


if __name__ == "__main__":
    main()
