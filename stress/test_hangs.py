"""The suite tells a hang from a loss, and from a run that is only slow."""

import os
import re
import signal
import sys
import time
from contextlib import suppress

import pytest

from stress.options import Options
from stress.progress import wait_for_none_left
from stress.test_stress import run
from tests.support import patience
from tests.support.marks import thorough
from tests.support.patience import Patience
from tests.support.servers import Process, environment

pytestmark = pytest.mark.newest

SMALL = ["--seed=1", "--greenlets=100", "--connections=10", "--orders=20", "--patience=4"]
#: Makes a function do something else for the plan, request or order with the number 8.
FAULT = """
import gevent, time, {module} as module
real = module.{function}

def faulty(*args):
    if args[{owner}] != 8:
        return real(*args)
    {instead}

module.{function} = faulty
"""
ENQUEUE = {"module": "airlock_green", "function": "enqueue", "owner": 1}
RECORD = {"module": "tests.support.ledger", "function": "record", "owner": 0}


@pytest.fixture
def run_with(tmp_path):
    def run_with(name, place, instead, *arguments):
        (tmp_path / "sitecustomize.py").write_text(FAULT.format(**place, instead=instead))
        paths = f"{tmp_path}:{environment()['PYTHONPATH']}"
        done, tally = run(name, *SMALL, *arguments, PYTHONPATH=paths)
        assert done.returncode == 1
        return tally

    return run_with


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "place", "owner"),
    [
        ("isolation-unpatched", ENQUEUE, "plan"),
        thorough("keepalive", ENQUEUE, "request"),
        thorough("background-term", RECORD, "order"),
        thorough("outbox-sqlite-calm", RECORD, "order"),
    ],
)
def test_work_that_hangs_is_unfinished_and_not_lost(run_with, name, place, owner):
    tally = run_with(name, place, "gevent.sleep(3600)")
    assert tally.unfinished == tally.faults > 0, tally
    assert tally.first_offender == f"The work of {owner} 8 stopped making progress."


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("name", ["background-term", "outbox-sqlite-calm"])
def test_work_that_ends_without_its_effects_is_lost(run_with, name):
    tally = run_with(name, RECORD, "pass")
    assert tally.lost == tally.faults == 3, tally


@pytest.mark.slow
@pytest.mark.thorough
def test_a_scenario_whose_hub_is_blocked_is_interrupted_and_shows_where(run_with):
    tally = run_with("isolation-unpatched", ENQUEUE, "time.sleep(3600)", "--patience=1")
    assert tally.unfinished == tally.faults == 1, tally
    assert "no progress for" in tally.first_offender and "in faulty" in tally.first_offender


@pytest.mark.slow
@pytest.mark.thorough
def test_a_run_with_a_tenth_of_a_core_says_so_and_ends_clean():
    with Process([sys.executable, "-m", "stress", "--only=isolation-patched", *SMALL]) as suite:
        while suite.popen.poll() is None:
            for how, seconds in ((signal.SIGSTOP, 0.09), (signal.SIGCONT, 0.01)):
                with suppress(ProcessLookupError):
                    os.killpg(suite.popen.pid, how)
                time.sleep(seconds)
        assert suite.popen.returncode == 0, suite.log
        assert re.search(r"will take roughly \d+ \w+, since this process gets only", suite.log)


@pytest.fixture
def clock(monkeypatch):
    """Stands in for the time and the load. Each look at the time takes `step` seconds."""

    class Clock:
        now, step, slowdown = 0, 1, 1

        def monotonic(self):
            self.now += self.step
            return self.now

    monkeypatch.setattr(patience, "time", clock := Clock())
    monkeypatch.setattr(patience, "slowdown", lambda: clock.slowdown)
    return clock


@pytest.mark.parametrize(("slowdown", "step", "looks"), [(1, 1, 5), (20, 1, 100), (1, 3600, 5)])
def test_patience_allows_for_load_and_for_a_pause_of_the_machine(clock, slowdown, step, looks):
    clock.slowdown, clock.step = slowdown, step
    deadline = Patience(5)
    assert [deadline.has_run_out() for _ in range(looks)] == [False] * (looks - 1) + [True]


@pytest.mark.parametrize(
    ("counts", "left"), [([3, 3, 2, 2, 1, 1, 0], 0), ([3, 2, 2, 2, 0], 2), ([2, 3, 2, 3, 0], 2)]
)
def test_a_wait_lasts_while_the_count_reaches_new_lows(clock, counts, left):
    assert wait_for_none_left(iter(counts).__next__, "rows", Options(seed=1, patience=2)) == left
