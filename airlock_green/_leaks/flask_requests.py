"""Flask's requests, which are watched whether or not their app has the extension.

SQLAlchemy's events tell what each request writes to its databases, and when.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from .._errors import UsageError
from .findings import Risk, listeners
from .patches import Function, Patch, wrapping
from .stack import read_stack
from .watch import InState, LeakRefused, State, state_here
from .writes import WatchedRequest

if TYPE_CHECKING:
    from flask import Flask
    from sqlalchemy.engine import Connection
    from sqlalchemy.orm import Session, SessionTransaction


def _begin(app: Flask) -> WatchedRequest:
    for listener in listeners:
        listener.request_started()
    request = WatchedRequest(app, has_scope="airlock" in app.extensions)
    request.settle()
    return request


def _watching_the_call(original: Function) -> Function:
    """Around all of a request. An app's middleware would keep an older ``wsgi_app`` than ours."""

    def call(app: Flask, /, *args: Any, **kwargs: Any) -> Any:
        with InState(State(request=_begin(app))):
            return original(app, *args, **kwargs)

    return call


def _watching_the_dispatch(original: Function) -> Function:
    dispatch = _as_usage_error(original)

    def watch(app: Flask, /, *args: Any, **kwargs: Any) -> Any:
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


@dataclass(eq=False)
class _WatchedBody:
    _chunks: Generator[Any, None, Any]
    _state: State

    def close(self) -> None:
        self._chunks.close()

    def __iter__(self) -> _WatchedBody:
        return self

    def __next__(self) -> Any:
        with InState(self._state):
            return next(self._chunks)


_WRITE = re.compile(r"\s*(insert|update|delete|replace|merge)\b", re.IGNORECASE)
#: The ids of the connections that each session's transaction is using.
_connections: WeakKeyDictionary[Session, set[int]] = WeakKeyDictionary()


def _before_statement(cursor: Any, statement: Any, *parameters_and_context: Any) -> None:
    request, context = state_here().request, parameters_and_context[-1]
    if request is None or context is None:
        return
    if request.settled_flush is not None and request.settled_flush.is_active:
        return
    is_compiled_write = context.isinsert or context.isupdate or context.isdelete
    if is_compiled_write or (isinstance(statement, str) and _WRITE.match(statement)):
        connection = context.root_connection
        if hasattr(connection, "get_transaction"):  # SQLAlchemy 1.3 lacks it.
            request.transactions[id(connection)] = connection.get_transaction()
        _note(request, Risk.BEFORE_A_WRITE)


def _session_committed(session: Session) -> None:
    request = state_here().request
    if request is not None:
        request.commits += 1
        _note(request, Risk.BEFORE_A_COMMIT)


def _session_began(
    session: Session, transaction: SessionTransaction, connection: Connection
) -> None:
    _connections.setdefault(session, set()).add(id(connection))


def _transaction_created(session: Session, transaction: SessionTransaction) -> None:
    request = state_here().request
    is_a_flush = transaction.parent is not None and not transaction.nested
    if request is not None and is_a_flush and request.has_only_settled_changes(session):
        request.settled_flush = transaction


def _transaction_ended(session: Session, transaction: SessionTransaction) -> None:
    """A session that a test has bound to a connection ends its work without a real COMMIT."""
    if transaction.parent is not None:
        return
    connections, request = _connections.pop(session, None), state_here().request
    if request is not None:
        # A transaction that began before the watch may have used any connection.
        for connection in connections or list(request.transactions):
            request.transactions.pop(connection, None)


def _note(request: WatchedRequest, risk: Risk) -> None:
    if request.moments:
        stack = read_stack()
        if not (stack.start == "effect" or stack.is_housekeeping):  # Not the request's work.
            request.raise_risk(risk)


def _listen(target: type, name: str, handler: Function, undo: ExitStack) -> None:
    from sqlalchemy import event

    event.listen(target, name, handler)
    undo.callback(event.remove, target, name, handler)


def _follow_statements(sqlalchemy: ModuleType, undo: ExitStack) -> None:
    """These are the dialect's events. One listener to a connection's would slow every statement."""
    for name in ("do_execute", "do_executemany", "do_execute_no_params"):
        _listen(sqlalchemy.engine.base.Engine, name, _before_statement, undo)


def _follow_sessions(orm: ModuleType, undo: ExitStack) -> None:
    _listen(orm.session.Session, "after_begin", _session_began, undo)
    _listen(orm.session.Session, "after_commit", _session_committed, undo)
    _listen(orm.session.Session, "after_transaction_create", _transaction_created, undo)
    _listen(orm.session.Session, "after_transaction_end", _transaction_ended, undo)


def _noticing_commits(module: ModuleType, undo: ExitStack) -> None:
    """Tests replace ``commit`` in many ways, with a flush or a mock, and no event tells of that.

    So a request gets a wrapper of whatever it looks up by that name. The test's own code does not.
    """
    plain_get = object.__getattribute__

    def get(session: object, name: str) -> Any:
        if name != "commit" or (request := state_here().request) is None:
            return plain_get(session, name)
        return partial(_commit, request, plain_get(session, name))

    for owner in (module.Session, module.scoped_session):
        owner.__getattribute__ = get
        undo.callback(delattr, owner, "__getattribute__")


def _commit(request: WatchedRequest, commit: Function, /, *args: Any, **kwargs: Any) -> Any:
    commits = request.commits
    result = commit(*args, **kwargs)
    if request.commits == commits:  # The app has committed, though the database has not.
        _note(request, Risk.BEFORE_A_COMMIT)
        request.settle()
    return result


#: For as long as mocks are watched.
MOCK_PATCHES = [Patch("sqlalchemy.orm", _noticing_commits)]
PATCHES = [
    wrapping("flask.app:Flask.__call__", _watching_the_call),
    wrapping("flask.app:Flask.full_dispatch_request", _watching_the_dispatch),
    wrapping("flask.app:Flask.dispatch_request", _as_usage_error),
    Patch("sqlalchemy", _follow_statements),
    Patch("sqlalchemy.orm", _follow_sessions),
]
