"""How relays pass over paused tasks, and do without the optional tables."""

import pytest
import sqlalchemy as sa

from airlock_green import UsageError, enqueue, scope
from airlock_green.outbox import Outbox
from airlock_green.outbox._relay import scheduler
from airlock_green.outbox._sql import pauses
from tests.outbox.helpers import only_on, relaying, until
from tests.support.backlogs import fill

pytestmark = pytest.mark.every_database

DROP = ("DROP TABLE airlock_outbox_pauses", "DROP TABLE airlock_outbox_relays")


def test_a_pause_holds_at_once_and_a_resume_finds_the_oldest_rows(
    outbox, store, note, act, ran, later
):
    store((note, "warm"))
    with relaying(outbox):
        until(lambda: ran)
        outbox.pause("act")
        store((act, "paused"))
        later()
        for n in range(3):
            store((note, n))
            until(lambda n=n: n in ran)
        assert not act.started
        outbox.resume("act")
        until(lambda: "paused" in ran)


@pytest.mark.parametrize("order", [None, "k"])
def test_the_effects_behind_a_paused_one_keep_their_order(outbox, store, note, act, ran, order):
    store((note, "a"), (act, "b"), (note, "c"), order=order)
    outbox.pause("act")
    outbox.relay(once=True)
    assert ran == ["a"]
    outbox.resume("act")
    outbox.relay(once=True)
    assert ran == ["a", "b", "c"]


@only_on("sqlite")
def test_a_pause_stops_effects_that_are_claimed_already(outbox, store, act, note, ran, sql):
    store((act, "waits"), (act, "claimed"))
    with relaying(outbox):
        until(lambda: act.started)
        outbox.pause("act")
        with pytest.MonkeyPatch.context() as patch:
            looks, look = [], pauses.PausedTasks.look
            patch.setattr(pauses.PausedTasks, "look", lambda *a: looks.append(look(*a)))
            until(lambda: looks)
        act.go_on.set()
        until(lambda: sql("SELECT owner FROM airlock_outbox") == [(None,)])
    assert ran == ["waits"]


def test_a_row_that_is_committed_long_after_its_insert_is_found(
    outbox, store, note, ran, sql, monkeypatch
):
    monkeypatch.setattr(scheduler, "SEARCH_AGAIN_EVERY", 0.1)
    outbox.pause("other")
    store((note, "warm")), store((note, "late"), not_before=3600)
    with relaying(outbox):
        until(lambda: ran)
        sql("UPDATE airlock_outbox SET due_at = 5")
        until(lambda: "late" in ran)


@only_on("sqlite")
@pytest.mark.parametrize("obstacle", ["pause", "key"])
def test_claims_do_not_read_a_backlog_again_and_again(
    engine, outbox, store, note, act, sql, obstacle
):
    steps = []
    sa.event.listen(
        engine, "connect", lambda made, _: made.set_progress_handler(lambda: steps.append(1), 100)
    )

    def steps_to_drain():
        for n in range(40):
            store((note, n))
        steps.clear()
        assert outbox.relay(once=True, concurrency=1) == 40
        return len(steps)

    alone = steps_to_drain()
    store(*[(act, "fails")] * 1000, **({"order": "k"} if obstacle == "key" else {"not_before": 1}))
    if obstacle == "pause":
        outbox.pause("act")
        sql("UPDATE airlock_outbox SET due_at = due_at - 60")
    outbox.relay(once=True, backoff=500)
    steps.clear(), outbox.relay(once=True)
    one_search = len(steps)
    assert steps_to_drain() < 2 * (alone + one_search)


@only_on("sqlite")
def test_a_pause_does_not_add_a_query_to_each_claim(engine, outbox, note):
    def statements_to_drain():
        fill(outbox, 200, "note")
        statements.clear()
        assert outbox.relay(once=True, concurrency=1) == 200
        return sum("FROM main.airlock_outbox " in each for each in statements)

    statements = []
    sa.event.listen(engine, "before_cursor_execute", lambda *args: statements.append(args[2]))
    alone = statements_to_drain()
    outbox.pause("other")
    assert statements_to_drain() < alone + 50


def test_keys_need_no_optional_table_and_one_that_appears_is_noticed(
    outbox, store, note, act, ran, sql, caplog, monkeypatch
):
    monkeypatch.setattr(pauses, "LOOK_EVERY", 0)
    list(map(sql, DROP))
    with pytest.raises(UsageError, match=r"airlock_outbox_pauses.*flask airlock create-table"):
        outbox.pause("act")
    store((note, 1), order="k"), store((note, 2), replace="k")
    with relaying(outbox):
        until(lambda: len(ran) == 2)
        outbox.create_table(), outbox.pause("act")
        for n in 3, 4:
            store((note, n))
            until(lambda n=n: n in ran)
        store((act, "paused")), store((note, 5))
        until(lambda: 5 in ran)
        assert not act.started
        sql(DROP[0])
        until(lambda: "paused" in ran)
    assert caplog.text == ""


@only_on("postgresql")
def test_a_user_that_has_only_the_table_of_effects_can_do_all_but_pause(
    engine, outbox, sql, ran, caplog
):
    user = f"user_of_{engine.url.database}"
    sql(f"CREATE ROLE {user} LOGIN")
    sql(f"GRANT ALL ON airlock_outbox, airlock_outbox_id_seq TO {user}")
    box = Outbox(engine.url.set(username=user))
    with scope(executor=box):
        enqueue(box.task(lambda: ran.append(1), name="note"), _dispatch_options={"order": "k"})
    assert box.relay(once=True) == 1 and box.status().relays is None and caplog.text == ""
    with pytest.raises(UsageError, match="granted"):
        box.pause("note")
    list(map(sql, DROP))
    box.create_table()
    assert "may not create" in caplog.text
    box.engine.dispose()


def test_the_optional_tables_join_the_metadata_only_when_asked():
    outbox = Outbox("sqlite://", schema="jobs")
    assert list(outbox.table.metadata.tables) == ["jobs.airlock_outbox"]
    outbox.declare_tables(), outbox.declare_tables()
    assert list(outbox.table.metadata.tables) == [
        f"jobs.airlock_outbox{end}" for end in ("", "_pauses", "_relays")
    ]
