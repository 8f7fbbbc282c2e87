"""Flask's requests: those of an app without the extension have no scope, and are watched here."""

from __future__ import annotations

import inspect
from collections.abc import Generator
from contextlib import suppress
from typing import Any

from .._core.errors import UsageError
from .patches import Function, wrapping
from .watching import LeakRefused, State, in_state


def _as_usage_error(original: Function) -> Function:
    """Flask answers with a 500, and shows its debugger, only for an `Exception`."""

    def dispatch(*args: Any, **kwargs: Any) -> Any:
        try:
            return original(*args, **kwargs)
        except LeakRefused as refusal:
            raise UsageError(*refusal.args).with_traceback(refusal.__traceback__) from None

    return dispatch


def _watching(original: Function) -> Function:
    dispatch = _as_usage_error(original)

    def watch(app: Any, /, *args: Any, **kwargs: Any) -> Any:
        if "airlock" in app.extensions:
            with in_state(State()):
                return dispatch(app, *args, **kwargs)
        if "sqlalchemy" in app.extensions:
            _track_writes()
        with in_state(state := State(request=_holds_writes)):
            response = dispatch(app, *args, **kwargs)
        if inspect.isgenerator(getattr(response, "response", None)):
            response.response = _Body(response.response, state)
        return response

    return watch


class _Body:
    def __init__(self, chunks: Generator[Any, None, Any], state: State) -> None:
        self._chunks, self._state = chunks, state
        self.close = chunks.close

    def __iter__(self) -> _Body:
        return self

    def __next__(self) -> Any:
        with in_state(self._state):
            return next(self._chunks)


def _track_writes() -> Any:
    """Importing it starts the tracking. None for a SQLAlchemy that is too old for that."""
    with suppress(ImportError):
        from ..db._write_tracker import ledger_of

        return ledger_of
    return None


def _holds_writes() -> bool | None:
    """Ask the sessions of Flask-SQLAlchemy, or of its Lite, that exist. None is made for this."""
    from flask import current_app, g, has_app_context

    extension = current_app.extensions.get("sqlalchemy") if has_app_context() else None
    if extension is None or (ledger_of := _track_writes()) is None:
        return None
    if type(extension).__module__.startswith("flask_sqlalchemy_lite"):
        sessions = list(g.get("_sqlalchemy_sessions", {}).values())
    else:
        session = getattr(extension, "db", extension).session  # Before 3.0, it is in a holder.
        if hasattr(session, "registry"):
            sessions = [session()] if session.registry.has() else []
        elif hasattr(session, "identity_map"):  # Tests often put a plain session there.
            sessions = [session]
        else:
            return None
    return any(ledger_of(each).holds_writes() for each in sessions)


PATCHES = [
    wrapping("flask.app:Flask.full_dispatch_request", _watching),
    wrapping("flask.app:Flask.dispatch_request", _as_usage_error),
]
