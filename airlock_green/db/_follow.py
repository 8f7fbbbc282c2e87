"""A scope that follows the commits and rollbacks of the app's own code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import Session, scoped_session

from .._core import Policy, Scope, make_scope
from ._commits.binding import AppCommitBinding, app_bindings_of, bindings_of
from ._commits.session_source import SessionSource
from ._writes.session_tracker import tracker_of


@contextmanager
def follow(
    session: Session | scoped_session[Any], policy: Policy | None = None, **options: Any
) -> Iterator[Scope]:
    """Open a scope in which an effect runs if and only if the writes before it are committed.

    Your code commits and rolls back, and ``follow`` does neither. The effects run when the block
    ends. One whose writes were committed runs even if the block then raises. One that was enqueued
    before any write goes with the next commit or rollback of writes. If there is none, it runs
    unless the block raises.

    Args:
        session: A ``Session`` or a ``scoped_session``.
        policy: A policy for the effects of this block.
        **options: The other arguments of ``scope()``, such as ``executor``.

    Returns:
        A context manager that gives the ``Scope``.

    Raises:
        TypeError: If ``session`` is neither of those. An ``AsyncSession`` cannot be followed.

    Example:
        >>> from sqlalchemy import create_engine, text
        >>> from sqlalchemy.orm import Session
        >>> from airlock_green import enqueue
        >>> from airlock_green.db import follow
        >>> with Session(create_engine("sqlite://")) as session, follow(session):
        ...     _ = session.execute(text("CREATE TABLE orders (id INTEGER)"))
        ...     _ = session.execute(text("INSERT INTO orders VALUES (1)"))
        ...     enqueue(print, "receipt 1")
        ...     session.commit()
        ...     _ = session.execute(text("INSERT INTO orders VALUES (2)"))
        ...     enqueue(print, "receipt 2")
        ...     session.rollback()
        receipt 1
    """
    sessions = SessionSource(session)
    real = sessions.get()
    with make_scope(policy, **options) as scope:
        tracker = tracker_of(real)
        # Inside a transaction() on this session, that block's binding decides.
        around = bindings_of(scope) if tracker.transaction else app_bindings_of(scope)
        if not any(each.uses(tracker) for each in around):
            AppCommitBinding(sessions).begin(scope, real)
        yield scope
