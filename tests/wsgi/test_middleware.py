import io
from wsgiref.util import FileWrapper
from wsgiref.validate import validator

import pytest
from werkzeug.test import Client, create_environ

import airlock_green as airlock
from airlock_green import enqueue
from airlock_green.wsgi import AirlockMiddleware
from tests.support import fail

HEADERS = [("Content-Type", "text/plain")]


def call(app, **options):
    environ = create_environ() | {"wsgi.file_wrapper": FileWrapper}
    return AirlockMiddleware(app, **options)(environ, lambda *args: None)


@pytest.mark.parametrize(("status", "expected"), [("200 OK", [1]), ("404 Not Found", [])])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_status_decides_before_the_first_chunk_is_handed_over(ran, status, expected, lazy):
    def app(environ, start_response):
        def body():
            if lazy:
                start_response(status, HEADERS)
            yield b"first"

        enqueue(ran.append, 1)
        if not lazy:
            start_response(status, HEADERS)
        return body()

    assert next(call(app)) == b"first"
    assert ran == expected


def test_a_generator_app_is_valid_wsgi_and_flushes_at_its_end(ran):
    def app(environ, start_response):
        start_response("200 OK", HEADERS)
        enqueue(ran.append, 1)
        yield b"a"
        assert ran == []
        yield b"b"

    assert Client(validator(AirlockMiddleware(app))).get(buffered=True).data == b"ab"
    assert ran == [1]


@pytest.mark.parametrize("ending", ["error", "closed", "empty"])
def test_an_app_that_never_gives_a_status_is_discarded(ran, ends, ending):
    def app(environ, start_response):
        enqueue(ran.append, 1)
        return map(fail, [1] if ending == "error" else [])

    body = call(app)
    if ending == "error":
        with pytest.raises(ValueError):
            list(body)
    elif ending == "empty":
        assert list(body) == []
    body.close()
    assert ran == [] and len(ends.dropped) == 1


def test_should_flush_replaces_the_status_rule(ran):
    def app(environ, start_response):
        enqueue(ran.append, 1)
        start_response("402 Payment Required", HEADERS)
        return []

    call(app, should_flush=lambda status: status == 402)
    assert ran == [1]


def test_the_servers_file_wrapper_comes_back_unwrapped():
    def app(environ, start_response):
        start_response("200 OK", HEADERS)
        return environ["wsgi.file_wrapper"](io.BytesIO(b"data"))

    assert isinstance(call(app), FileWrapper)


def test_the_body_is_closed_when_the_flush_raises():
    body = io.BytesIO(b"data")

    def app(environ, start_response):
        enqueue(fail)
        start_response("200 OK", HEADERS)
        return body

    with pytest.raises(ValueError):
        call(app, on_error="raise")
    assert body.closed


def test_a_scope_held_across_a_yield_is_current_only_inside_the_body(ran):
    def app(environ, start_response):
        start_response("200 OK", HEADERS)
        with airlock.scope() as held:
            enqueue(ran.append, 1)
            yield b"a"
            assert airlock.get_current_scope() is held

    for _ in call(app):
        assert airlock.get_current_scope() is None
    assert ran == [1]


def test_a_bad_option_fails_before_the_first_request():
    with pytest.raises(ValueError, match="max_intents"):
        AirlockMiddleware(print, max_intents=-1)
