"""A decorated call in the body of a task, under each queue's own worker."""

import sys

import pytest
from celery import Celery
from dramatiq import Message
from dramatiq.brokers.redis import RedisBroker
from redis import Redis
from rq import Queue

from tests.support import python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.servers import Process

pytestmark = pytest.mark.slow

APP = "tests.flask_ext.worker_app"
WORKERS = {
    "celery": f"celery -A {APP}:celery worker -P prefork -c 2 --without-mingle --without-gossip",
    "rq": f"rq.cli worker --config {APP}",  # That imports the app before the worker forks.
    "dramatiq": f"dramatiq {APP} -p 1 -t 2",
}


def publish(queue, url, label):
    if queue == "celery":
        with Celery(broker=url, set_as_current=False) as celery:
            celery.send_task("work", [label])
    elif queue == "rq":
        Queue(connection=Redis.from_url(url)).enqueue(f"{APP}.work", label)
    else:
        RedisBroker(url=url).enqueue(Message("default", "work", (label,), {}, {}))


@pytest.mark.parametrize(
    ("queue", "any_database_url"),
    [
        ("celery", "postgresql"),
        thorough("celery", "sqlite"),
        thorough("rq", "mariadb"),
        thorough("dramatiq", "postgresql"),
    ],
    indirect=["any_database_url"],
)
def test_the_call_is_stored_through_no_inherited_connection(queue, any_database_url, redis, ledger):
    env = {"QUEUE": queue, "URL": any_database_url, "REDIS_URL": redis.url, "LEDGER": str(ledger)}
    labels = [f"task {number}" for number in range(4)]
    for label in labels:
        publish(queue, redis.url, label)
    with Process([sys.executable, "-m", *WORKERS[queue].split()], env) as worker:
        worker.wait_until(lambda: len(entries(ledger)) >= len(labels), "the tasks")
    assert entries(ledger) == [["returned", None]] * len(labels)
    python(f"from {APP} import airlock; airlock.outbox.relay(once=True)", **env)
    made = [label for what, label in entries(ledger) if what == "made" and label in labels]
    assert sorted(made) == labels
