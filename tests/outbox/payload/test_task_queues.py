"""The tasks and options of task queues, on their way through the outbox."""

import json
import socket
from datetime import timedelta

import dramatiq
import pytest
import rq
from celery import Celery, chain, chord, group, shared_task
from dramatiq.brokers.redis import RedisBroker
from dramatiq.brokers.stub import StubBroker
from huey import MemoryHuey, RedisHuey
from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from airlock_green import UsageError, enqueue, scope
from airlock_green.executors import rq as rq_executors
from airlock_green.executors._queues import known_tasks
from airlock_green.executors.celery import AirlockCelery, AirlockTask, celery_executor
from airlock_green.executors.dramatiq import dramatiq_executor
from airlock_green.executors.huey import huey_executor
from airlock_green.executors.rq import AirlockQueue, RQExecutor
from airlock_green.outbox import Outbox
from tests.outbox.helpers import only_on
from tests.support import fail, firsts, python


@pytest.fixture
def through(engine, outbox):
    """Store what `block` enqueues, and relay it as another process would."""

    def through(executor, block, outbox=None):
        outbox = outbox or Outbox(engine, executor)
        with scope(executor=outbox):
            block()
        known_tasks.clear()
        count = outbox.relay(once=True, max_attempts=1)
        assert outbox.dead_letters() == []
        return count

    return through


@pytest.fixture
def celery(request):
    app = Celery(
        request.node.name,
        broker="memory://",
        backend="cache+memory://",
        task_cls=AirlockTask,
        set_as_current=False,
    )
    app.conf.task_default_queue = request.node.name
    return app


def anything(*args, **kwargs):
    pass


def published(celery):
    """The name, arguments and canvas of each message, with its ids left out."""

    def shape(value):
        if isinstance(value, dict):
            return {k: shape(v) for k, v in value.items() if not k.endswith(("_id", "reply_to"))}
        return list(map(shape, value)) if isinstance(value, list) else value

    with celery.connection() as broker, broker.SimpleQueue(celery.conf.task_default_queue) as queue:
        messages = [queue.get_nowait() for _ in range(queue.qsize())]
        for message in messages:
            message.ack()
    return [(each.headers["task"], shape(json.loads(each.body))) for each in messages]


CANVASES = {
    "delay": lambda t: t.delay(1, to="ada"),
    "link": lambda t: t.apply_async([1], link=t.s(2), link_error=[t.si(3)]),
    "chain": lambda t: chain(t.s(1), t.s(2), t.si(3))(),
    "group": lambda t: group(t.s(n) for n in range(2))(),
    "chord": lambda t: chord([t.s(1), t.s(2)], t.s())(),
    "nested": lambda t: (t.s(1) | group(t.s(2), t.s(3)) | t.s(4)).delay(),
    "enqueued": lambda t: enqueue(t, 1, _dispatch_options={"link": t.s(2) | t.s(3)}),
    "an enqueued canvas": lambda t: enqueue(t.s(1) | t.s(2)),
}


@only_on("sqlite")
@pytest.mark.parametrize("call", CANVASES.values(), ids=CANVASES)
def test_celery_gets_what_it_would_without_the_outbox(celery, through, call):
    step = celery.task(anything, name="step", shared=False)
    with scope(executor=celery_executor):
        call(step)
    expected = published(celery)
    assert through(celery_executor, lambda: call(step))
    assert published(celery) == expected != []


def test_a_buffered_delay_is_published_though_the_outbox_has_no_executor(celery, through):
    step = celery.task(fail, name="step", shared=False)
    through(None, lambda: step.apply_async([1], countdown=60))
    assert [name for name, _ in published(celery)] == ["step"]


@only_on("sqlite")
def test_outbox_task_on_top_of_shared_task(engine, celery, through, sql):
    outbox = Outbox(engine, celery_executor)

    @outbox.task(name="registered")
    @shared_task(name="tests.shared")
    def shared(n):
        pass

    previous = shared.app
    celery.set_current(), celery.set_default()  # As a factory does, after the decorators have run.
    try:
        with scope(executor=outbox):
            shared.delay(1), enqueue(shared, 2)
        assert sql("SELECT version, task FROM airlock_outbox") == [(1, "registered")] * 2
        outbox.relay(once=True)
    finally:
        previous.set_current(), previous.set_default()
    assert [body[0] for _, body in published(celery)] == [[1], [2]]


@only_on("sqlite")
def test_a_shared_task_needs_no_outbox_task(celery, through):
    shared = shared_task(name="tests.unregistered")(anything)
    previous = shared.app
    celery.set_current()
    try:
        through(celery_executor, lambda: enqueue(shared, 1))
    finally:
        previous.set_current()
    assert [name for name, _ in published(celery)] == ["tests.unregistered"]


@only_on("sqlite")
@pytest.mark.parametrize("is_registered", [False, True])
@pytest.mark.parametrize("executor", [None, celery_executor])
def test_an_override_of_apply_async_runs_once(
    engine, celery, through, ran, executor, is_registered
):
    class Locking(AirlockTask):
        def apply_async(self, *args, **options):
            ran.append("lock")
            return super().apply_async(*args, **options)

    outbox, step = Outbox(engine, executor), celery.task(anything, base=Locking, shared=False)
    if is_registered:
        outbox.task(step)
    # The option of the celery-once mixin, which is not the outbox's.
    through(executor, lambda: step.apply_async([1], once={"graceful": True}), outbox)
    assert ran == ["lock"] and len(published(celery)) == 1


@only_on("sqlite")
def test_a_delay_that_the_first_release_stored_is_published(outbox, store, celery, sql):
    store((outbox.task(celery.task(fail, name="step", shared=False)),))
    sql("UPDATE airlock_outbox SET payload = :p", p='{"args":[1],"options":{"task_id":"7"}}')
    assert outbox.relay(once=True) == len(published(celery)) == 1


@only_on("sqlite")
def test_send_task_passes_through_with_a_key(through):
    celery = AirlockCelery("sender", broker="memory://", set_as_current=False)
    celery.conf.task_default_queue = "sender"
    assert through(None, lambda: [celery.send_task("bill", [n], once="k") for n in (1, 2)]) == 1
    assert [(name, body[0]) for name, body in published(celery)] == [("bill", [1])]


@pytest.mark.slow
@only_on("sqlite")
def test_an_airlock_queues_calls_reach_their_queue_with_their_ids(engine, outbox, redis):
    connection = Redis.from_url(redis.url)
    queue = AirlockQueue("mail", connection=connection)

    def store():
        with scope(executor=outbox):
            now = [queue.enqueue(fail, 1, retry=rq.Retry(2)), queue.enqueue("os.getcwd")]
            return [job.id for job in now], queue.enqueue_in(timedelta(hours=1), fail, 2).id

    now, later = store()
    assert outbox.relay(once=True) == 3
    assert (queue.job_ids, queue.scheduled_job_registry.get_job_ids()) == (now, [later])

    more, _ = store()
    rq_executors._latest.clear()  # A relay that has made no AirlockQueue.
    outbox.relay(once=True, max_attempts=1)
    assert "no AirlockQueue" in outbox.dead_letters()[0].error and outbox.retry() == 3
    assert Outbox(engine, RQExecutor(rq.Queue(connection=connection))).relay(once=True) == 3
    assert queue.job_ids == now + more


@only_on("sqlite")
def test_a_huey_task_goes_by_its_own_name(through):
    huey, other = MemoryHuey("shop"), MemoryHuey("other")
    task, _ = huey.task()(fail), other.task()(fail)
    through(huey_executor, lambda: enqueue(task, 1, _dispatch_options={"priority": 3}))
    assert [(each.args, each.priority) for each in huey.pending()] == [((1,), 3)]


@only_on("sqlite")
def test_dramatiqs_on_failure_passes_through(through):
    broker = StubBroker()
    send, alert = (dramatiq.actor(fail, broker=broker, actor_name=n) for n in ("post", "alert"))
    through(dramatiq_executor, lambda: enqueue(send, 1, _dispatch_options={"on_failure": alert}))
    message = dramatiq.Message.decode(broker.queues["default"].get_nowait())
    assert (message.actor_name, message.options["on_failure"]) == ("post", "alert")


@pytest.mark.slow
@only_on("sqlite")
def test_rqs_retry_callbacks_and_queue_pass_through(engine, through, redis):
    queue, mail = (rq.Queue(name, connection=Redis.from_url(redis.url)) for name in ("a", "mail"))
    options = {"retry": rq.Retry(3, [1, 5]), "on_failure": rq.Callback(firsts, 9), "queue": mail}
    through(RQExecutor(queue), lambda: enqueue(fail, 7, _dispatch_options=options))
    (job,) = mail.jobs
    assert (job.func, job.args, job.retries_left, job.retry_intervals) == (fail, (7,), 3, [1, 5])
    assert (job.failure_callback, job.failure_callback_timeout) == (firsts, 9)
    with scope(executor=Outbox(engine, RQExecutor(queue))):
        with pytest.raises(UsageError, match="not registered"):
            enqueue(lambda: None)


@only_on("sqlite")
@pytest.mark.parametrize("kind", ["celery", "huey", "dramatiq", "rq", "other"])
def test_a_row_cannot_make_the_relay_run_what_no_queue_declares(outbox, store, note, sql, kind):
    store((note, 1))
    payload = json.dumps({"format": 2, "args": [9], "queue": {"kind": kind}})
    sql("UPDATE airlock_outbox SET version = 2, task = 'os._exit', payload = :p", p=payload)
    outbox.relay(once=True, max_attempts=1)
    assert "os._exit" in sql("SELECT error FROM airlock_outbox")[0].error


@pytest.fixture
def absent_redis():
    """A client for a port of our own on which nothing listens."""
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        yield Redis("127.0.0.1", ours.getsockname()[1], retry=Retry(NoBackoff(), 0))


def to_celery(client):
    port = client.connection_pool.connection_kwargs["port"]
    app = Celery("away", broker=f"redis://127.0.0.1:{port}", set_as_current=False)
    app.conf.update(task_publish_retry=False, broker_transport_options={"max_retries": 0})
    return celery_executor, app.task(anything, shared=False)


def to_huey(client):
    return huey_executor, RedisHuey(connection_pool=client.connection_pool).task()(anything)


BROKERS = {
    "celery": to_celery,
    "huey": to_huey,
    "huey, called": lambda client: (None, to_huey(client)[1]),
    "rq": lambda client: (RQExecutor(rq.Queue(connection=client)), anything),
    "dramatiq": lambda client: (
        dramatiq_executor,
        dramatiq.actor(anything, broker=RedisBroker(client=client)),
    ),
}


@only_on("sqlite")
@pytest.mark.parametrize("make", BROKERS.values(), ids=BROKERS)
def test_a_broker_that_cannot_be_reached_costs_no_attempt(engine, outbox, sql, absent_redis, make):
    executor, task = make(absent_redis)
    outbox = Outbox(engine, executor)
    with scope(executor=outbox):
        enqueue(task)
    outbox.relay(once=True, max_attempts=1)
    (row,) = sql("SELECT dead_at, error FROM airlock_outbox")
    assert row.dead_at is None and "The broker cannot be reached" in row.error


@only_on("sqlite")
@pytest.mark.parametrize("how", ["plain", "eager"])
def test_an_effects_own_connection_error_is_its_own_failure(
    engine, celery, absent_redis, outbox, how
):
    def ping():
        absent_redis.ping()

    celery.conf.update(task_always_eager=True, task_eager_propagates=True)
    outbox = Outbox(engine, celery_executor)
    with scope(executor=outbox):
        enqueue(outbox.task(ping) if how == "plain" else celery.task(ping, shared=False))
    outbox.relay(once=True, max_attempts=1)
    assert "ConnectionError" in outbox.dead_letters()[0].error


FROZEN_APP = """
import gc, sys
import dramatiq
from dramatiq.brokers.stub import StubBroker
from huey import MemoryHuey
from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox

resize = MemoryHuey().task(name="resize")(lambda: None)
post = dramatiq.actor(lambda: None, broker=StubBroker(), actor_name="post")
outbox = Outbox(sys.argv[1], executor=lambda intent: print(intent.task in (resize, post)))
gc.freeze()
if sys.argv[2] == "store":
    with scope(executor=outbox):
        enqueue(resize), enqueue(post)
else:
    outbox.relay(once=True)
"""


@only_on("sqlite")
@pytest.mark.slow
@pytest.mark.thorough
def test_a_relay_finds_the_tasks_of_an_app_that_has_frozen_its_objects(outbox, database_url):
    python(FROZEN_APP, database_url, "store")
    assert python(FROZEN_APP, database_url, "relay").stdout.split() == ["True", "True"]
