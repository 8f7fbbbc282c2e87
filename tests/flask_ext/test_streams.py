import gc

import flask
import pytest

import airlock_green as airlock
from airlock_green import enqueue
from flask_ext import Airlock
from tests.support import fail


@pytest.fixture(params=[lambda body: body, flask.stream_with_context], ids=["bare", "with context"])
def stream(request, app, ran):
    def route(last=lambda: None, status=200):
        @app.route("/")
        def index():
            def body():
                try:
                    enqueue(ran.append, "first")
                    yield "a"
                    yield "b"
                    last()
                finally:
                    enqueue(ran.append, "finally")

            enqueue(ran.append, "view")
            return flask.Response(request.param(body()), status)

    return route


def test_the_view_does_not_wait_for_the_stream_which_flushes_at_its_end(client, stream, ran):
    stream()
    response = client.get("/")
    assert ran == ["view"] and airlock.get_current_scope() is None
    assert response.data == b"ab"
    response.close()
    assert ran == ["view", "first", "finally"]


def test_an_error_in_the_stream_discards_it(client, stream, ran, ends):
    stream(last=fail)
    with pytest.raises(ValueError):
        client.get("/", buffered=True)
    assert ran == ["view"]
    assert ends.dropped == [(name, "discarded: ValueError") for name in ("first", "finally")]


@pytest.mark.parametrize("leave", [lambda response: response.close(), lambda response: None])
@pytest.mark.slow
def test_an_abandoned_stream_is_discarded(client, stream, ran, ends, leave):
    stream()
    leave(client.get("/"))
    gc.collect()
    assert ran == ["view"]
    assert [name for name, _ in ends.dropped] == ["first", "finally"]


def test_the_stream_of_a_failed_response_is_discarded(client, stream, ran, ends):
    stream(status=500)
    assert client.get("/").data == b"ab"
    assert ran == [] and {reason for _, reason in ends.dropped} == {"discarded: status 500"}


def test_the_stream_has_the_requests_policy_and_executor(app, stream):
    class NotFirst(airlock.AllowAll):
        def allows(self, intent):
            return intent.args != ("first",)

    seen = []
    app.config.update(AIRLOCK_POLICY=NotFirst(), AIRLOCK_EXECUTOR=seen.append)
    Airlock(app)
    stream()
    app.test_client().get("/", buffered=True)
    assert [intent.args for intent in seen] == [("view",), ("finally",)]
