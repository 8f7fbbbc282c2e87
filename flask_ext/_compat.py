"""What Flask and Werkzeug offer only in private, or differently from one version to the next."""
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import Context, copy_context
from operator import attrgetter
from typing import Any

import flask
from flask import Flask, Request, Response
from werkzeug.local import LocalProxy

# One lookup, where each attribute of a proxy would make its own.
current_request: Callable[[], Request] = flask.request._get_current_object  # type: ignore[attr-defined]


def unproxied(proxy: Any) -> Any:
    """What a ``LocalProxy`` stands for. Raises RuntimeError if it is bound to nothing."""
    return proxy._get_current_object()


def real_app(app: Flask) -> Flask:
    """The app itself, also where it was given as the ``current_app`` proxy."""
    return unproxied(app) if type(app) is LocalProxy else app  # type: ignore[comparison-overlap]


def current_app() -> Flask | None:
    return unproxied(flask.current_app) if flask.has_app_context() else None


def in_app(app: Flask) -> AbstractContextManager[object]:
    """A new context of `app`, unless this line is in one already."""
    return nullcontext() if current_app() is app else app.app_context()


def _app_context_before_2_2() -> Any:
    return vars(flask.globals)["_app_ctx_stack"].top


#: Returns the current app context.
app_context: Callable[[], Any] = _app_context_before_2_2
if hasattr(flask.globals, "_cv_app"):
    app_context = flask.globals._cv_app.get


def without_request() -> Context:
    """A copy of this Context, less Flask's. A new app context would leave the request in sight."""
    context = Context()
    for variable, value in copy_context().items():
        # The others are where Werkzeug keeps Flask's contexts before 2.2.
        if not variable.name.startswith(("flask.", "local_storage", "werkzeug.LocalStack")):
            context.run(variable.set, value)
    return context


#: Returns a response's own list of what ``call_on_close`` was given.
close_functions: Callable[[Response], list[Callable[[], Any]]] = attrgetter("_on_close")
