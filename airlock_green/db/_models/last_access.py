"""Noting on each model instance how its row was last read or written.

By the ``enqueue`` line the app may have moved on to another tenant, so that line is too late to
find this out. The notes are made for every session. No statement is sent for one that only reads,
or that is not followed.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from greenlet import getcurrent
from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import InstanceState, Mapper, Session

from .._writes.session_tracker import WriteTracker, tracker_of
from .binds import bind_for_writes, is_sharded
from .schemas import SchemaChoice, has_current_schema, may_have_tenants

# The names of the notes on an instance's state, on a session and on a connection.
_LATEST = "_airlock_green_latest_access"
_INSERT = "_airlock_green_insert"
_QUERIES = "_airlock_green_queries"
_USE = "_airlock_green_use"


class Access(NamedTuple):
    """What decides which table a statement has reached."""

    engine: Engine
    #: The statement's ``schema_translate_map``.
    translations: Mapping[str | None, str | None]
    choice: SchemaChoice


class _ConnectionUse:
    """One transaction of a session, on one connection."""

    def __init__(self, engine: Engine, queries: dict[int, Access]) -> None:
        #: That of a statement which runs now, and translates no schema.
        self.access = Access(engine, {}, SchemaChoice({}))
        #: The latest access of each of the session's queries, by the id of its compile state.
        self.queries = queries

    def access_with(self, options: Mapping[str, Any]) -> Access:
        translations = options.get("schema_translate_map")
        return self.access._replace(translations=translations) if translations else self.access


def latest_access(state: InstanceState[Any]) -> Access | None:
    """None for an instance that no session has read or written, such as an unpickled one."""
    return vars(state).get(_LATEST)


def access_of_insert(state: InstanceState[Any]) -> Access | None:
    return vars(state).get(_INSERT)


def access_on(connection: Connection) -> Access:
    """That of a statement which runs on `connection` now."""
    return _use_of(connection).access_with(connection.get_execution_options())


def _use_of(connection: Connection) -> _ConnectionUse:
    use: _ConnectionUse | None = vars(connection).get(_USE)
    if use is None:  # No session has begun on it.
        use = vars(connection)[_USE] = _ConnectionUse(connection.engine, {})
    return use


def is_used_elsewhere(session: Session) -> bool:
    """Whether it is another greenlet's. A job may have been given its parent's model."""
    return tracker_of(session).greenlet_id not in (None, id(getcurrent()))


def note_begin(session: Session, connection: Connection) -> None:
    """Call this before the app's own ``after_begin`` listeners, which may choose a schema."""
    notes = vars(session)
    vars(connection)[_USE] = _ConnectionUse(connection.engine, notes.setdefault(_QUERIES, {}))


def note_statement(sql: object, parameters: object, context: Any) -> None:
    use = _use_of(context.root_connection)
    if isinstance(sql, str) and has_current_schema(context.dialect):
        choice = use.access.choice.after(sql, parameters, context.dialect)
        if choice is not use.access.choice:
            use.access = use.access._replace(choice=choice)
    query = getattr(context.compiled, "compile_state", None)
    if query is not None:
        use.queries[id(query)] = use.access_with(context.execution_options)


@event.listens_for(Mapper, "load", raw=True)
@event.listens_for(Mapper, "refresh", raw=True)
def _read(state: Any, context: Any, names: object = None) -> None:
    """This runs for every row, so it works the access out once for each query and class."""
    try:
        access = context.attributes.get(state.class_)
    except AttributeError:  # No query is behind it, but a merge() or a bulk update.
        return
    if access is None:
        access = context.attributes[state.class_] = _access_of_query(context, state)
        if access is None:
            return
        access.choice.models.add(state.class_)
    state._airlock_green_latest_access = access  # noqa: SLF001 - This is `_LATEST`, and faster.


def _access_of_query(context: Any, first_row: InstanceState[Any]) -> Access | None:
    session = context.session
    if not is_sharded(session):
        queries: dict[int, Access] = vars(session).get(_QUERIES, {})
        return queries.get(id(context.compile_state))
    # The query has run on all shards before the first row of any is read.
    bind = bind_for_writes(session, first_row.mapper, first_row.identity_token)
    for connection in tracker_of(session).connections:
        if bind in (connection, connection.engine):
            return access_on(connection)
    return None


@event.listens_for(Mapper, "after_update", raw=True)
def _written(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    access = vars(state)[_LATEST] = access_on(connection)
    access.choice.models.add(state.class_)


@event.listens_for(Mapper, "after_insert", raw=True)
def _inserted(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    _written(mapper, connection, state)
    vars(state)[_INSERT] = latest_access(state)


def ask_for_schemas(tracker: WriteTracker) -> None:
    """A model is often enqueued after its commit, which has ended a ``SET LOCAL search_path``."""
    if not tracker.is_watched:
        return
    for connection in tracker.connections:
        is_in_doubt = has_current_schema(connection.dialect) and may_have_tenants(connection.engine)
        if is_in_doubt and tracker.holds_known_writes():
            with suppress(Exception):  # If the connection is broken, the commit will say so.
                access_on(connection).choice.ask_in_time(connection)
