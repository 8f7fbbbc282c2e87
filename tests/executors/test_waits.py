"""`not_before`, and the options that a queue would ignore."""

import time
from datetime import UTC, datetime, timedelta, timezone
from types import SimpleNamespace

import dramatiq
import pytest
from celery import Celery, Task
from celery.signals import before_task_publish
from dramatiq.brokers.stub import StubBroker
from huey import MemoryHuey
from rq import Queue

from airlock_green import UsageError, enqueue, scope
from airlock_green.executors import BackgroundExecutor, inline_executor
from airlock_green.executors.celery import AirlockCelery, AirlockTask, celery_executor
from airlock_green.executors.dramatiq import dramatiq_executor
from airlock_green.executors.huey import huey_executor
from airlock_green.executors.rq import RQExecutor
from tests.support import fail


def on_celery(request):
    due = []

    def record(headers, **_):
        due.append(headers["eta"] and datetime.fromisoformat(headers["eta"]).timestamp())

    before_task_publish.connect(record, weak=False)
    request.addfinalizer(lambda: before_task_publish.disconnect(record))
    task = Celery(broker="memory://", set_as_current=False).task(fail, shared=False)
    return celery_executor, task, lambda: due


def on_rq(request):
    queue = Queue(connection=request.getfixturevalue("shared_redis"))
    later = queue.scheduled_job_registry

    def due():
        times = [later.get_scheduled_time(job).timestamp() for job in later.get_job_ids()]
        return [None] * len(queue) + times

    return RQExecutor(queue), fail, due


def on_huey(request):
    huey = MemoryHuey()

    def due():
        return [task.eta and task.eta.replace(tzinfo=UTC).timestamp() for task in huey.pending()]

    return huey_executor, huey.task()(fail), due


def on_dramatiq(request):
    broker = StubBroker()

    def due():
        held = [dramatiq.Message.decode(m) for queue in broker.queues.values() for m in queue.queue]
        return [m.options["eta"] / 1000 if m.options else None for m in held]

    return dramatiq_executor, dramatiq.actor(fail, broker=broker), due


QUEUES = [on_celery, pytest.param(on_rq, marks=pytest.mark.slow), on_huey, on_dramatiq]


@pytest.fixture(params=QUEUES)
def queue(request):
    """`due()` has the time stamp of each message, or None for one that is due at once."""
    executor, task, due = request.param(request)

    def send(**options):
        with scope(executor=executor):
            enqueue(task, _dispatch_options=options)

    return SimpleNamespace(executor=executor, task=task, due=due, send=send)


def in_an_hour():
    return datetime.now(timezone(timedelta(hours=-7))) + timedelta(hours=1)


@pytest.mark.parametrize("wait", [lambda: 3600, lambda: timedelta(hours=1), in_an_hour])
def test_not_before_is_never_early(queue, wait):
    earliest = time.time() + 3600
    queue.send(not_before=wait())
    assert earliest - 0.002 <= queue.due()[0] <= time.time() + 3601


@pytest.mark.parametrize("wait", [0, None, datetime(2001, 1, 1, tzinfo=UTC)])
def test_a_time_that_has_passed_is_now(queue, wait):
    queue.send(not_before=wait)
    assert queue.due() == [None]


def test_a_bad_not_before_is_refused_at_the_enqueue_line(queue):
    bad = ["60", True, -1, float("nan"), float("inf"), 10**400, datetime.now(), timedelta.max]
    with scope(executor=queue.executor) as s:
        for options in [*({"not_before": each} for each in bad), {"not_before": 1, "delay": 2}]:
            with pytest.raises(UsageError, match=r"fail.*not_before"):
                enqueue(queue.task, _dispatch_options=options)
    assert s.intents == queue.due() == []


def test_once_is_a_warning_and_the_effect_goes_out(queue, caplog):
    queue.send(once="key")
    assert queue.due() == [None] and "once needs the outbox" in caplog.text


@pytest.mark.parametrize("option", [{"replace": "key"}, {"order": "key"}, {"not_after": 60}])
def test_the_outboxs_other_options_are_treated_as_once_is(queue, caplog, option):
    queue.send(**option)
    assert queue.due() == [None] and f"{next(iter(option))} needs the outbox" in caplog.text


@pytest.mark.parametrize("executor", [inline_executor, celery_executor])
def test_a_queues_own_call_keeps_options_of_those_names(executor, ran, caplog):
    class Sorting(Task):
        def apply_async(self, args=None, kwargs=None, **options):
            ran.append((options["order"], options["replace"], options["not_after"]))

    class Base(AirlockTask, Sorting):
        pass

    task = Celery(broker="memory://", set_as_current=False).task(fail, base=Base, shared=False)
    task.apply_async(order=1, replace=True, not_after="noon")
    with scope(executor=executor):
        task.apply_async(order=1, replace=True, not_after="noon")
    assert ran == [(1, True, "noon")] * 2 and not caplog.records


@pytest.mark.parametrize("option", ["delay", "countdown", "eta"])
def test_no_queues_word_for_a_wait_is_ignored_in_silence(queue, caplog, option):
    try:
        queue.send(**{option: in_an_hour() if option == "eta" else 3600})
    except TypeError as error:
        assert option in str(error) and queue.due() == []
    else:
        assert option in caplog.text or queue.due()[0] > time.time()


@pytest.mark.parametrize(
    "executor",
    [inline_executor, BackgroundExecutor(), celery_executor, huey_executor, dramatiq_executor],
)
def test_what_runs_in_this_process_refuses_not_before_and_warns_of_the_rest(executor, ran, caplog):
    with scope(executor=executor):
        with pytest.raises(UsageError, match="not_before"):
            enqueue(ran.append, 0, _dispatch_options={"not_before": 60})
        enqueue(ran.append, 1, _dispatch_options={"countdown": 60, "once": "key"})
    assert ran == [1] and "countdown" in caplog.text and "once" in caplog.text


@pytest.mark.parametrize("queue", [on_celery], indirect=True)
def test_apply_async_takes_not_before_in_a_scope_and_outside(queue):
    task = AirlockCelery(broker="memory://", set_as_current=False).task(fail, shared=False)
    task.apply_async(not_before=3600)
    with scope():
        task.apply_async(not_before=3600)
    assert [due > time.time() + 3000 for due in queue.due()] == [True, True]


def test_an_eager_task_that_was_to_wait_is_a_warning(ran, caplog):
    celery = Celery(broker="memory://", set_as_current=False)
    celery.conf.task_always_eager = True

    @celery.task(shared=False)
    def late():
        ran.append(1)

    with scope(executor=celery_executor):
        enqueue(late, _dispatch_options={"not_before": 60})
    assert ran == [1] and "task_always_eager" in caplog.text
