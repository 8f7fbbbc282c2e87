"""`commit=False` and `follow`: the code commits, and effects share the fate of its writes."""

import contextlib
import gc
import logging

import gevent
import pytest
from sqlalchemy import event, orm

import airlock_green as airlock
from airlock_green import enqueue, scope
from airlock_green._core import metadata_of
from airlock_green.db import follow, transaction
from airlock_green.db._commits.pending_effects import Entry
from flask_ext import Airlock
from tests.db.shop import both, play
from tests.support import fail, firsts


@both
@pytest.mark.parametrize(
    ("story", "rows", "sent"),
    [
        ("w1 e1 c x", [1], [1]),
        ("w1 c e1 409", [1], [1]),
        ("w1 c e1 r", [1], [1]),
        ("w1 e1", [], []),
        ("w1 e1 r w2 e2 c", [2], [2]),
        ("w1 c e1 w2 e2 r", [1], [1]),
        ("e1 w1 c x", [1], [1]),
        ("e1 w1 r", [], []),
        ("e1 w1 r w1 c", [1], []),
        ("w1 c e2 w2 r", [1], [2]),
        ("e1 q r", [], [1]),
        ("e1 q c 409", [], []),
        ("q c e1 409", [], []),
        ("w1 s e1 u c", [1], []),
        ("w1 c s e2 u", [1], []),
        ("w1 c s e2 w2 u s e3 w3 k c", [1, 3], [3]),
        ("w1 c s e1 k x", [1], [1]),
        ("s e1 k 409", [], []),
        ("s e1 k", [], [1]),
        ("s e1 k w1 r", [], []),
        ("e1 w1 s w2 e2 u c x", [1], [1]),
        ("s e1 w1 u w2 c", [2], []),
        ("w1 e1 forget c", [], []),
        ("w1 e1 remove w2 e2 c", [2], [2]),
        ("e1 w2 c e2 w3 e3 c e4 x", [2, 3], [1, 2, 3, 4]),
    ],
)
def test_an_intent_belongs_to_the_work_before_it(make_shop, outbox, story, rows, sent):
    shop = make_shop(outbox=outbox, commit=False)
    shop.get(lambda: play(shop, story))
    assert (shop.rows(), shop.deliver()) == (rows, sent)


@pytest.mark.parametrize(
    ("story", "reason", "warns"),
    [
        ("w1 e1", "rollback: the writes before it were never committed", True),
        ("w1 e1 409", "discarded: status 409", False),
        ("w1 e1 r", "rollback", False),
    ],
)
def test_only_a_success_that_forgets_to_commit_warns(make_shop, ends, caplog, story, reason, warns):
    shop = make_shop(commit=False)
    shop.get(lambda: play(shop, story))
    assert (ends.dropped, "dropped" in caplog.text) == ([(1, reason)], warns)


@pytest.mark.parametrize("commit", [False, True])
def test_a_drop_tells_whether_the_status_alone_has_caused_it(make_shop, commit):
    shop, seen = make_shop(commit=commit), []

    def dropped(scope, intent, reason):
        seen.append((reason, metadata_of(intent).is_undone))

    with airlock.signals.intent_dropped.connected_to(dropped):
        shop.get(lambda: play(shop, "q e1 409"))
        shop.get(lambda: play(shop, "w1 e1 409"))
    assert seen == [("discarded: status 409", False), ("discarded: status 409", True)]


@pytest.mark.parametrize(
    ("before", "view", "sent"),
    [
        (["w1 c e1"], "e2 409", [1]),
        (["e1", "w2 c e2", "e3"], "409", [2]),
        (["e1", "w2 c"], "w3 c 409", [1]),
    ],
)
def test_a_commit_before_the_view_concerns_only_its_own_function(make_shop, before, view, sent):
    shop = make_shop(commit=False)
    for story in before:
        shop.app.before_request(lambda story=story: play(shop, story))
    shop.get(lambda: play(shop, view))
    assert shop.sent == sent


def test_an_app_that_commits_in_a_teardown_is_followed(make_shop):
    shop = make_shop(commit=False)
    shop.app.teardown_request(lambda error: shop.session.commit())
    shop.get(lambda: play(shop, "w1 e1 409"))
    assert shop.rows() == shop.sent == [1]


@both
@pytest.mark.parametrize("name", ["after_transaction_create", "after_flush", "after_commit"])
def test_a_listener_of_the_apps_takes_the_place_of_none_of_ours(make_shop, outbox, name):
    shop = make_shop(outbox=outbox, commit=False)
    event.listen(shop.session, name, lambda *args: None)
    shop.get(lambda: play(shop, "w1 e1 c w2 e2 x"))
    assert shop.rows() == shop.deliver() == [1]


def test_a_listener_of_one_session_may_use_a_savepoint_during_the_commit(make_shop):
    shop = make_shop(outbox=True, commit=False)

    def audit(session):
        if not session.in_nested_transaction():
            with session.begin_nested():
                shop.place(2)

    def view():
        shop.place(1)
        event.listen(shop.session(), "before_commit", audit)
        shop.session.commit()

    assert shop.get(view).status_code == 200 and shop.rows() == shop.deliver() == [1, 2]


def test_each_commit_stores_what_it_makes_owed(make_shop, caplog):
    shop, pending = make_shop(outbox=True, commit=False), []
    event.listen(shop.Order, "after_insert", lambda *args: enqueue(shop.mail, "hook"))
    event.listen(
        shop.session, "after_commit", lambda _: pending.append(shop.outbox.status().pending)
    )

    def view():
        with scope():
            play(shop, "w1 e1 c e2 q c")
        play(shop, "e3")

    with caplog.at_level(logging.DEBUG, "airlock_green"):
        shop.get(view)
    assert pending == [2, 3] and shop.deliver() == [1, "hook", 2, 3]
    assert caplog.text.count("not atomic") == 2


@both
@pytest.mark.parametrize("commit", [False, True])
def test_the_apps_listeners_find_the_session_unflushed(make_shop, outbox, commit):
    shop, seen = make_shop(outbox=outbox, commit=commit), []
    event.listen(shop.session, "before_commit", lambda session: seen.append(len(session.new)))

    def view():
        shop.place(1)
        event.listen(shop.session(), "before_commit", lambda session: seen.append(len(session.new)))
        if not commit:
            shop.session.commit()

    shop.get(view)
    assert seen == [1, 1] and shop.deliver() == [1]


@both
def test_policies_judge_owed_intents(make_shop, outbox):
    shop = make_shop(outbox=outbox, commit=False)

    def view():
        with airlock.policy(airlock.DropAll()):
            play(shop, "w1 e1 c")
        play(shop, "e2 x")

    shop.get(view)
    assert shop.deliver() == [2]


class Never(airlock.Scope):
    def should_flush(self, error):
        return False


@both
def test_a_scope_with_a_say_keeps_it(make_shop, outbox):
    shop = make_shop(outbox=outbox, commit=False)

    def view():
        with Never():
            play(shop, "w1 e1 c")
        by_hand = scope().enter()
        play(shop, "w2 e2 c")
        by_hand.exit()
        by_hand.discard()

    shop.get(view)
    with scope(airlock.DropAll()) as around:
        shop.get(lambda: play(shop, "w3 e3 c x"))
        assert firsts(around.intents) == [3]
    assert (shop.rows(), shop.deliver()) == ([1, 2, 3], [])


@both
@pytest.mark.parametrize("joins", [False, True])
def test_a_job_without_writes_shares_the_fate_of_its_submitter(make_shop, outbox, joins):
    shop, jobs = make_shop(outbox=outbox, commit=False), []

    def view():
        for number, end in (1, shop.session.commit), (2, shop.session.rollback):
            shop.add(number)
            jobs.append(airlock.spawn(enqueue, shop.mail, number))
            if joins:
                jobs[-1].join()
            end()
        fail()

    shop.get(view)
    gevent.joinall(jobs, raise_error=True)
    assert shop.deliver() == [1]


def test_a_failed_task_group_drops_what_its_jobs_did_not_commit(make_shop):
    shop = make_shop(commit=False)

    def view():
        play(shop, "w1 c")
        with airlock.TaskGroup() as group:
            group.spawn(play, shop, "e2").join()
            group.spawn(play, shop, "w3 c e3 x")

    shop.get(view)
    assert shop.sent == [3]


@pytest.mark.parametrize("commit", [False, True])
@pytest.mark.parametrize("run", [lambda fn: airlock.spawn(fn).join(), enqueue])
@pytest.mark.parametrize("story", ["e2 w1 e1", "e2 w1 f e1", "e2 w1"])
def test_work_that_leaves_writes_uncommitted_is_named(make_shop, caplog, commit, run, story):
    shop = make_shop(commit=commit)

    def forgetful():
        play(shop, story)

    shop.get(lambda: run(forgetful))
    assert (shop.rows(), shop.sent) == ([], [2])
    assert caplog.text.count("forgetful left writes uncommitted") == 1


def test_the_warning_after_an_own_commit_names_the_other_mode(make_shop, caplog):
    shop = make_shop()
    shop.get(lambda: play(shop, "w1 e1 c x"))
    assert shop.sent == [] and "commit=False" in caplog.text


def test_a_transaction_on_another_session_keeps_its_own_fate(make_shop):
    shop = make_shop(commit=False)

    def view():
        play(shop, "w1 c")
        with orm.Session(shop.other) as other, transaction(other):
            play(shop, "e2 x")

    shop.get(view)
    assert shop.sent == []


def test_follow_works_without_flask_and_never_commits(make_shop):
    shop = make_shop()
    with orm.Session(shop.engine) as session:
        session.add(shop.Order(id=1))
        session.flush()
        with contextlib.suppress(ValueError), follow(session):
            with follow(session):
                enqueue(shop.mail, 1)
            airlock.spawn(lambda: session.commit() or enqueue(shop.mail, "job") or fail()).join()
            session.add(shop.Order(id=2))
            enqueue(shop.mail, 2)
            fail()
        assert len(session.new) == 1
        session.commit()
    assert shop.sent == [1, "job"]


def test_writes_left_open_on_sqlite_do_not_keep_an_owed_effect_out_of_the_outbox(make_shop):
    shop = make_shop(outbox=True, commit=False)
    shop.app.cli.command("load")(lambda: play(shop, "w1 c e1 w2 f e2 x"))
    assert shop.app.test_cli_runner().invoke(args="load").exit_code == 1
    assert shop.rows() == shop.deliver() == [1]


def test_writes_in_autocommit_mode_count_as_committed(make_shop, any_database_url):
    options = {"SQLALCHEMY_ENGINE_OPTIONS": {"isolation_level": "AUTOCOMMIT"}}
    shop = make_shop(any_database_url, config=options, commit=False)
    shop.get(lambda: play(shop, "w1 e1 f e2 w3 e3 r x"))
    assert (shop.rows(), shop.sent) == ([1], [1, 2])


def test_commit_false_needs_a_session():
    with pytest.raises(TypeError, match="session="):
        Airlock(commit=False)


@pytest.mark.parametrize("story", ["", "w1", "w1 c"])
def test_jobs_that_enqueue_nothing_leave_no_entries_behind(make_shop, story):
    shop, counts = make_shop(commit=False), []

    def view():
        play(shop, story)
        for _ in range(300):
            airlock.spawn(int).join()
        counts.append(sum(type(each) is Entry for each in gc.get_objects()))

    assert shop.get(view).status_code == 200 and counts[0] < 150
