"""Which executor is asked about an intent, and what it may refuse."""

import functools

import gevent
import pytest

from airlock_green import UsageError, enqueue, scope, spawn
from airlock_green._core import (
    AppScopeFactory,
    CheckingExecutor,
    WorkKind,
    bypass_jobs,
)
from airlock_green.executors import inline_executor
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


@pytest.mark.parametrize("option", ["once", "replace", "order", "not_after"])
def test_an_inline_effect_runs_and_warns_of_an_option_for_the_outbox(option, ran, caplog):
    with scope():
        enqueue(ran.append, "mail", _dispatch_options={option: 5})
    [record] = caplog.records
    assert ran == ["mail"] and f"its option {option} needs the outbox" in record.getMessage()


def test_a_task_that_cannot_be_asked_whether_it_is_a_queues_runs_all_the_same(ran):
    class Client(dict):
        __getattr__ = dict.__getitem__

        def __call__(self):
            ran.append("sent")

    with scope():
        enqueue(Client())
    assert ran == ["sent"]
