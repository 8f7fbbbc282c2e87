import contextlib
import gc
import itertools

import gevent
import pytest
from flask import Flask
from gevent.event import Event

from airlock_green import enqueue, scope
from airlock_green.workflow import Workflow, WorkflowFailed
from flask_ext import Airlock
from tests.support import fail, firsts
from tests.workflow.support import failed, nothing, run, task


def retry(retries, **keys):
    return {"retry_policy": {"retries": retries, **keys}}


def loop(condition, **keys):
    return {"while_policy": {"condition": condition, **keys}}


def count(data):
    return {"n": data.get("n", 0) + 1}


def forever(data):
    Event().wait(30)


@pytest.fixture
def mail(ran):
    """A handler that enqueues `label` and the number of this call, and fails on the calls named."""

    def make(label, fail_on=()):
        calls = itertools.count(1)

        def handler(data):
            enqueue(ran.append, f"{label}{(number := next(calls))}")
            if number in fail_on:
                fail()

        return handler

    return make


def test_outputs_params_and_results_flow_through_the_data(ran):
    given = {"order": 7}
    result = run(
        task(
            "a",
            lambda data, step: {"x": data["order"] + step},
            params={"step": 1},
            outputs={"x": 0, "y": 2},
        ),
        task("b", lambda data: data.update(z=data["x"] * data["y"]), "a"),
        task("c", "system.sleep", "b", params={"duration": 0}),
        data=given,
    )
    assert (result.data, given) == ({"order": 7, "x": 8, "y": 2, "z": 16}, {"order": 7})
    assert result.outputs["a"] == {"x": 8, "y": 2} and set(result.states.values()) == {"SUCCEEDED"}


@pytest.mark.parametrize(
    ("policy", "fail_on", "effects", "iterations"),
    [
        (retry(0), (), "a1 b1", 0),
        (retry(3), (), "a1 b1 a2 b2 a3 b3 a4 b4", 3),
        (retry(2), (2,), "a1 b1 a3 b3", 2),
        (retry(5, on_failure=True, backoff={"constant_ms": 1}), (1, 2), "a3 b3", 2),
        (loop("n < 3"), (), "a1 b1 a2 b2 a3 b3", 2),
        (loop(lambda data: False), (), "a1 b1", 0),
        (loop("True", max_iterations=2), (), "a1 b1 a2 b2", 1),
        (loop("True", max_iterations=1), (), "a1 b1", 0),
    ],
)
def test_passes_and_their_effects(mail, ran, policy, fail_on, effects, iterations):
    result = run(
        task("a", mail("a"), scope_start=policy),
        task("count", count, "a"),
        task("b", mail("b", fail_on), "count", scope_end="a"),
        task("after", mail("after"), "b"),
    )
    assert ran == [*effects.split(), "after1"]
    assert result.iterations == {"a": iterations}
    assert result.data == {"n": len(effects.split()) // 2}


def test_with_no_success_the_run_fails_and_nothing_is_sent(mail, ran, ends):
    error = failed(
        task("before", mail("before")),
        task(
            "a",
            mail("a", (1, 2, 3)),
            "before",
            scope_start=retry(2, on_failure=True),
            scope_end="a",
        ),
        task("after", mail("after"), "a"),
    )
    assert ran == [] and [name for name, _ in ends.dropped] == ["a1", "a2", "a3", "before1"]
    assert error.run.states == {"before": "SUCCEEDED", "a": "FAILED", "after": "PENDING"}
    assert "task 'a': ValueError: boom" in str(error) and error.errors == [error.__cause__]


def test_a_false_condition_skips_a_task_or_a_region_and_what_follows_runs(mail, ran):
    result = run(
        task("a", mail("a"), condition="len(items) > 0", scope_start=retry(3)),
        task("b", mail("b"), "a", scope_end="a"),
        task("c", mail("c"), "b", condition="items != []"),
        task("d", mail("d"), "c"),
        data={"items": []},
    )
    assert ran == ["d1"] and list(result.states.values()) == ["SKIPPED"] * 3 + ["SUCCEEDED"]


def test_a_retry_inside_a_while_starts_again_in_each_pass(mail, ran):
    result = run(
        task("outer", count, scope_start=loop("n < 2")),
        task(
            "a", mail("a", (1, 2, 4)), "outer", scope_start=retry(2, on_failure=True), scope_end="a"
        ),
        task("end", mail("end"), "a", scope_end="outer"),
    )
    assert ran == ["a3", "end1", "a5", "end2"] and result.iterations == {"outer": 1, "a": 1}


def test_another_pass_clears_states_and_outputs():
    result = run(
        task("a", count, scope_start=retry(1)),
        task("b", nothing, "a", condition="n == 1", outputs={"kept": True}, scope_end="a"),
    )
    assert (result.states["b"], result.outputs) == ("SKIPPED", {"a": {"n": 2}})
    assert result.data == {"n": 2, "kept": True}


def test_parallel_branches_overlap_and_a_failure_kills_its_sibling(mail, ran):
    passes, both = [], Event()

    def left(data):
        passes.append("left")
        mail("left")(data)
        assert both.wait(30)

    def right(data):
        if len(passes) == 1:
            fail()
        both.set()

    run(
        task("a", mail("a"), scope_start=retry(1, on_failure=True)),
        task("left", left, "a"),
        task("right", right, "a"),
        task("b", mail("b"), "left", "right", scope_end="a"),
    )
    assert ran == ["a2", "left1", "b1"] and len(passes) == 2


def test_no_task_starts_after_its_pass_has_failed(ran):
    error = failed(task("a", fail), task("b", ran.append), limit=1)
    assert (ran, error.run.states["b"], len(error.errors)) == ([], "PENDING", 1)


def test_a_loop_does_not_hold_up_tasks_outside_it():
    result = run(
        task("a", nothing, scope_start=loop(lambda data: "stop" not in data), scope_end="a"),
        task("wait", "system.sleep", params={"duration": 0.005}),
        task("stop", nothing, "wait", outputs={"stop": True}),
    )
    assert result.iterations["a"] > 0


@pytest.mark.parametrize("skipped", [False, True])
def test_a_region_starts_before_what_only_its_later_task_depends_on(ran, skipped):
    started = Event()
    run(
        task(
            "outside", lambda data: ran.append(("outside", started.wait(0.01 if skipped else 30)))
        ),
        task("a", lambda data: started.set(), scope_start={}, condition=str(not skipped)),
        task("b", lambda data: ran.append("b"), "a", "outside", scope_end="a"),
        task("after", lambda data: ran.append("after"), "b"),
    )
    assert ran == ([("outside", False), "after"] if skipped else [("outside", True), "b", "after"])


def test_a_branch_that_leaves_a_region_runs_once_after_its_last_pass(ran):
    run(
        task("a", count, scope_start=retry(2)),
        task("side", lambda data: ran.append(data["n"]), "a"),
        task("b", nothing, "a", scope_end="a"),
    )
    assert ran == [3]


def test_a_failed_pass_loses_its_data_but_not_that_of_a_task_outside(mail):
    result = run(
        task("a", count, scope_start=retry(1, on_failure=True)),
        task("outside", nothing, outputs={"outside": True}),
        task("b", mail("b", (1,)), "a", "outside", scope_end="a"),
    )
    assert result.data == {"n": 1, "outside": True}


def test_the_limit_bounds_the_handlers_that_run_at_once():
    running, peaks = [], []

    def work(data):
        running.append(1)
        gevent.sleep(0)
        peaks.append(len(running))
        running.pop()

    run(*(task(id, work, scope_start={}, scope_end=id) for id in "abcde"), limit=2)
    assert (len(peaks), max(peaks)) == (5, 2)


@pytest.fixture
def undo(ran):
    def make(label):
        return lambda data: enqueue(ran.append, f"undo {label} {data.get('n')}")

    return make


def test_compensations_run_in_reverse_and_their_effects_survive_the_failure(mail, undo, ran):
    error = failed(
        task("first", mail("first"), compensate=undo("first"), outputs={"n": 0}),
        task("a", count, "first", scope_start=retry(1), scope_end="a", compensate=undo("a")),
        task("last", fail, "a", compensate=undo("last")),
    )
    assert ran == ["undo a 2", "undo a 1", "undo first 0"] and error.run.data == {}
    assert list(error.run.states.values()) == ["COMPENSATED", "COMPENSATED", "FAILED"]


def test_each_failed_pass_is_compensated_before_the_next(mail, undo, ran):
    run(
        task("a", count, scope_start=retry(2, on_failure=True), compensate=undo("a")),
        task("b", mail("b", (1, 2)), "a", scope_end="a"),
    )
    assert ran == ["undo a 1", "undo a 1", "b3"]


def test_a_compensation_that_fails_stops_retries_but_not_the_others(undo, ran):
    error = failed(
        task("a", nothing, scope_start=retry(5, on_failure=True), compensate=undo("a")),
        task("b", nothing, "a", compensate=lambda data: {}["missing"]),
        task("c", fail, "b", scope_end="a"),
    )
    assert ran == ["undo a None"] and [type(e) for e in error.errors] == [ValueError, KeyError]
    assert "compensation of 'b'" in str(error)
    assert list(error.run.states.values()) == ["COMPENSATED", "FAILED", "FAILED"]


def test_a_region_killed_by_a_failure_outside_is_compensated_too(undo, ran):
    reached = Event()
    failed(
        task("a", nothing, scope_start={}, compensate=undo("a")),
        task("b", lambda data: reached.set() or forever(data), "a", scope_end="a"),
        task("outside", lambda data: reached.wait() and fail()),
    )
    assert ran == ["undo a None"]


def test_a_failure_elsewhere_does_not_cut_a_compensation_short(ran):
    refunding = Event()

    def refund(data):
        refunding.set()
        gevent.sleep(0.01)
        ran.append("refunded")

    error = failed(
        task("a", nothing, scope_start={}, compensate=refund),
        task("b", fail, "a", scope_end="a"),
        task("outside", lambda data: refunding.wait() and fail()),
    )
    assert ran == ["refunded"] and len(error.errors) == 2


@pytest.mark.parametrize("caught", [True, False])
def test_the_scope_around_the_run_has_authority_over_compensations(undo, ran, caught):
    with contextlib.suppress(WorkflowFailed), scope() as outer:
        error = failed(task("a", nothing, compensate=undo("a")), task("b", fail, "a"))
        assert (ran, firsts(outer.intents)) == ([], ["undo a None"])
        if not caught:
            raise error
    assert bool(ran) == caught


@pytest.mark.parametrize("interrupt", [gevent.Timeout, gevent.GreenletExit])
def test_an_interrupted_caller_leaves_no_greenlet_and_only_compensations(
    mail, undo, ran, interrupt
):
    def alive():
        return {g for g in gc.get_objects() if type(g) is gevent.Greenlet and not g.dead}

    before, reached = alive(), Event()
    caller = gevent.spawn(
        run,
        task("a", mail("a"), scope_start=retry(3, on_failure=True), compensate=undo("a")),
        task("b", lambda data: reached.set() or forever(data), "a", scope_end="a"),
        task("c", forever),
    )
    reached.wait(30)
    caller.kill(interrupt)
    assert isinstance(caller.exception or caller.value, interrupt)
    assert ran == ["undo a None"] and alive() <= before


def throw(error):
    def handler(data):
        raise error

    return handler


@pytest.mark.parametrize(
    "handler", [throw(gevent.Timeout()), throw(gevent.GreenletExit()), lambda data: 7]
)
def test_a_timeout_a_kill_or_a_bad_result_in_a_handler_fails_the_run(handler):
    assert failed(task("a", handler)).run.states == {"a": "FAILED"}


def test_a_job_context_that_fails_fails_the_run(mail, ran):
    @contextlib.contextmanager
    def context():
        yield
        fail()

    with scope(job_context=context):
        failed(task("a", mail("a")))
    assert ran == []


def test_a_failing_effect_is_no_failure_of_the_run(ran):
    with pytest.raises(ValueError):
        run(task("a", lambda data: enqueue(fail), compensate=ran.append))
    assert ran == []


@pytest.mark.parametrize("condition", ["missing > 0", "n.missing", "9**9**9"])
def test_a_condition_that_cannot_be_evaluated_fails_the_run_at_once(condition):
    error = failed(
        task("outer", count, scope_start=retry(3, on_failure=True)),
        task("a", nothing, "outer", scope_start=loop(condition), scope_end="a"),
        task("end", nothing, "a", scope_end="outer"),
        data={"order": 1},
    )
    assert "region 'a'" in str(error) and "Known names: n, order" in str(error)
    assert error.run.iterations["outer"] == 0


def test_an_endless_loop_stops_at_the_cap(ran):
    endless = task("a", ran.append, scope_start=loop("True"), scope_end="a")
    assert "max_passes" in str(failed(endless, max_passes=25)) and len(ran) == 25


def test_runs_share_no_declared_value():
    flow = Workflow(
        "w", [task("a", lambda data, to: to.append(1) or {"to": to}, params={"to": []})]
    )
    assert [flow.run().data for _ in range(2)] == [{"to": [1]}] * 2


@pytest.mark.parametrize(("status", "expected"), [(200, ["a1"]), (409, [])])
def test_a_request_captures_its_workflow(mail, ran, status, expected):
    Airlock(app := Flask(__name__))
    app.add_url_rule("/", "index", lambda: run(task("a", mail("a"))) and ("", status))
    assert (app.test_client().get("/").status_code, ran) == (status, expected)


@pytest.mark.slow
@pytest.mark.thorough
def test_large_graphs_need_no_recursion():
    chain = [task(f"t{n}", count, *[f"t{n - 1}"][:n]) for n in range(10_000)]
    for n in range(0, 2000, 2):
        chain[n]["scope_start"], chain[n + 1]["scope_end"] = {}, f"t{n}"
    fan = [task(f"f{n}", nothing, "t9999") for n in range(10_000)]
    assert run(*chain, *fan).data == {"n": 10_000}
