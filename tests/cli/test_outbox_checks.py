"""What the doctor says of an app, and of an outbox's relays, pauses and database."""

import flask
import pytest
import sqlalchemy as sa

from airlock_green import Intent
from airlock_green.cli._checks import check_app, check_outbox
from airlock_green.outbox import Outbox
from airlock_green.outbox._sql import status
from flask_ext import Airlock
from tests.outbox.helpers import relaying, until

READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "postgresql": "SET default_transaction_read_only = on",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
}


@pytest.fixture
def opened():
    outboxes = []

    def open_outbox(url):
        outboxes.append(outbox := Outbox(url))
        outbox.create_table()
        return outbox

    yield open_outbox
    for outbox in outboxes:
        outbox.engine.dispose()


def problems(outbox):
    return {each.check: each.message for each in check_outbox(outbox) if each.status != "ok"}


def test_it_warns_of_due_effects_with_no_relay_and_of_a_pause(opened, tmp_path):
    outbox = opened(f"sqlite:///{tmp_path}/shop.db")
    assert problems(outbox) == {}
    outbox(Intent(outbox.task(int, name="crm"), (), {}))
    assert problems(outbox) == {"relays": "effects are due, and no relay is alive"}
    outbox.pause("crm")
    assert problems(outbox) == {"paused": "crm"}
    with relaying(outbox):
        until(lambda: outbox.status().relays)
        outbox.resume("crm")
        assert problems(outbox) == {}


def test_it_warns_of_a_database_that_is_read_only(opened, any_database_url):
    outbox = opened(any_database_url)
    assert problems(outbox) == {}
    outbox.engine.dispose()

    @sa.event.listens_for(outbox.engine, "connect")
    def refuse_writes(connection, record):
        connection.cursor().execute(READ_ONLY[outbox.engine.name])
        connection.commit()

    assert "read-only" in problems(outbox)["writes"]


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["OLD_SECONDS", "OLD_TRANSACTIONS"])
def test_it_warns_of_an_old_transaction_on_postgresql(opened, postgres, monkeypatch, limit):
    outbox = opened(postgres.new_database())
    with outbox.engine.connect() as forgotten, forgotten.begin():
        forgotten.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        pid = forgotten.exec_driver_sql("SELECT pg_backend_pid()").scalar()
        outbox.pause("a write"), outbox.resume("a write")
        assert problems(outbox) == {}
        monkeypatch.setattr(status, limit, 0)
        assert f"process {pid} has been open" in problems(outbox)["vacuum"]
    assert problems(outbox) == {}


@pytest.mark.parametrize(
    "session",
    [lambda: flask.g.db, lambda: flask.g.get("db"), lambda: flask.request.db],
    ids=["missing", "none", "of the request"],
)
def test_an_app_may_have_a_session_only_in_its_requests(session):
    app = flask.Flask("shop")
    Airlock(app, session=session)
    assert ("executor", "ok", "inline", None) in check_app(app)
