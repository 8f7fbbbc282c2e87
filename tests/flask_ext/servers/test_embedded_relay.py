"""The relay inside a web worker: on a greenlet, or on a thread."""

import logging
import sys
from contextlib import closing

import pytest
import sqlalchemy as sa
from flask import Flask

from airlock_green import Intent
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.support import python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.servers import Gunicorn, Process, free_port

APP = "tests.flask_ext.servers.relay_app"


@pytest.fixture
def outbox(tmp_path):
    outbox = Outbox(f"sqlite:///{tmp_path}/app.db")
    outbox.create_table()
    yield outbox
    outbox.engine.dispose()


@pytest.fixture
def env(outbox, ledger):
    return {"DATABASE_URL": outbox.engine.url, "LEDGER": ledger}


def store(outbox, name, *args):
    writer = Outbox(outbox.engine)
    writer(Intent(writer.task(lambda *_: None, name=name), args, {}))


def rows(outbox):
    with outbox.engine.connect() as connection:
        return connection.execute(sa.select(outbox.table)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "flags"), [thorough("sync", []), ("gthread", ["--preload"])])
def test_a_worker_with_no_hub_relays_on_threads(outbox, env, ledger, kind, flags):
    store(outbox, "held")
    with Gunicorn(f"{APP}:app", *flags, kind=kind, TIMEOUT=0.05, **env) as server:
        server.wait_until(lambda: entries(ledger), "the backlog, with no request")
        server.get("/")
        server.wait_until(lambda: len(rows(outbox)) == 1, "an effect beside the one that blocks")
        server.popen.terminate()
        (first,) = rows(outbox)
        server.wait_until(lambda: rows(outbox)[0].due_at > first.due_at + 0.4, "a renewal")
        ledger.with_name("effect").touch()
        assert server.popen.wait(60) == 0 and "Traceback" not in server.log
    assert entries(ledger) == [["held"], ["request"], ["released"]] and rows(outbox) == []


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], thorough(["--reload"])])
def test_flask_run_relays_in_one_process(outbox, env, ledger, flags):
    store(outbox, "note", "backlog")
    command = [sys.executable, "-m", "flask", "run", f"--port={free_port()}", *flags]
    with Process(command, {"FLASK_APP": APP, **env}) as server:
        server.wait_until(lambda: entries(ledger) and outbox.live_relays(), "the backlog")
        (relay,) = outbox.live_relays()
        assert (relay.pid == server.popen.pid) == (not flags)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--preload"]])
def test_a_workers_relay_stops_at_sigterm_though_a_request_goes_on(outbox, env, ledger, flags):
    with Gunicorn(f"{APP}:app", *flags, **env) as server, closing(server.connect()) as client:
        client.request("GET", "/slow")
        server.wait_until(lambda: entries(ledger) and outbox.status().relays, "the request")
        server.popen.terminate()
        server.wait_until(lambda: not outbox.status().relays, "the relay's stop", 20)
        ledger.with_name("request").touch()
        assert client.getresponse().status == 200


POOL = """
import sys, threading, time, flask, sqlalchemy as sa
from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
from flask_ext import Airlock

engine = sa.create_engine(
    sys.argv[1], poolclass=sa.pool.QueuePool, pool_size=6, max_overflow=0, pool_timeout=5,
    connect_args={"check_same_thread": False},
)
outbox, gate, started, holding = Outbox(engine), threading.Event(), [], []

@outbox.task(max_attempts=1)
def holds():
    started.append(1)
    with engine.connect():
        holding.append(1)
        gate.wait()

for _ in range(10):
    with scope(executor=outbox):
        enqueue(holds)
Airlock(app := flask.Flask("app"), outbox=outbox)
app.test_client().get("/")
while len(started) < 10 or len(holding) < 2:
    time.sleep(0.01)
print(len(holding))
gate.set()
while outbox.status().pending:
    time.sleep(0.01)
print(len(holding))
"""


@pytest.mark.slow
def test_effects_on_threads_leave_the_app_half_of_its_pool(outbox):
    assert python(POOL, str(outbox.engine.url)).stdout.split() == ["2", "10"]


def test_no_relay_starts_under_testing_even_if_that_is_set_late(outbox):
    app = Flask(__name__)
    Airlock(app, outbox=outbox)
    app.testing = True
    app.test_client().get("/")
    assert not outbox._relays_.has_embedded(outbox._apps.store())


@pytest.mark.parametrize("has_argument", [False, True])
def test_why_no_relay_starts_is_logged_though_the_logger_is_disabled(
    caplog, monkeypatch, has_argument
):
    monkeypatch.setattr(logging.getLogger("airlock_green"), "disabled", True)
    app, outbox = Flask(__name__), Outbox("sqlite://")
    if has_argument:
        Airlock(app, outbox=outbox)
    else:
        app.config.update(AIRLOCK_EXECUTOR=outbox, AIRLOCK_RELAY=True)
        Airlock(app)
    app.test_client().get("/")
    why = "The database is SQLite in memory" if has_argument else "No gevent hub"
    assert f"AIRLOCK_RELAY is not in use. {why}" in caplog.text
