"""``follow``, and finding the followers that are at work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import Session, scoped_session

from .._core import watchers_here, watchers_of
from .._core.factory import scope as make_scope
from .._core.intent import Policy
from .._core.scope import Scope
from ._commit_binding import CommitBinding
from ._sessions import Sessions


def followers_here() -> list[CommitBinding]:
    return [each for each in watchers_here() if isinstance(each, CommitBinding)]


def holds_writes() -> bool | None:
    """Whether the session that is followed here has uncommitted writes; None if none is."""
    followers = followers_here()
    return any(each.holds_writes() for each in followers) if followers else None


@contextmanager
def follow(
    session: Session | scoped_session[Any], policy: Policy | None = None, **options: Any
) -> Iterator[Scope]:
    """A scope in which the code commits by itself, and effects share the fate of its writes.

    It never commits and never rolls back. Takes the arguments of ``scope()``.
    """
    sessions = Sessions(session)
    real = sessions.get()
    with make_scope(policy, **options) as scope:
        if not any((each.owes or each.commits) and each.uses(real) for each in watching(scope)):
            CommitBinding(sessions, owes=True).begin(scope)
        yield scope


def watching(scope: Scope) -> list[CommitBinding]:
    return [each for each in watchers_of(scope) if isinstance(each, CommitBinding)]
