"""The work for one effect does not grow with the backlog. The databases count what they read."""

import gevent
import pytest
import sqlalchemy as sa
from gevent.event import Event

from airlock_green.outbox._relay import scheduler
from airlock_green.outbox._sql import key_order, keys
from airlock_green.outbox._sql.table import WAITING
from tests.outbox.helpers import only_on, relaying, sleeping_relay, until
from tests.support.backlogs import Reads, fill
from tests.support.marks import thorough

pytestmark = pytest.mark.every_database

SIZES = 100, 1000


@pytest.fixture
def growth(engine, outbox, sql):
    """How many times more it reads for each row at the larger size."""
    reads = Reads(engine)

    def growth(prepare, work):
        costs = []
        for size in SIZES:
            sql(
                "TRUNCATE airlock_outbox"
                if engine.name != "sqlite"
                else "DELETE FROM airlock_outbox"
            )
            prepare(size)
            costs.append(reads.of(lambda size=size: work(size)) / size)
        return costs[1] / costs[0]

    return growth


@pytest.mark.parametrize("tasks", [["mail"], thorough(["mail", "sms"])])
def test_a_task_at_its_concurrency(outbox, growth, tasks):
    for name in tasks:
        outbox.task(lambda n: gevent.sleep(0.001), name=name, concurrency=2)

    def prepare(size):
        for name in tasks:
            fill(outbox, size // len(tasks), name)

    def drain(size):
        assert outbox.relay(once=True, concurrency=10) == size

    assert growth(prepare, drain) < 2


@pytest.mark.parametrize("due", ["all", thorough("the first")])
def test_many_rows_of_one_order_key(outbox, note, ran, growth, monkeypatch, due):
    monkeypatch.setattr(key_order, "_LONGEST_RUN", 10)
    columns = {"chain": keys.order_chain("k"), "position": WAITING}
    if due == "the first":
        columns["due_at"] = lambda n: None if n else 1

    def drain(size):
        ran.clear()
        outbox.relay(once=True)
        assert ran == list(range(size))

    assert growth(lambda size: fill(outbox, size, "note", **columns), drain) < 2


def test_one_long_scope_with_many_dead_letters(outbox, note, growth, monkeypatch):
    monkeypatch.setattr("airlock_green.outbox._sql.claims.FOLLOWERS", 10)

    def prepare(size):
        fill(outbox, size, "note", chain="c", position=lambda n: n, due_at=None, dead_at=1)
        live = {"position": lambda n: size + n, "due_at": lambda n: None if n else 1}
        fill(outbox, size, "note", chain="c", **live)

    def drain(size):
        assert outbox.relay(once=True) == size

    assert growth(prepare, drain) < 2


@pytest.mark.parametrize("versions", ["all", 2])
def test_the_versions_of_replace_keys(engine, outbox, note, sql, growth, versions):
    if engine.name == "postgresql":
        sql("ANALYZE airlock_outbox")  # A queue is usually empty when that happens.

    def key_of(n):
        return keys.replace_chain("note", "k" if versions == "all" else str(n // versions))

    def look_and_drain(size):
        effects = 1 if versions == "all" else size // versions
        assert outbox.status().pending == len(outbox.waiting()) == effects
        assert outbox.run_now(state="queued") == effects and outbox._lacks_a_relay_()
        assert outbox.relay(once=True) == effects

    def prepare(size):
        fill(outbox, size, "note", chain=key_of, position=WAITING)

    assert growth(prepare, look_and_drain) < 2


@pytest.fixture
def crowded(outbox):
    """A backlog whose effects hang, so that its task stays at its concurrency."""
    started, go_on = [], Event()
    outbox.task(lambda n: started.append(n) or go_on.wait(30), name="bulk", concurrency=2)
    fill(outbox, 300, "bulk")
    return started


def test_other_tasks_get_past_a_crowded_one_without_a_poll(outbox, store, note, ran, crowded):
    fill(outbox, 1, "note")
    with sleeping_relay(outbox, grace=0):
        until(lambda: ran)
        store((note, "new"))
        until(lambda: "new" in ran)
    assert crowded == [0, 1]


@only_on("sqlite")
def test_a_late_commit_is_found_among_the_rows_of_a_crowded_task(
    outbox, store, note, ran, sql, crowded, monkeypatch
):
    monkeypatch.setattr(scheduler, "SEARCH_AGAIN_EVERY", 0.02)
    monkeypatch.setattr(scheduler, "_COMMIT_TIME", 0)
    store((note, "warm")), store((note, "late"), not_before=3600)
    with relaying(outbox, grace=0):
        until(lambda: ran)
        sql("UPDATE airlock_outbox SET due_at = due_at - 3600.5 WHERE task = 'note'")
        until(lambda: "late" in ran)
    assert crowded == [0, 1]


@only_on("sqlite")
def test_a_remembered_line_does_not_mistake_new_rows_that_have_its_ids(
    outbox, note, ran, sql, monkeypatch
):
    monkeypatch.setattr(key_order, "_LONGEST_RUN", 3)
    key = {"chain": keys.order_chain("k"), "position": WAITING}

    @outbox.task(name="swap")
    def swap(n):
        if n == 0:  # As if another relay had delivered the line, and a new one had formed.
            sql("DELETE FROM airlock_outbox")
            fill(outbox, 10, "note", **key)

    fill(outbox, 10, "swap", **key)
    with relaying(outbox):
        until(lambda: len(ran) == 10)
    assert ran == list(range(10))


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_many_versions_are_deleted_a_part_at_a_time(
    engine, outbox, store, note, ran, sql, monkeypatch, is_cancelled
):
    monkeypatch.setattr(key_order, "_MOST_VERSIONS", 10)
    deleted = []
    fill(outbox, 100, "note", chain=keys.replace_chain("note", "k"), position=WAITING)
    store((note, "other"), replace="other")
    if is_cancelled:
        outbox.cancel(note, "k")

    @sa.event.listens_for(engine, "after_cursor_execute")
    def count(connection, cursor, statement, *_):
        deleted.append(cursor.rowcount * statement.startswith("DELETE"))

    outbox.relay(once=True)
    assert sorted(ran, key=str) == (["other"] if is_cancelled else [99, "other"])
    assert 0 < max(deleted) < 20 and sql("SELECT id FROM airlock_outbox") == []
