"""What a framework can tell the middleware through ``environ["airlock.exchange"]``."""

import pytest
from werkzeug.test import create_environ

from airlock_green import NoScopeError, enqueue, get_current_scope
from airlock_green._core import metadata_of
from airlock_green.wsgi import AirlockMiddleware, Exchange
from tests.support import fail


def serve(steer, ran, status="200 OK", body=(b"",), **options):
    def app(environ, start_response):
        enqueue(ran.append, "mail")
        steer(environ["airlock.exchange"])
        start_response(status, [])
        return body

    return AirlockMiddleware(app, **options)(create_environ(), lambda *args: None)


def test_it_has_the_requests_scope(ran):
    seen = []
    serve(lambda exchange: seen.extend([exchange, get_current_scope()]), ran)
    exchange, scope = seen
    assert isinstance(exchange, Exchange) and exchange.scope is scope
    assert scope.is_flushed and not exchange.is_rejected


@pytest.mark.parametrize("options", [{}, {"should_flush": fail}])
def test_accept_runs_the_effects_whatever_the_status(ran, options):
    serve(Exchange.accept, ran, "500 Internal Server Error", **options)
    assert ran == ["mail"]


@pytest.mark.parametrize("accepts", ["never", "before", "after"])
def test_reject_drops_the_effects_for_the_first_reason(ran, ends, accepts):
    def steer(exchange):
        if accepts == "before":
            exchange.accept()
        exchange.reject("invalid form")
        exchange.reject("second thoughts")
        if accepts == "after":
            exchange.accept()
        assert exchange.is_rejected

    serve(steer, ran)
    assert ends.dropped == [("mail", "discarded: invalid form")] and ran == []


@pytest.mark.parametrize("is_the_status", [True, False])
def test_a_status_is_told_from_a_reason_that_only_reads_like_one(ran, ends, is_the_status):
    intents = []

    def steer(exchange):
        intents.extend(exchange.scope.intents)
        if not is_the_status:
            exchange.reject("status 401")

    serve(steer, ran, "401 Unauthorized")
    assert ends.dropped == [("mail", "discarded: status 401")]
    assert metadata_of(intents[0]).drop_cause.response_status == ("401" if is_the_status else None)


def test_an_exception_overrules_accept(ran, ends):
    with pytest.raises(ValueError):
        serve(lambda exchange: fail(exchange.accept()), ran)
    assert ends.dropped == [("mail", "discarded: ValueError")]


@pytest.mark.parametrize(("accepts", "expected"), [(True, ["mail", "chunk"]), (False, [])])
def test_the_decision_also_holds_for_a_streamed_body(ran, accepts, expected):
    def body():
        enqueue(ran.append, "chunk")
        yield b"."

    steer = Exchange.accept if accepts else lambda exchange: exchange.reject("no")
    assert list(serve(steer, ran, "404 Not Found" if accepts else "200 OK", body())) == [b"."]
    assert ran == expected


def test_a_body_that_is_not_streamed_is_returned_as_it_is_and_has_no_scope(ran):
    body = (enqueue(print) for _ in range(1))
    assert serve(lambda exchange: setattr(exchange, "streamed", False), ran, body=body) is body
    assert ran == ["mail"]
    with pytest.raises(NoScopeError):
        next(body)


def test_a_mounted_app_has_an_exchange_of_its_own(ran):
    @AirlockMiddleware
    def inner(environ, start_response):
        enqueue(ran.append, "inner")
        environ["airlock.exchange"].accept()
        return []

    @AirlockMiddleware
    def outer(environ, start_response):
        enqueue(ran.append, "outer")
        body = inner(environ, start_response)
        environ["airlock.exchange"].reject("no")
        return body

    outer(create_environ(), lambda *args: None)
    assert ran == ["inner"]
