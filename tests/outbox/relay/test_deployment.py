"""The commands, and the relay inside gunicorn, against the stress suite's shop."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from flask import Flask, g

from airlock_green import Intent
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.outbox.helpers import only_on
from tests.support import fail, python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.servers import Gunicorn, Postgres, Process, environment

APP = "stress.apps.orders"
COMMANDS = {
    "flask": [sys.executable, "-m", "flask", "--app", APP, "airlock"],
    "own": [sys.executable, "-m", "airlock_green.cli", "outbox", "--outbox", f"{APP}:outbox"],
}


def prepare(url, ledger):
    env = {"DATABASE_URL": url, "LEDGER": str(ledger)}
    python(f"import {APP}; {APP}.create_tables()", **env)
    return env


def stored(url, order):
    outbox = Outbox(url)
    task = outbox.task(lambda *args: None, name=f"{APP}.effect")
    outbox(Intent(task, (order, 0), {}))
    return outbox


@pytest.fixture
def flask_cli(outbox):
    app = Flask(__name__)
    app.config["AIRLOCK_EXECUTOR"] = outbox
    Airlock(app)
    return lambda *args, **options: app.test_cli_runner().invoke(args=["airlock", *args], **options)


def test_status_retry_and_purge(outbox, store, flask_cli):
    store((outbox.task(fail),))
    assert json.loads(flask_cli("status", "--json").stdout)["pending"] == 1
    assert "Delivered 0" in flask_cli("relay", "--once", "--max-attempts=1").stdout
    report = json.loads(flask_cli("status", "--json").stdout)
    (letter,) = report.pop("dead_letters")
    assert report == {"pending": 0, "dead": 1, "oldest_age": None}
    assert letter["error"] == "ValueError: boom" and letter["error"] in flask_cli("status").stdout
    assert "No dead letter has the id x" in flask_cli("retry", "x").stderr
    assert flask_cli("retry", letter["id"]).exit_code == 0 and outbox.status().pending == 1
    assert "Deleted 0" in flask_cli("purge").stdout
    flask_cli("relay", "--once", "--max-attempts=1")
    assert flask_cli("purge", input="n\n").exit_code == 1 and outbox.status().dead == 1
    assert flask_cli("purge", input="y\n").exit_code == 0 and outbox.status().dead == 0


def test_under_flask_each_effect_has_an_app_context_of_its_own(outbox, store, flask_cli, ran):
    look = outbox.task(lambda: ran.append(g._get_current_object()), name="look")
    store((look,), (look,))
    flask_cli("relay", "--once")
    assert len(ran) == 2 and ran[0] is not ran[1]


def test_a_missing_table_or_outbox_is_explained(flask_cli, sql):
    sql("DROP TABLE airlock_outbox")
    assert all("create_table" in flask_cli(name).stderr for name in ("status", "relay"))
    Airlock(app := Flask("bare"))
    assert "AIRLOCK_EXECUTOR" in app.test_cli_runner().invoke(args=["airlock", "status"]).stderr


@pytest.mark.parametrize(
    ("path", "message"), [("nowhere:x", "nowhere"), ("os:sep", "not an Outbox")]
)
def test_a_bad_outbox_path_is_explained(path, message):
    command = [*COMMANDS["own"][:-1], path, "status"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr


@pytest.mark.parametrize(
    ("executor", "value", "message"),
    [("inline", "true", "needs"), (None, "maybe", "maybe"), (None, '{"leese": 1}', "leese")],
)
def test_a_bad_relay_key_fails_at_init_app(executor, value, message):
    app = Flask(__name__)
    app.config.update(AIRLOCK_EXECUTOR=executor or Outbox("sqlite://"), AIRLOCK_RELAY=value)
    with pytest.raises(ValueError, match=f"AIRLOCK_RELAY.*{message}"):
        Airlock(app)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["own", thorough("flask")])
@pytest.mark.newest  # It needs `flask --app` and psycopg 3.
def test_the_relay_rides_out_a_database_restart_and_stops_on_sigterm(command, ledger):
    with Postgres(durable=False) as postgres:
        env = prepare(url := postgres.new_database(), ledger)
        with Process([*COMMANDS[command], "relay"], env) as relay:
            outbox = stored(url, 1)
            relay.wait_until(lambda: not outbox.status().pending, "the first effect")
            postgres.stop()
            relay.wait_until(lambda: "database failed" in relay.log, "the outage")
            postgres.start()
            stored(url, 2)
            relay.wait_until(lambda: len(entries(ledger)) == 2, "the second effect")
            assert relay.stop() == 0
            assert "Delivered 2" in relay.log and outbox.status().pending == 0
            assert "hub" not in relay.log


@pytest.mark.slow
def test_flasks_relay_command_is_patched_before_the_app_loads(tmp_path):
    (tmp_path / "app.py").write_text(
        "import time, flask, flask_ext, airlock_green.outbox as o\n"
        "print(time.sleep.__module__)\n"
        "app = flask.Flask('a')\n"
        "app.config['AIRLOCK_EXECUTOR'] = outbox = o.Outbox('sqlite:///a.db')\n"
        "outbox.create_table()\n"
        "flask_ext.Airlock(app)\n"
    )
    command = [*COMMANDS["flask"][:3], "airlock", "relay", "--once"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment(), text=True)
    assert output.split()[-4:-2] == ["gevent.hub", "Delivered"]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], thorough(["--preload"])])
@only_on("postgresql", thorough=["sqlite", "mariadb"])
def test_a_worker_relays_with_no_request_and_after_a_kill(database_url, ledger, flags):
    env = prepare(database_url, ledger)
    outbox = stored(database_url, 1)
    with Gunicorn(f"{APP}:app", *flags, CONFIG='{"AIRLOCK_RELAY": "1"}', **env) as server:
        server.wait_until(lambda: not outbox.status().pending, "the backlog")
        os.kill(server.workers()[0], signal.SIGKILL)
        stored(database_url, 2)
        server.wait_until(lambda: not outbox.status().pending, "the next worker's relay")
        assert server.stop() == 0 and "Traceback" not in server.log
    assert [entry[0] for entry in entries(ledger)] == [1, 2]


@pytest.mark.slow
@pytest.mark.newest  # SQLAlchemy 1.4 takes no pool_size for a file of SQLite's.
def test_two_hundred_writers_and_a_relay_share_sqlite(tmp_path, ledger):
    env = prepare(f"sqlite:///{tmp_path}/shop.db", ledger)
    config = {"AIRLOCK_RELAY": True, "SQLALCHEMY_ENGINE_OPTIONS": {"pool_size": 210}}
    with Gunicorn(f"{APP}:app", CONFIG=json.dumps(config), **env) as server:
        with ThreadPoolExecutor(200) as clients:
            answers = list(clients.map(server.get, [f"/{7 * n + 1}" for n in range(200)]))
        server.wait_until(lambda: len(entries(ledger)) == 600, "the effects")
        assert "locked" not in server.log
    assert {status for status, _ in answers} == {200}
