"""`Pool` and `spawn` can take the place of gevent's own."""

import io
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gevent
import pytest
from gevent.event import AsyncResult
from gevent.server import StreamServer

from airlock_green import Pool, TaskGroup, enqueue, scope, spawn
from tests.support import fail, python

# gevent's tests allow some steps only milliseconds, so one that fails gets a few more tries.
RUN_GEVENTS_TESTS = """
import sys, unittest
import gevent.pool
from airlock_green import Pool, scope

made = []

class Counted(Pool):
    def __init__(self, *args, **kwargs):
        made.append(None)
        super().__init__(*args, **kwargs)

gevent.pool.Pool = Counted
from gevent.tests import test__pool

def passes(test):
    result = unittest.TestResult()
    if sys.argv[1] == "True":
        with scope():
            test.run(result)
    else:
        test.run(result)
    for _, report in result.errors + result.failures:
        print(report, file=sys.stderr)
    return result.wasSuccessful()

suites = unittest.defaultTestLoader.loadTestsFromModule(test__pool)
names = [test.id() for suite in suites for test in suite]
load = lambda name: next(iter(unittest.defaultTestLoader.loadTestsFromName(name)))
failed = [name for name in names if not any(passes(load(name)) for _ in range(5))]
print(f"{len(names)} tests, {len(made)} pools, failed: {failed}")
"""


@pytest.mark.slow
def test_the_pool_passes_gevents_own_tests_outside_a_scope_and_inside_one():
    with ThreadPoolExecutor() as threads:  # Those tests mostly sleep.
        runs = list(threads.map(partial(python, RUN_GEVENTS_TESTS), [False, True]))
    for done in runs:
        found = re.search(r"(\d+) tests, (\d+) pools, failed: (.*)", done.stdout)
        assert found[3] == "[]", done.stderr
        assert int(found[1]) > 100 and int(found[2]) > 100


def test_every_job_goes_through_start():
    started = []

    class Watched(Pool):
        def start(self, greenlet, *args, **kwargs):
            started.append(greenlet.args)
            super().start(greenlet, *args, **kwargs)

    pool = Watched(2)
    pool.spawn(abs, 1).join()
    pool.apply(abs, (2,))
    pool.map(abs, [3])
    assert started == [(1,), (2,), (3,)]


def pack(parcel, run=None):
    return parcel, run


def test_a_job_is_named_after_its_function_and_takes_any_keyword():
    with TaskGroup(limit=5) as group:
        jobs = [each(pack, 7, run=1) for each in (spawn, Pool().spawn, group.spawn)]
        jobs.append(Pool().apply_async(partial(pack, run=1), (7,)))
        assert all(repr(job).endswith(": pack(7)>") for job in jobs)
    assert [job.get() for job in jobs] == [(7, 1)] * 4


def test_gevents_report_of_a_failure_names_the_function():
    gevent.get_hub().exception_stream = report = io.StringIO()
    spawn(fail, 7).join()
    assert "fail(7)> failed with ValueError" in report.getvalue()


FROM_THE_HUB = {
    "rawlink": lambda call: gevent.spawn(int).rawlink(lambda _: call()),
    "callback": lambda call: gevent.get_hub().loop.run_callback(call),
    "event": lambda call: (result := AsyncResult(), result.rawlink(lambda _: call()), result.set()),
}


@pytest.mark.parametrize("callback", FROM_THE_HUB)
@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("start", [spawn, lambda fn: Pool().spawn(fn)])
def test_a_job_from_a_hub_callback_is_an_ordinary_job(callback, fails, start, ran):
    def job():
        enqueue(ran.append, "own")
        with scope():
            enqueue(ran.append, "nested")
        if fails:
            fail()

    spawned = AsyncResult()
    FROM_THE_HUB[callback](lambda: spawned.set(start(job)))
    spawned.get(timeout=30).join()
    assert ran == ([] if fails else ["own", "nested"])


@pytest.mark.parametrize(
    "make_spawn", [Pool, lambda: spawn, lambda: lambda fn, *args: spawn(partial(fn, *args))]
)
def test_a_servers_connection_does_not_capture_its_requests(make_spawn, ran):
    seen_by_connection = AsyncResult()

    def serve(connection, address):
        with scope():
            enqueue(ran.append, "request")
        seen_by_connection.set(ran[:])

    server = StreamServer(("127.0.0.1", 0), serve, spawn=make_spawn())
    server.start()
    try:
        with socket.create_connection(server.address):
            assert seen_by_connection.get(timeout=30) == ["request"]
    finally:
        server.stop()
