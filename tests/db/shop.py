"""A small app with one table, whose views the tests supply."""

import flask
import pytest
import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy

from airlock_green import enqueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.support import fail

both = pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])
#: Stored routines that write, for each database.
ROUTINES = {
    "sqlite": [],
    "postgresql": [
        "CREATE FUNCTION place(n int) RETURNS int LANGUAGE sql "
        "AS 'INSERT INTO orders (id) VALUES (n) RETURNING id'"
    ],
    "mysql": [
        "CREATE FUNCTION place(n int) RETURNS int BEGIN "
        "INSERT INTO orders (id) VALUES (n); RETURN n; END",
        "CREATE PROCEDURE put(n int) INSERT INTO orders (id) VALUES (n)",
        "CREATE PROCEDURE undo_all() ROLLBACK",
    ],
}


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


def play(shop, story):
    """w1 adds order 1 and e1 enqueues its mail. s opens a savepoint, k keeps it, u undoes it."""
    session, savepoints = shop.session, []
    steps = {
        "c": session.commit,
        "r": session.rollback,
        "f": session.flush,
        "q": lambda: session.query(shop.Order).all(),
        "s": lambda: savepoints.append(session.begin_nested()),
        "u": lambda: savepoints.pop().rollback(),
        "k": lambda: savepoints.pop().commit(),
        "forget": session.expunge_all,
        "remove": session.remove,
        "x": fail,
        "409": lambda: flask.abort(409),
    }
    for step in story.split():
        if step in steps:
            steps[step]()
        elif step[0] == "w":
            shop.add(int(step[1]))
        else:
            enqueue(shop.mail, int(step[1]))
