"""An app whose one view stores a row and an effect, with a relay in each worker."""

import os

import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from airlock_green import enqueue
from flask_ext import Airlock

from .harness import noop

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
db = SQLAlchemy(app)
Airlock(app, db=db, outbox=True).outbox.task(noop)
orders = sa.table("orders", sa.column("note"))


@app.get("/")
def checkout() -> str:
    db.session.execute(sa.insert(orders).values(note="gift"))
    enqueue(noop, 1)
    db.session.commit()
    return "ok"
