"""An app whose queue tasks make a decorated call. Its parent process has used the database."""

import os

import sqlalchemy as sa
from celery import Celery
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from tests.support.ledger import record

REDIS_URL = os.environ["REDIS_URL"]  # RQ reads this name too.

app = Flask("shop")
app.config.update(SQLALCHEMY_DATABASE_URI=os.environ["URL"], SQLALCHEMY_TRACK_MODIFICATIONS=False)
db = SQLAlchemy(app)
airlock = Airlock(app, db=db, outbox=True)


@airlock.effect
def notify(label):
    record("made", label)


with app.app_context():
    db.create_all()

    @sa.event.listens_for(db.engine.pool, "checkout")
    def note_use(connection, entry, proxy):
        if entry.info.setdefault("pid", os.getpid()) != os.getpid():
            record("inherited", os.getpid())

    db.session.execute(sa.text("SELECT 1"))
notify("by the parent")


def work(label):
    record("returned", notify(label))


celery = Celery(broker=REDIS_URL)
celery.task(name="work")(work)
if os.environ["QUEUE"] == "dramatiq":
    import dramatiq
    from dramatiq.brokers.redis import RedisBroker

    dramatiq.set_broker(RedisBroker(url=REDIS_URL))
    actor = dramatiq.actor(work)
