import gevent
import pytest
from gevent.event import Event

import airlock_green as airlock
from airlock_green import TaskGroup, enqueue, scope
from tests.support import fail


def forever():
    Event().wait(60)


def test_it_waits_for_its_jobs_and_is_a_nested_scope(ran):
    with scope():
        with TaskGroup() as group:
            group.spawn(lambda: group.spawn(enqueue, ran.append, 1))
            enqueue(ran.append, 2)
        assert ran == []
    assert ran == [1, 2]


def test_with_no_scope_around_it_is_a_root(ran):
    with TaskGroup() as group:
        group.spawn(enqueue, ran.append, 1).join()
        assert ran == []
    assert ran == [1]


def test_the_first_failure_kills_the_rest_and_no_intent_survives(ran):
    with scope():
        enqueue(ran.append, "outer")
        with pytest.raises(ExceptionGroup) as caught, TaskGroup() as group:
            group.spawn(enqueue, ran.append, "finished")
            waiting = group.spawn(forever)
            group.spawn(fail).join()
            after = group.spawn(ran.append, "never starts")
    assert [type(error) for error in caught.value.exceptions] == [ValueError]
    assert ran == ["outer"] and waiting.dead and after.dead


@pytest.mark.parametrize("error", [KeyError, gevent.Timeout, gevent.GreenletExit])
def test_an_error_in_the_block_kills_and_joins_the_jobs(ran, error):
    def job():
        try:
            forever()
        finally:
            gevent.sleep(0)
            ran.append("cleaned up")

    with pytest.raises(error), TaskGroup() as group:
        group.spawn(enqueue, ran.append, "dropped")
        group.spawn(job)
        gevent.sleep(0)
        raise error
    assert ran == ["cleaned up"]


def test_a_timeout_while_it_waits_leaves_no_job_and_stays_a_timeout():
    with pytest.raises(gevent.Timeout), gevent.Timeout(0.001), TaskGroup() as group:
        jobs = [group.spawn(forever) for _ in range(3)]
    assert all(job.dead for job in jobs)


def test_a_failure_that_the_block_reraises_is_reported_once():
    with pytest.raises(ExceptionGroup) as caught, TaskGroup() as group:
        group.spawn(fail).get()
    assert len(caught.value.exceptions) == 1


def test_a_job_killed_on_its_own_is_no_failure(ran):
    with TaskGroup() as group:
        group.spawn(forever).kill()
        group.spawn(enqueue, ran.append, 1)
    assert ran == [1]


def test_the_limit_holds_and_jobs_that_spawn_do_not_deadlock():
    running, peaks = set(), []

    def job(name):
        running.add(name)
        peaks.append(len(running))
        gevent.sleep(0)
        if len(name) == 1:
            group.spawn(job, name + "'")
        running.remove(name)

    with gevent.Timeout(10), TaskGroup(limit=2) as group:
        for name in "abcd":
            group.spawn(job, name)
    assert (len(peaks), max(peaks)) == (8, 2)


def test_a_job_submitted_from_a_plain_greenlet_belongs_to_the_group(ran):
    with pytest.raises(KeyError), TaskGroup() as group:
        gevent.spawn(group.spawn, enqueue, ran.append, 1).get().join()
        raise KeyError
    assert ran == []


def test_it_spawns_only_inside_its_block():
    group = TaskGroup()
    with pytest.raises(airlock.ScopeStateError):
        group.spawn(print)
    with group:
        pass
    with pytest.raises(airlock.ScopeStateError):
        group.spawn(print)
