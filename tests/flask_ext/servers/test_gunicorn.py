import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.ledger import entries
from tests.support.servers import Gunicorn, fetch

pytestmark = pytest.mark.slow

APP = "tests.flask_ext.servers.gunicorn_app:app"


def test_nothing_passes_to_the_next_request_on_a_connection(ledger):
    with Gunicorn(APP, LEDGER=ledger) as server, closing(server.connect()) as connection:
        fetch(connection, "/careless")
        socket = connection.sock
        fetch(connection, "/endless", "HEAD")  # A stream that is never read.
        assert b"test_gunicorn" in fetch(connection, "/file")[1]
        assert connection.sock is socket
    assert entries(ledger) == [["dropped", "left open"], ["careless"], ["endless"], ["file"]]


@pytest.mark.newest  # gunicorn 20 sends no page for a Timeout.
def test_a_disconnect_discards_the_stream_and_a_timeout_the_request(ledger):
    with Gunicorn(APP, LEDGER=ledger) as server:
        with closing(server.connect()) as connection:
            connection.request("GET", "/endless")
            with connection.getresponse() as response:
                response.read(10)
        server.wait_until(lambda: len(entries(ledger)) == 2, "the drop")
        assert [server.get(path)[0] for path in ("/timeout", "/next")] == [500, 200]
    assert entries(ledger) == [
        ["endless"],
        ["dropped", "streamed"],
        ["dropped", "timeout"],
        ["next"],
    ]


def test_a_background_effect_delays_neither_its_response_nor_the_next(ledger):
    with Gunicorn(APP, LEDGER=ledger, EXECUTOR="background") as server:
        with closing(server.connect()) as connection:
            assert fetch(connection, "/gated")[0] == fetch(connection, "/next")[0] == 200
        server.wait_until(lambda: ["next"] in entries(ledger), "the second effect")
        assert ["gated"] not in entries(ledger)
        ledger.with_name("gate").touch()
        server.wait_until(lambda: ["gated"] in entries(ledger), "the first effect")


@pytest.mark.parametrize("kind", ["sync", "gthread"])
def test_background_effects_are_delivered_under_other_workers(ledger, kind):
    with Gunicorn(APP, kind=kind, LEDGER=ledger, EXECUTOR="background") as server:
        server.get("/one")
        assert entries(ledger) == [["one"]] and "inline" in server.log


@pytest.mark.parametrize("executor", ["inline", "background"])
@pytest.mark.parametrize("ending", ["restart", "kill -9"])
def test_an_effect_in_flight_survives_a_restart_but_not_a_kill(ledger, executor, ending):
    with ThreadPoolExecutor() as client, Gunicorn(APP, LEDGER=ledger, EXECUTOR=executor) as server:
        client.submit(server.get, "/gated")
        server.wait_until(lambda: entries(ledger), "the effect's start")
        if ending == "restart":
            server.popen.send_signal(signal.SIGTERM)
            server.wait_until(lambda: "Handling signal: term" in server.log, "the shutdown")
        else:
            server.close()
        ledger.with_name("gate").touch()
        server.popen.wait(60)
    assert (["gated"] in entries(ledger)) == (ending == "restart")
