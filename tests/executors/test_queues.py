"""Real gunicorn, real Redis and each queue's own worker."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlencode

import pytest
from redis import Redis

from tests.support import python
from tests.support.ledger import entries
from tests.support.marks import one_everyday, thorough
from tests.support.servers import Gunicorn, Process

pytestmark = pytest.mark.slow

APP = "tests.executors.queue_app"
WORKERS = {
    "celery": f"celery -A {APP}:celery worker -P prefork -c 1 -Q celery,other",
    "celery-gevent": f"celery -A {APP}:celery worker -P gevent -Q celery,other",
    "rq": "rq.cli worker --with-scheduler default other",
    "huey": f"huey.bin.huey_consumer {APP}.huey -d 0.05 -m 0.1",
    "dramatiq": f"dramatiq {APP} -p 1 -t 1",
}
QUEUES = ["celery", "rq", "huey", "dramatiq"]
DELAY = {"celery": {"countdown": 2}, "dramatiq": {"delay": 2000}}
ROUTE = {
    "celery": ({"queue": "other"}, b"other"),
    "rq": ({"queue": "other", "timeout": 9}, b"rq:queue:other"),
    "dramatiq": ({"queue_name": "other"}, b"dramatiq:other"),
}
LIKE_OPTIONS = {"timeout": 1, "id": 2, "priority": 3, "description": "x", "delay": 500, "args": 6}


@pytest.fixture
def shop(request, redis, ledger):
    class Shop:
        queue = request.param.split("-")[0]
        broker = Redis.from_url(redis.url)
        worker = None

        def get(self, labels, status=200, **query):
            encoded = urlencode({key: json.dumps(value) for key, value in query.items()})
            assert server.get(f"/{labels}/{status}?{encoded}")[0] == status

        def work(self, count):
            if self.worker is None:
                command = [sys.executable, "-m", *WORKERS[request.param].split()]
                self.worker = stack.enter_context(Process(command, env))
            self.worker.wait_until(lambda: len(entries(ledger)) >= count, "the effects")
            return {label: (kwargs, at) for _, label, kwargs, at in entries(ledger)}

    env = {"QUEUE": Shop.queue, "REDIS_URL": redis.url, "RQ_REDIS_URL": redis.url, "LEDGER": ledger}
    with ExitStack() as stack:
        Shop.server = server = stack.enter_context(Gunicorn(f"{APP}:app", **env))
        yield Shop()


@pytest.mark.parametrize("shop", [*QUEUES, thorough("celery-gevent")], indirect=True)
def test_the_worker_runs_a_requests_effects_and_never_a_failed_ones(shop):
    shop.get("refused", 409)
    assert shop.broker.keys() == []
    shop.get("plain", kwargs=LIKE_OPTIONS)
    if shop.queue in ROUTE:
        options, key = ROUTE[shop.queue]
        shop.get("routed", options=options)
        assert shop.broker.exists(key)
    else:  # Huey has one queue, ordered by priority.
        shop.get("routed", options={"priority": 9})
    shop.work(2)
    sent = time.time()
    shop.get("delayed", kwargs=LIKE_OPTIONS, options=DELAY.get(shop.queue, {"delay": 2}))
    ran = shop.work(3)
    assert {label: kwargs for label, (kwargs, _) in ran.items()} == {
        "plain": LIKE_OPTIONS,
        "routed": {},
        "delayed": LIKE_OPTIONS,
    }
    assert ran["delayed"][1] >= sent + 1  # RQ rounds down to a whole second.
    if shop.queue == "huey":
        assert next(iter(ran)) == "routed"


@pytest.mark.parametrize("shop", QUEUES, indirect=True)
def test_with_the_broker_down_each_effect_is_logged_and_signalled(shop, redis, ledger):
    shop.get("before")
    redis.stop()
    shop.get("a,b")
    assert [entry[:3] for entry in entries(ledger)] == [["failed", x, "deliver"] for x in "ab"]
    assert shop.server.log.count("Effect deliver failed") == 2


@pytest.mark.parametrize("shop", one_everyday(QUEUES, "celery"), indirect=True)
def test_a_published_effect_survives_the_death_of_the_web_worker(shop):
    shop.get("kept")
    shop.server.close()
    assert list(shop.work(1)) == ["kept"]


@pytest.mark.parametrize("shop", one_everyday(QUEUES, "dramatiq"), indirect=True)
def test_a_thousand_concurrent_requests_keep_the_connections_bounded(shop, ledger):
    shop.get("warm-up")
    before = shop.broker.info()["total_connections_received"]
    shop.broker.client_pause(700)  # So that the requests pile up.
    with ThreadPoolExecutor(1000) as clients:
        list(clients.map(shop.get, range(1000)))
    assert entries(ledger) == []
    assert 1 < shop.broker.info()["total_connections_received"] - before <= 30


@pytest.mark.parametrize("queue", one_everyday(QUEUES, "rq"))
def test_a_unit_is_the_boundary_of_a_workers_task(redis, ledger, queue):
    app = "tests.executors.unit_app"
    env = {"QUEUE": queue, "REDIS_URL": redis.url, "RQ_REDIS_URL": redis.url, "LEDGER": str(ledger)}
    code = f"""
        from {app} import airlock, send
        with airlock.unit():
            send("fails"), send("succeeds")
    """
    python(code, **env | {"LEDGER": f"{ledger}.of-the-sender"})
    command = [sys.executable, "-m", *WORKERS[queue].replace(APP, app).split()]
    with Process(command, env) as worker:
        worker.wait_until(lambda: entries(ledger) and "KeyError" in worker.log, "both tasks")
    assert entries(ledger) == [["succeeds", "shop"]]
