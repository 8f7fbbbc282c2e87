"""Sends three slow effects for each order in the background."""

import logging
import os
import resource
import time

from flask import Flask

from airlock_green import Intent, enqueue, signals
from airlock_green.executors import BackgroundExecutor
from flask_ext import Airlock
from tests.support.ledger import record

from ..options import NO_LIMIT

app = Flask(__name__)
backlog, drain = os.environ.get("BACKLOG"), os.environ.get("DRAIN")
sizes = {"size": 5, "backlog": int(backlog)} if backlog else {}
app.config["AIRLOCK_EXECUTOR"] = BackgroundExecutor(drain_timeout=float(drain or NO_LIMIT), **sizes)
Airlock(app)
logging.basicConfig()
unfinished: set[tuple[int, int]] = set()


def effect(order: int, number: int, seconds: float, payload: bytes) -> None:
    if drain and number == 0:
        raise RuntimeError("planned")
    time.sleep(seconds)
    record(order, order, number)
    unfinished.remove((order, number))


@signals.intent_failed.connect
@signals.intent_dropped.connect
def signalled(scope: object, intent: Intent, reason: str = "", error: object = None) -> None:
    if drain and not reason.startswith("discarded"):
        record(intent.args[0], *intent.args[:2])


@app.get("/<int:order>/<float:seconds>")
def checkout(order: int, seconds: float) -> tuple[str, int]:
    payload = os.urandom(100_000 if backlog else 0)
    for number in range(3):
        enqueue(effect, order, number, seconds, payload)
    if order % 7 == 0:
        return "", 409
    unfinished.update((order, number) for number in range(3))
    return f"{os.getpid()} {len(unfinished)}", 200


@app.get("/peak-memory")
def peak_memory() -> str:
    return str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
