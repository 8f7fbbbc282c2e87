"""Where code gets its session from."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

from sqlalchemy import inspect
from sqlalchemy.orm import InstanceState, Session, object_session, scoped_session, sessionmaker

from .._core import Host


class Sessions:
    """A Session, a scoped_session, or a function that returns the current one of either."""

    def __init__(self, source: Any, host: Host | None = None) -> None:
        if isinstance(source, sessionmaker) or not (
            isinstance(source, Session) or callable(source)
        ):
            raise TypeError(f"Expected a SQLAlchemy Session or scoped_session, not {source!r}")
        self._source = source
        #: The app that they belong to.
        self.host = host

    def _here(self) -> Any:
        source = self._source
        return source if isinstance(source, Session | scoped_session) else source()

    def get(self) -> Session:
        found = self._here()
        session = found() if isinstance(found, scoped_session) else found
        if not isinstance(session, Session):
            raise TypeError(f"Expected a SQLAlchemy Session or scoped_session, not {session!r}")
        return session

    def peek(self) -> Session | None:
        """The session that is in use here, if there is one."""
        try:
            found = self._here()
            if isinstance(found, scoped_session):
                return found.registry() if found.registry.has() else None
        except RuntimeError:  # Flask's, where there is no context.
            return None
        return found if isinstance(found, Session) else None

    def is_replaced(self, session: Session) -> bool:
        return isinstance(self._source, scoped_session) and self.peek() not in (None, session)

    def can_load(self, value: object) -> bool:
        """Whether it is a model instance, and not one of another database's session."""
        if not hasattr(type(value), "_sa_class_manager"):
            return False
        own, here = object_session(value), self.peek()
        return own is None or here is None or type(own) is type(here)

    def load_again(self, instance: Any) -> Any:
        """The same row in the session here. One that is not stored stays as it is."""
        state: InstanceState[Any] = inspect(instance)
        if state.key is None or state.was_deleted:
            return instance
        if (loaded := self.get().get(state.key[0], state.key[1])) is None:
            return instance
        for name, value in list(vars(instance).items()):
            if name not in state.manager:  # What the app has set on it that is no column.
                vars(loaded).setdefault(name, value)
        return loaded

    def apart(self, context: Callable[[], AbstractContextManager[Any]]) -> ExitStack:
        """Enter `context`, with a session of its own even if sessions go by thread or greenlet."""
        outer = self.peek() if isinstance(self._source, scoped_session) else None
        with ExitStack() as stack:
            if isinstance(self._source, scoped_session):
                stack.callback(self._put_back, outer)
            stack.enter_context(context())
            if outer is not None and self.peek() is outer:
                self._source.registry.clear()
            return stack.pop_all()

    def _put_back(self, outer: Session | None) -> None:
        if self.peek() is not outer:
            with suppress(RuntimeError):
                self._source.remove()  # No teardown function has.
            if outer is not None:
                self._source.registry.set(outer)
