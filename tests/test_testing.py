import contextlib

import pytest
from celery import Celery
from flask import Flask, current_app
from huey import MemoryHuey
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import airlock_green as airlock
from airlock_green import enqueue, scope
from airlock_green.db import transaction
from airlock_green.executors.celery import AirlockTask
from airlock_green.outbox import Outbox
from airlock_green.testing import capture
from flask_ext import Airlock
from tests.support import fail, firsts, python


def mail(order, to="ada"):
    raise AssertionError("must not run")


def test_the_fixture_is_there_without_any_set_up(pytester):
    pytester.makepyfile("""
        import pytest
        from airlock_green import DropAll, NoScopeError, enqueue, policy

        def mail(order):
            raise SystemExit

        def test_passes(effects):
            enqueue(mail, 1)
            effects.assert_enqueued(mail, 1)

        def test_fails(effects):
            enqueue(mail, 1)
            with policy(DropAll()):
                enqueue(mail, 2)
            effects.assert_enqueued(mail, 2)

        def test_starts_empty(effects):
            effects.assert_none()

        def test_is_absent_unless_asked_for():
            with pytest.raises(NoScopeError):
                enqueue(mail, 1)
    """)
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=3, failed=1)
    lines = ["Expected mail(2) to be enqueued.", "Enqueued:", "mail(1)", "Dropped:"]
    result.stdout.fnmatch_lines(
        [*(f"E * {line}" for line in lines), "E * mail(2)  ?policy: DropAll?"], consecutive=True
    )


def test_the_plugin_loads_no_framework():
    python("""
        import sys, airlock_green._pytest_plugin
        assert not {"gevent", "flask", "sqlalchemy", "airlock_green.testing"} & set(sys.modules)
    """)


def test_it_records_calls_scopes_and_jobs_and_why_the_rest_were_dropped():
    airlock.configure(policy=airlock.BlockTasks("print"))
    with capture() as effects:
        enqueue(mail, 1)
        enqueue(print, "blocked")
        with scope(executor=fail):
            airlock.Pool(2).map(lambda n: enqueue(mail, n), [2, 3])
        with contextlib.suppress(ValueError), scope():
            enqueue(mail, "failed")
            fail()
        with Session(create_engine("sqlite://")) as session, transaction(session):
            enqueue(mail, "undone")
            session.rollback()
    assert firsts(effects.intents) == [1, 2, 3]
    assert [(intent.args[0], reason) for intent, reason in effects.dropped] == [
        ("failed", "discarded: ValueError"),
        ("undone", "rollback"),
        ("blocked", "policy: BlockTasks"),
    ]
    with pytest.raises(AssertionError, match=r"(?s)Expected no effects.*mail\(3\).*rollback"):
        effects.assert_none()


@pytest.mark.parametrize("executor", ["inline", "background", fail, Outbox("sqlite://")])
def test_it_records_requests_whatever_the_executor(executor, ran):
    app = Flask("shop")
    app.config["AIRLOCK_EXECUTOR"] = executor
    Airlock(app)

    @app.route("/<int:status>")
    def index(status):
        enqueue(lambda status: ran.append((current_app.name, status)), status)
        return "", status

    with capture() as effects:
        for status in (200, 409):
            assert app.test_client().get(f"/{status}").status_code == status
        assert (ran, firsts(effects.intents)) == ([], [200])
        assert effects.dropped[0].reason == "discarded: status 409"
        effects.run()
    assert ran == [("shop", 200)]


def test_assert_enqueued_matches_the_call_however_it_is_spelt():
    with capture() as effects:
        enqueue(mail, 7, to="bob")
    for task in (mail, "mail", f"{__name__}.mail"):
        assert effects.assert_enqueued(task, order=7, to="bob") is effects.intents[0]
    for call in ((mail, 7), (mail, 8, "bob"), (print, 7, "bob"), ("sms", 7, "bob"), (mail,)):
        with pytest.raises(AssertionError, match="Enqueued"):
            effects.assert_enqueued(*call)


def test_run_runs_each_effect_once_and_records_what_it_enqueues(ran):
    with capture() as effects:
        enqueue(airlock.scoped(lambda: enqueue(ran.append, "follow-up")))
    assert (len(effects.run()), ran) == (1, [])
    assert (len(effects.run()), effects.run(), ran) == (1, [], ["follow-up"])


def test_run_does_not_hide_that_an_effect_lacks_a_scope():
    with capture() as effects, pytest.raises(airlock.NoScopeError, match="@scoped"):
        enqueue(enqueue, print)
        effects.run()


def test_run_calls_queue_tasks_and_publishes_nothing(ran):
    def note(value):
        ran.append(value)

    huey = MemoryHuey()
    celery = Celery(broker="nothing://", task_cls=AirlockTask, set_as_current=False)
    with capture() as effects:
        enqueue(huey.task()(note), 1)
        (task := celery.task(note, shared=False)).delay(2)
        effects.assert_enqueued(task, 2)
        effects.run()
    assert ran == [1, 2] and huey.pending_count() == 0
