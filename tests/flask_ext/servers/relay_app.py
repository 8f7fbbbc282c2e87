"""An app with an outbox, for the tests of the relay inside each kind of server."""

import os
import time
from pathlib import Path

from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from airlock_green import enqueue
from flask_ext import Airlock
from tests.support.ledger import record

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
app.config["SQLALCHEMY_TRACK_MODIFICATIONS"] = False
app.config["AIRLOCK_RELAY"] = {"poll_interval": 0.05, "lease": 1.5, "grace": 0.2}
db = SQLAlchemy(app)
airlock = Airlock(app, db=db, outbox=True)


def wait_for(gate):
    give_up = time.monotonic() + 60
    while not Path(os.environ["LEDGER"]).with_name(gate).exists() and time.monotonic() < give_up:
        time.sleep(0.01)


@airlock.outbox.task(name="note")
def note(value):
    record(value)


@airlock.outbox.task(name="held", timeout=float(os.environ.get("TIMEOUT", "60")))
def held():
    record("held")
    wait_for("effect")
    record("released")


@app.get("/")
def index():
    enqueue(note, "request")
    return ""


@app.get("/slow")
def slow():
    record("slow")
    wait_for("request")
    return ""
