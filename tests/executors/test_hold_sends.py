"""Dramatiq's own calls, on a broker that was given to `hold_sends`."""

import gc
import json
import socket
import sys
import weakref
from datetime import date, timedelta
from unittest import mock

import dramatiq
import flask
import pytest
import rq
from dramatiq.brokers.stub import StubBroker
from dramatiq.encoder import JSONEncoder
from dramatiq.middleware import GroupCallbacks
from dramatiq.rate_limits.backends import StubBackend
from redis import Redis

from airlock_green import BlockTasks, UsageError, enqueue, scope
from airlock_green.executors import BackgroundExecutor, inline_executor
from airlock_green.executors.celery import celery_executor
from airlock_green.executors.dramatiq import dramatiq_executor, hold_sends
from airlock_green.executors.huey import huey_executor
from airlock_green.executors.rq import RQExecutor
from airlock_green.outbox import Outbox
from airlock_green.testing import capture
from flask_ext import Airlock
from tests.support import python
from tests.support.ledger import entries
from tests.support.releases import unpack_release
from tests.support.servers import Process


def held_broker():
    hold_sends(broker := StubBroker())
    return broker


@pytest.fixture
def broker():
    return held_broker()


@pytest.fixture
def bodies():
    return []


@pytest.fixture
def ship(broker, bodies):
    @dramatiq.actor(broker=broker)
    def ship(*args, **kwargs):
        bodies.append(args)

    return ship


@pytest.fixture
def stored():
    outbox = Outbox("sqlite://")
    outbox.create_table()
    return outbox


def published(broker, queue="default"):
    return [dramatiq.Message.decode(data) for data in broker.queues[queue].queue]


def message_to(actor_name, *args):
    return dramatiq.Message("default", actor_name, args, {}, {})


EXECUTORS = {
    "inline": lambda: inline_executor,
    "background": BackgroundExecutor,
    "celery": lambda: celery_executor,
    "dramatiq": lambda: dramatiq_executor,
    "huey": lambda: huey_executor,
    "rq": lambda: RQExecutor(rq.Queue(connection=mock.NonCallableMagicMock(spec=Redis))),
    "one that calls the task": lambda: lambda intent: intent.task(*intent.args, **intent.kwargs),
}


@pytest.mark.parametrize("through_the_outbox", [False, True])
@pytest.mark.parametrize("name", EXECUTORS)
def test_a_send_waits_and_is_then_published_as_it_was(
    broker, ship, bodies, name, through_the_outbox
):
    executor = EXECUTORS[name]()
    if through_the_outbox:
        executor = Outbox("sqlite://", None if name == "background" else executor)
        executor.create_table()
    with scope(executor=executor):
        message = ship.send_with_options(args=(items := [1],), kwargs={"delay": 5}, max_age=9)
        expected = message.encode()
        items.append("later")
        assert published(broker) == []
    if through_the_outbox:
        assert published(broker) == [] and executor.relay(once=True) == 1
    elif name == "background":
        executor.drain(30)
    assert published(broker) == [dramatiq.Message.decode(expected)] and bodies == []


def test_a_failed_scope_publishes_nothing_and_no_scope_publishes_at_once(broker, ship):
    with pytest.raises(KeyError), scope():
        ship.send("dropped")
        raise KeyError
    message = ship.send("at once")
    assert published(broker) == [message]


def with_a_callback(broker, ship):
    broker.add_middleware(GroupCallbacks(StubBackend()))
    group = dramatiq.group([ship.message(1), ship.message(2)], broker=broker)
    group.add_completion_callback(ship.message("done"))
    group.run()


def pipeline(broker, ship):
    return dramatiq.pipeline([ship.message(1), ship.message(2)], broker=broker)


COMPOSITIONS = {
    "pipeline": (lambda broker, ship: pipeline(broker, ship).run(), [(1,), (2, None)]),
    "group": (
        lambda broker, ship: dramatiq.group(
            [ship.message(0), pipeline(broker, ship)], broker=broker
        ).run(),
        [(0,), (1,), (2, None)],
    ),
    "group with a callback": (with_a_callback, [(1,), (2,), ("done",)]),
}


@pytest.mark.parametrize(("run", "expected"), COMPOSITIONS.values(), ids=COMPOSITIONS)
def test_a_worker_runs_a_stored_pipeline_or_group(broker, ship, bodies, stored, run, expected):
    with scope(executor=stored):
        run(broker, ship)
    assert published(broker) == []
    stored.relay(once=True)
    worker = dramatiq.Worker(broker, worker_threads=1, worker_timeout=10)
    worker.start()
    try:
        broker.join("default", timeout=30_000)
    finally:
        worker.stop()
    assert sorted(bodies, key=str) == sorted(expected, key=str)


@pytest.mark.parametrize("where", ["no scope", "scope", "outbox"])
@pytest.mark.parametrize("wait", [{"delay": 60_000}, {"not_before": timedelta(minutes=1)}])
def test_a_wait_is_kept(broker, ship, stored, where, wait):
    if where == "no scope":
        ship.send_with_options(**wait)
    else:
        with scope(executor=stored if where == "outbox" else inline_executor):
            ship.send_with_options(**wait)
        stored.relay(once=True)
    assert published(broker) == []
    if where == "outbox" and "not_before" in wait:
        assert published(broker, "default.DQ") == []
        assert stored.status().scheduled == 1
    else:
        [message] = published(broker, "default.DQ")
        assert list(message.options) == ["eta"]
        assert message.options["eta"] - message.message_timestamp >= 60_000


def test_once_is_the_outboxs_and_other_options_are_the_messages(broker, ship, stored):
    options = {"order": 1, "replace": True, "queue_name": "other", "not_before": {"mine": 1}}
    with scope(executor=stored):
        for n in 1, 2:
            ship.send_with_options(args=(n,), once="key", **options)
    stored.relay(once=True)
    assert [(each.args, each.options) for each in published(broker)] == [((1,), options)]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"args": (object(),)}, TypeError, "not JSON serializable"),
        ({"tenant": date(2030, 1, 1)}, TypeError, "not JSON serializable"),
        ({"delay": "soon"}, TypeError, "delay must be"),
        ({"not_before": -1}, UsageError, "not_before must not be negative"),
        ({"not_before": 1, "delay": 1}, UsageError, "either not_before or delay"),
    ],
)
def test_a_bad_call_raises_at_its_line(ship, options, error, cause):
    with scope() as block, pytest.raises(error, match=cause):
        ship.send_with_options(**options)
    assert not block.intents


def test_what_only_the_apps_encoder_knows_is_stored_as_it_encodes_it(
    broker, ship, stored, monkeypatch
):
    class Order:
        number = 7

    class Encoder(JSONEncoder):
        def encode(self, data):
            return json.dumps(data, default=lambda order: order.number).encode()

    monkeypatch.setattr(dramatiq.message, "global_encoder", Encoder())
    with scope(executor=stored):
        ship.send(order := Order())
        order.number = 8
    stored.relay(once=True)
    assert published(broker)[0].args == (7,)


def test_middleware_and_a_wrapper_of_enqueue_run_once_when_it_is_published():
    seen, broker = [], StubBroker()

    class Counting(dramatiq.Middleware):
        def before_enqueue(self, broker, message, delay):
            seen.append("middleware")

    def wrapper(message, *, delay=None):
        seen.append("wrapper")
        return StubBroker.enqueue(broker, message, delay=delay)

    broker.add_middleware(Counting()), broker.declare_queue("default")
    broker.enqueue = wrapper
    hold_sends(broker), hold_sends(broker)
    with scope():
        broker.enqueue(message_to("bill"))
        assert seen == []
    assert seen == ["wrapper", "middleware"]


@pytest.mark.parametrize("executor", [inline_executor, dramatiq_executor])
def test_an_effect_that_publishes_is_not_held_again(broker, ship, executor):
    with scope(executor=executor):
        enqueue(ship if executor is dramatiq_executor else ship.send, 1)
    assert [each.args for each in published(broker)] == [(1,)]


def test_policies_and_tests_know_a_send_by_its_actor(broker, ship, bodies):
    for name in (ship, "ship", f"{ship.fn.__module__}.ship"):
        with scope(BlockTasks([name])):
            ship.send(1)
    with capture() as effects, scope():
        ship.send(2), broker.enqueue(message_to("of_another_service"))
    effects.assert_enqueued(ship, 2)
    assert effects.intents[0].task in {ship} and effects.intents[1].task != ship
    effects.run()
    assert (bodies, published(broker)) == ([(2,)], [])


def test_each_message_goes_to_its_own_broker_though_no_actor_is_declared(stored):
    brokers = [held_broker() for _ in range(3)]
    with scope(executor=stored):
        for n, broker in enumerate(brokers):
            broker.declare_queue("default")
            broker.enqueue(message_to("bill", n))
    stored.relay(once=True)
    assert [[each.args for each in published(broker)] for broker in brokers] == [
        [(n,)] for n in range(3)
    ]


def test_a_send_is_paused_by_its_actors_name(broker, ship, stored):
    stored.pause("ship")
    with scope(executor=stored):
        ship.send()
    assert stored.relay(once=True) == 0


def test_a_broker_that_another_has_replaced_is_freed():
    old = weakref.ref(held_broker())
    held_broker()
    gc.collect()
    assert old() is None


@pytest.mark.newest
@pytest.mark.parametrize("is_testing", [False, True])
def test_flask_dramatiq_after_its_init_app(is_testing, stored):
    from flask_dramatiq import Dramatiq

    extension, app = Dramatiq(broker_cls=StubBroker), flask.Flask("shop")
    app.testing = is_testing
    ship = extension.actor(lambda order: None, actor_name="ship")
    with pytest.raises(TypeError, match="after its init_app"):
        hold_sends(extension)
    extension.init_app(app)
    hold_sends(extension.broker)
    Airlock(app, outbox=stored)

    @app.post("/<int:status>")
    def view(status):
        ship.send(status)
        return "", status

    for status in 409, 200:
        app.test_client().post(f"/{status}")
    assert stored.relay(once=True) == (0 if is_testing else 1)
    assert [each.args for each in published(extension.broker)] == [(200,)]
    with capture() as effects:
        app.test_client().post("/201")
    effects.assert_enqueued(ship, 201)


SHOP = """
import os
import dramatiq
from dramatiq.brokers.redis import RedisBroker
from airlock_green import scope
from airlock_green.executors import dramatiq as integration
from airlock_green.outbox import Outbox
from tests.support.ledger import record

broker = RedisBroker(url=os.environ["REDIS_URL"])
billing = RedisBroker(url=os.environ["REDIS_URL"], namespace="billing")
dramatiq.set_broker(broker)
if hasattr(integration, "hold_sends"):
    for name in os.environ.get("HELD", "broker billing").split():
        integration.hold_sends(globals()[name])
outbox = Outbox(os.environ["DATABASE_URL"])

@outbox.task(name="registered")
@dramatiq.actor(min_backoff=1, max_backoff=2)
def ship(order):
    record("ran", order, os.environ.get("ROLE"))
    if order == "fails":
        ship.send("sent by an actor that then fails")
        raise dramatiq.middleware.SkipMessage
"""
BILL = "billing.enqueue(dramatiq.Message('default', 'bill', (), {}, {}))"


@pytest.fixture
def shop(tmp_path, redis, ledger):
    (tmp_path / "shop.py").write_text(SHOP)

    class Shop:
        env = {  # noqa: RUF012
            "REDIS_URL": redis.url,
            "DATABASE_URL": f"sqlite:///{tmp_path}/outbox.db",
            "LEDGER": str(ledger),
        }
        outbox = Outbox(env["DATABASE_URL"])

        def run(self, code, release="", **env):
            start = "import sys; sys.path[:0] = sys.argv[1:]; from shop import *; "
            return python(start + code, release, tmp_path, **self.env | env).stdout.strip()

        def store(self, code, **env):
            self.run(f"\nwith scope(executor=outbox): {code}", **env)

        def relay(self, **how):
            """Also the rows that wait for their next try. Returns the errors of those left."""
            with self.outbox.engine.begin() as connection:
                connection.execute(self.outbox.table.update().values(due_at=0))
            self.run("outbox.relay(once=True, max_attempts=1)", **how)
            assert self.outbox.dead_letters() == []
            with self.outbox.engine.begin() as connection:
                return [row.error for row in connection.execute(self.outbox.table.select())]

    Shop.outbox.create_table()
    return Shop()


@pytest.mark.slow
def test_a_message_outlasts_an_outage_and_a_real_worker_runs_it(shop, redis, ledger, tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # Nothing listens on it.
        away = f"redis://127.0.0.1:{ours.getsockname()[1]}/0"
        shop.store("ship.send('fails')", REDIS_URL=away)
        [error] = shop.relay(REDIS_URL=away)
    assert "The broker cannot be reached" in error
    assert shop.relay() == []
    command = [sys.executable, "-m", "dramatiq", "shop", "-p", "1", "-t", "1", "-P", str(tmp_path)]
    with Process(command, shop.env | {"ROLE": "worker"}) as worker:
        worker.wait_until(lambda: len(entries(ledger)) == 2, "both messages")
    assert entries(ledger) == [
        ["ran", "fails", "worker"],
        ["ran", "sent by an actor that then fails", "worker"],
    ]


@pytest.mark.slow
@pytest.mark.thorough
def test_a_relay_of_release_0_3_leaves_the_row_waiting(shop, redis, ledger, tmp_path):
    release = unpack_release("a52df25", tmp_path / "release")
    assert shop.run("print(integration.__file__)", release).startswith(str(release))
    shop.store("ship.send(7)")
    [error] = shop.relay(release=release)
    client = Redis.from_url(redis.url)
    assert "postponed=1" in error and client.keys() == []
    assert shop.relay() == [] and client.llen("dramatiq:default") == 1
    assert entries(ledger) == []


@pytest.mark.slow
def test_a_relay_finds_the_broker_or_else_leaves_the_row_waiting(shop, redis):
    client = Redis.from_url(redis.url)
    shop.store(BILL)
    [error] = shop.relay(HELD="broker")
    assert "Call hold_sends on the RedisBroker billing 127.0.0.1" in error and client.keys() == []
    assert shop.relay() == [] and client.llen("billing:default") == 1

    shop.store("ship.send(7)")
    assert shop.relay(REDIS_URL=redis.url.replace("127.0.0.1", "localhost")) == []
    assert client.llen("dramatiq:default") == 1


@pytest.mark.slow
def test_a_row_names_a_rabbitmq_server_and_holds_no_password():
    code = """
        import dramatiq
        from dramatiq.brokers.rabbitmq import RabbitmqBroker
        from airlock_green import scope
        from airlock_green.executors.dramatiq import hold_sends
        from airlock_green.outbox import Outbox

        hold_sends(broker := RabbitmqBroker(url="amqp://ada:secret@127.0.0.1:1/shop"))
        (outbox := Outbox("sqlite://")).create_table()
        with scope(executor=outbox):  # Nothing connects.
            broker.enqueue(dramatiq.Message("default", "bill", (), {}, {}))
        with outbox.engine.connect() as connection:
            print(connection.execute(outbox.table.select()).one().payload)
    """
    payload = python(code).stdout
    assert "RabbitmqBroker 127.0.0.1:1/shop" in payload and "secret" not in payload
