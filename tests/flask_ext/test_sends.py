"""`@airlock.effect`, and through it the rule for where a send is made."""

import contextlib
import contextvars
import functools
import inspect
import logging
import pickle
import threading
from unittest import mock

import flask
import gevent
import pytest
import sqlalchemy as sa
from cryptography.fernet import Fernet
from flask_sqlalchemy import SQLAlchemy

from airlock_green import (
    BlockTasks,
    DropAll,
    NoScopeError,
    PolicyViolation,
    UsageError,
    allow_direct,
    enqueue,
    policy,
    scope,
)
from airlock_green.outbox import Outbox, current_delivery
from airlock_green.testing import capture
from flask_ext import Airlock
from tests.support.proxy import Proxy


class Shop:
    """An app whose `ping` notes its calls in `got`. Only `deliver` runs a relay."""

    def __init__(self, url, outbox=True, **config):
        self.app = app = flask.Flask("shop")
        app.config.update(SQLALCHEMY_DATABASE_URI=url, SQLALCHEMY_TRACK_MODIFICATIONS=False)
        app.config.update(AIRLOCK_RELAY=False, PROPAGATE_EXCEPTIONS=True, **config)
        self.db = db = SQLAlchemy()
        self.airlock = Airlock(db=db, outbox=outbox)
        self.outbox, self.got = self.airlock.outbox, []
        self.Order = type("Order", (db.Model,), {"id": sa.Column(sa.Integer, primary_key=True)})

        @self.airlock.effect(name="ping")  # Before the app has the extension.
        def ping(value):
            self.got.append(value)

        self.ping = ping
        db.init_app(app)
        self.airlock.init_app(app)
        with app.app_context():
            db.create_all()
            self.engine = db.engine
        app.add_url_rule("/", "view", lambda: self._view() or "ok", methods=["POST"])

    def post(self, view):
        self._view = view
        return self.app.test_client().post("/", buffered=True)

    def pending(self):
        return self.outbox.status().pending

    def deliver(self):
        with self.app.app_context():
            self.outbox.run_now(state="retrying")
            self.outbox.relay(once=True, backoff=600)
        return self.got


@pytest.fixture
def open_shop(tmp_path):
    shops = []

    def open_one(url=f"sqlite:///{tmp_path}/shop.db", **options):
        shops.append(Shop(url, **options))
        return shops[-1]

    yield open_one
    for shop in shops:
        shop.engine.dispose()


@pytest.fixture
def shop(open_shop):
    return open_shop()


def in_a_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join(60)


def logged(caplog, level):
    return [each.getMessage() for each in caplog.records if each.levelno == level]


# In a scope.


def test_a_call_in_a_request_follows_the_commit_and_returns_none(shop):
    returned = []
    for label, end in ("undone", shop.db.session.rollback), ("done", shop.db.session.commit):

        def view(label=label, end=end):
            shop.db.session.add(shop.Order())
            returned.append(shop.ping(label))
            end()

        shop.post(view)
    assert (shop.got, returned) == ([], [None, None])
    assert shop.deliver() == ["done"]


@pytest.mark.parametrize("outbox", [True, False])
def test_a_later_change_to_an_argument_does_not_reach_the_call(open_shop, outbox):
    shop, payload = open_shop(outbox=outbox), {}

    def view():
        for payload["to"] in ("ada", "bob"):
            shop.ping(payload)

    shop.post(view)
    got = shop.deliver() if outbox else shop.got
    assert sorted(each["to"] for each in got) == ["ada", "bob"]


def test_a_failing_call_holds_up_no_other_and_outlasts_the_relays_ten_attempts(shop):
    @shop.airlock.effect(name="webhook")
    def webhook(url):
        raise ConnectionError(url)

    shop.post(lambda: webhook("down") or shop.ping("up"))
    for _ in range(12):
        assert shop.deliver() == ["up"]
    assert [each.attempts for each in shop.outbox.waiting()] == [12]


def test_the_options_of_the_decorator_apply(shop):
    shop.post(shop.airlock.effect(name="divide", max_attempts=1)(lambda: 1 / 0))
    shop.deliver()
    assert [each.task for each in shop.outbox.dead_letters()] == ["divide"]


def test_the_relay_runs_the_body_itself_whatever_the_outboxs_executor(tmp_path):
    forwarded, got = [], []
    outbox = Outbox(f"sqlite:///{tmp_path}/outbox.db", executor=forwarded.append)
    outbox.create_table()
    app, airlock = flask.Flask("shop"), Airlock()
    ping = airlock.effect(name="ping")(got.append)
    app.config["AIRLOCK_EXECUTOR"] = outbox
    airlock.init_app(app)
    with airlock.unit():
        ping("in a unit")
    ping("with no scope")
    assert outbox.relay(once=True) == 2
    assert (sorted(got), forwarded) == (["in a unit", "with no scope"], [])


@pytest.mark.parametrize("config", [{}, {"TESTING": True}, {"AIRLOCK_EXECUTOR": "inline"}])
def test_enqueue_runs_the_body_once_as_one_effect(open_shop, ends, config):
    shop = open_shop(**config)
    shop.post(lambda: enqueue(shop.ping, 1))
    assert (shop.deliver(), ends.dispatched, shop.pending()) == ([1], [1], 0)


def test_enqueue_takes_the_outboxs_options(shop):
    for number in (1, 2):
        shop.post(lambda n=number: enqueue(shop.ping, n, _dispatch_options={"once": "key"}))
    assert shop.deliver() == [1]


def test_an_executor_that_calls_the_task_runs_the_body(shop):
    with scope(executor=lambda intent: intent.task(*intent.args)):
        shop.ping(1)
    assert (shop.got, shop.pending()) == ([1], 0)


def test_a_second_name_from_outbox_task_still_runs_the_body(shop):
    shop.outbox.task(shop.ping, name="old_ping")
    shop.ping(1)
    assert (shop.deliver(), shop.pending()) == ([1], 0)
    with pytest.raises(TypeError, match=r"Give these options to @airlock\.effect"):
        shop.outbox.task(shop.ping, timeout=3)


def test_policies_and_the_recorder_know_the_call_by_the_function(shop):
    with capture() as effects:
        shop.post(lambda: shop.ping(1))
    assert [(each.task, each.name) for each in effects.intents] == [(shop.ping, "ping")]
    with scope(BlockTasks(["ping"], raise_on_enqueue=True)), pytest.raises(PolicyViolation):
        shop.ping(2)


def test_in_an_effect_a_call_is_enqueued_and_shares_its_fate(shop):
    @shop.airlock.effect(name="fan_out", max_attempts=1)
    def fan_out(fails):
        shop.ping(fails)
        assert (shop.got, fails) == ([], False)

    fan_out(True)
    assert shop.deliver() == []
    fan_out(False)
    assert shop.deliver() == [False]


def test_a_result_that_nobody_sees_is_warned_of_once(shop, caplog):
    send_text = shop.airlock.effect(name="send_text")(lambda: (False, "the secret"))
    shop.post(lambda: send_text() or send_text() or shop.ping(1))
    shop.deliver()
    [warning] = logged(caplog, logging.WARNING)
    assert "send_text" in warning and "must raise" in warning and "secret" not in warning


# At once.


def test_allow_direct_gives_the_result_or_the_error_to_the_caller(shop):
    invert = shop.airlock.effect(name="invert")(lambda number: 1 / number)
    with shop.airlock.unit(), allow_direct():
        assert invert(4) == 0.25
        with pytest.raises(ZeroDivisionError):
            invert(0)
    assert shop.pending() == 0


@pytest.mark.parametrize(
    "options", [{"outbox": False}, {"AIRLOCK_EXECUTOR": "inline"}, {"TESTING": True}]
)
def test_with_no_outbox_or_under_testing_a_call_with_no_scope_is_made_at_once(open_shop, options):
    shop = open_shop(**options)
    assert shop.airlock.effect(name="double")(lambda number: 2 * number)(21) == 42


def test_an_extension_with_no_outbox_needs_no_app():
    assert Airlock().effect(abs)(-1) == 1


def test_under_testing_the_call_is_checked_and_finds_what_it_would_in_a_relay(open_shop):
    shop = open_shop(TESTING=True)
    with pytest.raises(UsageError, match=r"args\[0\]"):
        shop.ping(object())
    look = shop.airlock.effect(name="look")(lambda: (flask.current_app.name, current_delivery()))
    name, delivery = look()
    assert (name, delivery.attempt, shop.got, shop.pending()) == ("shop", 1, [], 0)


def test_under_testing_a_call_is_stored_if_the_config_names_the_outbox(open_shop):
    shop = open_shop(TESTING=True)
    shop.app.config["AIRLOCK_EXECUTOR"] = shop.outbox
    shop.ping(1)
    assert (shop.got, shop.pending()) == ([], 1)


@pytest.mark.parametrize("name", ["os.urandom", "uuid.uuid4", "random.random", "time.time"])
def test_a_test_that_mocks_chance_or_the_time_still_gets_its_calls(open_shop, name):
    shop = open_shop(TESTING=True, AIRLOCK_OUTBOX_KEYS=[Fernet.generate_key()])
    with mock.patch(name, return_value=5):
        shop.post(lambda: shop.ping(1))
        shop.ping(2)
    assert shop.got == [1, 2]


# Stored before the call returns.


@pytest.mark.parametrize("start", [in_a_thread, lambda work: gevent.spawn(work).join(60)])
def test_a_call_from_a_thread_or_greenlet_follows_no_commit(open_shop, any_database_url, start):
    shop, seen = open_shop(any_database_url), []

    def view():
        with allow_direct():  # It does not reach the thread.
            start(lambda: seen.append((shop.ping(1), shop.pending())))
        flask.abort(409)

    assert shop.post(view).status_code == 409
    assert (seen, shop.got) == ([(None, 1)], [])
    assert shop.deliver() == [1]


def test_a_thread_that_outlives_its_copy_of_a_request_stores_its_call(shop):
    contexts = []
    shop.post(lambda: contexts.append(contextvars.copy_context()))
    in_a_thread(lambda: contexts[0].run(shop.ping, 1))
    assert shop.deliver() == [1]


def test_a_command_stores_each_call_at_once_even_if_it_then_fails(shop):
    @shop.app.cli.command()
    def remind():
        shop.ping(shop.pending())
        shop.ping(shop.pending())
        raise KeyError

    assert shop.app.test_cli_runner().invoke(args="remind").exit_code == 1
    assert sorted(shop.deliver()) == [0, 1]


def test_a_bare_enqueue_still_raises(shop):
    with shop.app.app_context(), pytest.raises(NoScopeError):
        enqueue(shop.ping, 1)


def test_the_apps_policy_and_a_policy_block_apply(open_shop, ends):
    shop = open_shop(AIRLOCK_POLICY=BlockTasks(["ping"]))
    pong = shop.airlock.effect(name="pong")(lambda value: None)
    shop.ping(1)
    with policy(DropAll()):
        pong(2)
    pong(3)
    assert ends.dropped == [(1, "policy: BlockTasks"), (2, "policy: DropAll")]
    assert (ends.dispatched, shop.got, shop.pending()) == ([3], [], 1)


def test_it_carries_what_an_effect_carries(open_shop):
    shop = open_shop(AIRLOCK_CARRY=["tenant"])
    note_tenant = shop.airlock.effect(name="tenant")(lambda: shop.got.append(flask.g.tenant))
    with shop.app.app_context():
        flask.g.tenant = "acme"
        note_tenant()
    assert shop.deliver() == ["acme"]


def test_with_several_apps_and_no_context_the_error_says_what_to_do(shop):
    shop.airlock.init_app(flask.Flask("other"))
    with pytest.raises(UsageError, match=r"ping\(\) finds no app.*app_context"):
        shop.ping(1)


@pytest.mark.parametrize("how", ["passed", "carried"])
@pytest.mark.parametrize("state", ["pending", "flushed", "flushed before a savepoint"])
def test_a_model_whose_row_is_not_committed_is_refused(open_shop, database_url, how, state):
    shop = open_shop(database_url, AIRLOCK_CARRY=["order"])
    with shop.app.app_context():
        shop.db.session.add(order := shop.Order())
        if state != "pending":
            shop.db.session.flush()
        if state == "flushed before a savepoint":
            shop.db.session.begin_nested()
        if how == "carried":
            flask.g.order = order
        with pytest.raises(UsageError, match=r"Order .* not committed.*Commit first.*unit"):
            shop.ping(order if how == "passed" else 1)
    assert (shop.got, shop.pending()) == ([], 0)


def test_a_committed_model_is_loaded_again(shop):
    note_id = shop.airlock.effect(name="note_id")(lambda order: shop.got.append(order.id))
    with shop.app.app_context():
        shop.db.session.add(order := shop.Order(id=7))
        shop.db.session.commit()
        note_id(order)
    assert shop.deliver() == [7]


@pytest.mark.parametrize("inner_context", [False, True])
def test_on_sqlite_it_does_not_wait_for_the_callers_own_lock(shop, caplog, inner_context):
    with shop.app.app_context():
        shop.db.session.add(shop.Order())
        shop.db.session.flush()
        with shop.app.app_context() if inner_context else mock.MagicMock():
            shop.ping(1)
    assert shop.got == [1]
    assert "write lock" in logged(caplog, logging.WARNING)[0]
    assert (logged(caplog, logging.ERROR), shop.pending()) == ([], 0)


@pytest.mark.slow
def test_it_does_not_wait_for_the_apps_pool_or_commit_the_callers_writes(open_shop, postgres):
    one_connection = {"pool_size": 1, "max_overflow": 0}
    shop = open_shop(postgres.new_database(), SQLALCHEMY_ENGINE_OPTIONS=one_connection)
    with shop.app.app_context():
        shop.db.session.add(shop.Order())
        shop.db.session.flush()
        shop.ping(1)
        shop.db.session.rollback()
        assert shop.db.session.query(shop.Order).count() == 0
    assert (shop.got, shop.pending()) == ([], 1)


def test_without_the_table_the_call_is_made_at_once_with_an_error(open_shop, any_database_url):
    shop = open_shop(any_database_url)
    shop.outbox.table.drop(shop.engine)
    # The handler's own call cannot be stored either, and must not be logged in turn.
    handler = logging.Handler(logging.ERROR)
    handler.emit = lambda record: shop.ping(record.getMessage())
    shop.app.logger.addHandler(handler)
    try:
        shop.ping(1)
    finally:
        shop.app.logger.removeHandler(handler)
    error, call = shop.got
    assert (
        call == 1 and "ping could not be stored" in error and "airlock_outbox is missing" in error
    )


@pytest.mark.slow
@pytest.mark.parametrize("server", ["postgres", "mariadb"])
def test_a_fault_of_the_database_neither_loses_nor_repeats_a_call(request, open_shop, server):
    url = request.getfixturevalue(server).new_database()
    with Proxy(url) as proxy:
        shop = open_shop(proxy.url)
        shop.ping("first")
        proxy.cause("reset")
        shop.ping("after its idle connection was cut")
        proxy.cause_at(b"cut at the INSERT", "reset")
        shop.ping("cut at the INSERT")

        @sa.event.listens_for(shop.engine, "do_execute")
        def cut_at_the_next_commit(cursor, statement, *args):
            if statement.startswith("INSERT"):
                # psycopg has yet to send its BEGIN, which ends in READ COMMITTED.
                proxy.cause_at(b"COMMIT\0" if server == "postgres" else b"COMMIT", "reset")

        with pytest.raises(sa.exc.DBAPIError):
            shop.ping("in doubt")
    shop.ping("with the database away")
    assert shop.got == ["cut at the INSERT", "with the database away"]
    assert Outbox(url).status().pending == 2


@pytest.mark.slow
def test_a_timeout_while_storing_reaches_the_caller_and_makes_no_call(open_shop, postgres, ends):
    shop = open_shop(postgres.new_database())

    def time_out(cursor, statement, *args):
        if statement.startswith("INSERT"):
            raise gevent.Timeout

    sa.event.listen(shop.engine, "do_execute", time_out)
    for _ in range(3):  # More often than it has connections.
        with pytest.raises(gevent.Timeout):
            shop.ping(1)
    sa.event.remove(shop.engine, "do_execute", time_out)
    shop.ping(2)
    assert (ends.failed, shop.deliver()) == ([(1, gevent.Timeout)] * 3, [2])


@pytest.mark.parametrize("why", ["testing", "no table"])
@pytest.mark.parametrize("error", [None, KeyError, gevent.Timeout, gevent.GreenletExit])
def test_a_call_that_is_made_at_once_is_signalled_by_how_it_ends(open_shop, ends, why, error):
    shop = open_shop(TESTING=why == "testing")
    shop.outbox.table.drop(shop.engine)

    @shop.airlock.effect(name="work")
    def work(number):
        shop.got.append(ends.dispatched + ends.failed)
        if error is not None:
            raise error

    with pytest.raises(error) if error else contextlib.nullcontext():
        work(1)
    assert shop.got == [[]]
    assert (ends.dispatched, ends.failed) == (([], [(1, error)]) if error else ([1], []))


def test_a_kill_while_the_failure_to_store_is_logged_fails_the_call(shop, ends):
    shop.outbox.table.drop(shop.engine)
    handler = logging.Handler(logging.ERROR)
    handler.emit = lambda record: gevent.getcurrent().throw()
    shop.app.logger.addHandler(handler)
    try:
        gevent.spawn(shop.ping, 1).join(60)
    finally:
        shop.app.logger.removeHandler(handler)
    assert (shop.got, ends.dispatched, ends.failed) == ([], [], [(1, gevent.GreenletExit)])


@pytest.mark.parametrize("interrupt", [gevent.Timeout, gevent.GreenletExit])
@pytest.mark.parametrize("is_stored", [False, True])
def test_an_interrupted_call_is_signalled_as_its_row_stands(shop, ends, interrupt, is_stored):
    def interrupt_at_the_statement(cursor, statement, *args):
        # After its COMMIT, a process's first call looks for a relay.
        if "airlock_outbox_relays" in statement if is_stored else statement.startswith("INSERT"):
            raise interrupt

    sa.event.listen(shop.engine, "do_execute", interrupt_at_the_statement)
    with pytest.raises(interrupt):
        shop.ping(1)
    sa.event.remove(shop.engine, "do_execute", interrupt_at_the_statement)
    assert (ends.dispatched, ends.failed) == (([1], []) if is_stored else ([], [(1, interrupt)]))
    assert shop.got == []
    assert shop.deliver() == ([1] if is_stored else [])


def test_the_first_call_warns_if_no_relay_is_alive(shop, caplog):
    shop.ping(1), shop.ping(2)
    [warning] = logged(caplog, logging.WARNING)
    assert "flask airlock relay" in warning


def test_there_is_no_such_warning_beside_a_live_relay(shop, caplog):
    stop = threading.Event()
    relay = gevent.spawn(shop.outbox.relay, stop=stop, poll_interval=0.05)
    with gevent.Timeout(60):
        while not shop.outbox.live_relays():
            gevent.sleep(0.01)
        shop.ping(1)
        stop.set()
        relay.get()
    assert logged(caplog, logging.WARNING) == []


# The decorator itself.

module_airlock = Airlock()


@module_airlock.effect
def send_sms(number: str, text: str = "") -> None:
    """Send a text."""


def test_the_function_keeps_its_name_docstring_and_signature():
    assert inspect.isfunction(send_sms)
    assert (send_sms.__name__, send_sms.__doc__) == ("send_sms", "Send a text.")
    assert str(inspect.signature(send_sms)) == "(number: str, text: str = '') -> None"


def test_its_task_can_be_pickled_as_rq_does():
    with scope() as block:
        send_sms("555-0100")
    task = block.intents[0].task
    assert pickle.loads(pickle.dumps(task)) is task


def test_it_works_on_either_side_of_staticmethod_and_on_a_models_method(shop):
    class Provider:
        @staticmethod
        @shop.airlock.effect
        def inner(value):
            shop.got.append(value)

        @shop.airlock.effect
        @staticmethod
        def outer(value):
            shop.got.append(value)

    shop.Order.announce = shop.airlock.effect(name="announce")(lambda self: shop.ping(self.id))
    with shop.airlock.unit():
        shop.db.session.add(order := shop.Order(id=3))
        Provider().inner(1), Provider().outer(2), order.announce()
        shop.db.session.commit()
    assert sorted(shop.deliver()) == [1, 2, 3]


def test_a_decorator_further_out_is_not_skipped_by_enqueue(open_shop):
    shop = open_shop(outbox=False)
    doubled = functools.wraps(shop.ping)(lambda value: shop.ping(2 * value))
    shop.post(lambda: enqueue(doubled, 4))
    assert shop.got == [8]


def test_arguments_that_do_not_fit_raise_at_the_call(shop):
    with pytest.raises(TypeError, match=r"ping\(\) missing a required argument: 'value'"):
        shop.ping()
    with shop.airlock.unit():
        with pytest.raises(TypeError, match=r"ping\(\) too many"):
            shop.ping(1, 2)
        with pytest.raises(TypeError, match=r"ping\(\) got an unexpected keyword"):
            enqueue(shop.ping, 1, other=2)
    assert shop.pending() == 0


async def coroutine(): ...


def generator():
    yield


async def async_generator():
    yield


@pytest.mark.parametrize(
    ("function", "options", "error", "words"),
    [
        (coroutine, {}, TypeError, "coroutine function coroutine"),
        (generator, {}, TypeError, "generator function generator"),
        (async_generator, {}, TypeError, "generator function async_generator"),
        ("a name", {}, TypeError, "name="),
        (abs, {"executor": print}, TypeError, "takes no executor="),
        (abs, {"retries": 3}, TypeError, "no option retries"),
        (abs, {"timeout": -1}, ValueError, "timeout"),
        (abs, {"name": "ping"}, UsageError, "Another task"),
        (lambda: None, {}, UsageError, "no name of its own"),
    ],
)
def test_what_could_never_run_is_refused_by_the_decorator(shop, function, options, error, words):
    with pytest.raises(error, match=words):
        shop.airlock.effect(function, **options)


# Setting up.


def test_every_place_that_takes_an_app_takes_current_app():
    app, ran = flask.Flask("shop"), []
    with app.app_context():
        airlock = Airlock(flask.current_app)
        unit = airlock.unit(flask.current_app)
    with unit:
        enqueue(lambda: ran.append(flask.current_app.name))
    assert ran == ["shop"]


@pytest.mark.newest
def test_the_lines_in_the_error_for_another_kind_of_db_work_as_printed(tmp_path):
    from alchemical.flask import Alchemical

    app, got = flask.Flask("shop"), []
    app.config.update(ALCHEMICAL_DATABASE_URL=f"sqlite:///{tmp_path}/a.db", AIRLOCK_RELAY=False)
    db = Alchemical(app)
    with pytest.raises(TypeError, match="not a Alchemical") as refusal:
        Airlock(app, db=db, outbox=True)
    names = {"app": app, "db": db, "Airlock": Airlock, "engine": db.get_engine()}
    exec(inspect.cleandoc(str(refusal.value).partition(":\n")[2]), names)
    ping = names["airlock"].effect(name="ping")(got.append)
    for end in ("rollback", "commit"):
        with names["airlock"].unit():
            db.session.execute(sa.text("DELETE FROM airlock_outbox WHERE id = 0"))
            ping(end)
            getattr(db.session, end)()
    names["outbox"].relay(once=True)
    assert got == ["commit"]
