"""A unit that has committed keeps its effects, whatever happens to the jobs around it."""

import gc
import weakref
from contextlib import suppress

import gevent
import pytest
import sqlalchemy as sa
from flask import Flask, abort
from flask_sqlalchemy import SQLAlchemy
from gevent.event import Event
from sqlalchemy.orm import Session

from airlock_green import DropAll, Pool, TaskGroup, enqueue, policy, scope, spawn
from airlock_green.db import follow
from airlock_green.outbox import Outbox
from airlock_green.testing import capture
from airlock_green.workflow import Workflow, WorkflowFailed
from flask_ext import Airlock
from tests.support import fail, firsts


class Shop:
    def __init__(self, folder, commit, with_outbox=False):
        self.app = app = Flask("shop")
        app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{folder}/shop.db"
        app.config["SQLALCHEMY_TRACK_MODIFICATIONS"] = False
        self.db = db = SQLAlchemy(app)
        self.orders = db.Table("orders", db.Column("id", db.Integer, primary_key=True))
        self.commit, self.sent = commit, []
        self.send = lambda number: self.sent.append(number)
        if with_outbox:
            self.outbox = app.config["AIRLOCK_EXECUTOR"] = Outbox(db)
            self.outbox.task(self.send, name="send")
        self.airlock = Airlock(app, session=db.session, commit=commit)
        with app.app_context():
            db.create_all()
            self.engine = db.engine

    def order(self, number, writes=True, **keywords):
        with self.airlock.unit(self.app):
            if writes:
                self.db.session.execute(self.orders.insert().values(id=number))
            enqueue(self.send, number, **keywords)
            if not self.commit:
                self.db.session.commit()


@pytest.fixture(params=[False, True], ids=["app commits", "library commits"])
def commit(request):
    return request.param


@pytest.fixture
def shop(tmp_path, commit):
    shop = Shop(tmp_path, commit)
    yield shop
    shop.engine.dispose()


def job_fails(work):
    spawn(lambda: fail(work())).join()


def job_is_killed(work):
    done = Event()
    job = spawn(lambda: (work(), done.set(), Event().wait(60)))
    done.wait(60)
    job.kill()


def group_fails(work):
    with suppress(ValueError), TaskGroup():
        fail(Pool().apply(work))


def workflow_fails(work):
    with suppress(WorkflowFailed):
        Workflow("import", [{"id": "only", "type": lambda data: fail(work())}]).run()


FAILURES = [job_fails, job_is_killed, group_fails, workflow_fails]


@pytest.mark.parametrize("run", FAILURES)
def test_only_the_unit_that_wrote_keeps_its_effect(shop, run):
    run(lambda: (shop.order(1), shop.order(2, writes=False)))
    assert shop.sent == [1]


def test_the_effect_runs_when_the_unit_ends_in_a_job_of_a_request_that_fails(shop):
    @shop.app.post("/")
    def view():
        spawn(shop.order, 1).get()
        abort(409, str(shop.sent))

    assert b"[1]" in shop.app.test_client().post("/").data and shop.sent == [1]


def test_a_plain_scope_and_a_test_still_capture_it(shop):
    with capture() as effects:
        job_fails(lambda: shop.order(1))
    with suppress(ValueError), scope() as outer:
        group_fails(lambda: shop.order(2))
        assert firsts(outer.intents) == [2]
        fail()
    assert firsts(effects.intents) == [1] and shop.sent == []


def test_the_policies_around_the_job_still_apply(shop):
    with policy(DropAll()):
        spawn(shop.order, 1).get()
    assert shop.sent == []


def test_a_commit_of_another_followed_session_in_the_unit_counts(shop):
    def work():
        with shop.airlock.unit(shop.app), Session(shop.engine) as other, follow(other):
            other.execute(shop.orders.insert().values(id=1))
            enqueue(shop.send, 1)
            other.commit()

    job_fails(work)
    assert shop.sent == [1]


def test_its_outbox_rows_are_part_of_its_commit(tmp_path, commit):
    shop, steps = Shop(tmp_path, commit, with_outbox=True), []

    @sa.event.listens_for(shop.engine, "before_cursor_execute")
    def note_insert(connection, cursor, statement, *_):
        if statement.startswith("INSERT"):
            steps.append("order" if "INTO orders" in statement else "effect")

    sa.event.listen(shop.engine, "commit", lambda connection: steps.append("commit"))
    group_fails(lambda: shop.order(1, _dispatch_options={"not_before": 60}))
    assert steps[:3] == ["order", "effect", "commit"] and shop.sent == []
    shop.engine.dispose()


def test_a_request_with_an_abandoned_imap_keeps_no_arguments(shop):
    class Argument:
        pass

    alive, abandoned = weakref.WeakSet(), []

    def ask(_=None):
        argument = Argument()
        alive.add(argument)
        enqueue(id, argument)

    @shop.app.post("/")
    def view():
        ask()
        abandoned.append(Pool(2).imap(ask, range(50), maxsize=2))
        next(abandoned[0])
        gevent.idle()
        return str(len(alive))

    assert int(shop.app.test_client().post("/").data) > 2
    gc.collect()
    assert len(alive) == 0
    abandoned[0].kill()
