"""Where code gets its session from."""

from __future__ import annotations

from contextlib import AbstractContextManager, suppress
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
        self._is_scoped = isinstance(source, scoped_session)
        #: The app that they belong to.
        self.host = host

    def _here(self) -> Any:
        source = self._source
        return source if self._is_scoped or isinstance(source, Session) else source()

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
        return self._is_scoped and self.peek() not in (None, session)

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

    def apart(self, context: AbstractContextManager[Any]) -> AbstractContextManager[Any]:
        """`context`, with a session of its own even if sessions go by thread or greenlet."""
        return _Apart(self, self._source, context) if self._is_scoped else context


class _Apart:
    def __init__(
        self, sessions: Sessions, source: scoped_session[Any], context: AbstractContextManager[Any]
    ) -> None:
        self._peek, self._source, self._context = sessions.peek, source, context

    def __enter__(self) -> None:
        self._outer = outer = self._peek()
        self._context.__enter__()
        if outer is not None and self._peek() is outer:
            self._source.registry.clear()

    def __exit__(self, *exc_info: Any) -> None:
        try:
            self._context.__exit__(*exc_info)
        finally:
            if self._peek() is not self._outer:
                with suppress(RuntimeError):
                    self._source.remove()  # No teardown function has.
                if self._outer is not None:
                    self._source.registry.set(self._outer)
