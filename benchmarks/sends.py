"""A call that is stored outside a scope, beside a whole request that stores one effect."""

import logging
from collections.abc import Callable
from tempfile import TemporaryDirectory

from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from tests.support.servers import MariaDB, Postgres

from .harness import header, interleave, median, noop, ratio, request, row, timed


def compare(database: str, url: str) -> None:
    app = Flask(__name__)
    app.config.update(SQLALCHEMY_DATABASE_URI=url, AIRLOCK_RELAY=False)
    db = SQLAlchemy(app)
    send: Callable[[int], None] = Airlock(app, db=db, outbox=True).effect(noop)
    app.add_url_rule("/", "view", lambda: send(1) or "ok")
    with app.app_context():
        db.create_all()

    def calls_in_a_thread() -> float:
        with app.app_context():
            return timed(lambda: send(1), 50)()

    contenders = {"call": calls_in_a_thread, "request": timed(request(app, "/"), 50)}
    calls, requests = interleave(contenders, 31).values()
    row(database, f"{median(calls, 0)} µs", f"{median(requests, 0)} µs", ratio(calls, requests))


def main() -> None:
    logging.getLogger("airlock_green").setLevel(logging.ERROR)  # It warns that no relay is alive.
    header("Database", "A call with no scope", "A request that only makes that call", "Ratio")
    with Postgres() as postgres, MariaDB() as mariadb, TemporaryDirectory() as folder:
        compare("PostgreSQL", postgres.new_database())
        compare("MariaDB", mariadb.new_database())
        compare("SQLite", f"sqlite:///{folder}/shop.db")


if __name__ == "__main__":
    main()
