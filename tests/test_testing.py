import contextlib
import functools

import pytest
from celery import Celery
from flask import Flask, current_app, g, url_for
from huey import MemoryHuey
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import airlock_green as airlock
from airlock_green import enqueue, scope
from airlock_green.db import transaction
from airlock_green.executors.celery import AirlockCelery, AirlockTask
from airlock_green.outbox import Outbox
from airlock_green.testing import capture
from flask_ext import Airlock
from tests.support import fail, firsts, python


def mail(order, to="ada"):
    raise AssertionError("must not run")


@pytest.mark.slow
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


@pytest.mark.filterwarnings("ignore:.*would be refused")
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


def test_run_calls_tasks_that_were_sent_by_name_where_it_knows_them(ran):
    celery = AirlockCelery(broker="nothing://", set_as_current=False)

    @celery.task(name="note", shared=False)
    def note(value):
        ran.append(value)

    with capture() as effects:
        celery.send_task("note", [1])
        celery.send_task("billing.charge", [2])
        enqueue(functools.partial(MemoryHuey().task()(ran.append), 3))
        assert (len(effects.run()), effects.run(), ran) == (3, [], [1, 3])


def test_run_gives_an_apps_effect_what_it_finds_in_production(ran):
    app = Flask("shop")
    app.config["AIRLOCK_CARRY"] = ["tenant"]
    Airlock(app)

    def receipt():
        ran.append((g.tenant, url_for("index", _external=True)))
        enqueue(mail, 1)

    @app.route("/")
    def index():
        g.tenant = "acme"
        enqueue(receipt)
        return ""

    with capture() as effects:
        app.test_client().get("/", base_url="https://shop.example")
    effects.run()
    assert ran == [("acme", "https://shop.example/")]
    effects.assert_enqueued(mail, 1)


def test_run_lets_an_outboxs_effect_enqueue_as_its_relay_does():
    outbox = Outbox("sqlite://")
    outbox.task(mail)
    with capture() as effects:
        with scope(executor=outbox):
            enqueue(outbox.task(lambda: enqueue(mail, 1), name="receipt"))
        effects.run()
    effects.assert_enqueued(mail, 1)


@pytest.mark.parametrize("configured", [airlock.DropAll(), airlock.AssertNoEffects()])
def test_a_configured_policy_applies_only_where_it_would_in_production(configured):
    airlock.configure(policy=configured)
    app = Flask("shop")
    app.config["AIRLOCK_POLICY"] = airlock.AllowAll()
    Airlock(app)
    app.add_url_rule("/", "index", lambda: airlock.spawn(enqueue, mail, "request").get() or "")

    def attempt(order):
        with contextlib.suppress(airlock.PolicyViolation):
            enqueue(mail, order)

    with capture() as effects:
        app.test_client().get("/")
        with scope(airlock.AllowAll()):
            attempt("own policy")
        with scope():
            attempt("plain scope")
        attempt("bare")
        airlock.spawn(attempt, "job").get()
    assert firsts(effects.intents) == ["request", "own policy"]


def test_what_the_outbox_would_refuse_is_recorded_with_a_warning():
    app = Flask("shop")
    outbox = app.config["AIRLOCK_EXECUTOR"] = Outbox("sqlite://")
    outbox.task(mail)
    Airlock(app)

    @app.route("/")
    def index():
        enqueue(mail, 1)
        enqueue(print, 2)
        with scope():
            enqueue(mail, object())
        with airlock.policy(airlock.DropAll()):
            enqueue(fail)
        return ""

    with capture() as effects, pytest.warns(UserWarning, match="would be refused") as caught:
        assert app.test_client().get("/").status_code == 200
        with app.app_context():
            enqueue(int)
    assert [str(each.message).split()[0] for each in caught] == ["print", "mail", "int"]
    assert {each.filename for each in caught} == {__file__} and len(effects.intents) == 4


@pytest.mark.slow
def test_the_fixture_records_in_anyios_task(pytester):
    pytester.makepyfile("""
        import pytest
        from airlock_green import NoScopeError, enqueue, scope

        pytestmark = pytest.mark.anyio

        @pytest.fixture(scope="module")
        def anyio_backend():
            return "asyncio"

        @pytest.fixture(scope="module", autouse=True)
        async def server():
            yield

        @pytest.fixture
        async def order(effects):
            enqueue(pytest.fail, "order")

        @pytest.mark.parametrize("turn", [1, 2])
        async def test_records(order, effects, turn):
            with scope():
                enqueue(pytest.fail, turn)
            assert [intent.args[0] for intent in effects.intents] == ["order", turn]

        async def test_is_gone_afterwards():
            with pytest.raises(NoScopeError):
                enqueue(print)
    """)
    pytester.runpytest_subprocess().assert_outcomes(passed=3)


@pytest.mark.slow
def test_another_plugin_keeps_the_name_effects(pytester):
    pytester.makepyfile(
        sounds="import pytest\n@pytest.fixture\ndef effects(): return 'reverb'",
        test_both="""
        from airlock_green import enqueue

        def test_both(effects, airlock_effects):
            enqueue(print, effects)
            airlock_effects.assert_enqueued(print, "reverb")
        """,
    )
    pytester.runpytest_subprocess("-p", "sounds").assert_outcomes(passed=1)
