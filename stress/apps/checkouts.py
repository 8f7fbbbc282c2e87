"""A shop that has adopted the library in five lines, and mails a receipt for each order."""

import os
import time

from flask import Flask, abort
from flask_mail import Message
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from flask_ext.mail import AirlockMail
from tests.support.servers import HOST

app = Flask(__name__)
app.config.update(
    SQLALCHEMY_DATABASE_URI=os.environ["DATABASE_URL"],
    MAIL_SERVER=HOST,
    MAIL_PORT=int(os.environ["MAIL_PORT"]),
    MAIL_DEFAULT_SENDER="shop@example.com",
    # Short enough for a killed worker's mails, and those of the outage, to go within the run.
    AIRLOCK_RELAY={"lease": 3, "backoff": 0.5, "max_backoff": 2},
)
db = SQLAlchemy(app)
mail = AirlockMail(app)
Airlock(app, db=db, outbox=True)


class Order(db.Model):
    __tablename__ = "orders"

    id = db.Column(db.Integer, primary_key=True, autoincrement=False)


@app.get("/<int:number>")
def checkout(number: int) -> str:
    db.session.add(Order(id=number))
    mail.send(Message(str(number), [f"customer{number}@example.com"], "Thank you"))
    time.sleep(0.01)  # A kill that comes here finds a mail whose order is not stored.
    if number % 7 == 0:
        abort(409)
    db.session.commit()
    time.sleep(0.01)  # One that comes here finds the order stored, and the request unfinished.
    if number % 11 == 0:
        abort(502)
    return ""
