import contextlib
import json
from functools import partial
from unittest import mock

import pytest
import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import Session

import airlock_green as airlock
from airlock_green import UsageError, enqueue, scope
from airlock_green.db import transaction
from airlock_green.executors import BackgroundExecutor
from airlock_green.outbox import Outbox, Status
from airlock_green.outbox._payload import formats
from flask_ext import Airlock
from tests.support import fail, python
from tests.support.marks import thorough

ORDER = sa.text("INSERT INTO orders VALUES (1)")


@pytest.fixture
def session(engine, outbox, sql):
    sql("CREATE TABLE orders (id integer)")
    with Session(engine) as session:
        yield session


def test_rows_are_written_in_the_commit_after_the_policies(outbox, session, note, ran, ends):
    @sa.event.listens_for(session, "before_commit")
    def look(session):
        inside = session.scalar(sa.text("SELECT count(*) FROM airlock_outbox"))
        ran.append((inside, outbox.status().pending))

    with transaction(session, executor=outbox):
        enqueue(note, 1)
        with airlock.policy(airlock.DropAll()):
            enqueue(print, "unregistered, but dropped")
        with scope():
            enqueue(note, 2)
    assert ran == [(2, 0)] and ends.dispatched == [1, 2] and len(ends.dropped) == 1
    assert outbox.relay(once=True) == 2
    assert ran[1:] == [1, 2] and outbox.status() == Status(0, 0, None)


def test_a_failed_commit_stores_nothing(outbox, session, note, ends):
    sa.event.listen(session, "before_commit", fail)
    with pytest.raises(ValueError), transaction(session, executor=outbox):
        enqueue(note, 1)
    assert (outbox.status().pending, ends.dispatched, len(ends.dropped)) == (0, [], 1)


def test_what_is_enqueued_during_the_commit_is_stored_after_it(outbox, session, note, ran):
    sa.event.listen(session, "after_commit", lambda session: enqueue(note, 2))
    with transaction(session, executor=outbox):
        enqueue(note, 1)
    outbox.relay(once=True)
    assert sorted(ran) == [1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda note: enqueue(fail), "fail: it is not registered"),
        (lambda note: enqueue(note, object()), r"args\[0\] is of type object"),
        (lambda note: enqueue(note, "x" * 2**20), "max_payload"),
    ],
)
def test_what_cannot_be_stored_fails_before_the_commit(outbox, session, note, sql, call, message):
    with pytest.raises(UsageError, match=message), transaction(session, executor=outbox):
        session.execute(ORDER)
        enqueue(note, 1)
        call(note)
    assert sql("SELECT * FROM orders") == [] and outbox.status().pending == 0


def test_a_plain_scope_stores_all_or_nothing_and_raises_even_under_log(outbox, note, ends):
    with pytest.raises(UsageError), scope(executor=outbox, on_error="log"):
        enqueue(note, 1)
        enqueue(fail, 2)
    assert outbox.status().pending == 0 and len(ends.failed) == 2


def test_a_nested_transaction_stores_at_the_outer_flush(outbox, session, note):
    with scope(executor=outbox):
        with transaction(session, executor=outbox):
            enqueue(note, 1)
        assert outbox.status().pending == 0
    assert outbox.status().pending == 1


def test_an_outbox_that_the_outermost_scope_overrules_gets_a_warning(outbox, session, note, caplog):
    with scope(), transaction(session, executor=outbox):
        enqueue(note, 1)
    assert "outbox is not used" in caplog.text


def test_a_session_on_another_database_is_refused(outbox, note, tmp_path):
    with Session(sa.create_engine(f"sqlite:///{tmp_path}/other.db")) as other:
        with pytest.raises(UsageError, match="no relay"), transaction(other, executor=outbox):
            enqueue(note, 1)


def test_a_missing_table_is_named_and_the_payload_is_not(outbox, store, note, sql, caplog):
    sql("DROP TABLE airlock_outbox")
    secret = "card 4242"
    with pytest.raises(UsageError, match="create_table"):
        store((note, secret))
    assert secret not in caplog.text


def test_create_table_can_be_repeated(outbox, store, note):
    store((note, 1))
    outbox.create_table()
    assert outbox.status().pending == 1


def test_create_table_leaves_no_connection_for_forked_workers_to_share(engine, outbox):
    connects = []
    sa.event.listen(engine, "connect", lambda *args: connects.append(1))
    assert outbox.status().pending == 0 and connects == [1]


def test_a_task_is_stored_by_its_first_name_and_through_partials(outbox, store, sql):
    assert outbox.task(fail) is outbox.task(name="old.fail")(fail) is fail
    store((partial(fail, 1), 2))
    assert sql("SELECT task, payload FROM airlock_outbox") == [
        ("tests.support.fail", '{"args":[1,2]}')
    ]


@pytest.mark.parametrize(("count", "length", "statements"), [(2, 1, 1), (120, 1, 3), (4, 10**5, 2)])
def test_rows_share_their_statements_and_keep_their_order(
    engine, outbox, ran, count, length, statements
):
    inserts = []

    @sa.event.listens_for(engine, "before_cursor_execute")
    def look(connection, cursor, sql, parameters, context, is_executemany):
        if sql.startswith("INSERT"):
            inserts.append(is_executemany)

    note = outbox.task(lambda number, text: ran.append((number, text)), name="100% note")
    calls = [(number, "%s?'é".ljust(length)) for number in range(count)]
    with scope(executor=outbox):
        for number, text in calls:  # A key of its own makes each a chain of its own.
            enqueue(note, number, text, _dispatch_options={"replace": str(number)})
    assert inserts == [False] * statements
    with engine.connect() as connection:
        query = "SELECT payload FROM airlock_outbox ORDER BY due_at, "
        query += "id DESC" if engine.name == "postgresql" else "id"  # Its index keeps no order.
        payloads = connection.exec_driver_sql(query).scalars().all()
    assert [tuple(json.loads(each)["args"]) for each in payloads] == calls


def test_the_engine_may_translate_the_outboxs_schema(tmp_path, ran):
    engine = sa.create_engine(f"sqlite:///{tmp_path}/a.db")
    outbox = Outbox(engine.execution_options(schema_translate_map={"jobs": "main"}), schema="jobs")
    Outbox(engine).create_table()
    with scope(executor=outbox):
        enqueue(outbox.task(print), 1)
    assert Outbox(engine).status().pending == 1


@pytest.mark.parametrize(
    ("value", "encodings"), [(1, 1), (("a", frozenset([b"b"])), 1), ([], 2), (({},), 2)]
)
def test_a_call_is_encoded_again_only_if_it_could_have_changed(monkeypatch, ran, value, encodings):
    outbox, encode = Outbox("sqlite://"), formats.encode
    outbox.create_table()
    monkeypatch.setattr(formats, "encode", lambda *args: ran.append(1) or encode(*args))
    with scope(executor=outbox):
        enqueue(outbox.task(print), value, end=value)
    assert (len(ran), outbox.status().pending) == (encodings, 1)


def test_a_list_is_stored_as_it_is_at_the_commit(outbox, note, ran):
    with scope(executor=outbox):
        enqueue(note, (numbers := [1],))
        numbers.append(2)
    assert (outbox.relay(once=True), ran) == (1, [([1, 2],)])


@pytest.mark.parametrize("options", [{}, {"once": "k", "order": "k"}, {"replace": "k"}])
@pytest.mark.parametrize("name", ["os.urandom", "uuid.uuid4", "random.random", "time.time"])
def test_a_test_may_mock_chance_and_the_clock(outbox, store, note, ran, name, options):
    with mock.patch(name, return_value=1):
        store((note, 1), **options)
        store((note, 2))
    assert (outbox.relay(once=True), sorted(ran)) == (2, [1, 2])


def test_bad_registrations_and_arguments_are_refused():
    outbox = Outbox("sqlite://")
    outbox.task(fail, name="taken")
    for call, message in [
        (lambda: outbox.task(print, name="taken"), "Another task"),
        (lambda: outbox.task(lambda: None), "lambda"),
        (lambda: outbox.task("name"), "callable"),
        (lambda: outbox.relay(lease=0), "lease"),
        (lambda: outbox.start_relay(), "No gevent hub"),
        (lambda: Outbox("oracle:///x"), "SQLite and PostgreSQL"),
        (lambda: Outbox("sqlite://", BackgroundExecutor()), "before its effect"),
    ]:
        with pytest.raises((UsageError, TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("with_session", [True, False])
def test_a_request_whose_effects_cannot_be_stored_is_a_500(
    outbox, database_url, note, with_session
):
    app = Flask(__name__)
    app.config.update(SQLALCHEMY_DATABASE_URI=database_url, AIRLOCK_EXECUTOR=outbox)
    Airlock(app, session=SQLAlchemy(app).session if with_session else None)

    @app.route("/<name>")
    def index(name):
        enqueue(note if name == "good" else print, name)
        with contextlib.suppress(KeyError), scope():
            enqueue(print)
            raise KeyError
        return "ok"

    client = app.test_client()
    assert [client.get(path).status_code for path in ("/good", "/bad")] == [200, 500]
    assert outbox.status().pending == 1


@pytest.mark.parametrize(
    ("driver", "import_first", "warning"),
    [
        pytest.param("psycopg", False, "", marks=pytest.mark.newest),
        pytest.param(
            "psycopg", True, "psycopg was imported before gevent patched", marks=pytest.mark.newest
        ),
        thorough("psycopg2", False, "psycopg2 blocks the gevent hub"),
    ],
)
@pytest.mark.slow
def test_a_driver_that_blocks_the_hub_gets_one_warning(postgres, driver, import_first, warning):
    code = f"""
        {"import psycopg" if import_first else ""}
        from gevent import monkey; monkey.patch_all()
        from airlock_green.outbox import Outbox
        outbox = Outbox({postgres.new_database().replace("psycopg:", driver + ":")!r})
        outbox.create_table()
        outbox.task(print)
        from airlock_green import Intent
        outbox(Intent(print, ("ran",), {{}}))
        outbox.relay(once=True)
    """
    done = python(code)
    assert done.stdout == "ran\n"
    assert done.stderr.startswith(warning) and len(done.stderr.splitlines()) == bool(warning)
