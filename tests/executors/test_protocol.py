"""What the rest of the library learns of a queue through its one module."""

import shutil

import pytest
from celery import Celery

from airlock_green.executors._queues import unconfirmed_brokers
from tests.support import ROOT, python

CONFIRMS = {"broker_transport_options": {"confirm_publish": True}}


@pytest.mark.parametrize(
    ("settings", "is_reported"),
    [
        ({"broker_url": "amqp://127.0.0.1"}, True),
        ({"broker_url": ["amqps://127.0.0.1", "amqps://127.0.0.2"]}, True),
        ({"broker_url": "memory://", "broker_write_url": "pyamqp://127.0.0.1"}, True),
        ({"broker_url": "amqp://127.0.0.1", **CONFIRMS}, False),
        ({"broker_url": "memory://"}, False),
        ({}, False),
    ],
)
def test_an_amqp_broker_without_confirms_is_reported(settings, is_reported):
    app = Celery("billing", set_as_current=False)
    app.conf.update(settings)
    found = [advice for advice in unconfirmed_brokers() if "'billing'" in advice.problem]
    app.conf.update(broker_url="memory://", broker_write_url=None)  # It may outlive this test.
    assert ["confirm_publish" in advice.fix for advice in found] == [True] * is_reported


@pytest.mark.slow
def test_dramatiqs_rabbitmq_broker_without_confirms_is_reported():
    python("""
        from dramatiq.brokers.rabbitmq import RabbitmqBroker
        from airlock_green.executors._queues import unconfirmed_brokers
        careful = RabbitmqBroker(host="127.0.0.1", confirm_delivery=True)  # Neither connects.
        assert unconfirmed_brokers() == []
        careless = RabbitmqBroker(host="127.0.0.1")
        assert "confirm_delivery" in unconfirmed_brokers()[0].fix
    """)


A_NEW_QUEUE = """
import tinyq
from ._queues import StoredTask, TaskQueue

def tinyq_executor(intent):
    tinyq.published.append((intent.task.name, intent.args))

class TinyQ(TaskQueue):
    kinds = ("tinyq",)

    def has_task(self, task):
        return isinstance(task, tinyq.Task)

    def describe(self, task, executor, note):
        return StoredTask(task.name, {"kind": "tinyq"}) if self.has_task(task) else None

    def find(self, name, address):
        return tinyq.Task(name)

QUEUE = TinyQ()
"""
TINYQ = """
published = []

class Task:
    def __init__(self, name):
        self.name = name

    def __call__(self, *args): ...
"""


@pytest.mark.slow
def test_one_file_adds_a_queue_and_no_unused_queue_is_imported(tmp_path):
    shutil.copytree(ROOT / "airlock_green", tmp_path / "airlock_green")
    (tmp_path / "airlock_green/executors/tinyq.py").write_text(A_NEW_QUEUE)
    (tmp_path / "tinyq.py").write_text(TINYQ)
    code = """
        import sys
        sys.path.insert(0, sys.argv[1])
        import tinyq
        from airlock_green import enqueue, scope
        from airlock_green.executors.tinyq import tinyq_executor
        from airlock_green.outbox import Outbox

        outbox = Outbox(f"sqlite:///{sys.argv[1]}/outbox.db", tinyq_executor)
        outbox.create_table()
        with scope(executor=outbox):
            enqueue(tinyq.Task("ship"), 7, _dispatch_options={"priority": 1})
        assert outbox.relay(once=True) == 1 and tinyq.published == [("ship", (7,))]
        assert not {"celery", "rq", "huey", "dramatiq", "flask"} & set(sys.modules)
    """
    python(code, tmp_path)
