"""A queue's task that would run in the web process, and a decorated function under a queue."""

import functools
from unittest import mock

import celery
import dramatiq
import flask
import huey
import pytest
import rq
from dramatiq.brokers.stub import StubBroker

from airlock_green import enqueue, scope
from airlock_green.executors import BackgroundExecutor, inline_executor
from airlock_green.executors.celery import AirlockCelery, celery_executor
from airlock_green.executors.dramatiq import dramatiq_executor
from airlock_green.executors.huey import huey_executor
from airlock_green.executors.rq import RQExecutor
from airlock_green.testing import capture
from flask_ext import Airlock


def celery_task(body, app_class=celery.Celery):
    return app_class(broker="memory://", set_as_current=False).task(body, shared=False)


def actor(body):
    return dramatiq.actor(body, broker=StubBroker())


def generic_actor(body):
    class ship(dramatiq.GenericActor):
        class Meta:
            broker = StubBroker()
            actor_name = "ship"

        def perform(self):
            body()

    return ship


def lazy_actor(body):
    from flask_dramatiq import Dramatiq

    return Dramatiq(flask.Flask("shop"), StubBroker).actor(body)


@pytest.fixture
def ship(ran):
    def ship():
        ran.append("here")

    return ship


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "airlock_green"]


@pytest.mark.parametrize("is_in_background", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        celery_task,
        pytest.param(lambda body: celery_task(body, AirlockCelery), id="AirlockCelery"),
        pytest.param(lambda body: celery_task(body).s(), id="signature"),
        pytest.param(lambda body: functools.partial(actor(body)), id="partial"),
        actor,
        generic_actor,
        pytest.param(lazy_actor, marks=pytest.mark.newest),
    ],
)
def test_each_task_whose_body_runs_here_warns_once(make, is_in_background, ship, ran, caplog):
    background, tasks = BackgroundExecutor(), [make(ship), make(ship)]
    with scope(executor=background if is_in_background else inline_executor):
        for task in tasks * 2:
            enqueue(task)
    background.drain(30)
    assert ran == ["here"] * 4
    assert sum("its body runs in this process" in each for each in warnings(caplog)) == 2


def test_what_the_warning_advises_publishes_the_task(ship, ran, caplog):
    task, message = celery_task(ship), actor(ship)
    with scope():
        enqueue(task.delay), enqueue(message.send)
    with scope(executor=celery_executor):
        enqueue(task)
    with scope(executor=dramatiq_executor):
        enqueue(message)
    assert (ran, warnings(caplog), message.broker.queues["default"].qsize()) == ([], [], 2)


def test_nothing_else_warns(ship, ran, caplog):
    with scope():
        enqueue(mock.MagicMock()), enqueue(huey.MemoryHuey().task()(ship))
    with capture() as effects, scope():
        enqueue(celery_task(ship)), enqueue(actor(ship))
    effects.run()
    assert (ran, warnings(caplog)) == (["here"] * 2, [])


airlock, NOTES = Airlock(), []


@airlock.effect
def note(text):
    NOTES.append(text)


@pytest.mark.parametrize("executor", [celery_executor, dramatiq_executor, huey_executor])
def test_a_decorated_function_runs_inline_as_a_plain_one_does(executor):
    NOTES.clear()
    with scope(executor=executor):
        note("once")
        assert NOTES == []
    assert NOTES == ["once"]


@pytest.mark.slow
def test_a_decorated_function_becomes_a_job_of_rq_as_a_plain_one_does(shared_redis):
    NOTES.clear()
    queue = rq.Queue(connection=shared_redis)
    with scope(executor=RQExecutor(queue)):
        note("once")
    [job] = queue.jobs
    assert NOTES == []
    job.perform()
    assert NOTES == ["once"]
