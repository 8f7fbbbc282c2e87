import sys
from contextlib import nullcontext
from functools import partial

import pytest
from celery import Celery

import airlock_green as airlock
from airlock_green import enqueue, scope
from airlock_green.executors.celery import AirlockTask, celery_executor
from tests.support import fail, python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.servers import Process

APP = "tests.executors.celery_app"


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["prefork", thorough("gevent")])
def test_delay_retry_and_canvases_on_a_real_worker(redis, ledger, pool):
    env = {"REDIS_URL": redis.url, "LEDGER": str(ledger)}
    command = [sys.executable, "-m", "celery", "-A", APP, "worker", "-P", pool, "-c", "2"]
    client = f"""
        import contextlib, os, redis
        from celery import chord, group
        from airlock_green import scope
        from {APP} import *

        def send():
            return [
                flaky.delay(),
                (add.s(1, 2) | add.s(3)).delay(),
                group(add.s(n, n) for n in range(3)).delay(),
                chord([add.s(1, 1), add.s(2, 2)], total.s()).delay(),
                replaced.apply_async(),
            ]

        broker = redis.Redis.from_url(os.environ["REDIS_URL"])
        with contextlib.suppress(KeyError), scope():
            send()
            raise KeyError
        with scope():
            results = send()
            assert "cmdstat_lpush" not in broker.info("commandstats")
        assert [r.get(60) for r in results] == [results[0].id, 6, [0, 2, 4], 6, 42]
        assert add.delay(1, 1).get(60) == 2  # Outside a scope, as usual.
    """
    with Process(command, env) as worker:
        python(client, **env)
        worker.wait_until(lambda: entries(ledger), "the last attempt's note")
    assert entries(ledger) == [["attempt 2"]]


@pytest.fixture
def celery():
    app = Celery(broker="memory://", task_cls=AirlockTask, set_as_current=False)
    app.conf.task_always_eager = True
    return app


def test_a_buffered_call_is_the_task_with_its_arguments_and_id(celery, ran):
    @celery.task(bind=True, shared=False)
    def mail(self, to, _name=None):
        ran.append((self.request.id, to, _name))

    with scope() as s:
        result = mail.apply_async(("ada",), {"_name": "x"}, countdown=3)
        with pytest.raises(TypeError):
            mail.delay()
        with airlock.policy(airlock.BlockTasks(mail)):
            mail.delay("blocked")
        assert ran == []
    assert (s.intents[0].name, s.intents[0].dispatch_options["countdown"]) == ("mail", 3)
    assert ran == [(result.id, "ada", "x")]


def test_retry_works_eagerly_and_only_the_last_attempt_has_effects(celery, ran):
    @celery.task(bind=True, autoretry_for=(KeyError,), shared=False)
    def flaky(self):
        enqueue(ran.append, self.request.retries)
        if not self.request.retries:
            raise KeyError

    flaky.delay()
    assert ran == [1]


@pytest.mark.parametrize("block", [nullcontext, lambda: airlock.policy(airlock.AllowAll())])
def test_a_policy_cannot_publish(celery, block):
    task = celery.task(fail, shared=False)

    class Producer(airlock.AllowAll):
        def allows(self, intent):
            with block():
                task.delay()

    with pytest.raises(airlock.PolicyEnqueueError), scope(Producer()):
        enqueue(print)


def test_the_executor_sees_through_a_partial(celery, ran):
    @celery.task(bind=True, shared=False)
    def mail(self, a, b):
        ran.append((self.request.called_directly, a, b))

    with scope(executor=celery_executor):
        enqueue(partial(mail, 1), b=2)
    assert ran == [(False, 1, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("call", ["add.delay(n, n)", thorough("celery.send_task('remote')")])
def test_greenlets_that_publish_do_not_each_connect_to_the_result_backend(redis, call):
    code = f"""
        import contextlib, os, gevent.pool, redis
        from airlock_green import scope
        from {APP} import *

        def publish(n):
            with scope() if n % 2 else contextlib.nullcontext():
                return {call}

        results = gevent.pool.Pool(200).map(publish, range(200))
        broker = redis.Redis.from_url(os.environ["REDIS_URL"])
        assert broker.llen("celery") == 200
        assert broker.info()["total_connections_received"] <= 30
    """
    python(code, patched=True, REDIS_URL=redis.url)
