"""Flask's requests, which are watched whether or not their app has the extension."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Generator
from typing import Any

from .._errors import UsageError
from .._flask_sqlalchemy import extension_of, sessions_in_use
from .findings import listeners
from .mocks.internals import mock_in
from .patches import Function, wrapping
from .risk import WatchedRequest
from .stack import flask_context
from .watching import InState, LeakRefused, State, state_here


def _begin(app: Any) -> WatchedRequest:
    for listener in listeners:
        listener.request_started()
    return WatchedRequest(app, _has_changes)


def _watching_the_call(original: Function) -> Function:
    """Around all of a request. An app's middleware would keep an older ``wsgi_app`` than ours."""

    def call(app: Any, /, *args: Any, **kwargs: Any) -> Any:
        with InState(State(request=_begin(app))):
            return original(app, *args, **kwargs)

    return call


def _watching_the_dispatch(original: Function) -> Function:
    dispatch = _as_usage_error(original)

    def watch(app: Any, /, *args: Any, **kwargs: Any) -> Any:
        request = state_here().request
        if request is None or request.app is not app:  # Nobody has called the app itself.
            request = _begin(app)
        state = State(request=request, is_dispatching=True)
        with InState(state):
            response = dispatch(app, *args, **kwargs)
        if not request.has_scope and inspect.isgenerator(getattr(response, "response", None)):
            response.response = _WatchedBody(response.response, state)
        return response

    return watch


def _as_usage_error(original: Function) -> Function:
    """Flask answers with a 500, and shows its debugger, only for an `Exception`."""

    def dispatch(*args: Any, **kwargs: Any) -> Any:
        try:
            return original(*args, **kwargs)
        except LeakRefused as refusal:
            raise UsageError(*refusal.args).with_traceback(refusal.__traceback__) from None

    return dispatch


class _WatchedBody:
    def __init__(self, chunks: Generator[Any, None, Any], state: State) -> None:
        self._chunks, self._state = chunks, state
        self.close = chunks.close

    def __iter__(self) -> _WatchedBody:
        return self

    def __next__(self) -> Any:
        with InState(self._state):
            return next(self._chunks)


def _has_changes() -> bool | None:
    """Whether the current app's sessions have changes to flush. None if it has no sessions."""
    app, _ = flask_context()
    db = None if app is None else extension_of(app)
    if db is None or mock_in(db) is not None or mock_in(vars(db).get("session")) is not None:
        return None  # A mock would record the questions.
    sessions = sessions_in_use(db, sys.modules["flask.globals"].g)
    if sessions is None:
        return None
    return any(each.new or each.deleted or each.dirty for each in sessions)


PATCHES = [
    wrapping("flask.app:Flask.__call__", _watching_the_call),
    wrapping("flask.app:Flask.full_dispatch_request", _watching_the_dispatch),
    wrapping("flask.app:Flask.dispatch_request", _as_usage_error),
]
