"""A shop that mails from its views, from threads and from a Celery task."""

import os
import socket
import threading
import time

from celery import Celery
from flask import Flask, abort
from flask_mail import Message
from flask_sqlalchemy import SQLAlchemy

from flask_ext import Airlock
from flask_ext.mail import AirlockMail
from stress.mail import mails_of, sender_of
from tests.support.ledger import record
from tests.support.servers import HOST

# smtplib greets with this name, which tells the mail server which process has sent a mail.
socket.getfqdn = lambda name="": f"{os.getpid()}.test"

stretch = float(os.environ["STRETCH"])
app = Flask(__name__)
app.config.update(
    SQLALCHEMY_DATABASE_URI=os.environ["DATABASE_URL"],
    SQLALCHEMY_ENGINE_OPTIONS={"connect_args": {"timeout": 60}},
    MAIL_SERVER=HOST,
    MAIL_PORT=int(os.environ["MAIL_PORT"]),
    MAIL_USE_TLS=True,
    MAIL_USERNAME="shop",
    MAIL_PASSWORD="s3cr3t",
    MAIL_DEFAULT_SENDER="shop@example.com",
    # Short enough for the mails of a stall, a killed worker and the outage to go within the run.
    MAIL_TIMEOUT=4 * stretch,
    AIRLOCK_RELAY={"lease": 3 * stretch, "backoff": 0.5, "max_backoff": 2},
)
db = SQLAlchemy(app)
mail = AirlockMail(app, everywhere=True)
Airlock(app, db=db, outbox=True)
celery = Celery(broker=os.environ["REDIS_URL"])


class Order(db.Model):
    __tablename__ = "orders"

    id = db.Column(db.Integer, primary_key=True, autoincrement=False)


def send_receipt(order: int) -> None:
    readers = [f"reader{each}@example.com" for each in mails_of(order)]
    with mail.options(bulk=order % 3 == 0):
        mail.send(Message(str(order), readers, "Thank you"))


@celery.task
def send_apart(order: int) -> None:
    with app.app_context():
        send_receipt(order)
    record("promised", order)


@app.get("/<int:order>")
def checkout(order: int) -> str:
    db.session.add(Order(id=order))
    if sender_of(order) == "view":
        send_receipt(order)
    time.sleep(0.01)  # A kill that comes here finds a mail whose order is not stored.
    if order % 7 == 0:
        abort(409)
    db.session.commit()
    if sender_of(order) == "thread":
        threading.Thread(target=send_apart, args=[order]).start()
    elif sender_of(order) == "task":
        send_apart.delay(order)
    time.sleep(0.01)  # One that comes here finds the order stored, and the request unfinished.
    if order % 11 == 0:
        abort(502)
    return ""
