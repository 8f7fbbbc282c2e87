import flask
import pytest

import airlock_green as airlock
from airlock_green import enqueue
from tests.support import fail, python


def mail(secret):
    pass


@pytest.fixture
def lines(app, client, caplog):
    @app.route("/<int:status>")
    def index(status):
        enqueue(mail, "secret")
        enqueue(mail, "secret")
        with airlock.policy(airlock.DropAll()):
            enqueue(print)
        enqueue(fail)
        return "", status

    app.add_url_rule("/quiet", "quiet", lambda: "")
    app.add_url_rule(
        "/stream", "stream", lambda: flask.Response(enqueue(mail, c) or c for c in "a")
    )

    def get(path):
        caplog.clear()
        client.get(path, buffered=True)
        return [r.message for r in caplog.records if r.name == "airlock_green.requests"]

    return get


def test_one_line_for_each_request_that_enqueued(app, lines):
    app.debug = True
    assert lines("/200") == [
        "GET '/200': dropped print (policy: DropAll); dispatched mail x2; failed fail (ValueError)"
    ]
    assert lines("/409")[0].startswith("GET '/409': dropped mail (discarded: status 409) x2, print")
    assert lines("/stream") == ["GET '/stream': dispatched mail"]
    assert lines("/quiet") == []
    with airlock.scope(airlock.DropAll()):
        assert lines("/stream") == ["GET '/stream': handed over mail"]
    app.debug = False
    assert lines("/200") == []


def test_the_line_shows_with_no_logging_set_up():
    done = python("""
        import flask, flask_ext, airlock_green
        flask_ext.Airlock(app := flask.Flask("a"))
        app.debug = True
        app.add_url_rule("/", "index", lambda: airlock_green.enqueue(int) or "")
        app.test_client().get("/")
    """)
    assert done.stderr.endswith("GET '/': dispatched int\n")
