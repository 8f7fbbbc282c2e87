"""To which engine a session would send a model's writes and reads. No statement is sent."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Mapper, ORMExecuteState, Session

from .._compat import as_if_flushing, replace_method

Bind = Engine | Connection

#: A session may choose among its replicas at random, so it is asked this many times.
_MOST_TRIES = 30
#: What a session raises if it lacks the bind or the shard, or needs an app context.
_NO_BIND = (sa.exc.SQLAlchemyError, KeyError, RuntimeError)


class _Routed(Exception):
    """Ends a query once its bind is known."""


def is_sharded(session: Session) -> bool:
    return hasattr(session, "shard_chooser")


def bind_for_writes(
    session: Session, mapper: Mapper[Any], shard: Any, get_bind: Any = None
) -> Bind | None:
    """Where the session's `get_bind` would flush such a row. That is never a replica."""
    arguments = {"shard_id": shard} if is_sharded(session) else {}
    try:
        with as_if_flushing(session):
            bind: Bind = (get_bind or session.get_bind)(mapper, **arguments)
    except _NO_BIND:
        return None
    return bind


def reads_from(session: Session, mapper: Mapper[Any], is_it: Callable[[Engine], bool]) -> bool:
    """Whether the session sends plain queries for such rows to an engine that `is_it` accepts."""
    if is_sharded(session):
        return False

    def stop(state: ORMExecuteState) -> None:
        raise _Routed(session.get_bind(**state.bind_arguments))

    query = sa.select(mapper)
    with session.no_autoflush, last_listener(session, stop):
        for _ in range(_MOST_TRIES):
            try:
                session.execute(query)
            except _Routed as routed:
                if is_it(routed.args[0].engine):
                    return True
            except _NO_BIND:
                break
    return False


@contextmanager
def last_listener(session: Session, listener: Callable[[ORMExecuteState], None]) -> Iterator[None]:
    """Show `listener` each query, after the app's own listeners have changed and routed it."""
    event.listen(session, "do_orm_execute", listener)
    try:
        yield
    finally:
        event.remove(session, "do_orm_execute", listener)


@contextmanager
def always_on(bind: Bind, session: Session, mapper: Mapper[Any], shard: Any) -> Iterator[None]:
    """Send the queries for `mapper` to `bind`, and the others to where their rows are written.

    A bind cannot be passed as an argument, since a session's own ``get_bind`` may ignore that.
    """
    usual, pinned = session.get_bind, mapper

    def get_bind(mapper: Any = None, *args: Any, **kwargs: Any) -> Bind:
        if mapper is None or sa.inspect(mapper) is pinned:
            return bind
        return bind_for_writes(session, sa.inspect(mapper), shard, usual) or usual(mapper)

    restore = replace_method(session, "get_bind", get_bind)
    try:
        yield
    finally:
        restore()
