"""An app that uses only what release 0.2 has, so that either release can run it.

Its arguments are a database URL, a name for this process, and the steps to take.
"""

import sys
import time

import sqlalchemy as sa
from flask import Flask, g, url_for
from flask_sqlalchemy import SQLAlchemy

import airlock_green
from airlock_green import enqueue
from airlock_green.outbox import GiveUp, Outbox
from flask_ext import Airlock
from tests.support.ledger import record

url, name, *steps = sys.argv[1:]
db, app = SQLAlchemy(), Flask("shop")
outbox = Outbox(db)
app.config.update(SQLALCHEMY_DATABASE_URI=url, SQLALCHEMY_TRACK_MODIFICATIONS=False)
app.config.update(AIRLOCK_EXECUTOR=outbox, AIRLOCK_CARRY=["writer"])
db.init_app(app)
Airlock(app, session=db.session, commit=False)


class Order(db.Model):
    id = sa.Column(sa.String(20), primary_key=True)


@outbox.task(name="note")
def note(order, step):
    record(name, g.writer, order.id, step, url_for("checkout", id=order.id, _external=True))


@outbox.task(name="give up")
def give_up():
    raise GiveUp("no such address")


@app.post("/<id>")
def checkout(id):
    g.writer = name
    order = Order(id=id)
    db.session.add(order)
    for step in range(3):
        enqueue(note, order, step)
    enqueue(note, order, "once", _dispatch_options={"once": "for both"})
    enqueue(note, order, "later", _dispatch_options={"not_before": 0.2})
    if id.endswith("-0"):
        enqueue(give_up)
    db.session.commit()
    return "ok"


class Drained:
    """Is set once both writers are done, and nothing is left to deliver."""

    def is_set(self):
        with db.engine.connect() as connection:
            orders = connection.execute(sa.select(sa.func.count(Order.id))).scalar()
        status = outbox.status()
        return orders == 40 and not (status.pending or status.scheduled)


print("Running", airlock_green.__file__, flush=True)
if "create" in steps:
    with app.app_context():
        db.create_all()
if "write" in steps:
    for number in range(20):
        response = app.test_client().post(f"/{name}-{number}", base_url="https://shop.example")
        assert response.status_code == 200
        time.sleep(0.01)
if "relay" in steps:
    with app.app_context():
        outbox.relay(stop=Drained(), poll_interval=0.02)
