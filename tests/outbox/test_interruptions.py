"""A Timeout or a kill, wherever it lands in a commit, costs no effect, connection or lock."""

import json
import subprocess
import sys

import gevent
import pytest
import sqlalchemy as sa

from airlock_green import enqueue
from airlock_green.outbox import _executor
from tests.db.conftest import make_shop  # noqa: F401
from tests.db.shop import play
from tests.outbox.helpers import only_on
from tests.support.servers import environment

interrupts = pytest.mark.parametrize("kind", [gevent.Timeout, gevent.GreenletExit])


@pytest.mark.newest
@pytest.mark.every_database
@only_on("postgresql", "mariadb")
def test_at_each_round_trip_of_a_request(database_url):
    command = [sys.executable, "-m", "gevent.monkey", "--module", "tests.outbox.interrupted_app"]
    done = subprocess.run([*command, database_url], capture_output=True, env=environment())
    assert done.returncode == 0, done.stderr.decode()
    outcomes = json.loads(done.stdout)
    for each in outcomes:
        assert each["is_raised"] and each["checked_out"] == 0, each
        owed = [number for number in each["enqueued"] if number in each["rows"]]
        if each["effects"] == owed:
            continue
        # Nobody can tell whether a COMMIT that got no answer has reached the database.
        assert each["is_commit"], each
        if each["is_in_outbox"]:
            assert each["effects"] == [] and len(each["errors"]) == len(owed), each
        else:
            assert (each["story"], each["effects"]) == ("w1 c e1 w2 e2 c", [1, 1, 2]), each
    assert sum(each["is_in_outbox"] and each["effects"] != [] for each in outcomes) >= 24


@pytest.fixture
def shop(make_shop):  # noqa: F811
    return make_shop(outbox=True, commit=False)


def disturb_inserts(shop, *disturbances):
    """Call one of these before each of the outbox's next INSERTs."""
    waiting = list(disturbances)

    @sa.event.listens_for(shop.engine, "before_cursor_execute")
    def disturb(connection, cursor, sql, *more):
        if waiting and sql.startswith("INSERT") and "airlock_outbox" in sql:
            waiting.pop(0)()


def raising(error):
    def disturb():
        raise error

    return disturb


def interrupted(shop, view, interrupt):
    with pytest.raises(type(interrupt)) as caught:
        shop.get(view)
    assert caught.value is interrupt


@interrupts
@pytest.mark.parametrize(
    ("story", "rows", "sent"),
    [
        ("w1 c e1 e2", [1], [1, 2]),
        ("w1 c e1 w2 e2 c", [1], [1]),
        ("w1 e1 c", [], []),
        ("e1", [], []),
    ],
)
def test_only_an_effect_with_committed_writes_gets_a_second_try(shop, kind, story, rows, sent):
    disturb_inserts(shop, raising(interrupt := kind()))
    interrupted(shop, lambda: play(shop, story), interrupt)
    assert (shop.rows(), shop.sent[:], shop.deliver()) == (rows, [], sent)


@interrupts
@pytest.mark.parametrize("story", ["w1 c e1", "w1 c e1 w2 c"])
@pytest.mark.parametrize("second", [lambda: gevent.sleep(600), raising(OSError())])
def test_a_second_try_that_fails_names_the_effect(
    shop, monkeypatch, caplog, ends, kind, story, second
):
    monkeypatch.setattr(_executor, "_SECONDS_FOR_SECOND_TRY", 0.01)
    disturb_inserts(shop, raising(interrupt := kind()), second)
    interrupted(shop, lambda: play(shop, story), interrupt)
    [error] = [each.getMessage() for each in caplog.records if each.levelname == "ERROR"]
    assert "<lambda>, and a second try failed" in error
    assert ([number for number, _ in ends.failed], shop.deliver()) == ([1], [])


def test_a_kill_during_the_second_try_is_the_one_that_is_raised(shop, ends):
    disturb_inserts(shop, raising(gevent.Timeout()), raising(kill := gevent.GreenletExit()))
    interrupted(shop, lambda: play(shop, "w1 c e1"), kill)
    assert ends.failed == [(1, gevent.GreenletExit)]


def test_a_second_try_still_drops_a_duplicate(shop, ends):
    def view():
        play(shop, "w1 c")
        for number in (1, 2):
            enqueue(shop.mail, number, _dispatch_options={"once": "key"})

    disturb_inserts(shop, raising(interrupt := gevent.Timeout()))
    interrupted(shop, view, interrupt)
    assert (shop.deliver(), ends.dropped) == ([1], [(2, "duplicate")])


def test_a_process_that_is_told_to_exit_is_not_kept_waiting(shop, ends):
    disturb_inserts(shop, raising(interrupt := SystemExit()))
    interrupted(shop, lambda: play(shop, "w1 c e1"), interrupt)
    assert (ends.failed, shop.deliver()) == ([(1, SystemExit)], [])
