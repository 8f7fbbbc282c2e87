"""A small app with one table, whose views the tests supply."""

import flask
import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy

from airlock_green import enqueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock


class Shop:
    """`mail` is an effect that appends to `sent`."""

    def __init__(self, url, outbox=False, config=(), **options):
        self.app = app = flask.Flask("shop")
        app.config.update(config, SQLALCHEMY_DATABASE_URI=url, SQLALCHEMY_TRACK_MODIFICATIONS=False)
        self.db = db = SQLAlchemy(app)
        self.session, self.sent, self.outbox = db.session, [], None

        class Order(db.Model):
            __tablename__ = "orders"
            id = sa.Column(sa.Integer, primary_key=True, autoincrement=False)
            note = sa.Column(sa.String(50))

        self.Order = Order
        with app.app_context():
            db.create_all()
            self.engine = db.engine
        if outbox:
            self.outbox = app.config["AIRLOCK_EXECUTOR"] = Outbox(self.engine)
            self.outbox.create_table()
        self.other = sa.create_engine(url, poolclass=sa.pool.NullPool)
        self.mail = self.task(lambda value: self.sent.append(value), "mail")
        self.airlock = Airlock(app, **{"session": db.session, **options})
        self.view = None
        app.add_url_rule("/", "view", lambda: self.view() or "ok")

    def task(self, fn, name=None):
        return self.outbox.task(fn, name=name or fn.__name__) if self.outbox else fn

    def add(self, number):
        self.session.add(order := self.Order(id=number))
        return order

    def place(self, number):
        self.add(number)
        enqueue(self.mail, number)

    def get(self, view, **options):
        self.view = view
        return self.app.test_client().get("/", buffered=True, **options)

    def deliver(self):
        """What has been sent, once the outbox, if there is one, has been relayed."""
        if self.outbox:
            self.outbox.relay(once=True, concurrency=1)
        return self.sent

    def rows(self):
        with self.other.connect() as connection:
            return sorted(connection.execute(sa.text("SELECT id FROM orders")).scalars())
