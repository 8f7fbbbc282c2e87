"""Each WSGI server on a private loopback port, and a look at what its app has recorded."""

import http.client
import socket
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.ledger import entries
from tests.support.servers import HOST, Gunicorn, Process, Unavailable, fetch

APP = "tests.flask_ext.servers.app:application"
GEVENT = ["gunicorn-gevent", "pywsgi", "uwsgi"]
PYWSGI = """
from gevent import monkey; monkey.patch_all()
import pkgutil, socket, sys, airlock_green
from gevent.pywsgi import WSGIServer
listener = socket.socket(fileno=int(sys.argv[2]))
app = pkgutil.resolve_name(sys.argv[1])
WSGIServer(listener, app, spawn=airlock_green.Pool(50)).serve_forever()
"""
WERKZEUG = """
import pkgutil, sys
from werkzeug.serving import make_server
app = pkgutil.resolve_name(sys.argv[1])
make_server("127.0.0.1", 0, app, threaded=True, fd=int(sys.argv[2])).serve_forever()
"""
UWSGI_GEVENT = ("--gevent=50", "--gevent-early-monkey-patch")

any_app = pytest.mark.parametrize("app", ["shop", "admin", "debugged"])


def path(app, rest):
    return rest if app == "shop" else f"/{app}{rest}"


class Listening(Process):
    """Runs `command(fd)`, which serves on the socket of that descriptor."""

    def __init__(self, command, **env):
        with socket.create_server((HOST, 0)) as listener:
            self.port = listener.getsockname()[1]
            super().__init__(command(listener.fileno()), env, pass_fds=[listener.fileno()])

    def connect(self):
        return http.client.HTTPConnection(HOST, self.port, timeout=60)

    def get(self, path):
        with closing(self.connect()) as connection:
            return fetch(connection, path)


def uwsgi(app, *options, **env):
    program = Path(sys.executable).with_name("uwsgi")
    if not program.exists():
        raise Unavailable(
            "uWSGI is missing: apt-get install gcc python3-dev, and run make test again"
        )
    fixed = [str(program), f"--module={app}", f"--home={sys.prefix}", "--master", "--need-app"]
    return Listening(lambda fd: [*fixed, f"--http-socket=fd://{fd}", *options], **env)


def start(name, app, *options, **env):
    """The options are for gunicorn."""
    if name.startswith("gunicorn"):
        kind = name.split("-")[1]
        threads = f"--threads={8 if kind == 'gthread' else 1}"
        return Gunicorn(app, threads, *options, kind=kind, **env)
    if name == "uwsgi":
        return uwsgi(app, *UWSGI_GEVENT, **env)
    code = {"pywsgi": PYWSGI, "werkzeug": WERKZEUG}[name]
    return Listening(lambda fd: [sys.executable, "-c", code, app, str(fd)], **env)


def recorded(server, ledger, count):
    """Wait for `count` entries, and take them out of the ledger."""
    server.wait_until(lambda: len(entries(ledger)) >= count, f"{count} entries", 30)
    found = [" ".join(entry) for entry in entries(ledger)]
    ledger.unlink()
    return found
