"""Where the row of a model instance is: in which database, on which shard and in which schema.

A primary key alone does not name a row, since another tenant or an archive can have the same key.
A row's origin is where it was last read or written, or where its unflushed changes will go.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import InstanceState, Session

from ..._errors import UsageError
from .._drivers import is_in_memory, sqlite_path
from .._writes.driver_state import is_busy
from .._writes.session_tracker import tracker_of
from .._writes.sql_classifier import MYSQL
from .binds import Bind, bind_for_writes, is_sharded, reads_from
from .last_access import Access, access_of_insert, access_on, is_used_elsewhere, latest_access
from .schemas import SchemaChoice, current_schema, has_current_schema, may_have_tenants

#: An app's engines by bind key, with None for the default.
Binds = Mapping[str | None, Engine]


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


@dataclass
class PassedModel:
    """A model instance that was passed to ``enqueue``, and where its row was at that line."""

    instance: Any
    origin: Origin
    access: Access | None
    #: Whether its row was yet to be inserted.
    was_new: bool
    #: Whether the outbox has said that the row is being deleted.
    was_warned_of: bool = False

    def final_origin(self, binds: Binds) -> Origin:
        """The origin once the row is stored. A new row may not have gone where it was expected."""
        state = sa.inspect(self.instance)
        inserted = access_of_insert(state) if self.was_new else None
        if inserted is None or inserted == self.access:
            return self.origin
        return OriginFinder(binds).origin_of(state, inserted)


class OriginFinder:
    """Finds the origins of the models of one call. It asks the database once for each table."""

    def __init__(self, binds: Binds) -> None:
        self._binds = binds
        self._origins: dict[tuple[object, ...], Origin] = {}

    def note(self, state: InstanceState[Any]) -> PassedModel:
        if not (state.mapper.tables or state.transient):
            raise UsageError(
                f"An effect cannot be given a {state.class_.__name__}: it is mapped to a query "
                f"that names no table, so its row cannot be found again. Pass its values."
            )
        access = _access_to(state)
        return PassedModel(state.object, self.origin_of(state, access), access, state.key is None)

    def origin_of(self, state: InstanceState[Any], access: Access | None) -> Origin:
        shard = state.identity_token
        if access is None:
            return Origin(shard=shard)
        named = named_schema(state.mapper.tables[0], access.translations)
        question = (state.mapper, access.engine, access.choice, shard, named)
        if question not in self._origins:
            engine = _primary_of(state, access.engine)
            schema = named or _chosen_schema(state, access)
            origin = Origin(self._key_of(engine), fingerprint(engine), shard, schema)
            self._origins[question] = origin
        return self._origins[question]

    def _key_of(self, engine: Engine) -> str | None:
        # The engines that `execution_options()` makes for each tenant share their pool.
        sharing = [key for key, each in self._binds.items() if each.engine.pool is engine.pool]
        exact = [key for key in sharing if self._binds[key] is engine]
        for key in exact or sharing:
            return key or ""
        return None


def _home_of(state: InstanceState[Any]) -> Bind | None:
    """Where its session would write it now. A sharded one decides when it flushes a new row."""
    session = state.session
    if session is None or (state.pending and is_sharded(session)):
        return None
    return bind_for_writes(session, state.mapper, state.identity_token)


def _access_to(state: InstanceState[Any]) -> Access | None:
    """The latest access to its row, unless the next one is a better guide. None if unknown."""
    access, home = latest_access(state), _home_of(state)
    if home is None:
        return access
    if access is not None and not state.pending:
        will_be_written_elsewhere = state.modified and home.engine is not access.engine
        if not will_be_written_elsewhere:
            return access
    with _connection_if_usable(state.session, home) as connection:
        if connection is not None:
            return access_on(connection)
    translations = home.get_execution_options().get("schema_translate_map") or {}
    return Access(home.engine, translations, SchemaChoice({}))


def _primary_of(state: InstanceState[Any], engine: Engine) -> Engine:
    """The engine of which `engine` is known to be a replica, or else `engine` itself."""
    session, home = state.session, _home_of(state)
    if session is None or home is None or home.engine.pool is engine.pool:
        return engine
    if is_used_elsewhere(session):
        return engine
    is_replica = reads_from(session, state.mapper, lambda each: each.pool is engine.pool)
    return home.engine if is_replica else engine


def _chosen_schema(state: InstanceState[Any], access: Access) -> str | None:
    """The schema of a row whose statements name none."""
    name, engine = state.mapper.tables[0].name, access.engine
    if not has_current_schema(engine.dialect):
        return ""
    _ask_if_unchanged(state, access)
    if name in access.choice.schemas:
        return access.choice.schemas[name]
    # On MySQL a namesake is most often another app's, so it raises no doubt by itself.
    return "" if engine.dialect.name in MYSQL and not may_have_tenants(engine) else None


def _ask_if_unchanged(state: InstanceState[Any], access: Access) -> None:
    """Ask the session for the row's schema, unless it may have chosen another since `access`."""
    table, home = state.mapper.tables[0], _home_of(state)
    bind = home if home is not None and home.engine is access.engine else access.engine
    with _connection_if_usable(state.session, bind) as connection:
        if connection is None or is_busy(connection):
            return
        if access.choice.is_same_as(access_on(connection).choice, access.engine):
            with suppress(sa.exc.SQLAlchemyError):  # Its transaction has failed.
                access.choice.schemas[table.name] = current_schema(connection, table)


@contextmanager
def _connection_if_usable(session: Session | None, bind: Bind) -> Iterator[Connection | None]:
    with ExitStack() as stack:
        connection = None
        if session is not None and not is_used_elsewhere(session):
            with suppress(sa.exc.SQLAlchemyError):  # It is in the middle of a commit or a rollback.
                stack.enter_context(leaving_no_transaction(session))
                connection = connection_to(session, bind)
        yield connection


def named_schema(table: Any, translations: Mapping[str | None, str | None]) -> str:
    """The schema that SQLAlchemy writes into its statements, or "" if it writes none."""
    return translations.get(table.schema, table.schema) or ""


_fingerprints: WeakKeyDictionary[Engine, str] = WeakKeyDictionary()


def fingerprint(engine: Engine) -> str:
    """A short hash that is the same for all engines of one database. No password goes into it."""
    if engine not in _fingerprints:
        url, name = engine.url, engine.url.database
        if is_in_memory(engine):
            name = f"memory {id(engine.pool)}"
        elif engine.dialect.name == "sqlite":
            name = sqlite_path(engine)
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
    with tracker_of(session).unnoticed():
        if session.in_transaction():
            yield
        else:
            with closing(session.begin()):
                yield


def connection_to(session: Session, bind: Bind) -> Connection:
    """The session's connection to `bind`. The app's listeners have chosen its tenant by then."""
    return session.connection(bind_arguments={"bind": bind})
