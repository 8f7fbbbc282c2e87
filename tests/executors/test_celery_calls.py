"""`.delay()` and `send_task` under the classes that apps have, on Celery's in-memory broker."""

import asyncio
import inspect
from contextlib import suppress
from datetime import UTC, datetime
from uuid import UUID

import flask
import pytest
from celery import Celery, Task, shared_task
from celery.signals import before_task_publish
from kombu.exceptions import EncodeError

import airlock_green as airlock
from airlock_green import Intent, enqueue, scope
from airlock_green._core import metadata_of
from airlock_green.executors import BackgroundExecutor
from airlock_green.executors._queues import queue_named
from airlock_green.executors.celery import AirlockCelery, AirlockTask, celery_executor
from airlock_green.executors.huey import huey_executor


@pytest.fixture
def sent():
    messages = []

    def record(sender, body, headers, **more):
        messages.append({**headers, **more, "call": (sender, *body[0]), "body": body})

    before_task_publish.connect(record)
    yield messages
    before_task_publish.disconnect(record)


@pytest.fixture
def celery():
    return AirlockCelery(broker="memory://", set_as_current=False)


def calls(sent):
    return [message["call"] for message in sent]


def declare(app, body=lambda *args, **kwargs: None, name="job", **options):
    def job(*args, **kwargs):
        return body(*args, **kwargs)

    return app.task(job, name=name, shared=False, **options)


class Once(Task):
    """Like celery-once, which makes its key from the body's parameters."""

    def __init__(self):
        self.locks = []

    def apply_async(self, args=None, kwargs=None, **options):
        key = inspect.getcallargs(self.run, *args or (), **kwargs or {})
        if key in self.locks:
            return None
        self.locks.append(key)
        return super().apply_async(args, kwargs, **options)


class Tenanted(Task):
    def apply_async(self, args=None, kwargs=None, **options):
        return super().apply_async(("acme", *args), kwargs, **options)


ORDERS = {
    "above": lambda mixin: type("Base", (mixin, AirlockTask), {}),
    "below": lambda mixin: type("Base", (AirlockTask, mixin), {}),
    "by the app": lambda mixin: mixin,
}
any_order = pytest.mark.parametrize("mix", ORDERS.values(), ids=ORDERS)


@any_order
@pytest.mark.parametrize("executor", [None, celery_executor, huey_executor, BackgroundExecutor()])
def test_a_lock_is_taken_once(celery, sent, caplog, mix, executor):
    @celery.task(base=mix(Once), name="sync", shared=False)
    def sync(account):
        pass

    with scope(executor=executor):
        sync.apply_async((7,), once={"graceful": True})
        sync.delay(account=7)
        assert sent == []
    assert (calls(sent), sync.locks) == ([("sync", 7)], [{"account": 7}])
    assert "duplicate" not in caplog.text


@any_order
def test_an_argument_is_added_once_however_the_task_is_called(celery, sent, mix):
    @celery.task(base=mix(Tenanted), name="bill", shared=False)
    def bill(tenant, order):
        pass

    bill.delay(1)
    with scope(executor=celery_executor):
        bill.delay(2)
        bill.s(3).delay()
        enqueue(bill, 4)
    assert calls(sent) == [("bill", "acme", n) for n in (1, 2, 3, 4)]


def test_a_lock_below_is_not_taken_for_a_call_that_is_dropped(celery):
    task = declare(celery, base=ORDERS["below"](Once))
    with scope(airlock.DropAll()):
        task.delay(7)
    assert task.locks == []


def test_a_call_that_is_rebuilt_from_its_note_skips_the_override_too(celery, sent):
    task = declare(celery, base=Tenanted)
    with scope(airlock.DropAll()) as s:
        task.delay(7)
    again = Intent(task, s.intents[0].args, None)
    note = metadata_of(s.intents[0]).runner.note
    metadata_of(again).runner = queue_named(note["by"]).resume(task, note, {}, celery_executor)
    celery_executor(again)
    assert calls(sent) == [("job", "acme", 7)]


web = flask.Flask("web")


class FlaskTask(Task):
    """Flask's own recipe."""

    def __call__(self, *args, **kwargs):
        with web.app_context():
            return self.run(*args, **kwargs)


class CallsSuper(Task):
    def __call__(self, *args, **kwargs):
        with web.app_context():
            return super().__call__(*args, **kwargs)


@any_order
@pytest.mark.parametrize("mixin", [FlaskTask, CallsSuper])
@pytest.mark.parametrize("how", ["directly", "as a worker does"])
def test_the_body_has_its_scope_inside_the_apps_context(celery, ran, mix, mixin, how):
    def body(fails):
        enqueue(lambda: ran.append((fails, flask.current_app.name)))
        if fails:
            raise KeyError

    task = declare(celery, body, base=mix(mixin))
    for fails in (True, False):
        with suppress(KeyError):
            task(fails) if how == "directly" else task.apply((fails,), throw=True)
    assert ran == [(False, "web")]


def test_a_body_that_its_class_awaits_has_a_scope(celery, ran):
    class Awaits(Task):
        def __call__(self):
            return asyncio.run(self.run())

    @celery.task(base=Awaits, shared=False)
    async def fetch():
        enqueue(ran.append, 1)

    fetch.apply(throw=True)
    assert ran == [1]


def test_every_way_to_declare_a_task_on_the_app_makes_it_wait(sent, ran):
    class ByClass(Task):
        name = "by class"

        def run(self):
            enqueue(ran.append, self.name)

    @shared_task(base=Tenanted, name="tests.declared")
    def shared(tenant):
        pass

    celery = AirlockCelery(broker="memory://", set_as_current=False, task_cls=FlaskTask)
    tasks = [declare(celery), celery.register_task(ByClass()), celery.tasks["tests.declared"]]
    with scope(airlock.DropAll()) as s:
        for task in tasks:
            task.delay()
        declare(celery, name="alert", base=Task).delay()
    assert (len(s.intents), calls(sent)) == (3, [("alert",)])
    assert isinstance(tasks[0], FlaskTask) and all(isinstance(t, AirlockTask) for t in tasks)
    tasks[1]()
    assert ran == ["by class"]


def test_a_class_that_is_assigned_to_the_app_waits_too(celery, sent):
    celery.Task = type("ContextTask", (FlaskTask,), {})  # Flask's older recipe.
    with scope(airlock.DropAll()) as s:
        declare(celery).delay()
    assert (len(s.intents), sent) == (1, [])


def test_options_can_be_given_by_position(celery, sent):
    task, after = declare(celery), declare(celery, name="after")
    with scope():
        result = task.apply_async((1,), None, "my-id", None, after.s(), None, "shown")
        named = celery.send_task("remote", (2,), None, 60, None, "its-id")
        with pytest.raises(TypeError, match="task_id"):
            task.apply_async((), None, "one", task_id="two")
    assert [result.id, named.id] == [message["id"] for message in sent] == ["my-id", "its-id"]
    assert (sent[0]["shadow"], sent[0]["body"][2]["callbacks"][0]["task"]) == ("shown", "after")
    assert sent[1]["eta"]


class Cart:
    def __init__(self):
        self.items = [1]

    def __json__(self):
        return {"items": self.items}


@pytest.fixture(params=["apply_async", "send_task"])
def send(request, celery):
    if request.param == "send_task":
        return lambda *args, **options: celery.send_task("job", *args, **options)
    return declare(celery).apply_async


def test_arguments_and_options_are_fixed_at_the_call(celery, sent, send):
    batch, headers, when = [1], {"trace": "a"}, datetime.now(UTC)
    link = celery.signature("after", [batch])
    with scope() as s:
        send([batch, (when, UUID(int=1))], {"by": {1: batch}}, headers=headers, link=link)
        batch.clear()
        headers.clear()
    assert s.intents[0].args == ([1], (when, UUID(int=1)))
    assert sent[0]["body"][1] == {"by": {1: [1]}}
    assert (sent[0]["trace"], sent[0]["body"][2]["callbacks"][0]["args"]) == ("a", ([1],))


@pytest.mark.parametrize("serializer", ["json", "pickle"])
def test_an_object_is_fixed_as_its_serializer_sees_it(sent, send, serializer):
    cart = Cart()
    with scope():
        send([cart], serializer=serializer)
        cart.items.clear()
    got = sent[0]["call"][1]
    assert (got["items"] if serializer == "json" else got.items) == [1]


@pytest.mark.parametrize(
    ("args", "options", "error"),
    [
        ([object()], {}, EncodeError),
        ([{1, 2}], {}, EncodeError),
        ([], {"link": {"task": "after", "args": [object()]}}, EncodeError),
        ("abc", {}, TypeError),
        ([], {"countdown": "soon"}, TypeError),
        ([], {"eta": 5}, AttributeError),
        ([], {"not_before": "soon"}, airlock.UsageError),
    ],
)
def test_what_cannot_be_sent_raises_at_the_call_as_it_does_outside(send, args, options, error):
    with pytest.raises(error):
        send(args, **options)
    with scope() as s, pytest.raises(error):
        send(args, **options)
    assert s.intents == []


def test_send_task_uses_the_serializer_of_its_route(celery, sent):
    celery.conf.task_routes = {"remote": {"serializer": "pickle"}}
    with scope():
        celery.send_task("remote", [{1, 2}])
    assert calls(sent) == [("remote", {1, 2})]


def test_the_shadow_name_is_made_at_the_call(celery, sent):
    task = declare(celery, shadow_name=lambda self, args, kwargs, options: flask.request.path)
    with scope(), web.test_request_context("/orders"):
        task.delay()
    assert sent[0]["shadow"] == "/orders"


@pytest.mark.parametrize("lent", ["connection", "producer"])
def test_a_connection_to_another_broker_is_followed_after_it_has_closed(celery, send, lent):
    used = []
    publish = celery.amqp.send_task_message

    def spy(producer, *args, **options):
        used.append(producer.connection.virtual_host)
        publish(producer, *args, **options)

    celery.amqp.send_task_message = spy
    with scope(), celery.connection_for_write("memory:///other") as other:
        send(**{lent: other if lent == "connection" else other.Producer()})
    assert used == ["other"]


def test_send_task_and_signatures_by_name_wait_and_are_judged_by_that_name(celery, sent):
    with scope(airlock.BlockTasks("billing.refund")) as s:
        results = [
            celery.send_task("billing.charge", [1], queue="money", ignore_result=True),
            celery.signature("billing.charge", [2]).delay(),
            (celery.signature("billing.charge", [3]) | celery.signature("mail")).delay().parent,
        ]
        celery.send_task("billing.refund")
        assert sent == []
    assert calls(sent) == [("billing.charge", n) for n in (1, 2, 3)]
    assert [message["id"] for message in sent] == [result.id for result in results]
    assert (sent[0]["routing_key"], results[0].ignored) == ("money", True)
    assert s.intents[0].name == "charge"


def test_an_override_of_send_task_runs_once(sent):
    class Prefixed(AirlockCelery):
        def send_task(self, name, *args, **options):
            return super().send_task(f"eu.{name}", *args, **options)

    celery = Prefixed(broker="memory://", set_as_current=False)
    with scope():
        celery.send_task("remote")
        declare(celery).delay()
    assert calls(sent) == [("eu.remote",), ("eu.job",)]


def test_the_task_class_alone_leaves_send_task_as_it_is(sent):
    celery = Celery(broker="memory://", task_cls=AirlockTask, set_as_current=False)
    with scope(airlock.DropAll()):
        declare(celery).delay()
        celery.send_task("remote")
    assert calls(sent) == [("remote",)]
