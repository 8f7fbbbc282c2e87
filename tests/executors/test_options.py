from datetime import UTC, datetime, timedelta

import dramatiq
import pytest
from dramatiq.brokers.stub import StubBroker
from huey import MemoryHuey
from redis import Redis
from rq import Queue

from airlock_green import enqueue, scope
from airlock_green.executors import _publishing
from airlock_green.executors.celery import celery_executor
from airlock_green.executors.dramatiq import dramatiq_executor
from airlock_green.executors.huey import huey_executor
from airlock_green.executors.rq import RQExecutor
from tests.support import fail, python


@pytest.mark.parametrize("executor", [celery_executor, huey_executor, dramatiq_executor])
def test_a_plain_callable_runs_inline(executor, ran):
    with scope(executor=executor):
        enqueue(ran.append, 1)
    assert ran == [1]


@pytest.mark.parametrize(
    ("module", "missing", "extra"),
    [
        *[(f"executors.{name}", name, name) for name in ("celery", "rq", "huey", "dramatiq")],
        ("db", "sqlalchemy", "sqlalchemy"),
        ("outbox", "sqlalchemy", "sqlalchemy"),
        pytest.param(
            "outbox as o; o.Outbox('postgresql:///x')",
            "psycopg",
            "postgresql",
            marks=pytest.mark.newest,
        ),
    ],
)
@pytest.mark.slow
def test_a_missing_extra_is_named(module, missing, extra):
    code = f"import sys; sys.modules[{missing!r}] = None; import airlock_green.{module}"
    assert f"pip install 'airlock-green[{extra}]'" in python(code, check=False).stderr


@pytest.mark.slow
def test_rq_takes_its_options_and_refuses_what_it_would_lose(redis):
    queue = Queue(connection=Redis.from_url(redis.url))
    with scope(executor=RQExecutor(queue), on_error="log") as s:
        enqueue(fail, _dispatch_options={"job_timeout": 7, "job_id": "mine"})
        enqueue(fail, _dispatch_options={"eta": datetime.now(UTC) + timedelta(hours=1)})
        enqueue(fail, _dispatch_options={"countdown": 3})
        enqueue(lambda: None)
    assert [(job.id, job.timeout) for job in queue.jobs] == [("mine", 7)]
    assert len(queue.scheduled_job_registry) == 1
    assert "countdown" in str(s.failures[0][1]) and "module level" in str(s.failures[1][1])


def test_huey_refuses_an_unknown_option():
    task = MemoryHuey().task()(fail)
    with pytest.raises(TypeError, match="countdown"), scope(executor=huey_executor):
        enqueue(task, _dispatch_options={"countdown": 3})


def test_dramatiq_takes_a_timedelta_and_a_generic_actor():
    stub = StubBroker()

    class Mail(dramatiq.GenericActor):
        class Meta:
            broker = stub

        def perform(self):
            pass

    with scope(executor=dramatiq_executor):
        enqueue(Mail, _dispatch_options={"delay": timedelta(hours=1)})
    assert stub.queues["default.DQ"].qsize() == 1


def test_a_publisher_gives_up_when_no_turn_comes(monkeypatch):
    monkeypatch.setattr(_publishing, "PUBLISHERS", 1)
    monkeypatch.setattr(_publishing, "WAIT_SECONDS", 0.01)
    turnstile = _publishing.PublishLimiter()
    with turnstile.turn(), pytest.raises(TimeoutError, match="broker"), turnstile.turn():
        pass
