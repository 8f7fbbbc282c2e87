"""The app that wrote the dumps of format 3. They hold its names, so only add to a copy."""

from types import SimpleNamespace

import flask_mail
import flask_mailman
import sqlalchemy as sa
from flask import Flask, g
from flask_sqlalchemy import SQLAlchemy

import flask_ext.mail
import flask_ext.mailman
from airlock_green import enqueue
from airlock_green.outbox import GiveUp, Outbox
from flask_ext import Airlock
from tests.outbox.values import VALUES
from tests.support.servers import HOST

CENTURY = 100 * 365 * 86_400
#: It protects nothing but these dumps.
KEY = b"Zm9ybWF0IDMgZHVtcHMgb25seSwgbm8gc2VjcmV0ISE="
ATTACHMENT = bytes(range(256))


def create_shop(url, mail_port, keys):
    db, app, ran = SQLAlchemy(), Flask("shop"), []
    app.config.update(SQLALCHEMY_DATABASE_URI=url, SQLALCHEMY_TRACK_MODIFICATIONS=False)
    app.config.update(MAIL_SERVER=HOST, MAIL_PORT=mail_port, MAIL_DEFAULT_SENDER="shop@example.com")
    app.config.update(AIRLOCK_CARRY=["customer"], AIRLOCK_RELAY=False)
    db.init_app(app)
    mail = flask_ext.mail.AirlockMail(app)
    flask_ext.mailman.AirlockMail(app)
    outbox = Outbox(db, once_window=CENTURY, keys=keys)
    outbox.declare_tables()
    Airlock(app, db=db, outbox=outbox)

    class Order(db.Model):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True, autoincrement=False)

    @outbox.task(name="shop.note")
    def note(label, *values):
        if label in shop.failing:
            raise GiveUp("no such address")
        ran.append(label)
        if values:
            shop.values = values[0], values[1].id, g.customer.id

    @outbox.task(name="shop.paused")
    def paused():
        ran.append("paused")

    def store(label, **options):
        enqueue(note, label, _dispatch_options=options)

    @app.post("/first")
    def first():
        """A relay ran after this request, and made a dead letter of the first effect."""
        store("dead in order", order="customer:7")
        store("delivered once", order="customer:8", once="welcome:8")
        return "ok"

    @app.post("/second")
    def second():
        store("first in order", order="customer:7")
        store("second in order", order="customer:7", once="invoice:7")
        store("third in order", order="customer:7")
        store("replaced", replace="booking:7")
        store("replacement", replace="booking:7")
        store("cancelled", replace="booking:8")
        outbox.cancel(note, "booking:8")
        store("scheduled", replace="booking:9", not_before=CENTURY)
        store("in time", not_after=CENTURY)
        store("too late", not_after=1)
        message = flask_mail.Message("From Flask-Mail", ["ada@example.com"], "Grüße")
        message.bcc = ["bob@example.com"]
        message.attach("data.bin", "application/octet-stream", ATTACHMENT)
        mail.send(message)
        message = flask_mailman.EmailMessage("From Flask-Mailman", "Grüße", to=["ada@example.com"])
        message.attach("data.bin", ATTACHMENT, "application/octet-stream")
        message.send()
        return "ok"

    @app.post("/third")
    def third():
        """Only this request had the key."""
        g.customer = order = Order(id=7)
        db.session.add(order)
        enqueue(note, "encrypted", VALUES, order)
        enqueue(paused)
        db.session.commit()
        return "ok"

    shop = SimpleNamespace(app=app, db=db, outbox=outbox, note=note, ran=ran, failing=[])
    return shop
