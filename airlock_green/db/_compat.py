"""What SQLAlchemy offers only in private, or in one way in 1.4 and another in 2."""
# ruff: noqa: SLF001

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any
from weakref import ref

import sqlalchemy
from packaging.version import Version
from sqlalchemy.engine import Compiled, Connection, Engine, Transaction
from sqlalchemy.event.registry import _EventKey
from sqlalchemy.orm import InstanceState, Mapper, Session, SessionTransaction, loading, mapperlib
from sqlalchemy.orm.session import _sessions
from sqlalchemy.sql import visitors

#: In 1.4 the `handle_error` listener has made every connection pay for events already, and some
#: connections cannot take a listener of their own.
LISTENS_TO_EVERY_CONNECTION = sqlalchemy.__version__.startswith("1.")


def driver_of(connection: Connection) -> Any:
    """The DBAPI connection."""
    return unpooled(connection.connection)


def unpooled(pooled: Any) -> Any:
    return getattr(pooled, "dbapi_connection", None) or pooled.connection  # New in 1.4.24.


@contextmanager
def connected(engine: Engine) -> Iterator[Connection]:
    """Like ``engine.connect()``, but a Timeout or a kill cannot cost the pool that connection.

    As a connection is given back, SQLAlchemy restores its isolation level and rolls it back. On
    MySQL both are round trips, and it would never check in a connection that is interrupted there.
    """
    connection = engine.connect()
    pooled: Any = connection.connection
    try:
        with connection:
            yield connection
            restoring = pooled._connection_record.finalize_callback if pooled.is_valid else ()
            while restoring:
                restoring.pop()(unpooled(pooled))
    except BaseException as error:
        if not isinstance(error, Exception) and pooled.is_valid:
            pooled.invalidate(error)
        raise


def all_sessions() -> list[Session]:
    """Those of every thread in this process."""
    return [each for reference in _sessions.valuerefs() if (each := reference()) is not None]


def is_uncommitted(state: InstanceState[Any]) -> bool:
    """Whether the instance's row is yet to be inserted, or its INSERT is yet to be committed."""
    transaction = None if state.session is None else state.session._transaction
    while transaction is not None:
        if state in transaction._new and (transaction.is_active or transaction.nested):
            return True
        transaction = transaction.parent
    return state.pending


def has_changes(session: Session) -> bool:
    """Whether a flush has work to do. The public ``session.dirty`` walks every changed object."""
    return not session._is_clean()


@contextmanager
def as_if_flushing(session: Session) -> Iterator[None]:
    """Make a routing session choose the bind that it writes to. Most of them look at this flag."""
    was_flushing, session._flushing = session._flushing, True
    try:
        yield
    finally:
        session._flushing = was_flushing


def is_relationship_collection(value: object) -> bool:
    """Whether it is the list, set or dict of a relationship."""
    return hasattr(type(value), "_sa_instrumented")


class QueryRun(int):
    """The number of one run of a query. SQLAlchemy stamps it on each instance that this loads."""

    note: Any = None


def note_each_query(note_of: Callable[[Any], object]) -> None:
    """Give each `QueryRun` the `note_of` its statement's execution context.

    The one event that would tell the same is called for every row.
    """
    module: Any = loading
    count, instances = module._new_runid, module.instances

    def noting_instances(cursor: Any, context: Any) -> Any:
        result = instances(cursor, context)
        context.runid.note = note_of(getattr(cursor, "context", None))
        return result

    module._new_runid = lambda: QueryRun(count())
    module.instances = noting_instances


def all_mappers() -> list[Mapper[Any]]:
    """Those of every registry in this process."""
    return [mapper for registry in mapperlib._all_registries() for mapper in registry.mappers]


def has_new_or_deleted(session: Session) -> bool:
    """The public ``session.new`` and ``session.deleted`` make copies."""
    return bool(session._new or session._deleted)


def is_in_begin_block(session: Session) -> bool:
    """Whether ``with session.begin():`` has begun the transaction, and that is not yet ending."""
    root = session.get_transaction()
    is_entered = root is getattr(session, "_trans_context_manager", None)
    return root is not None and is_entered and root.is_active


def note_begin_blocks() -> None:
    """Early in 1.4, a session does not know that its transaction is in a ``with`` statement."""

    def enter(transaction: Any) -> Any:
        if transaction.parent is None:
            transaction.session._trans_context_manager = transaction
        return transaction

    if not hasattr(Session, "_trans_context_manager"):
        SessionTransaction.__enter__ = enter  # type: ignore[method-assign]


def flush_all(session: Session) -> None:
    """Flush as a commit does: again and again while listeners make changes, up to its limit."""
    for _ in range(100):
        if session._is_clean():
            return
        session.flush()


def commit_all(session: Session) -> None:
    """In 1.4, ``commit()`` ends only the innermost savepoint."""
    while (savepoint := session.get_nested_transaction()) is not None:
        savepoint.commit()
    session.commit()


def roll_back_all(session: Session) -> None:
    session.rollback()
    while session.in_transaction():
        session.rollback()


def commit_others(session: Session, last: Connection) -> None:
    """Commit the session's other connections now. It would take them in no fixed order."""
    root: Any = session.get_transaction()
    for entry in set(root._connections.values()):
        connection, transaction, should_commit, closes = entry
        if should_commit and connection is not last and not session.twophase:
            transaction.commit()
            for key in [key for key, each in root._connections.items() if each is entry]:
                root._connections[key] = connection, transaction, False, closes


def keep_listeners_in_subclasses(*events: str) -> None:
    """Before 1.4.41, a sessionmaker that gets a listener loses those of Session for that event."""

    def inherit(cls: Any, /, **keywords: Any) -> None:
        super(Session, cls).__init_subclass__(**keywords)
        for name in events:
            getattr(Session.dispatch, name).update_subclass(cls)

    if Version(sqlalchemy.__version__) < Version("1.4.41"):
        Session.__init_subclass__ = classmethod(inherit)  # type: ignore[method-assign,assignment]


def elements_of(compiled: Compiled) -> Iterator[object]:
    """Each part of a statement, the whole first, with the columns and joins that the ORM added."""
    state = getattr(compiled, "compile_state", None)
    statement: Any = getattr(state, "statement", compiled.statement)
    return visitors.iterate(statement)


def listen_on(connection: Connection, name: str, listener: Callable[..., None]) -> None:
    """Early in 2.0, ``event.listen`` refuses a connection of an ``execution_options()`` engine."""
    key: Any = _EventKey(connection, name, listener, connection)
    key.listen()


def can_start_listening(context: Any) -> bool:
    """Whether a connection can get its first listener while it is running this statement.

    Running a Compiled object would end in an UnboundLocalError.
    """
    return context.compiled is None or context.isddl or context.invoked_statement is not None


def outer_transaction(session: Session) -> Transaction | None:
    """If the session is bound to a connection: the transaction there that it will not commit."""
    bind = session.get_bind()
    if not isinstance(bind, Connection):
        return None
    outer, own = bind.get_transaction(), session.get_transaction()
    if own is not None and bind in own._connections:
        _, transaction, should_commit, _ = own._connections[bind]
        if transaction is outer and should_commit:
            return None
    return outer


def binds_of(session: Session) -> list[Any]:
    """Those that it has for certain models or shards. The names differ between versions."""
    names = ("binds", "_Session__binds", "_ShardedSession__binds", "_ShardedSession__shards")
    return [bind for name in names for bind in vars(session).get(name, {}).values()]


def replace_method(session: Session, name: str, method: Callable[..., Any]) -> Callable[[], None]:
    """For this one session. Returns the way to undo that."""
    replaced_before, vars(session)[name] = vars(session).get(name), method

    def restore() -> None:
        del vars(session)[name]
        if replaced_before is not None:
            vars(session)[name] = replaced_before

    return restore


def notice_idle_rollback(session: Session, notice: Callable[[], None]) -> Callable[[], None]:
    """Call `notice` at each ``rollback()`` with nothing begun. Returns the way to stop that.

    Such a rollback fires no event. Beginning early would make it fire one, but would also break
    ``with session.begin():``.
    """
    rollback = session.rollback

    def noticing_rollback() -> None:
        if not session.in_transaction():
            notice()
        rollback()

    return replace_method(session, "rollback", noticing_rollback)


def notice_forgetting(session: Session, notice: Callable[[], None]) -> None:
    """From now on, call `notice` before each call that may discard an object's changes.

    SQLAlchemy's events for that would be called for every row, at each commit and each close.
    """
    for name in ("expire", "expire_all", "expunge", "expunge_all", "refresh"):
        if name not in vars(session):
            vars(session)[name] = partial(_noticed, ref(session), name, notice)


def _noticed(
    session: ref[Session], name: str, notice: Callable[[], None], /, *args: Any, **kwargs: Any
) -> Any:
    notice()
    return getattr(type(session()), name)(session(), *args, **kwargs)


def notice_raw_use(connection: Connection, notice: Callable[[Connection], None]) -> None:
    """Call `notice` whenever the app takes the DBAPI connection, whose use fires no event."""
    if not hasattr(connection, "_notices_raw_use"):
        base: Any = type(connection)
        connection.__class__ = _noticing(base, notice)


@cache
def _noticing(base: Any, notice: Callable[[Connection], None]) -> Any:
    def connection(self: Connection) -> Any:
        # SQLAlchemy reads this property too, to begin and to commit.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if not caller.startswith(("sqlalchemy.", "airlock_green.")):
            notice(self)
        return base.connection.fget(self)

    members = {"__slots__": (), "_notices_raw_use": True, "connection": property(connection)}
    return type(base.__name__, (base,), members)
