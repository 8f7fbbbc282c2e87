"""A task with `@airlock.unit()` for the queue that $QUEUE names, declared as the manual does."""

import os

from flask import Flask, current_app

from airlock_green import enqueue
from airlock_green.executors import inline_executor
from flask_ext import Airlock
from tests.support.ledger import record

QUEUE, URL = os.environ["QUEUE"], os.environ["REDIS_URL"]


def the_apps_executor(intent):
    record(*intent.args, current_app.name)
    inline_executor(intent)


app = Flask("shop")
app.config["AIRLOCK_EXECUTOR"] = the_apps_executor
airlock = Airlock(app)


@airlock.unit()
def ship(label):
    enqueue(str, label)
    if label == "fails":
        raise KeyError


if QUEUE == "celery":
    from celery import Task

    from airlock_green.executors.celery import AirlockCelery

    class FlaskTask(Task):
        def __call__(self, *args, **kwargs):
            with app.app_context():
                return self.run(*args, **kwargs)

    celery = AirlockCelery(broker=URL, task_cls=FlaskTask)
    send = celery.task(ship).delay
elif QUEUE == "rq":
    from functools import partial

    from redis import Redis

    from airlock_green.executors.rq import AirlockQueue

    send = partial(AirlockQueue(connection=Redis.from_url(URL)).enqueue, ship)
elif QUEUE == "huey":
    from huey import RedisHuey

    huey = RedisHuey(url=URL)
    send = huey.task()(ship)
else:
    import dramatiq
    from dramatiq.brokers.redis import RedisBroker

    dramatiq.set_broker(RedisBroker(url=URL))
    send = dramatiq.actor(ship, max_retries=0).send
