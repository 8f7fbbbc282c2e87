"""An effect whose writes are committed is not lost because its row cannot be stored."""

import pytest
import sqlalchemy as sa
from sqlalchemy import orm

from airlock_green import enqueue, scope
from airlock_green.db import follow, transaction
from airlock_green.outbox import current_delivery
from tests.db.conftest import make_shop  # noqa: F401
from tests.db.shop import play
from tests.outbox.helpers import only_on
from tests.support import fail

REFUSALS = {
    "sqlite": "CREATE TRIGGER no_room BEFORE INSERT ON airlock_outbox "
    "BEGIN SELECT RAISE(ABORT, 'no room'); END",
    "postgresql": "ALTER TABLE airlock_outbox ADD CHECK (version < 0)",
    "mysql": "ALTER TABLE airlock_outbox ADD CHECK (version < 0)",
}


@pytest.fixture
def shop(make_shop, database_url):  # noqa: F811
    return make_shop(database_url, outbox=True, commit=False)


@pytest.fixture
def full(shop, sql):
    """A shop whose outbox takes no row."""
    sql(REFUSALS[shop.engine.name])
    return shop


@pytest.mark.parametrize("story", ["w1 c e1 e2", "w1 c e1 e2 w3 c"])
def test_it_runs_here_and_the_response_stands(full, caplog, ends, story):
    assert full.get(lambda: play(full, story)).status_code == 200
    assert full.sent == ends.dispatched == [1, 2] and len(full.rows()) == story.count("w")
    errors = [each.getMessage() for each in caplog.records if each.levelname == "ERROR"]
    assert len(errors) == 2 and "could not store" in errors[0]


@only_on("sqlite")
def test_it_goes_through_its_tasks_executor_as_a_delivery(full, ends):
    def executor(intent):
        full.sent.append((intent.args[0].id, current_delivery().attempt))

    special = full.outbox.task(lambda order: None, name="special", executor=executor)
    broken = full.outbox.task(fail)

    def view():
        order = full.add(1)
        full.session.commit()
        enqueue(broken, "broken")
        enqueue(special, order)

    assert full.get(view).status_code == 200
    assert (full.sent, ends.failed) == ([(1, 1)], [("broken", ValueError)])
    assert current_delivery() is None


@only_on("sqlite")
def test_so_does_the_effect_of_a_transaction_inside_a_scope(full):
    with scope(executor=full.outbox), orm.Session(full.engine) as session, transaction(session):
        session.add(full.Order(id=1))
        enqueue(full.mail, 1)
    assert full.sent == [1]


@only_on("sqlite")
@pytest.mark.parametrize("options", [{"once": "k"}, {"not_before": 60}, {"order": "k"}])
def test_an_effect_that_needs_the_outbox_fails_and_the_others_run(full, ends, options):
    def view():
        play(full, "w1 c e1")
        enqueue(full.mail, 2, _dispatch_options=options)

    assert full.get(view).status_code == 500
    assert (full.sent, [number for number, _ in ends.failed]) == ([1], [2])


@only_on("sqlite")
@pytest.mark.parametrize("story", ["e1", "w1 e1 c"])
def test_an_effect_without_committed_writes_fails(full, story):
    assert full.get(lambda: play(full, story)).status_code == 500
    assert full.rows() == full.sent == []


@only_on("sqlite")
def test_a_paused_task_and_a_missing_table_fail(full, sql):
    full.outbox.pause("mail")
    assert full.get(lambda: play(full, "w1 c e1")).status_code == 500
    full.outbox.resume("mail")
    sql("DROP TABLE airlock_outbox")
    assert full.get(lambda: play(full, "w2 c e2")).status_code == 500
    assert (full.rows(), full.sent) == ([1, 2], [])


@only_on("postgresql")
@pytest.mark.parametrize(
    ("at_commit", "status", "sent"),
    [("RAISE 'no room'", 200, [1]), ("PERFORM pg_terminate_backend(pg_backend_pid())", 500, [])],
)
def test_a_commit_that_is_refused_is_not_in_doubt_but_one_that_is_cut_off_is(
    shop, sql, at_commit, status, sent
):
    sql(f"CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {at_commit}; END $$")
    sql(
        "CREATE CONSTRAINT TRIGGER t AFTER INSERT ON airlock_outbox INITIALLY DEFERRED "
        "FOR EACH ROW EXECUTE FUNCTION f()"
    )
    assert (shop.get(lambda: play(shop, "w1 c e1")).status_code, shop.sent) == (status, sent)


@pytest.mark.parametrize("story", ["e1", "q e1", "w1 c e1", "w1 e1 c"])
def test_a_test_that_rolls_its_connection_back_leaves_no_row(shop, story):
    count = sa.text("SELECT count(*) FROM airlock_outbox")
    with shop.engine.connect() as connection:
        outer = connection.begin()
        shop.session.session_factory.class_.get_bind = lambda *args, **kwargs: connection
        assert shop.get(lambda: play(shop, story)).status_code == 200
        assert connection.scalar(count) == 1
        outer.rollback()
    assert shop.outbox.status().pending == 0


def test_a_connection_without_a_transaction_of_its_own_does_not_hold_the_row_back(shop):
    with shop.engine.connect() as connection, orm.Session(connection) as session:
        with follow(session, executor=shop.outbox):
            session.query(shop.Order).all()
            enqueue(shop.mail, 1)
    assert shop.deliver() == [1]
