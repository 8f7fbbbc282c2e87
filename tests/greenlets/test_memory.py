"""What jobs leave behind. These count objects; the benchmark counts bytes."""

import gc
import weakref
from contextlib import suppress

import gevent
import pytest
from gevent.event import Event

from airlock_green import BufferLimitError, Pool, Scope, TaskGroup, enqueue, scope, spawn
from airlock_green._core import Slot
from tests.support import fail


class Argument:
    pass


def count_live(kind):
    gc.collect()
    return sum(type(each) is kind for each in gc.get_objects())


def in_a_group(count):
    with TaskGroup(limit=10) as group:
        for number in range(count):
            group.spawn(abs, number)


def in_a_nested_scope():
    with scope():
        spawn(int).join()


WITHOUT_EFFECTS = {
    "imap": lambda n: list(Pool(10).imap_unordered(abs, iter(range(n)), maxsize=10)),
    "all at once": lambda n: gevent.joinall([spawn(int) for _ in range(n)]),
    "apply": lambda n: [Pool(1).apply(int) for _ in range(n)],
    "group": in_a_group,
    "failing": lambda n: [spawn(fail).join() for _ in range(n)],
    "killed unborn": lambda n: [spawn(int).kill() for _ in range(n)],
    "in nested scopes": lambda n: [in_a_nested_scope() for _ in range(n)],
    "jobs of jobs": lambda n: [spawn(lambda: spawn(int).join()).join() for _ in range(n)],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WITHOUT_EFFECTS)
def test_jobs_that_enqueue_nothing_are_forgotten(kind, ran):
    before = count_live(Slot)
    with scope():
        enqueue(ran.append, "first")
        WITHOUT_EFFECTS[kind](600)
        assert count_live(Slot) - before < 300
        enqueue(ran.append, "last")
    assert ran == ["first", "last"]


def test_forgetting_keeps_the_places_of_running_jobs_and_the_limit(ran):
    may_end = Event()

    def slow(name):
        may_end.wait()
        enqueue(ran.append, name)

    with scope(max_intents=4) as outer:
        jobs = [spawn(slow, "job"), spawn(lambda: spawn(slow, "job of a job")).get()]
        enqueue(ran.append, "own")
        Pool(10).map(lambda n: n == 200 and enqueue(ran.append, n), range(400))
        may_end.set()
        gevent.joinall(jobs)
        assert len(outer.own_intents) == 1
        with pytest.raises(BufferLimitError):
            enqueue(ran.append, "too many")
    assert ran == ["job", "job of a job", "own", 200]


@pytest.mark.slow
@pytest.mark.parametrize("fails", ["never", "always", "every other", "in a nested scope"])
def test_a_job_that_respawns_itself_builds_no_chain(fails):
    last = gevent.event.AsyncResult()

    def tick(number):
        if number == 500:
            last.set((count_live(Scope), count_live(Slot)))
        elif fails == "in a nested scope":
            with suppress(ValueError), scope():
                spawn(tick, number + 1)
                fail()
        else:
            spawn(tick, number + 1)
            if fails == "always" or (fails == "every other" and number % 2):
                fail()

    scopes_before, slots_before = count_live(Scope), count_live(Slot)
    with scope():
        spawn(tick, 0)
        scopes, slots = last.get(timeout=60)
    assert scopes - scopes_before < 10 and slots - slots_before < 200


@pytest.mark.slow
@pytest.mark.parametrize("method", ["imap", "imap_unordered"])
@pytest.mark.parametrize("failing", [None, "inner", "outer"])
def test_an_abandoned_imap_does_not_keep_the_arguments_of_its_scopes(method, failing):
    alive = weakref.WeakSet()

    def ask(_=None):
        argument = Argument()
        alive.add(argument)
        enqueue(id, argument)

    with suppress(ValueError), scope():
        ask()
        with suppress(ValueError), scope():
            ask()
            results = getattr(Pool(2), method)(ask, (ask() for _ in range(50)), maxsize=2)
            next(results)
            gevent.idle()
            assert len(alive) > 3
            if failing == "inner":
                fail()
        if failing == "outer":
            fail()
    gc.collect()
    assert len(alive) == 0 and not results.ready()
    results.kill()


@pytest.mark.parametrize("fails", [False, True])
def test_a_bounded_imap_that_is_read_after_its_scope_shares_that_ones_fate(fails, ran, ends):
    def job(number):
        enqueue(fail if number == 9 else ran.append, number)

    with suppress(ValueError), scope(on_error="log") as outer, scope():
        results = Pool(2).imap(job, range(10), maxsize=1)
        if fails:
            fail()
    list(results)
    assert ran == ([] if fails else list(range(9)))
    assert len(outer.failures) == (0 if fails else 1)
    assert len(ends.dropped) == (10 if fails else 0)
