import contextlib
import functools

import gevent
import pytest
from gevent.event import Event

import airlock_green as airlock
from airlock_green import enqueue, scope
from airlock_green.executors import BackgroundExecutor
from tests.support import fail, firsts, python


def under_the_hub(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        gevent.spawn(test, *args, **kwargs).get(timeout=30)

    return run


def flush(executor, *calls, **options):
    with scope(executor=executor, **options) as s:
        for call in calls:
            enqueue(*call)
    return s


@under_the_hub
def test_one_flush_keeps_its_order_and_flushes_overlap(ran):
    executor, gate = BackgroundExecutor(), Event()
    flush(executor, (gate.wait,), (ran.append, "second of the first"))
    flush(executor, (ran.append, "other"), (gate.set,))
    assert ran == []
    assert executor.drain() == []
    assert ran == ["other", "second of the first"]


@under_the_hub
def test_size_bounds_it_and_drain_returns_what_is_left(ran):
    executor, gate = BackgroundExecutor(size=1), Event()
    flush(executor, (gate.wait, 20))
    flush(executor, (ran.append, 1))
    assert firsts(executor.drain(0.01)) == [20, 1]
    gate.set()
    assert (executor.drain(), ran) == ([], [1])


@pytest.mark.parametrize("task", [fail, lambda _: gevent.with_timeout(0.001, gevent.sleep, 9)])
@under_the_hub
def test_a_failure_is_logged_and_signalled_and_the_rest_run(ends, caplog, task):
    executor = BackgroundExecutor()
    s = flush(executor, (task, 1), (str, 2))
    assert ends.dispatched == []
    executor.drain()
    assert ([n for n, _ in ends.failed], ends.dispatched, len(s.failures)) == ([1], [2], 1)
    assert "failed" in caplog.text


@under_the_hub
def test_a_full_backlog_makes_the_flusher_wait_and_killing_it_loses_nothing(ran):
    executor, gate = BackgroundExecutor(size=1, backlog=1), Event()
    flush(executor, (gate.wait,), (ran.append, 1))
    killed, patient = (gevent.spawn(flush, executor, (ran.append, n)) for n in (2, 3))
    gevent.idle()
    assert not killed.ready() and not patient.ready()
    killed.kill()
    gate.set()
    patient.get()
    assert (executor.drain(), ran) == ([], [1, 2, 3])


@under_the_hub
def test_an_effect_that_flushes_into_a_full_backlog_does_not_deadlock(ran):
    executor = BackgroundExecutor(size=1, backlog=0)
    flush(executor, (flush, executor, (ran.append, 1), (ran.append, 2)))
    assert (executor.drain(), ran) == ([], [1, 2])


@under_the_hub
def test_each_effect_has_the_job_context_and_no_scope(ran):
    @contextlib.contextmanager
    def context():
        ran.append("context")
        yield

    executor = BackgroundExecutor()
    s = flush(executor, (enqueue, print), (executor.drain,), job_context=context)
    executor.drain()
    assert ran == ["context"] * 2
    assert [type(error) for _, error in s.failures] == [airlock.NoScopeError, airlock.UsageError]


def test_with_no_hub_at_work_it_runs_inline_and_says_so_once(ran, caplog):
    executor = BackgroundExecutor()
    flush(executor, (ran.append, 1))
    flush(executor, (ran.append, 2))
    assert ran == [1, 2] and caplog.text.count("inline") == 1


@pytest.mark.parametrize("options", [{"size": 0}, {"backlog": "9"}, {"drain_timeout": -1}])
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        BackgroundExecutor(**options)


SCRIPT = """
    import os, socket, time
    from airlock_green import enqueue, scope
    from airlock_green.executors import BackgroundExecutor
    executor = BackgroundExecutor(drain_timeout=1)
    def say(word):
        os.write(1, word.encode())
"""


def test_at_exit_it_drains_and_logs_each_leftover():
    code = """
    with scope(executor=executor):
        enqueue(time.sleep, 0.01)
        enqueue(say, "delivered")
        enqueue(time.sleep, 60)
        enqueue(say, "left")
    """
    done = python(SCRIPT + code, patched=True)
    assert done.stdout == "delivered"
    assert [line.split(" dropped")[0] for line in done.stderr.splitlines()] == [
        "Effect sleep",
        "Effect say",
    ]


def test_an_effect_can_resolve_a_name_while_the_process_exits():
    code = """
    with scope(executor=executor):
        enqueue(time.sleep, 0.01)
        enqueue(socket.getaddrinfo, "localhost", 25)
        enqueue(say, "delivered")
    """
    done = python(SCRIPT + code, patched=True)
    assert (done.stdout, done.stderr) == ("delivered", "")


def test_a_forked_child_does_not_repeat_its_parents_effects():
    code = """
    with scope(executor=executor):
        enqueue(say, "parent ")
    if os.fork() == 0:
        with scope(executor=executor):
            enqueue(say, "child ")
    """
    assert sorted(python(SCRIPT + code, patched=True).stdout.split()) == ["child", "parent"]


POOLED = """
    def upload(kind):
        time.sleep(0.01)
        import concurrent.futures
        with getattr(concurrent.futures, kind)(1) as pool:
            say(pool.submit(str, "uploaded").result())
"""


@pytest.mark.parametrize(
    "before", ["pass", "import concurrent.futures as f; (p := f.ThreadPoolExecutor()).submit(int)"]
)
@pytest.mark.slow
def test_an_effect_can_use_a_thread_pool_while_the_process_exits(before):
    code = f"""
    with scope(executor=executor):
        enqueue(upload, "ThreadPoolExecutor")
    {before}
    """
    done = python(SCRIPT + POOLED + code, patched=True)
    assert (done.stdout, done.stderr) == ("uploaded", "")


def test_the_drain_waits_for_threads_that_outlive_the_main_one():
    code = """
    import threading
    def late():
        time.sleep(0.05)
        with scope(executor=executor):
            enqueue(say, "effect")
        say("flushed ")
    with scope(executor=executor):
        enqueue(int)
    threading.Thread(target=late).start()
    """
    assert python(SCRIPT + code, patched=True).stdout == "flushed effect"


def test_a_first_flush_in_an_exit_handler_is_not_lost():
    code = """
    import atexit, airlock_green
    atexit.register(airlock_green.scoped(executor=executor)(lambda: enqueue(say, "delivered")))
    """
    assert python(SCRIPT + code, patched=True).stdout == "delivered"


@under_the_hub
def test_a_flush_whose_greenlet_is_killed_before_it_starts_still_runs_in_its_turn(ran):
    executor, workers = BackgroundExecutor(size=1), []
    gevent.Greenlet.add_spawn_callback(note := workers.append)
    try:
        flush(executor, (ran.append, "first"), (ran.append, "second"))
        flush(executor, (ran.append, "third"))
    finally:
        gevent.Greenlet.remove_spawn_callback(note)
    [worker] = workers
    worker.kill()
    assert executor.drain(10) == [] and ran == ["first", "second", "third"]


def test_an_effect_that_is_half_way_through_does_not_finish_in_a_forked_child():
    done = python(
        """
        from gevent import monkey; monkey.patch_all(os=False)
        import os, gevent
        from gevent.event import Event
        from airlock_green import enqueue, scope
        from airlock_green.executors import BackgroundExecutor

        executor, started, go_on = BackgroundExecutor(), Event(), Event()
        with scope(executor=executor):
            enqueue(lambda: (started.set(), go_on.wait(), print("sent", flush=True)))
        started.wait()
        child = os.fork()
        go_on.set()
        gevent.idle()
        if child == 0:
            os._exit(0)
        assert executor.drain() == []
        os.waitpid(child, 0)
        """
    )
    assert done.stdout == "sent\n"
