"""What one request writes to its databases, and when, as SQLAlchemy's events tell it.

`airlock_green.db` knows what a session holds, whoever wrote it. The report must leave out what a
fixture wrote, and must work for an app that has never imported that package.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import ExitStack
from operator import attrgetter
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from .findings import Risk
from .patches import Function, Patch
from .risk import WatchedRequest
from .stack import read_stack
from .watching import state_here

_WRITE = re.compile(r"\s*(insert|update|delete|replace|merge)\b", re.IGNORECASE)
#: The ids of the connections that each session's transaction is using.
_connections: WeakKeyDictionary[Any, set[int]] = WeakKeyDictionary()


def _before_statement(cursor: Any, statement: Any, *parameters_and_context: Any) -> None:
    request, context = state_here().request, parameters_and_context[-1]
    if request is None or context is None:
        return
    is_compiled_write = context.isinsert or context.isupdate or context.isdelete
    if is_compiled_write or (isinstance(statement, str) and _WRITE.match(statement)):
        connection = context.root_connection
        if hasattr(connection, "get_transaction"):  # SQLAlchemy 1.3 lacks it.
            request.transactions[id(connection)] = connection.get_transaction()
        _note(request, Risk.BEFORE_A_WRITE)


def _session_committed(session: Any) -> None:
    request = state_here().request
    if request is not None:
        _note(request, Risk.BEFORE_A_COMMIT)


def _session_began(session: Any, transaction: Any, connection: Any) -> None:
    _connections.setdefault(session, set()).add(id(connection))


def _session_ended(session: Any, transaction: Any) -> None:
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
        if not (stack.in_effect or stack.is_housekeeping):  # These are not the request's work.
            request.raise_risk(risk)


def _listening(owner_name: str, **handlers: Function) -> Callable[[ModuleType, ExitStack], None]:
    def apply(module: ModuleType, undo: ExitStack) -> None:
        from sqlalchemy import event

        owner = attrgetter(owner_name)(module)
        for name, handler in handlers.items():
            event.listen(owner, name, handler)
            undo.callback(event.remove, owner, name, handler)

    return apply


PATCHES = [
    Patch(
        "sqlalchemy",
        _listening(
            "engine.base.Engine",
            # The dialect's events. One listener to a connection's would slow every statement.
            do_execute=_before_statement,
            do_executemany=_before_statement,
            do_execute_no_params=_before_statement,
        ),
    ),
    Patch(
        "sqlalchemy.orm",
        _listening(
            "session.Session",
            after_begin=_session_began,
            after_commit=_session_committed,
            after_transaction_end=_session_ended,
        ),
    ),
]
