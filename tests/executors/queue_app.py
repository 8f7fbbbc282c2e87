"""One Flask app and one task for the queue that $QUEUE names. Workers import it too."""

import json
import logging
import os
import time

from flask import Flask, request

from airlock_green import enqueue, signals
from flask_ext import Airlock
from tests.support.ledger import record

QUEUE, URL = os.environ["QUEUE"], os.environ["REDIS_URL"]


def deliver(label, **kwargs):
    record("ran", label, kwargs, time.time())


if QUEUE == "celery":
    from celery import Celery

    from airlock_green.executors.celery import celery_executor as executor

    celery = Celery(broker=URL, backend=URL)
    celery.conf.task_ignore_result = True
    celery.conf.broker_transport_options = {"socket_timeout": 1, "socket_connect_timeout": 1}
    task = celery.task(deliver)
elif QUEUE == "rq":
    from redis import Redis
    from rq import Queue

    from airlock_green.executors.rq import RQExecutor

    executor, task = RQExecutor(Queue(connection=Redis.from_url(URL))), deliver
elif QUEUE == "huey":
    from huey import PriorityRedisHuey

    from airlock_green.executors.huey import huey_executor as executor

    huey = PriorityRedisHuey(url=URL)
    task = huey.task()(deliver)
else:
    import dramatiq
    from dramatiq.brokers.redis import RedisBroker

    from airlock_green.executors.dramatiq import dramatiq_executor as executor

    dramatiq.set_broker(broker := RedisBroker(url=URL))
    broker.declare_queue("other")
    task = dramatiq.actor(deliver)

app = Flask(__name__)
app.config["AIRLOCK_EXECUTOR"] = executor
Airlock(app)
logging.basicConfig()


@signals.intent_failed.connect
def failed(scope, intent, error):
    record("failed", intent.args[0], intent.name, repr(error))


@app.get("/<labels>/<int:status>")
def index(labels, status):
    kwargs, options = (json.loads(request.args.get(key, "{}")) for key in ("kwargs", "options"))
    for label in labels.split(","):
        enqueue(task, label, _dispatch_options=options, **kwargs)
    return "", status
