"""An app that commits by itself: with a direct call, an inline effect, or the outbox."""

import sys
import time

import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from airlock_green import DropAll, enqueue
from flask_ext import Airlock

from .harness import noop, request, timed
from .workers import serve

kind, url = sys.argv[1:]
app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = url
db = SQLAlchemy(app)
if kind == "outbox":
    from airlock_green.outbox import Outbox

    app.config["AIRLOCK_EXECUTOR"] = outbox = Outbox(db)
    outbox.task(noop)
if kind != "direct":  # Which then has none of the library's listeners on SQLAlchemy's classes.
    Airlock(app, session=db.session, commit=False)


class Order(db.Model):
    id = sa.Column(sa.Integer, primary_key=True)
    note = sa.Column(sa.Text)


@app.get("/")
def checkout() -> str:
    db.session.add(Order(note="gift"))
    if kind != "direct":
        enqueue(noop, 1)
    db.session.commit()
    if kind == "direct":
        noop(1)
    return "ok"


@app.get("/browse")
def browse() -> str:
    for number in range(1, 6):
        db.session.scalars(sa.select(Order).where(Order.id == number)).all()
    return "ok"


def enqueue_among(count: int) -> float:
    """Microseconds for an enqueue, while the session holds `count` changed objects."""
    from airlock_green.db import follow

    with app.app_context(), follow(db.session, DropAll()):
        db.session.add_all(Order() for _ in range(count))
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


with app.app_context():
    db.create_all()
serve(
    {
        "requests": timed(request(app, "/"), 100),
        "reads": timed(request(app, "/browse"), 50),
        "enqueue": enqueue_among,
    }
)
