"""What only some databases, and what stands in front of them, can do to the outbox."""

import contextlib
import sys
import threading

import flask
import gevent
import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session

from airlock_green import enqueue, scope
from airlock_green.db import transaction
from airlock_green.outbox import Outbox
from tests.outbox.helpers import only_on, relaying, sleeping_relay, until
from tests.support import python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.servers import PgBouncer, Process


@pytest.mark.slow
@pytest.mark.parametrize("lacking", ["server", "client", "mariadb"])
def test_error_text_that_the_encoding_lacks_is_escaped(request, lacking):
    if lacking == "mariadb":
        url = request.getfixturevalue("mariadb").new_database() + "?charset=latin1"
    else:
        latin = ["--encoding=LATIN1", "--locale=C", "--template=template0"]
        url = request.getfixturevalue("postgres").new_database(*latin)
        url += "?client_encoding=utf8" if lacking == "server" else ""
    outbox = Outbox(url)
    outbox.create_table()

    @outbox.task
    def charge(text):
        raise ValueError(text)

    with scope(executor=outbox):
        enqueue(charge, "5 € for 注文")
    outbox.relay(once=True, max_attempts=1)
    assert outbox.dead_letters()[0].error == r"ValueError: 5 \u20ac for \u6ce8\u6587"


def test_a_payload_of_nearly_a_megabyte_and_any_error_text_come_back(outbox, store, ran):
    @outbox.task
    def send(text):
        ran.append(len(text))
        raise ValueError("Zoë 🎉")

    store((send, "x" * 1_000_000))
    outbox.relay(once=True, max_attempts=1)
    assert ran == [1_000_000] and outbox.dead_letters()[0].error == "ValueError: Zoë 🎉"


@only_on("postgresql")
@pytest.mark.parametrize("has_copy", [False, True])
@pytest.mark.parametrize("how", ["SET LOCAL", "SET", "translated"])
def test_a_row_never_lands_in_a_tenants_schema(engine, outbox, sql, ran, how, has_copy):
    sql("CREATE SCHEMA acme")
    if has_copy:
        sql("CREATE TABLE acme.airlock_outbox (LIKE airlock_outbox INCLUDING ALL)")
    fresh = Outbox(engine)  # It has yet to find its table.
    note = fresh.task(lambda value: ran.append(value), name="note")
    tenant = engine.execution_options(schema_translate_map={None: "acme"})
    with Session(tenant if how == "translated" else engine) as session:
        with transaction(session, executor=fresh):
            if how != "translated":
                session.execute(sa.text(f"{how} search_path TO acme"))
            enqueue(note, 1)
    with scope(executor=fresh):  # On the pooled connection, which may still be the tenant's.
        enqueue(note, 2)
    assert len(sql("SELECT id FROM public.airlock_outbox")) == fresh.relay(once=True) == 2


@only_on("postgresql")
@pytest.mark.parametrize("place", ["g", "thread-local"])
def test_a_listener_that_chooses_the_tenant_diverts_no_row(engine, outbox, sql, place):
    sql("CREATE SCHEMA acme")
    sql("CREATE TABLE acme.airlock_outbox (LIKE airlock_outbox INCLUDING ALL)")
    holder, fresh = flask.g if place == "g" else threading.local(), Outbox(engine)

    @sa.event.listens_for(engine, "checkout")
    def choose(connection, record, proxy):
        connection.cursor().execute(f"SET search_path TO {getattr(holder, 'tenant', 'public')}")
        connection.commit()

    with flask.Flask("shop").app_context():
        holder.tenant = "acme"
        with scope(executor=fresh):
            enqueue(fresh.task(print))
        assert len(sql("SELECT id FROM public.airlock_outbox")) == 1


@only_on("mariadb")
def test_a_row_never_lands_in_a_tenants_database(engine, outbox, note, mariadb):
    tenant = mariadb.new_database()
    Outbox(tenant).create_table()
    with Session(engine) as session, transaction(session, executor=outbox):
        session.execute(sa.text(f"USE {tenant.rpartition('/')[2]}"))
        enqueue(note, 1)
    assert outbox.relay(once=True) == 1


@only_on("postgresql", "mariadb")
def test_schema_pins_the_table(engine, sql, ran):
    name = f"Jobs of {engine.url.database}"
    quoted = engine.dialect.identifier_preparer.quote(name)
    sql(f"CREATE SCHEMA {quoted}")
    outbox = Outbox(engine, schema=name)
    outbox.create_table(), outbox.create_table()
    with scope(executor=outbox):
        enqueue(outbox.task(lambda: ran.append(1), name="note"), _dispatch_options={"once": "k"})
    assert len(sql(f"SELECT id FROM {quoted}.airlock_outbox")) == outbox.relay(once=True) == 1
    assert outbox.table.schema == name and sa.inspect(engine).get_table_names() == []


@only_on("postgresql")
def test_a_table_further_down_the_search_path_is_found(engine, outbox, store, note, sql):
    store((note, 1))
    sql("CREATE SCHEMA test")  # The user's name, which comes first.
    later = Outbox(engine)
    later.create_table()
    assert later.status().pending == 1


@pytest.mark.slow
@pytest.mark.parametrize("own_engine", [False, True])
def test_it_works_behind_pgbouncer_in_transaction_mode(postgres, ran, caplog, own_engine):
    caplog.set_level("INFO", "airlock_green")
    with PgBouncer(postgres) as pooler:
        url = pooler.in_front_of(postgres.new_database())
        engine = sa.create_engine(url)
        outbox = Outbox(engine if own_engine else url)
        outbox.create_table()
        note = outbox.task(lambda value: ran.append(value), name="note")
        with relaying(outbox):
            for n in range(0, 40, 2):
                with Session(engine) as session, transaction(session, executor=outbox):
                    enqueue(note, n), enqueue(note, n + 1, _dispatch_options={"once": str(n)})
                until(lambda: not outbox.status().pending)
        engine.dispose(), outbox.engine.dispose()
    assert ran == list(range(40)) and "pooler" in caplog.text and "failed" not in caplog.text


@pytest.mark.parametrize("on_a_thread", [False, True])
def test_a_commit_wakes_a_relay_in_its_own_process(outbox, store, note, ran, on_a_thread):
    with sleeping_relay(outbox):
        store((note, 0))
        until(lambda: not outbox.status().pending)
        if on_a_thread:
            gevent.get_hub().threadpool.apply(store, [(note, 1)])
        else:
            store((note, 1))
        until(lambda: len(ran) == 2)


RELAY = """
from gevent import monkey; monkey.patch_all()
import sys
from airlock_green.outbox import Outbox
from airlock_green.outbox._sql import heartbeats
from tests.support.ledger import record
heartbeats.INTERVAL = 600  # A relay also polls at each heartbeat.
outbox = Outbox(sys.argv[1])
outbox.task(record, name="note")
outbox.relay(poll_interval=600)
"""
SCRIPT = """
import sys
from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
outbox = Outbox(sys.argv[1])
for n in range(3):
    with scope(executor=outbox):
        enqueue(outbox.task(print, name="note"), n)
"""
#: The relay's one connection, once it has had nothing to send for a while.
LISTENERS = """
FROM pg_stat_activity WHERE application_name = 'relay' AND datname = current_database()
AND state = 'idle' AND state_change < now() - interval '0.5 s'
"""


@only_on("postgresql")
@pytest.mark.parametrize(("driver", "patched"), [("as given", True), thorough("psycopg2", False)])
def test_a_commit_wakes_a_relay_in_another_process(
    database_url, outbox, store, note, sql, ledger, driver, patched
):
    url = database_url if driver == "as given" else database_url.replace("psycopg:", "psycopg2:")
    with Process(
        [sys.executable, "-c", RELAY, url], {"LEDGER": ledger, "PGAPPNAME": "relay"}
    ) as relay:

        def delivered(count):
            relay.wait_until(lambda: len(entries(ledger)) == count, "the effects", 20)
            relay.wait_until(lambda: not outbox.status().pending, "their record", 20)

        (first,) = relay.wait_until(lambda: sql(f"SELECT pid {LISTENERS}"), "the listener")
        python(SCRIPT, url, patched=patched)  # It exits right after its last commit.
        delivered(3)
        sql(f"SELECT pg_terminate_backend({first[0]})")
        relay.wait_until(lambda: set(sql(f"SELECT pid {LISTENERS}")) - {first}, "a new listener")
        store((note, 3))
        delivered(4)


@only_on("postgresql")
def test_notifications_come_after_the_commit_and_are_coalesced(
    database_url, outbox, store, note, monkeypatch
):
    import psycopg2

    monkeypatch.setattr("airlock_green.outbox._sql.notify._PERIOD", 0.25)

    @sa.event.listens_for(outbox.engine, "checkout")
    def leave_a_transaction_open(driver, *_):
        driver.cursor().execute("SELECT 1")

    url = sa.engine.make_url(database_url).set(drivername="postgresql")
    with contextlib.closing(psycopg2.connect(str(url))) as listener:
        listener.autocommit = True
        listener.cursor().execute("LISTEN airlock_outbox")
        for n in range(200):
            store((note, n))
        until(lambda: listener.poll() or listener.notifies)
        assert len(listener.notifies) < 100
    assert outbox.relay(once=True) == 200


@only_on("postgresql")
def test_a_timeout_in_one_notification_does_not_end_the_waking(store, note, monkeypatch):
    sent = []

    def send(driver, statement):
        sent.append(statement)
        if len(sent) == 1:
            raise gevent.Timeout

    monkeypatch.setattr("airlock_green.outbox._sql.notify._run_alone", send)
    for count in (1, 2):
        store((note, count))
        until(lambda count=count: len(sent) == count)


WORKER = """
import sys, gevent, sqlalchemy as sa
from gevent.event import Event
from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox

engine = sa.create_engine(
    sys.argv[1], poolclass=sa.pool.QueuePool, pool_size=4, max_overflow=2, pool_timeout=5
)
outbox, gate, holding, free, others = Outbox(engine), Event(), [], [], []

@outbox.task(max_attempts=1)
def holds():
    with engine.connect():
        holding.append(1)
        gate.wait()
        engine.connect().close()

@outbox.task
def needs_none():
    free.append(1)
    gate.wait()

@outbox.task
def other():
    with engine.connect():
        others.append(1)

for task in [holds] * 20 + [needs_none] * 20 + [other] * 3:
    with scope(executor=outbox):
        enqueue(task)
outbox.start_relay()
engine.dispose()
with gevent.Timeout(30):
    while len(free) < 20 or len(others) < 3 or len(holding) < 2:
        gevent.sleep(0.01)
    print(len(holding), len([engine.connect() for _ in range(3)]))
    gate.set()
    while outbox.status().pending:
        gevent.sleep(0.01)
print(len(holding), outbox.status().dead)
"""


@pytest.mark.slow
def test_a_relay_in_a_worker_leaves_the_app_half_of_its_pool(database_url, outbox):
    assert python(WORKER, database_url, patched=True).stdout.split() == ["2", "3", "20", "0"]


def test_a_relay_goes_on_while_its_effects_hold_the_whole_pool(database_url, outbox, ran):
    engine = sa.create_engine(
        database_url, poolclass=sa.pool.QueuePool, pool_size=1, max_overflow=0
    )
    small = Outbox(engine)
    with scope(executor=small):
        enqueue(small.task(lambda: ran.append(1), name="note"))
    until(lambda: not engine.pool.checkedout())
    with engine.connect():
        assert small.relay(once=True) == 1
    engine.dispose()
