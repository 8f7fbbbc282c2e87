"""Old and new code on one table. The old is the release that knows only format 1, from git."""

import json

import pytest
from flask import Flask, url_for

from airlock_green import enqueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.outbox.helpers import only_on
from tests.outbox.values import VALUES
from tests.support import python
from tests.support.releases import unpack_release

RELEASE = "eddd7ef"
OLD = """
import json, sys
sys.path.insert(0, sys.argv[1])
import airlock_green as airlock
from airlock_green.outbox import Outbox
from tests.outbox.values import VALUES

assert airlock.__file__.startswith(sys.argv[1])
ran = []
outbox = Outbox(sys.argv[2], lambda intent: ran.append([intent.args[0], intent.dispatch_options]))
note = outbox.task(print, name="note")
if "store" in sys.argv:
    outbox.create_table()
    with airlock.scope(executor=outbox):
        airlock.enqueue(note, VALUES)
        airlock.enqueue(note, "old")
if "relay" in sys.argv:
    outbox.relay(once=True)
print(json.dumps(ran))
"""

# That release needs SQLAlchemy 2, and has no MySQL.
pytestmark = [pytest.mark.slow, pytest.mark.newest, only_on("sqlite", thorough=["postgresql"])]


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return unpack_release(RELEASE, tmp_path_factory.mktemp("release"))


@pytest.fixture
def old(release, database_url):
    pytest.importorskip("sqlalchemy", "2", "That release needs SQLAlchemy 2")
    return lambda step: json.loads(python(OLD, release, database_url, step).stdout)


def test_the_manuals_rolling_order_loses_nothing(old, engine, sql, ran):
    old("store")
    outbox, app = Outbox(engine), Flask("shop")
    app.config["AIRLOCK_EXECUTOR"] = outbox
    Airlock(app)
    note = outbox.task(lambda value: ran.append(value), name="note")
    link = outbox.task(lambda value: ran.append(url_for("view", _external=True)), name="link")
    calls = []

    @app.get("/")
    def view():
        task, value, options = calls.pop()
        enqueue(task, value, _dispatch_options=options)
        return "ok"

    def request(*call):
        calls.append(call)
        assert app.test_client().get("/", base_url="https://shop.example").status_code == 200

    # Step 1: old and new workers write, and old and new relays deliver.
    assert outbox.relay(once=True) == 2 and repr(ran) == repr([VALUES, "old"])
    request(note, "new", {"priority": 3})
    request(note, "held back", {"not_before": 3600})
    assert all("shop.example" in text for (text,) in sql("SELECT payload FROM airlock_outbox"))
    assert old("relay") == [["new", {"priority": 3}]]
    sql("UPDATE airlock_outbox SET due_at = 0, created_at = 0")
    assert old("relay") == [["held back", {}]]
    request(link, None, {})
    assert sql("SELECT version FROM airlock_outbox") == [(1,)]

    # Step 2: the old relays are gone, and the table is still the one that the old code made.
    request(note, {1}, {"once": "k"}), request(note, {2}, {"once": "k"})
    assert outbox.relay(once=True) == 2 and ran[2:] == ["https://shop.example/", {1}]
    assert (outbox.status().pending, outbox.status().dead) == (0, 0)


def test_a_row_of_format_2_outlives_an_old_relay(old, outbox, store, note, ran):
    store((note, {1}))
    assert old("relay") == [] and "format 2" in outbox.dead_letters()[0].error
    assert outbox.retry() == outbox.relay(once=True) == 1 and ran == [{1}]
