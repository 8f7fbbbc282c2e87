"""Loading a model that was passed to an effect again, in this process or in a relay.

An effect gets the row that was passed, or it fails with an error that says why.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import InstanceState, Mapper, ORMExecuteState, Session

from ..._core import Host
from ..._errors import UsageError
from ..._reporting import log
from .._compat import is_relationship_collection
from .._writes.sql_classifier import MYSQL
from .binds import Bind, always_on, bind_for_writes, last_listener, reads_from
from .last_access import access_on
from .origin import (
    Binds,
    Origin,
    PassedModel,
    connection_to,
    fingerprint,
    leaving_no_transaction,
    named_schema,
)
from .schemas import current_schema, has_current_schema, is_in_several_schemas, may_have_tenants

_ADVICE = (
    "Carry the tenant to the effect, with AIRLOCK_CARRY or airlock.carry(), or pass the row's key "
    "and load it in the effect"
)


class OutOfReach(UsageError):
    """The effect cannot be sure that it would load the row that was passed."""


def state_of(value: object) -> InstanceState[Any] | None:
    """The state of a model instance, or None for any other value."""
    if not isinstance(sa.inspect(type(value), raiseerr=False), Mapper):
        return None
    state: InstanceState[Any] = sa.inspect(value)
    return state


def as_plain_collection(value: Any) -> Any:
    """What the collection of a relationship holds now, in a plain one. Others stay as they are."""
    if not is_relationship_collection(value):
        return value
    if isinstance(value, dict):
        return dict(value)
    return set(value) if isinstance(value, set) else list(value)


def bind_at(
    origin: Origin, session: Session, mapper: Mapper[Any], engine: Engine | None = None
) -> Bind | None:
    """Where `session` writes such rows, if `origin` is that database or a replica of it.

    `engine` is the one that has the origin's bind key. It counts for more than the origin's
    fingerprint, since a relay may reach the database by another URL.
    """

    def is_origin(other: Engine) -> bool:
        if engine is not None:
            return other.pool is engine.engine.pool
        return origin.database in (None, fingerprint(other))

    # Reads come first, since a session that is asked about a write may stop using its replicas.
    is_read_there = reads_from(session, mapper, is_origin)
    bind = bind_for_writes(session, mapper, origin.shard)
    return bind if bind is not None and (is_read_there or is_origin(bind.engine)) else None


@dataclass(slots=True, eq=False)
class ModelLoader:
    """Loads the models of one effect. Use it as a context manager around that effect."""

    #: Returns the effect's session. None if the effect has none.
    _get_session: Callable[[], Session] | None
    #: The engines of the effect's app.
    _binds: Binds
    #: That app, for its log.
    _host: Host | None
    #: One more engine that rows may be loaded from. Rows of unknown origin are loaded from it when
    #: the effect has no session.
    _spare_engine: Engine | None = None
    #: For the databases on which the effect's session does not keep a model.
    _other_sessions: dict[Engine, Session] = field(default_factory=dict)
    _loaded: dict[tuple[object, ...], Any] = field(default_factory=dict)

    def __enter__(self) -> ModelLoader:
        return self

    def __exit__(self, kind: object, *exc_info: object) -> None:
        with ExitStack() as stack:
            for session in self._other_sessions.values():
                stack.callback(session.close)
                if session.dirty and kind is None:
                    message = (
                        "An effect changed a model that is not in its own session, and that change "
                        "is lost. Commit it with sqlalchemy.orm.object_session(model).commit()"
                    )
                    log(self._host, logging.WARNING, message)

    def load_again(self, passed: PassedModel) -> Any:
        """The effect's own instance for one of this process, or that one if it has no row."""
        instance = passed.instance
        state: InstanceState[Any] = sa.inspect(instance)
        if state.key is None or state.was_deleted:
            return instance
        origin = passed.final_origin(self._binds)
        loaded = self.load(sa.inspect(state.key[0]), state.key[1], origin)
        if loaded is None:
            return instance
        for name, value in list(vars(instance).items()):
            if name not in state.manager:  # The app has set it, and it is no column.
                vars(loaded).setdefault(name, value)
        return loaded

    def load(self, mapper: Mapper[Any], key: tuple[Any, ...], origin: Origin | None) -> Any:
        """Return the row with this key, or None if it is gone.

        `origin` is None for an outbox row that was written before origins were stored.

        Raises:
            OutOfReach: If the row is in another database or schema than the effect can use.
        """
        row = (mapper, repr(key), origin)  # A key need not be hashable.
        if row not in self._loaded:
            session, bind = self._session_for(mapper, origin or Origin())
            self._loaded[row] = _RowQuery(session, bind, mapper, key, origin).run()
        return self._loaded[row]

    def _session_for(self, mapper: Mapper[Any], origin: Origin) -> tuple[Session, Bind]:
        """The effect's own session if it keeps the model in that database, or else another one.

        Forcing the effect's session would not do. It would refresh the instance from its usual
        database later, and write to the row with the same key there.
        """
        engine = None if origin.bind is None else self._binds.get(origin.bind or None)
        if self._get_session is not None:
            session = self._get_session()
            bind = bind_at(origin, session, mapper, engine)
            if bind is not None:
                return session, bind
        engine = engine or self._engine_of(origin.database)
        if engine is None:
            raise OutOfReach(
                f"The {mapper.class_.__name__} that was passed is in a database for which the "
                f"effect knows no engine. {_ADVICE}."
            )
        if engine not in self._other_sessions:
            self._other_sessions[engine] = Session(engine)
        return self._other_sessions[engine], engine

    def _engine_of(self, database: str | None) -> Engine | None:
        if database is None:
            return self._spare_engine
        engines: Iterable[Engine | None] = (*self._binds.values(), self._spare_engine)
        return next((e for e in engines if e is not None and fingerprint(e) == database), None)


class _RowQuery:
    """Finds one row in a session, wherever the app would send a read and whatever it would hide."""

    def __init__(
        self,
        session: Session,
        bind: Bind,
        mapper: Mapper[Any],
        key: tuple[Any, ...],
        origin: Origin | None,
    ) -> None:
        self._session = session
        self._bind = bind
        self._mapper = mapper
        attributes = [mapper.get_property_by_column(c).class_attribute for c in mapper.primary_key]
        has_the_key = [each == value for each, value in zip(attributes, key, strict=True)]
        self._statement: Any = sa.select(mapper.class_).where(*has_the_key)
        self._origin = origin
        self._shard = None if origin is None else origin.shard
        self._is_unfiltered = False

    def run(self) -> Any:
        session = self._session
        with (
            leaving_no_transaction(session),
            always_on(self._bind, session, self._mapper, self._shard),
            last_listener(session, self._before_statement),
        ):
            instance = self._get()
            # The app's filters get the first try, since they also apply to the relationships.
            if instance is None:
                self._is_unfiltered = True
                return self._get()
            # The columns of a subclass take a second query. Later it could go to a replica.
            for name in list(sa.inspect(instance).expired_attributes):
                getattr(instance, name)
            return instance

    def _get(self) -> Any:
        options = {"populate_existing": True, "identity_token": self._shard}
        result = self._session.execute(
            self._statement, execution_options=options, bind_arguments={"shard_id": self._shard}
        )
        return result.scalars().unique().one_or_none()

    def _before_statement(self, state: ORMExecuteState) -> None:
        # Other queries load the row's relationships, and the columns of a subclass.
        is_for_more = state.is_relationship_load or state.is_column_load
        if state.bind_mapper is not self._mapper or is_for_more:
            return
        options = {
            **state.statement.get_execution_options(),
            **state.execution_options,
            **state.local_execution_options,
        }
        translations = options.get("schema_translate_map")
        if self._is_unfiltered:
            state.statement = self._statement
            if translations:
                state.update_execution_options(schema_translate_map=translations)
        elif self._origin is not None:
            self._check_schema(self._origin, translations)

    def _check_schema(self, origin: Origin, translations: Any) -> None:
        connection, table = connection_to(self._session, self._bind), self._mapper.tables[0]
        access, name = access_on(connection), self._mapper.class_.__name__
        actual: str | None = named_schema(table, translations or access.translations)
        if origin.schema is None:
            if _is_in_doubt(connection, table, origin):
                raise OutOfReach(
                    f"Several schemas have a table {table.name}, and it is not known which of them "
                    f"has the {name} that was passed. At the enqueue line, its session had ended "
                    f"the transaction that loaded it, had chosen another schema, or could not be "
                    f"used. Enqueue it sooner, or pass the row's key, carry the tenant with "
                    f"AIRLOCK_CARRY or airlock.carry(), and load it in the effect."
                )
            return
        if not actual and has_current_schema(connection.dialect):
            # The answer is kept, since the effect may pass this model on to another.
            actual = access.choice.schemas[table.name] = current_schema(connection, table)
        if actual != origin.schema:
            raise OutOfReach(
                f"The {name} that was passed is in {_described(origin.schema)}, but the effect's "
                f"session looks for {table.name} in {_described(actual)}. {_ADVICE}."
            )


def _is_in_doubt(connection: Connection, table: Any, origin: Origin) -> bool:
    """Whether a row of unknown schema could be in another table than the one that is found."""
    if table.schema is not None or not has_current_schema(connection.dialect):
        return False
    # On MySQL a namesake is most often another app's, so it raises no doubt by itself.
    is_plain_mysql = connection.dialect.name in MYSQL and not may_have_tenants(connection.engine)
    if is_plain_mysql and origin.database is None:
        return False
    return is_in_several_schemas(connection, table)


def _described(schema: str | None) -> str:
    if schema is None:
        return "schemas that have no such table"
    return f"the schema {schema!r}" if schema else "the default schema"
