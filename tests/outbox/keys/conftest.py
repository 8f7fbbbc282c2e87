from collections import Counter

import pytest
from gevent.event import Event

from airlock_green.outbox import GiveUp


@pytest.fixture
def act(outbox, ran):
    """A task that records its value. A value may tell it to fail once, to give up or to wait."""
    tries = Counter()

    def act(value):
        tries[value] += 1
        act.started.append(value)
        if "waits" in value:
            assert act.go_on.wait(30)
        if "fails" in value and tries[value] == 1:
            raise ValueError("boom")
        if "dies" in value and tries[value] == 1:
            raise GiveUp("no")
        ran.append(value)

    act.started, act.go_on = [], Event()
    return outbox.task(act, name="act")


@pytest.fixture
def later(sql):
    """Let two hours pass."""
    passed = "created_at = created_at - 7200, due_at = due_at - 7200"
    return lambda: sql(f"UPDATE airlock_outbox SET {passed}")


@pytest.fixture
def rows(sql):
    return lambda: sql("SELECT count(*) FROM airlock_outbox")[0][0]
