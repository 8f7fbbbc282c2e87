"""One site for every server: a shop, with apps under middleware and extensions mounted in it."""

import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flask
import flask_sock
import flask_socketio
from werkzeug.debug import DebuggedApplication
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from airlock_green import enqueue, scoped, signals, spawn
from flask_ext import Airlock
from tests.support.ledger import record

if os.environ.get("PATCH"):
    from gevent import monkey

    monkey.patch_all()

logging.basicConfig()
airlock = Airlock()


@signals.intent_dropped.connect
def dropped(scope, intent, reason):
    record("dropped", *intent.args)


def note(label):
    record(flask.current_app.name, label)


def upload(label):
    """Lasts until the server has been told to stop."""
    record("started")
    while not Path(os.environ["LEDGER"]).with_name("gate").exists():
        time.sleep(0.01)
    time.sleep(float(os.environ["LINGER"]))
    with ThreadPoolExecutor(1) as threads:
        threads.submit(record, label).result()


def make(name):
    app = flask.Flask(name)
    app.config["AIRLOCK_EXECUTOR"] = os.environ.get("EXECUTOR")
    sock = flask_sock.Sock(app)

    @app.get("/status/<int:status>")
    def status(status):
        enqueue(note, "view")
        return "", status

    @app.get("/raises")
    def raises():
        enqueue(note, "view")
        raise KeyError

    @app.get("/stream/<ending>")
    def stream(ending):
        def body():
            enqueue(note, "body")
            yield "ok"
            if ending == "fails":
                raise KeyError
            for _ in range(3000 if ending == "endless" else 0):
                yield "x" * 10_000
                time.sleep(0.01)

        enqueue(note, "view")
        response = flask.Response(body())
        if ending == "sized":
            response.content_length = 2
        return response

    @app.get("/closes")
    def closes():
        response = flask.Response("ok")
        response.call_on_close(lambda: enqueue(note, "bare"))
        response.call_on_close(scoped(lambda: enqueue(record, "scoped")))
        return response

    @app.get("/file")
    def file():
        enqueue(note, "view")
        return flask.send_file(__file__)

    @app.get("/upload")
    def start_upload():
        enqueue(upload, "uploaded")
        return "ok"

    @app.get("/spawn")
    def forget_a_job():
        spawn(enqueue, note, "job")
        return "ok"

    @sock.route("/ws")
    def chat(ws):
        enqueue(note, "connection")
        while (message := ws.receive()) != "bye":
            if message == "fail":
                raise KeyError
            with airlock.unit():
                enqueue(note, message)

    return app


debugged = make("debugged")
debugged.config["PROPAGATE_EXCEPTIONS"] = True
debugged.wsgi_app = DebuggedApplication(debugged.wsgi_app)
airlock.init_app(debugged)

admin = make("admin")
airlock.init_app(admin)


def make_room(name, airlock_first):
    app = flask.Flask(name)
    if airlock_first:
        airlock.init_app(app)
    mode = os.environ.get("ASYNC_MODE", "threading")
    # A polling client that disconnects can be left waiting for the next ping.
    pings = {"ping_interval": 2, "ping_timeout": 60}
    socketio = flask_socketio.SocketIO(app, async_mode=mode, async_handlers=airlock_first, **pings)

    @socketio.on("say")
    @airlock.unit()
    def say(word):
        enqueue(note, word)
        return word

    @socketio.on("bare")
    def bare(word):
        enqueue(note, word)
        return word

    if not airlock_first:
        airlock.init_app(app)
    return app


app = make("shop")
mounted = {"/debugged": debugged, "/admin": admin}
app.wsgi_app = DispatcherMiddleware(app.wsgi_app, mounted)
airlock.init_app(app)
site = DispatcherMiddleware(
    app, {"/around": make_room("around", True), "/inside": make_room("inside", False)}
)


def application(environ, start_response):
    body = site(environ, start_response)
    if environ["PATH_INFO"] == "/file":
        record("the server got", type(body).__name__)
    return body
