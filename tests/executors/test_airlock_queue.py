import threading
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from redis import Redis
from rq import Queue, Retry
from rq.decorators import job as rq_job
from rq.serializers import JSONSerializer

import airlock_green as airlock
from airlock_green import Intent, enqueue, scope
from airlock_green._core import metadata_of
from airlock_green.executors import rq as rq_executors
from airlock_green.executors.rq import AirlockQueue, RQExecutor
from tests.support import fail

pytestmark = pytest.mark.slow

LATER = datetime.now(UTC).replace(microsecond=0) + timedelta(days=1)
CALLS = {
    "enqueue": lambda queue, f, x: queue.enqueue(f, x),
    "explicit arguments": lambda queue, f, x: queue.enqueue(f, args=(x,), job_timeout=180),
    "enqueue_call": lambda queue, f, x: queue.enqueue_call(f, (x,), None, 180),
    "enqueue_in": lambda queue, f, x: queue.enqueue_in(timedelta(days=1), f, x),
    "enqueue_at": lambda queue, f, x: queue.enqueue_at(LATER, f, args=[x], ttl=99),
    "enqueue_many": lambda queue, f, x: queue.enqueue_many([Queue.prepare_data(f, (x,))])[0],
    "by path": lambda queue, f, x: queue.enqueue("builtins.len", x),
}
any_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture
def queue(shared_redis):
    return AirlockQueue(connection=shared_redis)


@any_call
def test_a_call_waits_and_then_stores_the_job_that_rq_would(queue, call):
    with suppress(KeyError), scope():
        call(queue, len, [1])
        raise KeyError
    batch = [1]
    with scope() as s:
        held = call(queue, len, batch)
        batch.clear()
        status = held.get_status()
        assert queue.connection.keys() == []
    assert s.intents[0].name == "len"
    ours, theirs = (queue.fetch_job(job.id) for job in (held, call(queue, len, [1])))
    for name in ("func_name", "kwargs", "timeout", "ttl", "origin", "description"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert (list(ours.args), ours.get_status()) == ([[1]], status)
    assert [ours.id, theirs.id] == queue.job_ids or len(queue.scheduled_job_registry) == 2


@any_call
def test_what_cannot_be_serialized_raises_at_the_call(queue, call):
    with scope() as s, pytest.raises(TypeError, match="pickle"):
        call(queue, len, threading.Lock())
    assert s.intents == []


def test_the_queues_own_serializer_and_checks_apply_at_the_call(shared_redis):
    queue = AirlockQueue(connection=shared_redis, serializer=JSONSerializer)
    with scope():
        with pytest.raises(TypeError, match="JSON"):
            queue.enqueue(len, {1})
        with pytest.raises(ValueError, match="timeout"):
            queue.enqueue(len, job_timeout=0)
        with pytest.raises(TypeError, match="datetime"):
            queue.enqueue_at(60, len)


def test_options_reach_the_job_and_keywords_the_function(queue):
    meta = {"by": "ada"}
    with scope():
        first = queue.enqueue(fail, timeout=1, delay=2, queue=3, meta=meta, retry=Retry(max=3))
        second = queue.enqueue(fail, depends_on=first, job_id="mine")
        timed = queue.enqueue_at(LATER, fail, timeout=1, job_timeout="1m")
        meta.clear()
    stored = queue.fetch_job(first.id)
    assert stored.kwargs == {"timeout": 1, "delay": 2, "queue": 3}
    assert (stored.meta, stored.retries_left) == ({"by": "ada"}, 3)
    assert (second.id, second.get_status()) == ("mine", "deferred")
    assert queue.scheduled_job_registry.get_scheduled_time(timed) == LATER
    timed.refresh()
    assert (timed.kwargs, timed.timeout) == ({"timeout": 1}, 60)


def test_the_object_of_a_method_is_fixed_at_the_call(queue):
    counts = Counter("aab")
    with scope():
        job = queue.enqueue(counts.total)
        counts.clear()
    assert queue.fetch_job(job.id).perform() == 3


def test_the_job_decorator_and_a_pipeline_wait_too(queue):
    def job():
        pass

    decorated = rq_job(queue, connection=queue.connection)(job)
    with scope(), queue.connection.pipeline() as pipeline:
        ids = [decorated.delay().id, queue.enqueue(len, "x", pipeline=pipeline).id]
        pipeline.execute()
        assert queue.job_ids == []
    assert queue.job_ids == ids


def test_an_override_runs_once_and_policies_know_the_function(shared_redis):
    class Tenanted(AirlockQueue):
        def enqueue_call(self, func, args=None, **options):
            return super().enqueue_call(func, ("acme", *args), **options)

    queue = Tenanted(connection=shared_redis)
    with scope(airlock.BlockTasks([len, "shop.refund"]), executor=RQExecutor(queue)):
        queue.enqueue(max, "a")
        enqueue(max, "b")
        queue.enqueue(len)
        queue.enqueue("shop.refund")
    assert [job.args for job in queue.jobs] == [("acme", "a"), ("acme", "b")]


def test_a_queue_that_runs_its_jobs_itself_does_so_at_the_flush(shared_redis):
    queue = AirlockQueue(connection=shared_redis, is_async=False)
    with scope():
        job = queue.enqueue(len, "abc")
        assert not job.is_finished
    assert job.return_value() == 3


def test_a_note_leads_back_to_the_queue_on_the_right_server(shared_redis):
    elsewhere = Redis("127.0.0.1", shared_redis.connection_pool.connection_kwargs["port"], db=1)
    with scope(airlock.DropAll()) as s:
        AirlockQueue("mail", connection=shared_redis).enqueue(len, "x")
    AirlockQueue("mail", connection=elsewhere)
    note = metadata_of(s.intents[0]).runner.note
    for name in ("mail", "never made"):
        rq_executors._runner_for({**note, "queue": name})(
            Intent(rq_executors.RQFunction("shop.mail"), (), None)
        )
        assert [job.func_name for job in Queue(name, connection=shared_redis).jobs] == ["shop.mail"]
    assert elsewhere.keys() == []
    assert rq_executors._runner_for({**note, "server": "unknown"}) is None
