"""`with session.begin():`, savepoints that are left open, and effects that follow an error."""

import contextlib

import pytest
import sqlalchemy as sa
from sqlalchemy import event, orm

from airlock_green import enqueue
from airlock_green.db import follow
from tests.db.shop import both, play
from tests.support import fail

ROLL_BACK_FIRST = "Call session.rollback() first"


@both
@pytest.mark.parametrize(
    ("before", "inside", "after", "sent"),
    [
        ("w1 c", "e2 w2", "x", [2]),
        ("w1 c", "e2 w2 x", "", []),
        ("w1 c", "e2 x", "", []),
        ("w1 c", "e2 w1", "", []),  # Its commit fails.
        ("w1 c", "e2 q", "x", [2]),
        ("w1 c", "s e2 k x", "", []),
        ("w1 c e1", "x", "e3", [1, 3]),
        ("", "e1 x", "w2 c", []),
        ("", "e1", "", [1]),
        ("", "e1", "409", []),
        ("", "e1", "w1 r", []),
        ("", "w1 e1 forget", "", []),
    ],
)
def test_an_effect_shares_the_fate_of_a_begin_block(make_shop, outbox, before, inside, after, sent):
    shop = make_shop(outbox=outbox, commit=False)

    def view():
        play(shop, before)
        with contextlib.suppress(ValueError, sa.exc.IntegrityError), shop.session.begin():
            play(shop, inside)
        play(shop, after)

    shop.get(view)
    assert shop.deliver() == sent


def test_a_begin_without_a_with_statement_is_no_block(make_shop):
    shop = make_shop(commit=False)

    def view():
        play(shop, "w1 c")
        shop.session.begin()
        play(shop, "e1")

    shop.get(view)
    assert shop.sent == [1]


def test_a_begin_block_around_the_scope_holds_up_no_effect(make_shop):
    shop = make_shop()
    with orm.Session(shop.engine) as session, session.begin(), follow(session):
        enqueue(shop.mail, 1)
    assert shop.sent == [1]


def test_a_begin_block_is_over_once_it_has_committed(make_shop):
    shop = make_shop(commit=False)
    event.listen(shop.session, "after_commit", lambda _: enqueue(shop.mail, 1))

    def view():
        with shop.session.begin():
            shop.add(1)
        fail()

    shop.get(view)
    assert shop.sent == [1]


@pytest.mark.parametrize("has_listener", [False, True])
@pytest.mark.parametrize("story", ["w1 e1 s", "s w1 e1", "s s w1 e1", "w1 e1 s s k"])
def test_a_commit_stores_its_effects_though_a_savepoint_is_open(
    make_shop, any_database_url, story, has_listener
):
    shop, seen = make_shop(any_database_url, outbox=True, commit=False), []
    if has_listener:
        event.listen(shop.session, "before_commit", lambda _: None)

    def view():
        with shop.session.begin():
            play(shop, story)
        seen.append((shop.rows(), shop.outbox.status().pending))

    shop.get(view)
    assert seen == [([1], 1)] and shop.deliver() == [1]


def test_releasing_a_savepoint_around_an_open_one_stores_nothing_yet(make_shop):
    shop, seen = make_shop(outbox=True, commit=False), []

    def view():
        with shop.session.begin_nested():
            play(shop, "w1 e1 s")
        seen.append(shop.session.scalar(sa.text("SELECT count(*) FROM airlock_outbox")))

    shop.get(view)
    assert seen == [0]


def failing_step(shop, how):
    if how == "statement":
        shop.session.execute(sa.text("INSERT INTO orders (id) VALUES (1)"))
    elif how == "listener":
        event.listen(shop.session(), "before_commit", fail, once=True)
        play(shop, "w2 c")
    else:
        play(shop, f"w1 {how}")


@pytest.mark.parametrize("commit", [False, True])
@pytest.mark.parametrize("how", ["c", "f", "statement", "listener"])
@pytest.mark.parametrize(("handling", "sent"), [("e2 r", []), ("r e2", [2])])
def test_an_effect_about_an_error_must_follow_the_rollback(
    make_shop, caplog, ends, commit, how, handling, sent
):
    shop = make_shop(commit=commit)
    shop.get(lambda: play(shop, "w1 c"))

    def view():
        try:
            play(shop, "w9 e9")
            failing_step(shop, how)
        except (sa.exc.IntegrityError, ValueError):
            play(shop, handling)

    assert shop.get(view).status_code == 200
    assert (shop.sent, caplog.text.count(ROLL_BACK_FIRST)) == (sent, 1 - len(sent))
    assert (9, "rollback") in ends.dropped


@pytest.mark.slow
def test_so_must_one_about_a_commit_that_the_server_has_refused(make_shop, postgres, caplog):
    shop = make_shop(postgres.new_database(), commit=False)

    def view():
        run = shop.session.connection().exec_driver_sql
        run("CREATE TABLE a (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
        run("INSERT INTO a VALUES (1), (1)")
        with pytest.raises(sa.exc.IntegrityError):
            shop.session.commit()
        play(shop, "e1 r")

    assert shop.get(view).status_code == 200
    assert shop.sent == [] and ROLL_BACK_FIRST in caplog.text


@pytest.mark.parametrize(("story", "sent"), [("e2 c", [2]), ("w3 f e3 r", [])])
def test_work_that_goes_on_after_an_error_gets_no_warning(make_shop, caplog, story, sent):
    shop = make_shop(commit=False)

    def view():
        play(shop, "w1 f")
        with pytest.raises(sa.exc.IntegrityError):
            failing_step(shop, "statement")
        play(shop, story)

    assert shop.get(view).status_code == 200
    assert (shop.sent, caplog.text) == (sent, "")


@pytest.mark.parametrize(
    ("story", "rows", "warnings"),
    [
        ("s w1 k", [], 1),
        ("s w1 k r", [], 1),
        ("q s q k s s w1 k k s w2 k", [], 1),
        ("s w1 k c", [1], 0),
        ("s w1 k c w2 f", [1], 0),
        ("s w1 u", [], 0),
        ("s q k", [], 0),
        ("s q k w1 f s w2 k", [], 0),  # SQLite would have begun a transaction for the first write.
        ("w1 s w2 k", [], 0),
    ],
)
def test_rows_that_sqlite_would_have_kept_with_a_savepoint_get_a_warning(
    make_shop, caplog, story, rows, warnings
):
    shop = make_shop(commit=False)
    shop.get(lambda: play(shop, story))
    assert (shop.rows(), caplog.text.count("no commit followed")) == (rows, warnings)


def test_but_not_where_the_library_rolls_back(make_shop, caplog):
    shop = make_shop()
    shop.get(lambda: play(shop, "s w1 k 409"))
    assert (shop.rows(), caplog.text) == ([], "")
