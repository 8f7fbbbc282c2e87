"""Jobs where gevent's hub does not run by itself, and greenlets that are not gevent's."""

import threading

import gevent
import pytest

from airlock_green import Pool, scope, spawn
from airlock_green._greenlets import stranded
from tests.support import python


def forgotten():
    pass


@pytest.mark.parametrize("start", [spawn, Pool().spawn], ids=["spawn", "Pool"])
@pytest.mark.parametrize("joined", [True, False])
def test_with_no_hub_a_job_that_is_left_at_the_flush_is_a_warning(caplog, start, joined):
    with scope():
        with scope():
            job = start(forgotten)
        if joined:
            job.join()
    job.join()
    assert ("the job forgotten that was spawned may never run" in caplog.text) != joined


def test_under_a_hub_a_job_may_outlive_its_scope_quietly(caplog):
    def request():
        with scope():
            return spawn(forgotten)

    gevent.spawn(request).get().join()
    assert caplog.text == ""


def test_with_no_hub_and_no_scope_the_first_spawn_is_a_warning(caplog, monkeypatch):
    monkeypatch.setattr(stranded, "_has_warned", False)
    thread = threading.Thread(target=lambda: gevent.joinall([spawn(int), spawn(int)]))
    thread.start(), thread.join()
    assert caplog.text.count("No gevent hub runs here") == 1


@pytest.mark.slow
@pytest.mark.parametrize("patch", ["", "eventlet.monkey_patch()"])
def test_eventlets_greenthreads_are_isolated(patch):
    python(f"""
        import contextlib, eventlet
        {patch}
        from airlock_green import enqueue, get_current_scope, scope
        from airlock_green.executors import BackgroundExecutor

        ran, background = [], BackgroundExecutor()

        def request(n):
            assert get_current_scope() is None
            with contextlib.suppress(KeyError), scope(executor=background) as s:
                for _ in range(3):
                    enqueue(ran.append, n)
                    eventlet.sleep(0)
                assert [intent.args for intent in s.intents] == [(n,)] * 3
                if n % 2:
                    raise KeyError

        with scope() as outer:
            list(eventlet.GreenPool().imap(request, range(50)))
        assert outer.intents == [] and sorted(ran) == sorted([*range(0, 50, 2)] * 3)
    """)
