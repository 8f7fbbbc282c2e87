"""Sends three slow effects for each order in the background."""

import logging
import os
import resource
import time

from flask import Flask

from airlock_green import enqueue
from airlock_green.executors import BackgroundExecutor
from flask_ext import Airlock

from ..ledger import record

app = Flask(__name__)
app.config["AIRLOCK_EXECUTOR"] = "background"
if backlog := os.environ.get("BACKLOG"):
    app.config["AIRLOCK_EXECUTOR"] = BackgroundExecutor(size=5, backlog=int(backlog))
Airlock(app)
logging.basicConfig()
unfinished: set[tuple[int, int]] = set()


def effect(order: int, number: int, seconds: float, payload: bytes) -> None:
    time.sleep(seconds)
    record(order, order, number)
    unfinished.remove((order, number))


@app.get("/<int:order>/<float:seconds>")
def checkout(order: int, seconds: float) -> tuple[str, int]:
    payload = os.urandom(100_000 if backlog else 0)
    for number in range(3):
        enqueue(effect, order, number, seconds, payload)
    if order % 7 == 0:
        return "", 409
    unfinished.update((order, number) for number in range(3))
    return str(len(unfinished)), 200


@app.get("/peak-memory")
def peak_memory() -> str:
    return str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
