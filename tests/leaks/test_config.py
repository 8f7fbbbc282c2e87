"""``AIRLOCK_LEAKS``, and leaks in an app that has the extension."""

import contextlib
import importlib
import inspect
import subprocess

import flask
import gevent
import pytest
import requests
import sqlalchemy as sa

import airlock_green as airlock
from airlock_green import UsageError, allow_direct, enqueue
from airlock_green.outbox import Outbox
from airlock_green.testing import capture, find_leaks
from flask_ext import Airlock
from tests.support import python
from tests.support.recipients import aws, library, line


def serve(view, **config):
    app = flask.Flask("shop")
    app.config.update(config)
    Airlock(app)
    app.post("/")(lambda: view() or "")
    return lambda: app.test_client().post("/", buffered=True)


def test_warn_logs_each_leak_of_its_own_app_and_stops_none(web, caplog, ran):
    def view():
        ran.append(requests.post(f"{web.url}/hook?key=secret") and line())
        enqueue(requests.post, web.url)
        with allow_direct():
            requests.post(web.url)

    assert serve(view, AIRLOCK_LEAKS="warn")().status_code == serve(view)().status_code == 200
    [record] = caplog.records
    assert record.levelname == "WARNING" and len(web.seen) == 6
    assert "Leak at {}:{}: http (POST {}/hook).".format(*ran[0], web.url) in record.getMessage()


def test_raise_fails_the_request_and_the_call_is_not_made(web, ran):
    def view():
        enqueue(ran.append, 1)
        requests.post(web.url)

    assert serve(view, AIRLOCK_LEAKS="raise")().status_code == 500
    with pytest.raises(UsageError, match="allow_direct"):
        serve(view, AIRLOCK_LEAKS="RAISE", TESTING=True)()
    assert (web.seen, ran) == ([], [])


def pay(url, tries):
    for _ in range(3):
        with contextlib.suppress(Exception):
            tries.append(1)
            return requests.post(url)
    return None


@pytest.mark.parametrize(("installed", "expected"), [(True, 1), (False, 2)])
def test_raise_gets_through_a_client_that_retries(installed, expected, web, tmp_path, ran):
    source = f"import contextlib, requests\n{inspect.getsource(pay)}"
    client = library("sdk", source, tmp_path).pay if installed else pay
    with pytest.raises(UsageError, match="Leak at"):
        serve(lambda: client(web.url, ran), AIRLOCK_LEAKS="raise", TESTING=True)()
    assert (web.seen, len(ran)) == ([], expected)


@pytest.mark.slow
def test_raise_gets_through_boto3(web):
    def view():
        with pytest.raises(UsageError):
            s3.put_object(Bucket="b", Key="k")
        with pytest.raises(UsageError):
            s3.upload_file(__file__, "b", "k")

    s3 = aws("s3", web.url)
    assert (serve(view, AIRLOCK_LEAKS="raise", TESTING=True)().status_code, web.seen) == (200, [])


def test_raise_holds_in_jobs_greenlets_streams_and_units_but_not_in_effects(ran):
    app = flask.Flask("shop")
    app.config["AIRLOCK_LEAKS"] = "raise"
    extension = Airlock(app)

    def attempt(where):
        with contextlib.suppress(UsageError):
            subprocess.run(["true"])
            ran.append(where)
        return ""

    @app.get("/")
    def view():
        gevent.wait([airlock.spawn(attempt, "job"), gevent.spawn(attempt, "greenlet")])
        enqueue(attempt, "effect")
        return flask.Response(attempt("stream") for _ in "a")

    app.cli.command("sweep")(lambda: attempt("command"))
    assert app.test_client().get("/", buffered=True).status_code == 200
    app.test_cli_runner().invoke(args="sweep")
    with extension.unit():
        attempt("unit")
    assert ran == ["effect", "command"]


def test_the_relay_does_not_leak_wherever_it_runs(web, tmp_path):
    outbox = Outbox(f"sqlite:///{tmp_path}/shop.db")
    outbox.create_table()
    post = outbox.task(requests.post)
    serve(lambda: enqueue(post, web.url), AIRLOCK_EXECUTOR=outbox, AIRLOCK_LEAKS="raise")()
    with find_leaks() as leaks:
        serve(lambda: outbox.relay(once=True) and None, AIRLOCK_LEAKS="raise")()
    assert (leaks, web.seen) == ([], ["POST"])


def test_under_the_recorder_a_request_leaks_and_its_effects_do_not(web):
    def view():
        requests.put(web.url)
        enqueue(requests.post, web.url)

    with capture() as effects, find_leaks() as leaks:
        serve(view)()
        effects.run()
    assert ([leak.target[:3] for leak in leaks], web.seen) == (["PUT"], ["PUT", "POST"])


@pytest.mark.parametrize(
    "extension",
    ["flask_sqlalchemy", pytest.param("flask_sqlalchemy_lite", marks=pytest.mark.newest)],
)
@pytest.mark.parametrize("mode", ["not adopted", "commit=False", "no session"])
def test_uncommitted_says_what_the_session_held(extension, mode):
    app = flask.Flask("shop")
    app.config.update(
        SQLALCHEMY_DATABASE_URI="sqlite://", SQLALCHEMY_ENGINES={"default": "sqlite://"}
    )
    db = importlib.import_module(extension).SQLAlchemy(app)
    with app.app_context(), db.engine.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE orders (id INTEGER)")
    if mode != "not adopted":
        Airlock(
            app, **{} if mode == "no session" else {"session": lambda: db.session, "commit": False}
        )

    @app.get("/")
    def view():
        subprocess.run(["true"])
        db.session.execute(sa.select(1))
        subprocess.run(["true"])
        db.session.execute(sa.text("INSERT INTO orders VALUES (1)"))
        subprocess.run(["true"])
        later = gevent.spawn(subprocess.run, ["true"])
        db.session.commit()
        later.join()
        subprocess.run(["true"])
        return ""

    with find_leaks() as leaks:
        assert app.test_client().get("/").status_code == 200
    expected = [None] * 5 if mode == "no session" else [False, False, True, True, False]
    assert [leak.uncommitted for leak in leaks] == expected


@pytest.mark.parametrize("value", ["loud", True, 1])
def test_a_bad_value_is_refused(value):
    with pytest.raises(ValueError, match=r"AIRLOCK_LEAKS.*'warn'"):
        serve(print, AIRLOCK_LEAKS=value)


@pytest.mark.slow
def test_off_it_is_not_even_imported():
    python("""
        import sys, flask, flask_ext
        for value in (None, "", "off", False):
            app = flask.Flask("shop")
            app.config["AIRLOCK_LEAKS"] = value
            flask_ext.Airlock(app)
        assert "airlock_green._leaks.finder" not in sys.modules
    """)
