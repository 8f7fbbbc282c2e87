import contextlib
import gc
import io
import weakref

import flask
import gevent
import pytest
from flask import Flask, abort, g, request
from werkzeug.exceptions import HTTPException

import airlock_green as airlock
from airlock_green import enqueue
from flask_ext import Airlock
from tests.support import fail, firsts


@pytest.fixture
def view(app, ran):
    """Make `/` enqueue one effect and then do what the test says."""

    def route(then):
        @app.route("/")
        def index():
            enqueue(ran.append, "view")
            return then()

    return route


class Moved(HTTPException):
    code = 303


def move():
    raise Moved


def test_one_scope_spans_all_hooks_and_flushes_after_teardown(app, client, view, ran):
    app.before_request(lambda: enqueue(ran.append, "before"))
    app.after_request(lambda response: enqueue(ran.append, "after") or response)
    app.errorhandler(Moved)(lambda error: enqueue(ran.append, "handler") or "handled")

    @app.teardown_request
    def teardown(error):
        enqueue(ran.append, "teardown")
        ran.append("torn down")

    view(move)
    client.get("/")
    assert ran == ["torn down", "before", "view", "handler", "after", "teardown"]


def test_effects_run_in_a_fresh_app_context(app, client, ran):
    @app.route("/")
    def index():
        g.user = "ada"
        enqueue(lambda: ran.append((flask.current_app.name, "user" in g, bool(request))))
        return ""

    client.get("/")
    assert ran == [(app.name, False, False)]


@pytest.mark.parametrize(
    ("then", "status", "reason"),
    [
        (lambda: abort(409), 409, "status 409"),
        (lambda: ("no", 500), 500, "status 500"),
        (lambda: {}["handled with 400"], 400, "status 400"),
        (fail, 500, "ValueError"),
    ],
)
def test_a_failed_request_runs_no_effect(app, client, view, ran, ends, then, status, reason):
    app.errorhandler(KeyError)(lambda error: ("bad", 400))
    view(then)
    assert client.get("/").status_code == status
    assert (ran, ends.dropped) == ([], [("view", f"discarded: {reason}")])


def test_an_unhandled_exception_discards_though_the_500_handler_says_200(app, client, view, ran):
    app.errorhandler(500)(lambda error: "sorry")
    view(fail)
    assert (client.get("/").status_code, ran) == (200, [])


@pytest.mark.parametrize("hook", [fail, lambda response: flask.make_response("no", 403)])
def test_after_request_has_the_last_word(app, client, view, ran, hook):
    app.after_request(hook)
    view(lambda: "ok")
    assert client.get("/").status_code >= 400 and ran == []


def test_a_teardown_that_raises_discards(app, client, view, ran):
    app.teardown_request(fail)
    view(lambda: "ok")
    with pytest.raises(ValueError):
        client.get("/")
    assert ran == []


def test_a_timeout_in_the_view_discards(client, view, ran, ends):
    view(lambda: gevent.with_timeout(0.001, gevent.sleep, 10))
    with pytest.raises(gevent.Timeout):
        client.get("/")
    assert (ran, ends.dropped) == ([], [("view", "discarded: Timeout")])


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize(
    "then",
    [
        lambda: "ok",
        lambda: ("", 204),
        lambda: flask.redirect("/elsewhere"),
        lambda: flask.send_file(io.BytesIO(b"data"), mimetype="text/plain"),
    ],
)
def test_effects_run_once_with_or_without_close(client, view, ran, then, method):
    view(then)
    response = client.open("/", method=method)
    assert ran == ["view"]
    response.close()
    assert ran == ["view"]


def test_a_preserved_context_does_not_run_them_again(client, view, ran):
    view(lambda: "ok")
    with client:
        client.get("/")
        assert ran == ["view"]
    assert ran == ["view"]


def test_a_failing_effect_is_logged_and_spoils_nothing(client, view, ran, caplog):
    view(lambda: enqueue(fail) or enqueue(ran.append, "last") or "ok")
    assert (client.get("/").status_code, ran) == (200, ["view", "last"])
    assert "Effect fail failed" in caplog.text


def test_a_failing_teardown_of_the_flushs_context_is_logged(app, client, view, ran, caplog):
    app.teardown_appcontext(lambda error: ran and fail())
    view(lambda: "ok")
    assert (client.get("/").status_code, ran) == (200, ["view"])
    assert "job context" in caplog.text


@pytest.mark.parametrize(
    ("then", "expected"), [(lambda: ("pay", 402), ["view"]), (lambda: "ok", []), (fail, [])]
)
def test_should_flush_replaces_the_status_rule(extension, client, view, ran, then, expected):
    extension.should_flush(lambda response: response.status_code >= 400)
    view(then)
    client.get("/")
    assert ran == expected


def test_what_a_view_leaves_open_is_gone_before_the_next_request(app, client, view, ran, caplog):
    held = []

    @app.route("/careless")
    def careless():
        held.append(airlock.policy(airlock.DropAll()))
        held[0].__enter__()
        airlock.scope().enter()
        enqueue(ran.append, "careless")
        return ""

    view(lambda: "ok")
    client.get("/careless")
    client.get("/")
    assert ran == ["view"]
    assert "Scope was left open" in caplog.text and "(DropAll) was left open" in caplog.text


@pytest.mark.parametrize("leak", ["close callback", "abandoned stream"])
def test_what_a_body_leaves_open_is_gone_before_the_next_request(app, client, view, ran, leak):
    @app.route("/careless")
    def careless():
        if leak == "abandoned stream":
            return flask.Response(airlock.scope().enter() and chunk for chunk in "ab")
        response = flask.make_response("ok")
        response.call_on_close(airlock.scope().enter)
        return response

    view(lambda: "ok")
    client.get("/careless").close()
    client.get("/")
    assert ran == ["view"]


def test_a_scope_around_the_request_stays_its_parent(client, view, ran):
    view(lambda: "ok")
    with airlock.scope() as outer:
        client.get("/")
        assert (ran, firsts(outer.intents)) == ([], ["view"])
        assert airlock.get_current_scope() is outer


def test_a_copied_request_context_does_not_end_the_scope(client, view, ran):
    def then():
        airlock.spawn(flask.copy_current_request_context(lambda: enqueue(ran.append, "job"))).get()
        assert ran == []
        enqueue(ran.append, "after")
        return "ok"

    view(then)
    assert (client.get("/").status_code, ran) == (200, ["view", "job", "after"])


@pytest.mark.parametrize(("status", "expected"), [(200, [1, 2]), (400, [])])
def test_an_async_view(app, client, ran, status, expected):
    @app.route("/")
    async def index():
        enqueue(ran.append, 1)
        with airlock.scope():
            enqueue(ran.append, 2)
        return "", status

    assert (client.get("/").status_code, ran) == (status, expected)


@pytest.mark.parametrize(("status", "expected"), [(200, ["view", "late"]), (409, [])])
def test_a_job_that_ends_after_its_request(app, client, view, ran, status, expected):
    jobs = []

    def late():
        enqueue(lambda: flask.has_app_context() and ran.append("late"))

    view(lambda: jobs.append(airlock.spawn(late)) or ("", status))
    client.get("/")
    jobs[0].get()
    assert ran == expected


@pytest.mark.parametrize("method", ["imap", "apply_async"])
def test_two_requests_share_a_full_pool(app, client, ran, method):
    pool = airlock.Pool(1)

    @app.route("/<int:status>")
    def index(status):
        def job(n):
            gevent.sleep(0)
            enqueue(ran.append, (status, n, flask.current_app.name))

        if method == "imap":
            list(pool.imap(job, range(3)))
        else:
            gevent.joinall([pool.apply_async(job, (n,)) for n in range(3)])
        return "", status

    gevent.joinall([gevent.spawn(client.get, f"/{s}") for s in (409, 200)], raise_error=True)
    assert ran == [(200, n, app.name) for n in range(3)]


def test_a_job_context_that_cannot_be_entered_leaves_the_effects_reported(client, view, ends):
    view(lambda: setattr(airlock.get_current_scope(), "job_context", fail) or "ok")
    assert client.get("/").status_code == 200
    assert ends.dropped == [("view", "undispatched: the flush stopped")]


def test_a_test_request_context_has_no_scope(app, extension):
    with app.test_request_context(), pytest.raises(airlock.NoScopeError):
        enqueue(print)


def test_one_instance_serves_many_apps_each_with_its_own_config(ran):
    extension = Airlock()
    for name, policy in (("a", None), ("b", airlock.DropAll())):
        app = Flask(name)
        app.config["AIRLOCK_POLICY"] = policy
        extension.init_app(app)
        app.add_url_rule("/", "index", lambda name=name: enqueue(ran.append, name) or "")
        app.test_client().get("/")
    assert ran == ["a"]
    with pytest.raises(RuntimeError, match="twice"):
        extension.init_app(app)


@pytest.mark.parametrize("status", [200, 409])
def test_a_request_scope_is_freed_without_the_cycle_collector(app, client, status):
    references = []

    @app.route("/")
    def index():
        enqueue(id, request._get_current_object())
        references.append(weakref.ref(airlock.get_current_scope()))
        return "", status

    with contextlib.ExitStack() as stack:
        gc.disable()
        stack.callback(gc.enable)
        client.get("/")
        assert references[0]() is None


@pytest.mark.parametrize("status", [200, 302])
def test_an_error_that_a_handler_answers_is_still_an_error(app, client, view, ends, status):
    app.errorhandler(ValueError)(lambda error: ("sorry", status))
    view(fail)
    assert client.get("/").status_code == status
    assert ends.dropped == [("view", "discarded: ValueError")]


def test_a_rule_decides_on_a_handled_error_too(app, extension, client, view, ran):
    extension.should_flush(lambda response: response.status_code == 302)
    app.errorhandler(ValueError)(lambda error: flask.redirect("/"))
    view(fail)
    client.get("/")
    assert ran == ["view"]


def test_a_response_that_is_raised_is_no_failure(client, view, ran):
    view(lambda: abort(flask.redirect("/")))
    assert (client.get("/").status_code, ran) == (302, ["view"])
