"""Noting on each model instance how its row was last read or written.

By the ``enqueue`` line the app may have moved on to another tenant, so that line is too late to
find this out. The notes are made for every session. No statement is sent for one that only reads,
or that is not followed. The rows that a query loads share one note, so it costs nothing per row.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from greenlet import getcurrent
from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import InstanceState, Mapper, Session

from .._compat import QueryRun, note_each_query
from .._writes.session_tracker import WriteTracker, tracker_of
from .schemas import SchemaChoice, has_current_schema, may_have_tenants

# The names of the notes on an instance's state, and on a connection or an execution context.
_LATEST = "_airlock_green_latest_access"
_INSERT = "_airlock_green_insert"
_ACCESS = "_airlock_green_access"


class Access(NamedTuple):
    """What decides which table a statement has reached."""

    engine: Engine
    #: The statement's ``schema_translate_map``.
    translations: Mapping[str | None, str | None]
    choice: SchemaChoice

    def under(self, options: Mapping[str, Any]) -> Access:
        """That of a statement which has these execution options."""
        translations = options.get("schema_translate_map")
        return self._replace(translations=translations) if translations else self


def latest_access(state: InstanceState[Any]) -> Access | None:
    """None for an instance that no session has read or written, such as an unpickled one."""
    stamp, latest = vars(state).get(_LATEST, (None, None))
    if latest is None or stamp != state.runid:  # A query has loaded it since.
        latest = state.runid
    access: Access | None = latest if isinstance(latest, Access) else getattr(latest, "note", None)
    return access


def access_of_insert(state: InstanceState[Any]) -> Access | None:
    return vars(state).get(_INSERT)


def access_on(connection: Connection) -> Access:
    """That of a statement which runs on `connection` now."""
    access: Access = vars(connection).get(_ACCESS) or note_begin(connection)
    return access.under(connection.get_execution_options())


def is_used_elsewhere(session: Session) -> bool:
    """Whether it is another greenlet's. A job may have been given its parent's model."""
    return tracker_of(session).greenlet_id not in (None, id(getcurrent()))


def note_begin(connection: Connection) -> Access:
    """Call this before the app's own ``after_begin`` listeners, which may choose a schema."""
    access = vars(connection)[_ACCESS] = Access(connection.engine, {}, SchemaChoice({}))
    return access


def note_statement(sql: object, parameters: object, context: Any) -> None:
    connection = context.root_connection
    access = connection.__dict__.get(_ACCESS) or note_begin(connection)
    if isinstance(sql, str) and has_current_schema(context.dialect):
        choice = access.choice.after(sql, parameters, context.dialect)
        if choice is not access.choice:
            access = vars(connection)[_ACCESS] = access._replace(choice=choice)
    setattr(context, _ACCESS, access)


def _access_of_query(context: Any) -> Access | None:
    access: Access | None = getattr(context, _ACCESS, None)
    return None if access is None else access.under(context.execution_options)


note_each_query(_access_of_query)


@event.listens_for(Mapper, "refresh", raw=True)
def _refreshed(state: InstanceState[Any], context: Any, names: object) -> None:
    """A query that only fills in expired attributes does not stamp the instance."""
    run = getattr(context, "runid", None)
    if isinstance(run, QueryRun):  # A bulk update has none.
        vars(state)[_LATEST] = state.runid, run
        if context.populate_existing and state.modified:
            tracker_of(context.session).note_forgetting()


@event.listens_for(Mapper, "after_update", raw=True)
def _updated(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    vars(state)[_LATEST] = state.runid, access_on(connection)


@event.listens_for(Mapper, "after_insert", raw=True)
def _inserted(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    access = vars(state)[_INSERT] = access_on(connection)
    vars(state)[_LATEST] = state.runid, access


def ask_for_schemas(tracker: WriteTracker) -> None:
    """A model is often enqueued after its commit, which has ended a ``SET LOCAL search_path``."""
    if not tracker.is_watched:
        return
    for connection in tracker.connections:
        is_in_doubt = has_current_schema(connection.dialect) and may_have_tenants(connection.engine)
        if is_in_doubt and tracker.holds_known_writes():
            with suppress(Exception):  # If the connection is broken, the commit will say so.
                access_on(connection).choice.ask_in_time(connection)
