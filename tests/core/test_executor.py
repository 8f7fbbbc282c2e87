"""What the core offers the library's other packages."""

import functools
from contextlib import nullcontext, suppress

import gevent
import pytest
from blinker import NamedSignal

from airlock_green import AllowAll, TaskGroup, UsageError, enqueue, scope, spawn
from airlock_green._core import (
    AppScopeFactory,
    CheckingExecutor,
    Nesting,
    Surroundings,
    WorkKind,
    bypass_jobs,
)
from airlock_green._reporting import send_signal
from airlock_green.executors import inline_executor
from airlock_green.testing import capture
from tests.support import fail, firsts

LATER = {"not_before": 5}


class Collecting(CheckingExecutor):
    """Takes any option, and refuses the argument "bad"."""

    def __init__(self):
        self.taken = []

    def __call__(self, intent):
        self.taken.append(intent.args[0])

    def _check_(self, intent, nested):
        if intent.args == ("bad",):
            raise UsageError("bad argument")


@pytest.fixture
def executor():
    return Collecting()


@pytest.fixture
def app(executor):
    return AppScopeFactory(None, executor, "raise", None)


def run_unit(app, name, commits, **keywords):
    unit = app.open((), WorkKind.UNIT, independent=True)
    enqueue(str, name, **keywords)
    if commits:
        bypass_jobs(unit)
    unit._end_(None)


@pytest.mark.parametrize("commits", [False, True])
def test_only_a_unit_that_has_committed_outlasts_its_job_and_its_group(app, executor, commits):
    with suppress(ExceptionGroup), TaskGroup() as group:
        group.spawn(lambda: fail(spawn(run_unit, app, "receipt", commits).join()))
    assert executor.taken == (["receipt"] if commits else [])


def test_a_plain_scope_captures_committed_units_where_their_jobs_stand(app, executor):
    def job(name, turns):
        for _ in range(turns):
            gevent.sleep(0)
        fail(run_unit(app, name, commits=True))

    with scope() as outer:
        jobs = [spawn(job, "slow", 5), spawn(job, "quick", 0)]
        enqueue(str, "own")
        gevent.joinall(jobs)
    assert firsts(outer.intents) == ["slow", "quick", "own"] and executor.taken == []


def test_a_unit_in_a_job_may_use_an_option_that_only_its_own_executor_takes(app, executor):
    spawn(run_unit, app, "reminder", commits=True, _dispatch_options=LATER).get()
    assert executor.taken == ["reminder"]
    with pytest.raises(UsageError, match="not_before"):  # It is captured, and the job's runs it.
        spawn(run_unit, app, "reminder", commits=False, _dispatch_options=LATER).get()


def test_a_checking_executor_refuses_at_the_line_in_nested_scopes_and_jobs(executor):
    with scope(executor=executor), scope():
        enqueue(str, "good")
        with pytest.raises(UsageError, match="bad argument"):
            spawn(enqueue, str, "bad").get()
    assert executor.taken == ["good"]


def test_a_wrapper_of_an_executor_does_not_inherit_its_check(ran):
    wrapper = functools.wraps(inline_executor)(lambda intent: ran.append(intent.dispatch_options))
    with scope(executor=wrapper):
        enqueue(print, _dispatch_options=LATER)
    assert ran == [LATER]


def test_an_apps_executor_can_be_chosen_for_each_scope(app, executor):
    chosen, other = None, Collecting()
    app.override_executor = lambda: chosen
    run_unit(app, "usual", commits=False)
    chosen = other
    with app.open_fallback((), WorkKind.COMMAND):
        enqueue(str, "other")
    assert (executor.taken, other.taken, app.executor) == (["usual"], ["other"], other)


@pytest.mark.parametrize("option", ["once", "replace", "order", "not_after"])
def test_an_inline_effect_runs_and_warns_of_an_option_for_the_outbox(option, ran, caplog):
    with scope():
        enqueue(ran.append, "mail", _dispatch_options={option: 5})
    [record] = caplog.records
    assert ran == ["mail"] and f"its option {option} needs the outbox" in record.getMessage()


def in_explicit_scope():
    return Surroundings().in_explicit_scope


def implicit_scope():
    return scope()._describe_(Nesting(captures="unless independent", is_implicit=True))


@pytest.mark.parametrize("outer", [nullcontext, scope])
def test_an_implicit_scope_and_its_jobs_leave_the_question_to_what_is_around(outer):
    with outer(), implicit_scope():
        assert in_explicit_scope() is spawn(in_explicit_scope).get() is (outer is scope)
        with scope():
            assert in_explicit_scope()


def test_no_scope_is_explicit_in_a_fallback_scope_an_effect_or_a_policy(app, ran):
    class Asking(AllowAll):
        def on_enqueue(self, intent):
            ran.append(in_explicit_scope())

    with capture() as effects:
        assert in_explicit_scope()
        with app.open_fallback((), WorkKind.COMMAND):
            ran.append(in_explicit_scope())
        with scope(Asking()):
            enqueue(lambda: ran.append(in_explicit_scope()))
        effects.run()
    assert ran == [False] * 3


def test_a_signal_reaches_every_receiver_before_an_interrupt_is_raised(ran, caplog):
    def receiver_that_raises(error):
        def receive(sender, number):
            ran.append(number)
            raise error

        return receive

    signal = NamedSignal("ping")
    for error in (ValueError(), gevent.Timeout(), gevent.Timeout()):
        signal.connect(receiver_that_raises(error), weak=False)
    with pytest.raises(gevent.Timeout):
        send_signal(signal, "sender", number=7)
    assert ran == [7, 7, 7] and caplog.messages == ["A ping receiver failed"]
