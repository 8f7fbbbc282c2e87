"""An app answers in the same way with the extension and without it."""

import flask
import pytest
from werkzeug.exceptions import Forbidden, HTTPException
from werkzeug.routing import RequestRedirect

from airlock_green import enqueue
from flask_ext import Airlock
from tests.support import fail


def plain_wsgi_app(environ, start_response):
    start_response("202 ACCEPTED", [("Content-Type", "text/plain")])
    return [b"plain"]


class SkipsInit(HTTPException):
    code = 302

    def __init__(self):
        pass

    def get_response(self, *args):
        return flask.redirect("/login")


class SkipsInitAndFails(SkipsInit):
    code = 409

    def get_response(self, *args):
        return flask.Response("taken", 409)


class HasAWordAsItsCode(SkipsInit):
    code = "login_required"


class HasDataAsItsResponse(SkipsInit):
    response = ("any", "data")


def raising(error):
    def view():
        raise error

    return view


def replace_response(answer):
    return lambda app: app.after_request(lambda response: answer)


@pytest.mark.parametrize(
    ("view", "set_up", "status"),
    [
        (raising(SkipsInit()), None, 302),
        (raising(SkipsInitAndFails()), None, 409),
        (raising(HasAWordAsItsCode()), None, 302),
        (raising(HasDataAsItsResponse()), None, 302),
        (raising(HTTPException(response=plain_wsgi_app)), None, 202),
        (raising(RequestRedirect("http://localhost/there")), None, 308),
        (lambda: plain_wsgi_app, None, 202),
        (lambda: "ok", replace_response(plain_wsgi_app), 202),
        (lambda: "ok", replace_response(Forbidden()), 403),
        (fail, replace_response(Forbidden()), 403),
    ],
)
def test_the_extension_changes_no_response(ran, view, set_up, status):
    def answer(has_extension):
        app = flask.Flask("shop")
        app.add_url_rule("/", "view", view)
        if set_up:
            set_up(app)
        if has_extension:
            Airlock(app)
            app.before_request(lambda: enqueue(ran.append, "effect"))
        response = app.test_client().get("/")
        return response.status_code, list(response.headers), response.data

    without = answer(has_extension=False)
    assert answer(has_extension=True) == without
    assert without[0] == status
    assert ran == (["effect"] if status < 400 else [])
