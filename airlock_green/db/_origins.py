"""Where the row of a model instance is: in which database, on which shard and in which schema.

A primary key alone does not name a row, since another tenant or an archive can have the same key.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from greenlet import getcurrent
from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import InstanceState, Mapper, Session

from ._questions import is_busy
from ._sqlalchemy import as_if_flushing, driver_of
from ._sqlite import is_in_memory
from ._write_tracker import unnoticed

#: An app's engines by bind key, with None for the default.
Binds = Mapping[str | None, Engine]

# What the listeners at the end of this file note on an instance's state, and on a session.
_QUERY_BIND = "_airlock_green_query_bind"
_QUERY_SCHEMAS = "_airlock_green_query_schemas"
_LAST_SESSION = "_airlock_green_last_session"
_LAST_GREENLET = "_airlock_green_last_greenlet"

_SCHEMA_OF_TABLE = sa.text(
    "SELECT nspname FROM pg_catalog.pg_class c "
    "JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = to_regclass(:name)"
)
_TABLES_OF_NAME = sa.text(
    "SELECT 1 FROM pg_catalog.pg_class "
    "WHERE relname = :name AND relkind IN ('r', 'p', 'v', 'm', 'f') LIMIT 2"
)


class Origin(NamedTuple):
    """Where a row is. A field is None where that could not be found out."""

    #: The app's bind key for the engine, with "" for its default engine.
    bind: str | None = None
    #: The `fingerprint` of the engine.
    database: str | None = None
    #: SQLAlchemy's identity token.
    shard: Any = None
    #: The schema of its table, with "" for the one that the engine's URL names.
    schema: str | None = None


class OriginFinder:
    """Finds the origins of the models of one call. It asks the database once for each table."""

    def __init__(self, binds: Binds) -> None:
        self._binds = binds
        self._schemas: dict[tuple[object, ...], str | None] = {}

    def origin_of(self, state: InstanceState[Any]) -> Origin:
        notes, shard = vars(state), state.identity_token
        session = state.session or notes.get(_LAST_SESSION)
        if session is None or is_waiting_for_a_shard(state):
            return Origin(shard=shard)
        try:
            bind = notes.get(_QUERY_BIND) or bind_for_writes(session, state.mapper, shard)
        except (sa.exc.SQLAlchemyError, RuntimeError):
            return Origin(shard=shard)  # Its session has no bind, or needs an app context.
        translations = notes.get(_QUERY_SCHEMAS)
        question = (session, bind, state.mapper, id(translations), state.detached)
        if question not in self._schemas:
            self._schemas[question] = _schema_if_known(state, bind, translations)
        engine = bind.engine
        return Origin(self._key_of(engine), fingerprint(engine), shard, self._schemas[question])

    def _key_of(self, engine: Engine) -> str | None:
        # The engines that `execution_options()` makes for each tenant share their pool.
        sharing = [key for key, each in self._binds.items() if each.pool is engine.pool]
        exact = [key for key in sharing if self._binds[key] is engine]
        for key in exact or sharing:
            return key or ""
        return None


def is_waiting_for_a_shard(state: InstanceState[Any]) -> bool:
    """A sharded session chooses the shard of a new instance when it flushes it."""
    return state.pending and hasattr(state.session, "shard_chooser")


def bind_for_writes(
    session: Session, mapper: Mapper[Any], shard: Any, get_bind: Any = None
) -> Engine | Connection:
    """Where the session's `get_bind` would flush such a row. That is never a replica."""
    arguments = {"shard_id": shard} if hasattr(session, "shard_chooser") else {}
    with as_if_flushing(session):
        return (get_bind or session.get_bind)(mapper, **arguments)


_fingerprints: WeakKeyDictionary[Engine, str] = WeakKeyDictionary()


def fingerprint(engine: Engine) -> str:
    """A short hash that is the same for all engines of one database. No password goes into it."""
    if engine not in _fingerprints:
        url, name = engine.url, engine.url.database
        if is_in_memory(engine):
            name = f"memory {id(engine.pool)}"
        elif engine.dialect.name == "sqlite":
            name = os.path.realpath(str(name).removeprefix("file:"))
        server = [
            url.host,
            url.port,
            *map(url.query.get, ("host", "port", "unix_socket", "service")),
        ]
        _fingerprints[engine] = hashlib.sha256(repr((server, name)).encode()).hexdigest()[:16]
    return _fingerprints[engine]


@contextmanager
def leaving_no_transaction(session: Session) -> Iterator[None]:
    """If the block's statements need a new transaction, end it afterwards and expire nothing."""
    with unnoticed(session):
        if session.in_transaction():
            yield
        else:
            with closing(session.begin()):
                yield


def connection_to(session: Session, bind: Engine | Connection) -> Connection:
    """The session's connection to `bind`. The app's listeners have chosen its tenant by then."""
    return session.connection(bind_arguments={"bind": bind})


def _schema_if_known(
    state: InstanceState[Any], bind: Engine | Connection, translations: Any
) -> str | None:
    session, table = state.session, state.mapper.tables[0]
    # Two greenlets must not use one connection, and a job may have been given its parent's model.
    if session is not None and vars(session).get(_LAST_GREENLET) in (None, id(getcurrent())):
        try:
            if session.in_transaction() or _depends_on_the_connection(bind, table, translations):
                with leaving_no_transaction(session):
                    return schema_on(connection_to(session, bind), table, translations)
        except sa.exc.SQLAlchemyError:
            pass  # The session is in the middle of a commit, or its transaction has failed.
    if _depends_on_the_connection(bind, table, translations):
        return None
    return _named_schema(bind, table, translations) or ""


def _named_schema(bind: Engine | Connection, table: Any, translations: Any) -> str | None:
    """The schema that SQLAlchemy writes into its statements, if it writes one."""
    if translations is None:
        translations = bind.get_execution_options().get("schema_translate_map") or {}
    schema: str | None = translations.get(table.schema, table.schema)
    return schema


def _depends_on_the_connection(bind: Engine | Connection, table: Any, translations: Any) -> bool:
    has_a_current_schema = bind.dialect.name in ("postgresql", "mysql", "mariadb")
    return has_a_current_schema and not _named_schema(bind, table, translations)


def schema_on(connection: Connection, table: Any, translations: Any) -> str | None:
    """The schema in which a statement would find `table`. None if there is none, or no telling.

    `translations` is the statement's own ``schema_translate_map``, if it has one.
    """
    if not _depends_on_the_connection(connection, table, translations):
        return _named_schema(connection, table, translations) or ""
    if connection.dialect.name == "postgresql":
        name = connection.dialect.identifier_preparer.quote(table.name)
        return connection.execute(_SCHEMA_OF_TABLE, {"name": name}).scalar()
    return _current_database_of_mysql(connection)


def _current_database_of_mysql(connection: Connection) -> str | None:
    if is_busy(connection):
        return None
    try:
        # On the driver's cursor, since a function's call would count as a possible write.
        with closing(driver_of(connection).cursor()) as cursor:
            cursor.execute("SELECT DATABASE()")
            name: str = cursor.fetchall()[0][0]
    except connection.dialect.dbapi.Error:  # type: ignore[union-attr]
        return None
    return "" if name == connection.engine.url.database else name


def is_in_several_schemas(connection: Connection, table: Any) -> bool:
    """Whether PostgreSQL has more than one table of this name.

    MySQL's schemas are whole databases, so a namesake there is most often another app's.
    """
    if connection.dialect.name != "postgresql":
        return False
    return len(connection.execute(_TABLES_OF_NAME, {"name": table.name}).all()) > 1


def translations_of(statement: Any, execution_options: Mapping[str, Any]) -> Any:
    """The ``schema_translate_map`` that one statement is run with, or None."""
    name = "schema_translate_map"
    return execution_options.get(name) or statement.get_execution_options().get(name)


@event.listens_for(Mapper, "load", raw=True)
def _note_query(state: InstanceState[Any], context: Any) -> None:
    """A single query can name a bind or a schema, of which the session knows nothing later."""
    if context is None:  # It comes from `merge()`.
        return
    bind = context.bind_arguments.get("bind")
    # A bind that a listener has chosen is a replica, and the row's home is where it is written.
    if bind is not None and not context.session.dispatch.do_orm_execute:
        vars(state)[_QUERY_BIND] = bind.engine
    translations = translations_of(context.query, context.execution_options)
    if translations:
        vars(state)[_QUERY_SCHEMAS] = translations


@event.listens_for(Session, "persistent_to_detached", raw=True)
def _note_session(session: Session, state: InstanceState[Any]) -> None:
    vars(state)[_LAST_SESSION] = session


@event.listens_for(Session, "after_begin")
def _note_greenlet(session: Session, transaction: object, connection: object) -> None:
    vars(session)[_LAST_GREENLET] = id(getcurrent())
