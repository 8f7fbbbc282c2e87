"""Random views, with the database as the oracle."""

import contextlib
import random

import flask
import gevent
import pytest
import sqlalchemy as sa

import airlock_green as airlock
from airlock_green import enqueue
from airlock_green.db import transaction

FAILURES = (ValueError, gevent.Timeout, gevent.GreenletExit)


class Player:
    """Plays code that makes each write known by an intent, before or after the commit."""

    def __init__(self, shop, seed):
        self.shop, self.session = shop, shop.session
        self.random = random.Random(seed)
        self.number = seed * 1000
        self.story = []

    def write(self):
        self.number += 1
        n, session, order = self.number, self.session, self.shop.Order
        insert = f"INSERT INTO orders (id) VALUES ({n})"
        ways = {
            "orm": lambda: session.add(order(id=n)),
            "flushed": lambda: session.add(order(id=n)) or session.flush(),
            "bulk": lambda: session.bulk_insert_mappings(order, [{"id": n}]),
            "core": lambda: session.execute(order.__table__.insert().values(id=n)),
            "text": lambda: session.execute(sa.text(f"/* why */ {insert.lower()}")),
            "connection": lambda: session.connection().exec_driver_sql(insert),
            "raw": lambda: session.connection().connection.cursor().execute(insert),
        }
        ways[self.choose(ways, n)]()
        return n

    def choose(self, options, *more):
        self.story.append((choice := self.random.choice(list(options)), *more))
        return choice

    def play(self, depth=0, in_savepoint=False):
        steps = ["write"] * 4 + ["read", "fail"] + ["savepoint", "scope"] * (depth < 3)
        if not in_savepoint:
            steps += ["commit", "commit", "save", "rollback", "close"]
            steps += ["job", "transaction", "unit"] * (depth < 3)
        for _ in range(self.random.randint(1, 5)):
            getattr(self, f"do_{self.choose(steps, depth)}")(depth + 1, in_savepoint)

    def do_write(self, *_):
        enqueue(self.shop.mail, self.write())

    def do_save(self, *_):
        number = self.write()
        self.session.commit()
        enqueue(self.shop.mail, number)

    def do_read(self, *_):
        self.session.query(sa.func.count(self.shop.Order.id)).scalar()

    def do_commit(self, *_):
        self.session.commit()

    def do_rollback(self, *_):
        self.session.rollback()

    def do_close(self, *_):
        self.session.close()

    def do_fail(self, *_):
        if self.random.random() < 0.5:
            self.story.append("raises")
            raise self.random.choice(FAILURES)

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

    def make_way(self):
        if self.shop.engine.name == "sqlite":  # It has one writer at a time.
            self.session.commit()

    def do_job(self, depth, _):
        self.make_way()
        airlock.spawn(self.play, depth).join()

    def do_unit(self, depth, _):
        self.make_way()
        with contextlib.suppress(*FAILURES), self.shop.app.app_context():
            with self.shop.airlock.unit():
                self.play(depth)

    def view(self):
        self.play()
        ending = self.choose(["ok", "ok", "conflict", "stream"])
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
        self.shop.view = self.view
        with contextlib.suppress(*FAILURES):
            response = self.shop.app.test_client().get("/")
            try:
                if self.choose(["read", "disconnect"]) == "read":
                    response.get_data()
            finally:
                response.close()


@pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])
def test_stored_rows_get_one_effect_each_and_no_other_does(make_shop, any_database_url, outbox):
    shop = make_shop(any_database_url, outbox=outbox, commit=False)
    shop.app.logger.disabled = True
    stories = {}
    for seed in range(1, 121):
        player = Player(shop, seed)
        player.request()
        stories[seed] = player.story
    shop.app.logger.disabled = False
    rows, sent = shop.rows(), sorted(shop.deliver())
    assert {n: stories[n // 1000] for n in sorted({*rows} ^ {*sent})[:1]} == {}
    assert sent == rows and len(rows) > 100
