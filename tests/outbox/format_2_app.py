"""The app that wrote the dumps of format 2. They hold its names, so only add to a copy."""

from types import SimpleNamespace

import dramatiq
import rq
import sqlalchemy as sa
from dramatiq.brokers.stub import StubBroker
from flask import Flask, g
from flask_sqlalchemy import SQLAlchemy
from huey import MemoryHuey
from redis import Redis

from airlock_green import enqueue
from airlock_green.executors.celery import AirlockCelery
from airlock_green.executors.rq import AirlockQueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.outbox.values import VALUES
from tests.support import fail

CENTURY = 100 * 365 * 86_400


def job(*args, **kwargs):
    pass


celery = AirlockCelery("dump", broker="memory://", set_as_current=False)
step = celery.task(job, name="dump.step", shared=False)
known = celery.task(job, name="dump.known", shared=False)
resize = MemoryHuey("dump").task()(job)
post = dramatiq.actor(job, broker=StubBroker(), actor_name="dump.post")


def create_shop(url, executor):
    """Nothing is published: `executor` gets every effect."""
    db, app = SQLAlchemy(), Flask("shop")
    outbox = Outbox(db, executor, once_window=CENTURY)
    app.config.update(SQLALCHEMY_DATABASE_URI=url, SQLALCHEMY_TRACK_MODIFICATIONS=False)
    app.config.update(AIRLOCK_EXECUTOR=outbox, AIRLOCK_CARRY=["tenant"], TESTING=True)
    db.init_app(app)
    Airlock(app, session=db.session, commit=False)

    class Order(db.Model):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True, autoincrement=False)

    outbox.codec(complex, "complex", str, complex)
    send = outbox.task(job, name="shop.send")
    outbox.task(known)
    queue = AirlockQueue("dump", connection=Redis(unix_socket_path="/nonexistent/dump.sock"))

    @app.get("/")
    def view():
        db.session.add(order := Order(id=7))
        enqueue(send, "hints only")
        known.apply_async(["held, in format 1"], task_id="1")
        enqueue(send, "values", VALUES, {1}, frozenset([2j]), order=order)
        enqueue(send, "keyed", _dispatch_options={"once": "pending"})
        enqueue(send, "scheduled", _dispatch_options={"not_before": CENTURY})
        step.apply_async(["celery"], link=step.s(2), task_id="2")
        celery.send_task("elsewhere.bill", ["send_task"], task_id="3")
        enqueue(step.s(1) | step.s(2), "canvas")
        enqueue(resize, "huey")
        enqueue(post, "dramatiq", _dispatch_options={"on_failure": post})
        queue.enqueue(fail, "rq", retry=rq.Retry(3, [1, 5]), job_id="4")
        g.tenant = ("acme", 1)
        enqueue(send, "carried")
        db.session.commit()
        return "ok"

    return SimpleNamespace(app=app, db=db, outbox=outbox, send=send)
