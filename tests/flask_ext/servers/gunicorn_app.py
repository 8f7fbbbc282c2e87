"""The app of test_gunicorn.py."""

import logging
import os
import time
from pathlib import Path

import flask
import gevent

import airlock_green as airlock
from airlock_green import enqueue, signals
from flask_ext import Airlock
from tests.support.ledger import record

app = flask.Flask(__name__)
app.config["AIRLOCK_EXECUTOR"] = os.environ.get("EXECUTOR")
Airlock(app)
logging.basicConfig()


@signals.intent_dropped.connect
def dropped(scope, intent, reason):
    record("dropped", *intent.args)


def gated(label):
    record("waiting")
    while not Path(os.environ["LEDGER"]).with_name("gate").exists():
        time.sleep(0.01)
    record(label)


@app.get("/<name>")
def index(name):
    enqueue(gated if name == "gated" else record, name)
    if name == "careless":
        airlock.scope().enter()
        enqueue(record, "left open")
    elif name == "timeout":
        gevent.with_timeout(0.001, gevent.sleep, 9)
    elif name == "file":
        return flask.send_file(__file__)
    elif name == "endless":
        return flask.Response(flask.stream_with_context(endless()))
    return "ok"


def endless():
    airlock.scope().enter()
    enqueue(record, "streamed")
    for _ in range(6000):
        yield "x" * 1000
        time.sleep(0.01)
