"""Stores orders, and their three effects in an outbox."""

import json
import os
import time

from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import Column, Integer, insert

from airlock_green import enqueue
from airlock_green.outbox import Outbox, current_delivery
from flask_ext import Airlock

from ..ledger import record

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
app.config.update(json.loads(os.environ.get("CONFIG", "{}")))
db = SQLAlchemy(app)
orders = db.Table("orders", Column("id", Integer, primary_key=True, autoincrement=False))
with app.app_context():
    outbox = app.config["AIRLOCK_EXECUTOR"] = Outbox(db.engine)
Airlock(app, session=db.session)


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


def create_tables() -> None:
    with app.app_context():
        db.create_all()
    outbox.create_table()
