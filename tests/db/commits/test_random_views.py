"""Random requests, with the database as the oracle: each stored row gets one effect."""

import contextlib
import logging
import random
import sys

import flask
import gevent
import pytest
import sqlalchemy as sa
from sqlalchemy import orm

import airlock_green as airlock
from airlock_green import enqueue
from airlock_green.db import follow, transaction
from tests.db.shop import ROUTINES

RAISED = (ValueError, KeyError, gevent.Timeout, gevent.GreenletExit)
FAILURES = (*RAISED, sa.exc.SQLAlchemyError, airlock.AirlockError)
READS = [
    "SELECT count(*) FROM orders",
    "SELECT cume_dist() OVER (ORDER BY id), 'commit; delete(' FROM orders WHERE id = 0",
    "WITH a(x) AS (SELECT 1), b(y) AS (SELECT 2) SELECT * FROM a, b",
]


class Player:
    """Plays code that makes each write known by an effect, before or after the commit."""

    def __init__(self, shop, seed, commits):
        self.shop, self.session, self.kind = shop, shop.session, shop.engine.name
        #: Whether the app commits by itself.
        self.commits = commits
        self.random = random.Random(seed)
        self.number = seed * 1000
        self.story = []

    def choose(self, options, *more):
        choice = self.random.choice(list(options))
        self.story.append((choice, *more))
        return choice

    def run(self, sql):
        return self.session.execute(sa.text(sql))

    def next_number(self):
        self.number += 1
        return self.number

    def write(self, n=None):
        """Returns the call that sends the row's mail."""
        n, session, table = n or self.next_number(), self.session, self.shop.Order.__table__
        order, insert = self.shop.Order(id=n), f"INSERT INTO orders (id) VALUES ({n})"
        ways = {
            "orm": lambda: session.add(order),
            "model": lambda: session.add(order),
            "flushed": lambda: session.add(order) or session.flush(),
            "bulk": lambda: self.write_in_bulk(n),
            "core": lambda: session.execute(table.insert().values(id=n)),
            "text": lambda: self.run(f"/* why */ {insert.lower()}"),
            "connection": lambda: session.connection().exec_driver_sql(insert),
            "raw": lambda: self.write_raw(insert),
        }
        if self.kind != "sqlite":
            ways["function"] = lambda: session.execute(sa.select(sa.func.place(n))).all()
            ways["text function"] = lambda: self.run(f"SELECT place({n})").all()
        if self.kind == "postgresql":
            ways["do"] = lambda: self.run(f"DO $$ BEGIN {insert}; END $$")
            ways["cte"] = lambda: self.run(f"WITH a AS ({insert} RETURNING id) SELECT * FROM a")
        if self.kind == "mysql":
            ways["procedure"] = lambda: self.run(f"CALL put({n})")
        way = self.choose(ways, n)
        ways[way]()
        if way == "model" and session is self.shop.session:
            return self.shop.show, order
        return self.shop.mail, n

    def write_in_bulk(self, n):
        self.session.connection()  # With no transaction begun, SQLAlchemy 1.4.0 would commit.
        self.session.bulk_insert_mappings(self.shop.Order, [{"id": n}])

    def write_raw(self, insert):
        cursor = self.session.connection().connection.cursor()
        try:
            cursor.execute(insert)
        except Exception as error:
            raise ValueError from error

    def play(self, depth=0, in_savepoint=False):
        steps = ["write"] * 5 + ["read", "fail", "error"] + ["savepoint", "scope"] * (depth < 3)
        if in_savepoint:
            steps += ["announce"]
        else:
            steps += ["rollback", "helper"] + ["transaction"] * (depth < 3)
        if self.commits and not in_savepoint:
            steps += ["commit"] * 3 + ["save", "save", "doomed_save", "close", "end_in_sql"]
            if depth < 3 and self.session is self.shop.session:
                steps += ["job", "unit", "context", "second_session", "two_writers"]
        for _ in range(self.random.randint(1, 5)):
            getattr(self, f"do_{self.choose(steps, depth)}")(depth + 1, in_savepoint)

    def do_write(self, *_):
        enqueue(*self.write())

    def do_announce(self, *_):
        """Inside a block, the effect may come before its write."""
        enqueue(self.shop.mail, number := self.next_number())
        self.write(number)

    def do_save(self, *_):
        call = self.write()
        self.session.commit()
        self.do_read()
        enqueue(*call)

    def do_doomed_save(self, *_):
        self.write()
        number = self.number
        self.session.flush()
        self.do_error()
        self.session.commit()  # PostgreSQL rolls back instead, and nothing raises.
        enqueue(self.shop.mail, number)

    def do_error(self, *_):
        with contextlib.suppress(sa.exc.DBAPIError):
            self.run(self.choose(["SELECT * FROM missing", "SELECT missing(1)"]))

    def do_read(self, *_):
        way = self.choose(["count", "function", *READS])
        if way in READS:
            self.run(way).all()
        else:
            function = sa.func.count if way == "count" else sa.func.abs
            self.session.query(function(self.shop.Order.id)).first()

    def do_commit(self, *_):
        self.session.commit()

    def do_rollback(self, *_):
        self.session.rollback()

    def do_close(self, *_):
        self.session.close()

    def do_end_in_sql(self, *_):
        self.session.flush()
        more = ["START TRANSACTION", "CALL undo_all()"] if self.kind == "mysql" else []
        self.run(self.choose(["COMMIT", "ROLLBACK", *more]))

    def do_fail(self, *_):
        if self.random.random() < 0.5:
            self.story.append("raises")
            raise self.random.choice(RAISED)

    def do_savepoint(self, depth, _):
        with contextlib.suppress(*FAILURES), self.session.begin_nested():
            self.play(depth, in_savepoint=True)

    def do_scope(self, depth, in_savepoint):
        try:
            with airlock.scope():
                self.play(depth, in_savepoint)
        except FAILURES:
            if in_savepoint:
                raise
            self.session.rollback()  # A scope that fails drops what is not owed yet.

    def do_transaction(self, depth, _):
        with contextlib.suppress(*FAILURES), transaction(self.session):
            self.play(depth, in_savepoint=True)

    def do_helper(self, *_):
        """One session writes, and the effect is enqueued where another is in use."""
        # Flask-SQLAlchemy 2 has one session for all of a thread's contexts.
        if self.session is self.shop.session and hasattr(type(self.shop.db), "engines"):
            self.write()
            with self.shop.app.app_context():
                if self.kind != "sqlite":
                    self.do_read()
                enqueue(self.shop.mail, self.number)

    def do_context(self, depth, _):
        self.session.commit()
        with contextlib.suppress(*FAILURES), self.shop.app.app_context():
            self.play(depth)

    @contextlib.contextmanager
    def second_session(self):
        with contextlib.suppress(*FAILURES), orm.Session(self.shop.engine) as other, follow(other):
            self.session = other
            try:
                yield
            finally:
                self.session = self.shop.session

    def do_second_session(self, depth, _):
        self.session.commit()
        with self.second_session():
            self.play(depth)

    def do_two_writers(self, *_):
        self.make_way()
        with self.second_session():
            self.do_write()
            other, self.session = self.session, self.shop.session
            self.session.add(self.shop.Order(id=(number := self.next_number())))
            try:
                getattr(other, self.choose(["commit", "rollback"]))()
            finally:
                enqueue(self.shop.mail, number)

    def make_way(self):
        if self.kind == "sqlite":  # It has one writer at a time.
            self.session.commit()

    def do_job(self, depth, _):
        self.make_way()
        airlock.spawn(self.play, depth).join()

    def do_unit(self, depth, _):
        self.make_way()
        with contextlib.suppress(*FAILURES), self.shop.app.app_context():
            with self.shop.airlock.unit():
                self.play(depth)

    def hook(self, name):
        # Where the library commits, a commit after its rollback keeps its data and has no effects.
        is_in_time = name in ("before", "after") and sys.exception() is None
        if self.random.random() < 0.3 and (self.commits or is_in_time):
            self.story.append(name)
            self.play(2)

    def view(self):
        if self.choose(["work"] * 7 + ["crash"]) == "crash":
            enqueue(self.shop.mail, self.next_number())  # No commit of a hook may send this.
            raise self.random.choice([ValueError, KeyError])
        self.play()
        ending = self.choose(["ok", "ok", "conflict"] + ["stream"] * self.commits)
        if ending == "stream":
            self.make_way()
            return flask.Response(self.chunks(), self.choose([200, 200, 500]))
        return "", 409 if ending == "conflict" else 200

    def chunks(self):
        with self.shop.app.app_context():
            for _ in range(3):
                self.play(1)
                yield b"x"

    def request(self):
        self.shop.view, self.shop.player = self.view, self
        with contextlib.suppress(*FAILURES):
            response = self.shop.app.test_client().get("/")
            try:
                if self.choose(["read", "disconnect"]) == "read":
                    response.get_data()
            finally:
                response.close()


def add_hooks(shop):
    def teardown(error):
        with contextlib.suppress(*FAILURES):
            shop.player.hook("teardown")

    shop.app.before_request(lambda: shop.player.hook("before"))
    shop.app.after_request(lambda response: shop.player.hook("after") or response)
    shop.app.errorhandler(KeyError)(lambda error: shop.player.hook("handler") or ("", 400))
    shop.app.errorhandler(500)(lambda error: shop.player.hook("500") or ("", 500))
    shop.app.teardown_request(teardown)


@pytest.mark.parametrize(
    ("commit", "outbox", "requests"),
    [(False, False, 100), (False, True, 60), (True, False, 60), (True, True, 60)],
    ids=["inline", "outbox", "library-inline", "library-outbox"],
)
def test_stored_rows_get_one_effect_each_and_no_other_does(
    make_shop, any_database_url, commit, outbox, requests
):
    shop = make_shop(any_database_url, outbox=outbox, commit=commit)
    shop.show = shop.task(lambda order: shop.sent.append(order.id), "show")
    add_hooks(shop)
    with shop.engine.begin() as connection:
        for routine in ROUTINES[shop.engine.name]:
            connection.exec_driver_sql(routine)
    stories = {}
    logging.disable(logging.ERROR)  # Most of these requests fail, and tracebacks take time.
    try:
        for seed in range(1, requests + 1):
            player = Player(shop, seed, commits=not commit)
            player.request()
            stories[seed] = player.story
    finally:
        logging.disable(logging.NOTSET)
    rows, sent = shop.rows(), sorted(shop.deliver())
    wrong = sorted({*rows} ^ {*sent})
    first = wrong and (
        wrong[0],
        "stored" if wrong[0] in rows else "sent",
        stories[wrong[0] // 1000],
    )
    assert not wrong, f"{len(wrong)} rows or effects are alone. The first: {first}"
    assert sent == rows and len(rows) > requests // 6
