"""The same site on each real server."""

import signal
from contextlib import closing
from functools import partial

import pytest
import socketio
import websocket

from stress.ledger import entries
from stress.servers import HOST, fetch
from tests.servers.support import UWSGI_GEVENT, recorded, start, uwsgi

pytestmark = pytest.mark.slow

APP = "tests.servers.app:application"
GEVENT = ["gunicorn-gevent", "pywsgi", "uwsgi"]
SERVERS = [*GEVENT, "gunicorn-gthread", "gunicorn-sync", "werkzeug"]
WITH_SOCKETS = ["gunicorn-gevent", "pywsgi", "gunicorn-gthread", "werkzeug"]


@pytest.fixture(scope="module")
def servers():
    """Each is started once, when a test first asks for it."""
    started = {}
    yield started
    for server in started.values():
        server.close()


@pytest.fixture(params=SERVERS)
def server(request, servers, tmp_path_factory):
    name = request.param
    if name not in servers:
        ledger = tmp_path_factory.mktemp(name) / "ledger"
        mode = "gevent" if name in GEVENT else "threading"
        servers[name] = server = start(name, APP, LEDGER=ledger, ASYNC_MODE=mode)
        server.name, server.ledger, server.recorded = (
            name,
            ledger,
            partial(recorded, server, ledger),
        )
    servers[name].ledger.unlink(missing_ok=True)
    return servers[name]


with_sockets = pytest.mark.parametrize("server", WITH_SOCKETS, indirect=True)
any_app = pytest.mark.parametrize("app", ["shop", "admin", "debugged"])


def path(app, rest):
    return rest if app == "shop" else f"/{app}{rest}"


@any_app
def test_the_verdict_is_the_apps_and_its_effects_run_as_that_app(server, app):
    for rest, status, expected in [
        ("/status/201", 201, [f"{app} view"]),
        ("/status/409", 409, ["dropped view"]),
        ("/raises", 500, ["dropped view"]),
        ("/stream/whole", 200, [f"{app} view", f"{app} body"]),
        ("/stream/sized", 200, [f"{app} view", f"{app} body"]),
    ]:
        assert server.get(path(app, rest))[0] == status
        assert server.recorded(len(expected)) == expected, rest


@any_app
@pytest.mark.parametrize("ending", ["fails", "endless"])
def test_a_stream_that_fails_or_is_left_loses_only_its_own_effects(server, app, ending):
    with closing(server.connect()) as connection:
        connection.request("GET", path(app, f"/stream/{ending}"))
        with connection.getresponse() as response:
            assert response.read(2) == b"ok"
    assert server.recorded(2) == [f"{app} view", "dropped body"]


def test_effects_do_not_wait_for_the_connection_to_close(server):
    with closing(server.connect()) as connection:
        fetch(connection, "/status/200")
        assert server.recorded(1) == ["shop view"]
        if server.name == "uwsgi":  # It keeps no connection alive, and does not say so.
            connection.close()
        fetch(connection, "/closes")
        assert server.recorded(2) == ["shop bare", "scoped"]


@pytest.mark.parametrize("app", ["shop", "admin"])
@pytest.mark.parametrize("server", ["gunicorn-gevent", "gunicorn-sync", "uwsgi"], indirect=True)
def test_a_file_keeps_the_servers_fast_path(server, app):
    assert b"One site for every server" in server.get(path(app, "/file"))[1]
    wrapper = "BufferedReader" if server.name == "uwsgi" else "FileWrapper"
    assert server.recorded(2) == [f"{app} view", f"the server got {wrapper}"]
    if server.name == "uwsgi":
        server.wait_until(lambda: "via sendfile()" in server.log, "uWSGI's log line")


def test_a_job_that_nobody_joins_runs_or_is_a_warning(server):
    server.get("/spawn")
    if server.name in GEVENT:
        assert server.recorded(1) == ["shop job"]
    assert ("may never run" in server.log) == (server.name not in GEVENT)


@with_sockets
@any_app
@pytest.mark.parametrize("ending", ["the handler returns", "the client closes", "an error"])
def test_a_websocket_has_a_unit_for_each_message_and_succeeds_if_it_ends_well(server, app, ending):
    url = f"ws://{HOST}:{server.port}{path(app, '/ws')}"
    with closing(websocket.create_connection(url, timeout=30)) as ws:
        ws.send("hello")
        assert server.recorded(1) == [f"{app} hello"]
        if ending == "the client closes":
            ws.send_close()
        else:
            ws.send("fail" if ending == "an error" else "bye")
        assert server.recorded(1) == [f"{'dropped' if ending == 'an error' else app} connection"]
        ws.shutdown()


@with_sockets
@pytest.mark.parametrize("transport", ["websocket", "polling"])
@pytest.mark.parametrize("app", ["around", "inside"])
def test_a_socket_io_handler_has_its_effects(server, app, transport):
    client = socketio.Client(reconnection=False, handle_sigint=False)
    url = f"http://{HOST}:{server.port}"
    client.connect(url, transports=[transport], socketio_path=f"{app}/socket.io", wait_timeout=30)
    try:
        assert client.call("say", "hello") == "hello"
        assert server.recorded(1) == [f"{app} hello"]
        if app == "inside":  # Its handlers run in the request that carries the connection.
            client.call("bare", "later")
    finally:
        client.disconnect()
    if app == "inside":
        assert server.recorded(1) == ["inside later"]


@pytest.mark.parametrize(
    ("options", "ending"),
    [
        (UWSGI_GEVENT, signal.SIGHUP),
        ((*UWSGI_GEVENT, "--lazy-apps"), signal.SIGINT),
        ((*UWSGI_GEVENT, "--max-requests=1", "--min-worker-lifetime=0"), None),
    ],
)
def test_uwsgi_drains_background_effects_before_a_worker_ends(ledger, options, ending):
    with uwsgi(APP, *options, LEDGER=ledger, EXECUTOR="background", LINGER=0.2) as server:
        server.get("/upload")
        assert recorded(server, ledger, 1) == ["started"]
        if ending:
            server.popen.send_signal(ending)
        server.wait_until(lambda: "main gevent watchers stopped" in server.log, "the worker's end")
        ledger.with_name("gate").touch()
        assert recorded(server, ledger, 1) == ["uploaded"]


def test_uwsgi_without_its_gevent_loop_runs_them_inline_though_the_app_has_patched(ledger):
    with uwsgi(APP, LEDGER=ledger, EXECUTOR="background", PATCH=1) as server:
        server.get("/status/200")
        assert entries(ledger) == [["shop", "view"]] and "inline" in server.log


def test_gunicorn_drains_while_effects_can_still_use_a_thread_pool(ledger):
    env = {"LEDGER": ledger, "EXECUTOR": "background", "LINGER": 0}
    with start("gunicorn-gevent", APP, **env) as server:
        server.get("/upload")
        assert recorded(server, ledger, 1) == ["started"]
        server.popen.send_signal(signal.SIGTERM)
        server.wait_until(lambda: "Worker exiting" in server.log, "the worker's end")
        ledger.with_name("gate").touch()
        assert recorded(server, ledger, 1) == ["uploaded"]
