import enum
from collections import OrderedDict, namedtuple
from datetime import datetime
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata, produce_migrations, render_python_code
from alembic.migration import MigrationContext
from alembic.operations import Operations
from dateutil import tz
from flask import g, url_for
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import Column, Integer, orm

from airlock_green import Intent, UsageError, enqueue, scope
from airlock_green._core import metadata_of
from airlock_green.outbox import Outbox, current_delivery
from airlock_green.outbox._payload import formats
from tests.outbox.format_2_app import celery, create_shop, known, post, resize, step
from tests.outbox.helpers import only_on
from tests.outbox.values import VALUES

pytestmark = pytest.mark.every_database

Base = orm.declarative_base()


class Order(Base):
    __tablename__ = "orders"
    id = Column(Integer, primary_key=True)


def round_trip(value):
    return formats.decode(print, formats.encode(Intent(print, (), {}), (value,), {})).args[0]


def test_an_intent_comes_back_exactly(engine, outbox, ran):
    forwarding = Outbox(engine, executor=ran.append)
    for each in (outbox, forwarding):
        each.task(print)
    with scope(executor=outbox) as s:
        enqueue(print, *VALUES, all=VALUES, _name="n", _origin="o", _dispatch_options={"a": (1,)})
        enqueue(print)
    forwarding.relay(once=True)
    assert repr(ran) == repr(s.intents)


def test_a_number_too_long_to_print_comes_back():
    assert round_trip(10**5000) == 10**5000


scalars = st.one_of(
    *[st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.just("$"), st.binary()],
    *[st.decimals(allow_nan=False), st.uuids(), st.dates(), st.times(), st.timedeltas()],
    st.datetimes(timezones=st.none() | st.timezones()),
)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.recursive(
        scalars, lambda s: st.lists(s) | st.lists(s).map(tuple) | st.dictionaries(scalars, s)
    )
)
def test_any_mix_of_the_stored_kinds_comes_back(value):
    assert repr(round_trip(value)) == repr(value)


loop = []
loop.append(loop)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"order": [Order(id=1)]}, r"args\[0\]\['order'\]\[0\] is of type Order"),
        (OrderedDict(), "OrderedDict"),
        (namedtuple("Point", "x")(1), "Point"),
        (enum.Enum("Colour", "RED").RED, "Colour"),
        ("\ud83d", "surrogate"),
        (datetime(2024, 1, 1, tzinfo=tz.tzutc()), "tzutc"),
        (loop, "contains itself"),
    ],
)
def test_anything_else_is_refused_by_name(value, message):
    with pytest.raises(UsageError, match=f"print: .*{message}"):
        round_trip(value)


def load_dump(engine, version):
    script = Path(__file__).with_name(f"format_{version}_{engine.name}.sql").read_text()
    connection = engine.raw_connection()
    if engine.name == "sqlite":
        connection.executescript(script)
    else:
        for statement in script.split(";\n")[:-1]:
            connection.cursor().execute(statement)
    connection.commit()
    connection.close()
    return script


@only_on("sqlite", "postgresql")  # The release that wrote them had no MySQL.
def test_a_dump_of_format_1_opens_whole(engine, ran):
    script = load_dump(engine, 1)
    outbox = Outbox(engine, executor=lambda intent: ran.append((intent, current_delivery())))
    outbox.task(print, name="shop.send")
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), outbox.table.metadata) == []
    assert (outbox.status().pending, outbox.status().dead) == (2, 1)
    assert outbox.dead_letters()[0].error == "ValueError: boom"
    outbox.relay(once=True)
    outbox.retry()
    outbox.relay(once=True)
    assert [intent.name for intent, _ in ran] == ["first", "second", "dead"]
    first = ran[0][0]
    assert repr(first.args) == repr(tuple(VALUES))
    assert (first.kwargs, first.origin, first.dispatch_options) == ({"to": "ada"}, "o", {"q": 1})
    assert all(delivery.id in script for _, delivery in ran)


def test_a_dump_of_format_2_opens_whole(engine, database_url, ends):
    got, found = {}, {}

    def executor(intent):
        got[name := intent.args[0]] = intent
        order = intent.kwargs.get("order")
        if name != "dead":  # It came from no request.
            found[name] = url_for("view", _external=True), g.get("tenant"), order and order.id

    load_dump(engine, 2)
    shop = create_shop(database_url, executor)
    outbox = shop.outbox
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), shop.db.metadata) == []
    assert (outbox.status().pending, outbox.status().scheduled, outbox.status().dead) == (11, 1, 1)
    with scope(executor=outbox):
        for key in ("pending", "delivered", "dead"):
            enqueue(shop.send, key, _dispatch_options={"once": key})
    assert [reason for _, reason in ends.dropped] == ["duplicate"] * 3
    assert outbox.relay(once=True, max_attempts=1) == 11
    assert outbox.retry() == outbox.relay(once=True) == 1
    outbox.engine.dispose()

    assert list(got) == [
        *("hints only", "held, in format 1", "values", "keyed", "celery", "send_task", "canvas"),
        *("huey", "dramatiq", "rq", "carried", "dead"),
    ]
    link = "https://shop.example/eu/"
    assert found["hints only"] == (link, None, None)
    assert (found["values"], found["carried"]) == ((link, None, 7), (link, ("acme", 1), None))
    assert repr(got["values"].args[1:]) == repr((VALUES, {1}, frozenset([2j])))
    tasks = {"celery": step, "huey": resize, "dramatiq": post, "held, in format 1": known}
    assert list(got["canvas"].task.tasks) == [step.s(1), step.s(2)]
    assert {name: got[name].task for name in tasks} == tasks
    assert got["celery"].dispatch_options == {"link": step.s(2), "task_id": "2"}
    assert (got["send_task"].task.app, got["send_task"].task.name) == (
        celery,
        "elsewhere.bill",
    )
    assert got["rq"].task.import_path == "tests.support.fail"
    assert got["rq"].dispatch_options["retry"].intervals == [1, 5]
    held = [name for name, intent in got.items() if metadata_of(intent).runner]
    assert held == ["held, in format 1", "celery", "send_task", "rq"]


@pytest.mark.newest  # With SQLAlchemy 1.4 a migration imports a dialect. See test_factories.py.
def test_alembic_generates_a_migration_that_works(engine, ran):
    outbox = Outbox(engine)
    with engine.begin() as connection:
        context = MigrationContext.configure(connection)
        steps = produce_migrations(context, [Base.metadata, outbox.table.metadata]).upgrade_ops
        source = "import sqlalchemy as sa\nif True:\n    " + render_python_code(steps)
        exec(source, {"op": Operations(context)})
    with scope(executor=outbox):
        enqueue(outbox.task(lambda: ran.append(1), name="note"))
    assert (outbox.relay(once=True), ran) == (1, [1])
