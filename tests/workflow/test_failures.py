"""Failures that are not retried, interrupts, and the order of effects."""

import contextlib

import gevent
import pytest
from gevent.event import Event

from airlock_green import BufferLimitError, enqueue, scope
from airlock_green.workflow import Workflow
from tests.support import fail, python
from tests.workflow.support import failed, loop, nothing, retry, run, task


def one_task_region(id, policy):
    return {"scope_start": policy, "scope_end": id}


def forever(data):
    Event().wait(30)


@pytest.mark.parametrize("result", ["ch_1", 0, False, [("id", 1)], iter(())])
def test_a_wrong_result_is_compensated_and_not_retried(ran, result):
    def charge(data):
        enqueue(ran.append, "mail")
        ran.append("charge")
        return result

    error = failed(
        task("outer", nothing, scope_start=retry(2)),
        task(
            "a",
            charge,
            "outer",
            scope_start=retry(2),
            scope_end="a",
            compensate=lambda data: ran.append("refund"),
        ),
        task("end", nothing, "a", scope_end="outer"),
    )
    assert ran == ["charge", "refund"] and error.run.states["a"] == "COMPENSATED"
    assert f"a mapping or None, not {type(result).__name__}" in str(error)


def test_a_definition_that_a_handler_cannot_load_is_not_retried(ran):
    failed(task("a", lambda d: ran.append(1) or Workflow("", []), **one_task_region("a", retry(2))))
    assert ran == [1]


def test_a_compensation_that_only_returns_a_generator_has_failed():
    error = failed(task("a", nothing, compensate=lambda d: (x for x in d)), task("b", fail, "a"))
    assert error.run.states["a"] == "FAILED" and "never done" in str(error)


@pytest.mark.parametrize(
    "carried", [None, TimeoutError(), ValueError, ExceptionGroup("", [OSError()])]
)
def test_the_callers_timeout_reaches_the_caller_after_the_compensations(ran, carried):
    caller, timeout = gevent.getcurrent(), gevent.Timeout(None, carried)

    def wait(data):
        ran.append("wait")
        gevent.kill(caller, carried or timeout)  # What the Timeout's timer does.
        forever(data)

    with pytest.raises(BaseException) as caught, timeout:
        run(
            task("a", nothing, compensate=lambda data: gevent.sleep(0) or ran.append("undo")),
            task("b", wait, "a", **one_task_region("b", retry(3))),
        )
    raised = caught.value
    assert raised is (carried or timeout) or type(raised) is carried
    assert ran == ["wait", "undo"]


def test_a_timeout_ends_a_loop_whose_tasks_never_wait():
    endless = task("a", nothing, **one_task_region("a", loop("True")))
    with pytest.raises(TimeoutError), gevent.Timeout(0.005, TimeoutError()):
        run(endless, max_passes=10**9)


def test_no_number_of_interrupts_cuts_a_compensation_short_and_a_kill_is_not_lost(ran, caplog):
    refunding, go_on = Event(), Event()

    def refund(data):
        refunding.set()
        go_on.wait(30)
        ran.append("refunded")

    caller = gevent.spawn(
        run,
        task("first", nothing, compensate=lambda data: ran.append("first")),
        task("a", nothing, "first", scope_start=retry(3), compensate=refund),
        task("b", fail, "a", scope_end="a"),
    )
    refunding.wait(30)
    for interrupt in (gevent.Timeout, gevent.GreenletExit, gevent.Timeout):
        caller.kill(interrupt, block=False)
        gevent.idle()
    go_on.set()
    assert isinstance(caller.get(timeout=30), gevent.GreenletExit)
    assert ran == ["refunded", "first"] and "task 'b' failed" in caplog.text


def test_failures_in_several_nested_regions_at_once_cut_no_compensation_short(ran):
    refunding, steps = Event(), 20

    def refund(data):
        refunding.set()
        for _ in range(steps):
            gevent.sleep(0)
        ran.append("refunded")

    def fail_too(data):
        refunding.wait(30)
        fail()

    error = failed(
        *(task(f"s{n}", nothing, *[f"s{n - 1}"][:n], scope_start={}) for n in range(3)),
        task("a", nothing, "s2", scope_start={}, compensate=refund),
        task("e3", fail, "a", scope_end="a"),
        *(task(f"f{n}", fail_too, f"s{n}") for n in range(3)),
        *(task(f"e{n}", nothing, f"e{n + 1}", f"f{n}", scope_end=f"s{n}") for n in range(3)),
    )
    assert ran == ["refunded"] and len(error.errors) == 4


def test_a_task_that_finishes_in_spite_of_its_kill_is_compensated(ran):
    def stubborn(data):
        with contextlib.suppress(gevent.GreenletExit):
            forever(data)

    failed(task("a", stubborn, compensate=lambda data: ran.append("undo")), task("b", fail))
    assert ran == ["undo"]


@pytest.mark.parametrize("where", ["handler", "caller"])
def test_the_end_of_the_process_is_not_held_up_and_what_stays_undone_is_logged(ran, caplog, where):
    caller = gevent.getcurrent()

    def end(data):
        if where == "handler":
            raise SystemExit(3)
        gevent.kill(caller, SystemExit(3))
        forever(data)

    with pytest.raises(SystemExit):
        run(
            task("a", nothing, scope_start=retry(3), compensate=ran.append),
            task("b", end, "a", scope_end="a"),
        )
    assert ran == [] and caplog.text.count("'a' was not compensated") == 1


@pytest.mark.slow
def test_a_compensation_that_nothing_can_wake_ends_in_gevents_own_error():
    done = python(
        """
        from gevent.event import Event
        from airlock_green.workflow import Workflow

        Workflow("w", [
            {"id": "a", "type": "system.end", "scope_start": {},
             "compensate": lambda data: Event().wait()},
            {"id": "b", "type": lambda data: 1 / 0, "depends_on": ["a"], "scope_end": "a"},
        ]).run()
        """,
        check=False,
    )
    assert done.returncode == 1 and "LoopExit" in done.stderr


def test_a_job_context_that_swallows_a_failure_does_not_hide_it(ran):
    with scope(job_context=lambda: contextlib.suppress(ValueError)):
        failed(task("a", lambda data: enqueue(ran.append, 1) or fail()), task("b", ran.append, "a"))
    assert ran == []


def test_intents_past_the_limit_fail_the_run_and_are_compensated(ran):
    def mail(data):
        enqueue(ran.append, "mail")

    with scope(max_intents=1):
        error = failed(
            task("a", mail, compensate=lambda data: ran.append("undo a")),
            task("b", mail, "a", compensate=lambda data: ran.append("undo b")),
        )
    assert ran == ["undo b", "undo a"] and type(error.errors[0]) is BufferLimitError


@pytest.mark.parametrize("pay_keys", [{}, one_task_region("pay", {})])
def test_an_effect_follows_those_of_what_its_task_depends_on(ran, pay_keys):
    def mail(label):
        return lambda data: enqueue(ran.append, label)

    run(
        task("outer", nothing, scope_start={}),
        task("inner", nothing, "outer", scope_start={}),
        task("first", mail("ordered")),
        task("second", nothing, "first"),
        task("pay", mail("paid"), "second", **pay_keys),
        task("ship", mail("shipped"), "inner", "pay", scope_end="inner"),
        task("end", mail("closed"), "ship", scope_end="outer"),
    )
    assert ran == ["ordered", "paid", "shipped", "closed"]
