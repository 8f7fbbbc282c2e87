"""Loading a model that was passed to an effect again, in this process or in a relay.

An effect gets the row that was passed, or it fails with an error that says why.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import InstanceState, Mapper, ORMExecuteState, Session

from .._core import Host
from .._errors import UsageError
from .._reporting import log
from ._origins import (
    Binds,
    Origin,
    OriginFinder,
    bind_for_writes,
    connection_to,
    fingerprint,
    is_in_several_schemas,
    leaving_no_transaction,
    schema_on,
    translations_of,
)
from ._sqlalchemy import is_relationship_collection

_ADVICE = (
    "Carry the tenant to the effect, with AIRLOCK_CARRY or airlock.carry(), or pass the row's key "
    "and load it in the effect"
)


class OutOfReach(UsageError):
    """The effect cannot be sure that it would load the row that was passed."""


@dataclass
class PassedModel:
    """A model instance that was passed to ``enqueue``, and where its row was at that line."""

    instance: Any
    origin: Origin
    #: Whether the outbox has said that the row is being deleted.
    was_warned_of: bool = False

    def final_origin(self, binds: Binds) -> Origin:
        """The origin once the row is stored, since a sharded session places it only then."""
        state = sa.inspect(self.instance)
        if state.identity_token == self.origin.shard:
            return self.origin
        return OriginFinder(binds).origin_of(state)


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


def reaches(session: Session, mapper: Mapper[Any], origin: Origin) -> bool:
    """Whether `session` keeps such rows in the database of `origin`."""
    bind = _bind_if_any(session, mapper, origin)
    return bind is not None and origin.database in (None, fingerprint(bind.engine))


def _bind_if_any(
    session: Session, mapper: Mapper[Any], origin: Origin
) -> Engine | Connection | None:
    try:
        return bind_for_writes(session, mapper, origin.shard)
    except (sa.exc.UnboundExecutionError, KeyError):  # It lacks the bind, or the shard.
        return None


class ModelLoader:
    """Loads the models of one effect. Use it as a context manager around that effect.

    Args:
        get_session: Returns the effect's session. None if the effect has none.
        binds: The engines of the effect's app.
        host: That app, for its log.
        spare_engine: One more engine that rows may be loaded from. Rows of unknown origin are
            loaded from it when the effect has no session.
    """

    def __init__(
        self,
        get_session: Callable[[], Session] | None,
        binds: Binds,
        host: Host | None,
        spare_engine: Engine | None = None,
    ) -> None:
        self._get_session = get_session
        self._binds = binds
        self._host = host
        self._spare_engine = spare_engine
        #: For the databases on which the effect's session does not keep a model.
        self._other_sessions: dict[Engine, Session] = {}
        self._loaded: dict[tuple[object, ...], Any] = {}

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

    def _session_for(
        self, mapper: Mapper[Any], origin: Origin
    ) -> tuple[Session, Engine | Connection]:
        """The effect's own session if it keeps the model in that database, or else another one.

        Forcing the effect's session would not do. It would refresh the instance from its usual
        database later, and write to the row with the same key there.
        """
        engine = None if origin.bind is None else self._binds.get(origin.bind or None)
        if self._get_session is not None:
            session = self._get_session()
            bind = _bind_if_any(session, mapper, origin)
            if bind is not None:
                if engine is not None and engine.pool is bind.engine.pool:
                    return session, bind
                if engine is None and origin.database in (None, fingerprint(bind.engine)):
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
        bind: Engine | Connection,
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
        self._usual_get_bind = session.get_bind
        self._is_unfiltered = False

    def run(self) -> Any:
        with leaving_no_transaction(self._session), self._in_control():
            instance = self._get()
            # The app's filters get the first try, since they also apply to the relationships.
            if instance is None:
                self._is_unfiltered = True
                instance = self._get()
        return instance

    def _get(self) -> Any:
        options = {"populate_existing": True, "identity_token": self._shard}
        result = self._session.execute(
            self._statement, execution_options=options, bind_arguments={"shard_id": self._shard}
        )
        return result.scalars().unique().one_or_none()

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        """Have the last word on the statement and on its bind.

        The bind cannot be passed as an argument, which a session's own ``get_bind`` may ignore.
        """
        session, listener = self._session, self._before_statement
        with ExitStack() as stack:
            own_method = vars(session).get("get_bind")
            vars(session)["get_bind"] = self._get_bind
            if own_method is None:
                stack.callback(vars(session).pop, "get_bind")
            else:
                stack.callback(vars(session).update, get_bind=own_method)
            event.listen(session, "do_orm_execute", listener)
            stack.callback(event.remove, session, "do_orm_execute", listener)
            yield

    def _get_bind(self, mapper: Any = None, *args: Any, **kwargs: Any) -> Engine | Connection:
        if mapper is None or sa.inspect(mapper) is self._mapper:
            return self._bind
        return bind_for_writes(self._session, sa.inspect(mapper), self._shard, self._usual_get_bind)

    def _before_statement(self, state: ORMExecuteState) -> None:
        """It runs after the app's own listeners."""
        if state.bind_mapper is not self._mapper or state.is_relationship_load:
            return
        if state.is_column_load:  # It is for the columns of a subclass.
            return
        options = {**state.execution_options, **state.local_execution_options}
        translations = translations_of(state.statement, options)
        if self._is_unfiltered:
            state.statement = self._statement
            if translations:
                state.update_execution_options(schema_translate_map=translations)
        elif self._origin is not None:
            self._check_schema(self._origin.schema, translations)

    def _check_schema(self, expected: str | None, translations: Any) -> None:
        connection, table = connection_to(self._session, self._bind), self._mapper.tables[0]
        name = self._mapper.class_.__name__
        if expected is None:
            if table.schema is None and is_in_several_schemas(connection, table):
                raise OutOfReach(
                    f"Several schemas have a table {table.name}, and at the enqueue line the "
                    f"session of the {name} that was passed could not say which it used: it was "
                    f"closed, committing or another greenlet's. Pass the row's key, carry the "
                    f"tenant with AIRLOCK_CARRY or airlock.carry(), and load it in the effect."
                )
            return
        actual = schema_on(connection, table, translations)
        if actual != expected:
            raise OutOfReach(
                f"The {name} that was passed is in {_described(expected)}, but the effect's "
                f"session looks for {table.name} in {_described(actual)}. {_ADVICE}."
            )


def _described(schema: str | None) -> str:
    if schema is None:
        return "schemas that have no such table"
    return f"the schema {schema!r}" if schema else "the default schema"
