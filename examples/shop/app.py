"""A shop that keeps its orders in SQLite and sends their effects in the background.

gunicorn --chdir examples/shop -k gevent -w 2 app:app
curl -X POST 'http://127.0.0.1:8000/checkout/1?parcels=2'
"""

import json
import os
import time
from pathlib import Path

from flask import Flask, abort, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import Column, Integer, insert
from sqlalchemy.schema import CreateTable

from airlock_green import Intent, Pool, enqueue, signals
from airlock_green.db import cooperative_sqlite
from flask_ext import Airlock

app = Flask(__name__)
folder = Path(os.environ.get("SHOP_FOLDER", app.instance_path))
folder.mkdir(exist_ok=True)
app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{folder}/shop.db"
app.config["AIRLOCK_EXECUTOR"] = "background"
db = SQLAlchemy(app)
Airlock(app, session=db.session)

orders = db.Table("orders", Column("id", Integer, primary_key=True), Column("parcels", Integer))
with app.app_context(), cooperative_sqlite(db.engine).begin() as connection:
    connection.execute(CreateTable(orders, if_not_exists=True))

warehouse = Pool(50)


def write_down(*entry: object) -> None:
    """Stands in for the mail server and the carrier."""
    with (folder / "effects.jsonl").open("a") as file:
        file.write(json.dumps(entry) + "\n")


def send_receipt(order: int) -> None:
    time.sleep(0.005)
    write_down("delivered", order, "receipt")


def book_carrier(order: int, parcel: int) -> None:
    write_down("delivered", order, parcel)


@signals.intent_dropped.connect
def dropped(scope: object, intent: Intent, reason: str) -> None:
    write_down("dropped", intent.args[0], reason)


@app.post("/checkout/<int:order>")
def checkout(order: int) -> str:
    def pack(parcel: int) -> None:
        time.sleep(0.001)
        enqueue(book_carrier, order, parcel)

    parcels = request.args.get("parcels", 0, type=int)
    enqueue(send_receipt, order)
    warehouse.map(pack, range(parcels))
    db.session.execute(insert(orders).values(id=order, parcels=parcels))

    # Both failures come after the effects were asked for, which is the point.
    if request.args.get("card") == "declined":
        abort(409)
    if request.args.get("card") == "broken":
        raise RuntimeError("the payment provider's reply made no sense")
    return "Thank you\n"
