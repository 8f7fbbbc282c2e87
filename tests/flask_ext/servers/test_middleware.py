"""PEP 3333's corners, and Flask under the middleware and extensions that change its responses."""

import io

import flask
import flask_restx
import pytest
from flask_sqlalchemy import SQLAlchemy
from werkzeug.debug import DebuggedApplication
from werkzeug.exceptions import Conflict
from werkzeug.middleware.proxy_fix import ProxyFix
from werkzeug.test import create_environ, run_wsgi_app

from airlock_green import enqueue
from airlock_green.outbox import Outbox
from airlock_green.wsgi import AirlockMiddleware
from flask_ext import Airlock

SIZED = [("Content-Length", "2")]


def call(app, **environ):
    return AirlockMiddleware(app)(create_environ() | environ, lambda *args: lambda data: None)


@pytest.mark.parametrize(("final", "expected"), [("200 OK", [1, 2]), ("500 Error", [])])
def test_the_status_may_change_until_there_is_a_chunk_to_send(ran, final, expected):
    def app(environ, start_response):
        def body():
            yield b""
            start_response("200 OK", [])
            yield b""
            enqueue(ran.append, 2)
            start_response(final, [], (KeyError, KeyError(), None))
            yield b"page"

        enqueue(ran.append, 1)
        return body()

    list(call(app))
    assert ran == expected


@pytest.mark.parametrize(("written", "expected"), [(b"o", [1]), (b"", [])])
def test_what_went_through_write_counts_towards_the_length(ran, written, expected):
    def app(environ, start_response):
        start_response("200 OK", SIZED)(written)
        enqueue(ran.append, 1)
        yield b"k"

    body = call(app)
    next(body), body.close()
    assert ran == expected


def test_a_whole_body_whose_last_write_failed_is_not_complete(ran):
    def app(environ, start_response):
        start_response("200 OK", SIZED)
        enqueue(ran.append, 1)
        yield b"ok"

    body = call(app)
    try:
        next(body)
        raise BrokenPipeError
    except OSError:
        body.close()
    assert ran == []


@pytest.mark.parametrize("chunks", range(4))
def test_the_body_is_closed_once_however_much_was_read(ran, chunks):
    class Body(io.BytesIO):
        def close(self):
            ran.append("closed")

    inner = Body(b"a\nb")
    body = call(lambda environ, start_response: start_response("200 OK", []) and inner)
    for _ in range(chunks):
        next(body, None)
    body.close(), body.close()
    assert ran == ["closed"]


@pytest.mark.parametrize(
    ("error", "upgrade", "expected"),
    [
        (StopIteration(), True, [1]),
        (ConnectionError(), True, [1]),
        (ConnectionRefusedError(), True, []),
        (ConnectionError("the database is gone"), True, []),
        (StopIteration(), False, []),
    ],
)
def test_only_a_websocket_librarys_sign_ends_an_upgrade_well(ran, error, upgrade, expected):
    def app(environ, start_response):
        enqueue(ran.append, 1)
        raise error

    with pytest.raises(type(error)):
        call(app, **{"HTTP_UPGRADE": "websocket"} if upgrade else {})
    assert ran == expected


def test_an_app_with_an_outbox_passes_that_sign_on_to_the_server(tmp_path):
    class Upgraded(flask.Response):
        def __call__(self, environ, start_response):
            raise ConnectionError  # As flask-sock does under Werkzeug's server.

    app = flask.Flask("chat")
    app.config["AIRLOCK_EXECUTOR"] = Outbox(f"sqlite:///{tmp_path}/outbox.db")
    Airlock(app)
    app.add_url_rule("/", "chat", lambda: Upgraded())
    with pytest.raises(ConnectionError):
        app.test_client().get(headers={"Upgrade": "websocket"})


def lazy(app):
    def generator(environ, start_response):
        yield b""
        yield from app(environ, start_response)

    return generator


def buffering(app):
    def buffered(environ, start_response):
        body, status, headers = run_wsgi_app(app, environ, buffered=True)
        start_response(status, list(headers))
        return body

    return buffered


def always_200(app):
    def envelope(environ, start_response):
        return app(environ, lambda status, headers: start_response("200 OK", headers))

    return envelope


def retrying(app):
    def twice(environ, start_response):
        run_wsgi_app(app, environ, buffered=True)
        return app(environ, start_response)

    return twice


@pytest.fixture
def make_shop(tmp_path, ran):
    """Its effect notes the rows that another connection finds, so also whether they are stored."""
    app = flask.Flask("shop")
    app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{tmp_path}/shop.db"
    app.config["SQLALCHEMY_TRACK_MODIFICATIONS"] = False
    db = SQLAlchemy(app)

    class Order(db.Model):
        id = db.Column(db.Integer, primary_key=True)

    def rows():
        with app.app_context(), db.engine.connect() as connection:
            return [row.id for row in connection.execute(Order.__table__.select())]

    def order(number):
        db.session.add(Order(id=number))
        enqueue(lambda: ran.append((number, rows())))

    def make(inside=lambda app: app, outside=lambda app: app):
        app.wsgi_app = inside(app.wsgi_app)
        app.airlock = Airlock(app, session=db.session)
        app.wsgi_app = outside(app.wsgi_app)
        return app

    app.order, app.rows, make.app = order, rows, app
    with app.app_context():
        db.create_all()
    return make


@pytest.mark.parametrize("where", ["inside", "outside"])
@pytest.mark.parametrize("middleware", [lazy, buffering, always_200, DebuggedApplication, ProxyFix])
def test_rows_and_effects_follow_the_app_whatever_middleware_does(
    make_shop, ran, where, middleware
):
    shop = make_shop(**{where: middleware})

    @shop.post("/<int:status>")
    def view(status):
        shop.order(status)
        if status == 500:
            raise KeyError
        return "", status

    for status in (409, 500, 201):
        shop.test_client().post(f"/{status}", buffered=True)
    assert (shop.rows(), ran) == ([201], [(201, [201])])


@pytest.mark.parametrize("middleware", [retrying, lambda app: lazy(retrying(app))])
@pytest.mark.parametrize("statuses", [(503, 201), (201, 503)])
def test_each_call_of_the_app_has_its_own_verdict(make_shop, ran, middleware, statuses):
    shop, left = make_shop(inside=middleware), list(statuses)

    @shop.post("/")
    def view():
        shop.order(left[0])
        return "", left.pop(0)

    shop.test_client().post("/", buffered=True)
    assert (shop.rows(), ran) == ([201], [(201, [201])])


@pytest.mark.parametrize("restx_first", [True, False])
@pytest.mark.parametrize("has_a_rule", [True, False])
def test_flask_restx_answers_errors_itself_and_they_still_count(
    make_shop, ran, restx_first, has_a_rule
):
    api = flask_restx.Api(make_shop.app) if restx_first else None
    shop = make_shop()
    api = api or flask_restx.Api(shop)
    if has_a_rule:
        shop.airlock.should_flush(lambda response: response.status_code in (201, 409))

    @api.errorhandler(KeyError)
    def soften(error):
        return {"ok": False}, 200

    @api.route("/orders/<int:number>")
    class Orders(flask_restx.Resource):
        def post(self, number):
            shop.order(number)
            if error := {1: KeyError, 2: Conflict, 3: ValueError}.get(number):
                raise error
            return {}, 201

    statuses = [shop.test_client().post(f"/orders/{n}").status_code for n in (1, 2, 3, 4)]
    assert statuses == [200, 409, 500, 201]
    assert shop.rows() == [number for number, _ in ran] == ([2, 4] if has_a_rule else [4])
