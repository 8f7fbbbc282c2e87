"""The same site on each real server."""

import signal
from contextlib import closing

import pytest

from tests.flask_ext.servers.support import (
    APP,
    GEVENT,
    UWSGI_GEVENT,
    any_app,
    path,
    recorded,
    start,
    uwsgi,
)
from tests.support.ledger import entries
from tests.support.servers import fetch

# In one process, each server is started only once.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("servers")]


@pytest.fixture(params=[*GEVENT, "gunicorn-gthread", "gunicorn-sync", "werkzeug"])
def server(request, site):
    return site(request.param)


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
