"""An app that commits by itself, on PostgreSQL, with and without the extension."""

import time
from collections.abc import Callable

import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from airlock_green import DropAll, enqueue
from airlock_green.db import follow
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from stress.servers import Postgres

from .harness import header, interleave, median, noop, ratio, row, timed
from .requests import request

db = SQLAlchemy()
outbox = Outbox(db)
outbox.task(noop)


class Order(db.Model):
    id = sa.Column(sa.Integer, primary_key=True)
    note = sa.Column(sa.Text)


def make_app(url: str, executor: object) -> Flask:
    """Without an executor, the app calls its effect directly."""
    app = Flask(__name__)
    app.config.update(SQLALCHEMY_DATABASE_URI=url, AIRLOCK_EXECUTOR=executor)
    db.init_app(app)
    if executor is not None:
        Airlock(app, session=db.session, commit=False)
    with app.app_context():
        db.create_all()

    @app.get("/")
    def checkout() -> str:
        db.session.add(Order(note="gift"))
        if executor is not None:
            enqueue(noop, 1)
        db.session.commit()
        if executor is None:
            noop(1)
        return "ok"

    return app


def enqueue_among(app: Flask, count: int) -> Callable[[], float]:
    """Microseconds for an enqueue, while the session holds `count` changed objects."""

    def measure() -> float:
        with app.app_context(), follow(db.session, DropAll()):
            orders = db.session.scalars(sa.select(Order).limit(count)).all()
            assert len(orders) == count
            for order in orders:
                order.note = "changed"
            started = time.perf_counter()
            for _ in range(1000):
                enqueue(noop, 1)
            elapsed = time.perf_counter() - started
            db.session.rollback()
        return elapsed * 1000

    return measure


def main() -> None:
    with Postgres() as server:
        url = server.new_database()
        executors = {"direct": None, "inline": "inline", "outbox": outbox}
        apps = {name: make_app(url, executor) for name, executor in executors.items()}
        times = interleave({name: timed(request(app, "/"), 40) for name, app in apps.items()}, 101)
        header("Work", "airlock-green", "Beside", "Ratio")
        for name in ("inline", "outbox"):
            row(
                f"A request that stores a row and has one effect, {name}",
                f"{median(times[name], 0)} µs",
                f"a direct call: {median(times['direct'], 0)} µs",
                ratio(times[name], times["direct"]),
            )
        sizes = {str(count): enqueue_among(apps["inline"], count) for count in (10_000, 10)}
        many, few = interleave(sizes, 21).values()
        row(
            "An `enqueue` with 10,000 changed objects in the session",
            f"{median(many)} µs",
            f"with 10: {median(few)} µs",
            ratio(many, few),
        )


if __name__ == "__main__":
    main()
