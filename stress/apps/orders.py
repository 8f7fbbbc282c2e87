"""Stores orders, and their three effects in an outbox."""

import json
import os
import time

from flask import Flask, abort
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import Column, Integer, insert

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox, current_delivery
from flask_ext import Airlock
from tests.support.ledger import record

#: Added to an order's id, for the order of its request's second commit.
SECOND = 10**9

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
app.config.update(json.loads(os.environ.get("CONFIG", "{}")))
db = SQLAlchemy(app)
orders = db.Table("orders", Column("id", Integer, primary_key=True, autoincrement=False))
with app.app_context():
    outbox = app.config["AIRLOCK_EXECUTOR"] = Outbox(db.engine)
Airlock(app, session=db.session, commit="OWN_COMMITS" not in os.environ)


@outbox.task
def effect(order: int, number: int) -> None:
    time.sleep(0.01)
    record(order, number, getattr(current_delivery(), "id", None))


@app.get("/<int:order>")
def checkout(order: int) -> tuple[str, int]:
    db.session.execute(insert(orders).values(id=order))
    for number in range(3):
        enqueue(effect, order, number)
    time.sleep(0.001)  # Yields to the hub while it holds the write lock.
    return "", 409 if order % 7 == 0 else 200


def place(order: int) -> None:
    db.session.execute(insert(orders).values(id=order))
    enqueue(effect, order, 0)
    with scope():
        enqueue(effect, order, 1)
    enqueue(effect, order, 2)
    time.sleep(0.001)


@app.get("/own/<int:order>")
def checkout_and_commit(order: int) -> str:
    """It commits by itself, up to twice. No order with a negative id is ever committed."""
    if order % 5 == 0:
        place(-order)
        db.session.rollback()
    place(order)
    if order % 7 == 0:
        abort(409)
    db.session.commit()
    time.sleep(0.02)  # A kill that comes here finds the order committed, and nothing flushed.
    if order % 3 == 0:
        place(-order)
        abort(502)
    if order % 2 == 0:
        place(order + SECOND)
        db.session.commit()
    return ""


def create_tables() -> None:
    with app.app_context():
        db.create_all()
    outbox.create_table()
