"""Where code gets its session from, and which sessions one piece of code has used."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, Any

from greenlet import getcurrent
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from ..._core import Host
from ..._reporting import log
from .._writes.session_tracker import WriteTracker

if TYPE_CHECKING:
    from .binding import CommitBinding

_SESSION_TYPES = (Session, scoped_session)


class SessionOfExtension:
    """Returns the session of ``db``. Unlike an app's function, it is harmless to call."""

    def __init__(self, db: Any) -> None:
        self._db = db
        # Flask-SQLAlchemy-Lite has a property in its place, which works only in an app context.
        self._original = vars(db).get("session")

    def __call__(self) -> Any:
        return self._db.session if self._original is None else self.source()()

    def source(self) -> Any:
        """The scoped session, or this function for Flask-SQLAlchemy-Lite.

        Tests often assign another one to ``db.session``, so it is looked up each time. A mock is
        passed over, even one that claims the class.
        """
        current = vars(self._db).get("session")
        return current if issubclass(type(current), scoped_session) else self._original or self


class SessionSource:
    """A Session, a scoped_session, or a function that returns the current one of either."""

    def __init__(self, source: Any, host: Host | None = None) -> None:
        is_usable = isinstance(source, Session) or callable(source)
        if isinstance(source, sessionmaker) or not is_usable:
            raise TypeError(f"Expected a SQLAlchemy Session or scoped_session, not {source!r}")
        self._source: Callable[[], Any] = (
            source.source if isinstance(source, SessionOfExtension) else lambda: source
        )
        #: The app that they belong to.
        self.host = host
        #: Whether finding the session means calling the app's code, which may do anything.
        self.is_function = not isinstance(source, Session | scoped_session | SessionOfExtension)
        #: The greenlets that are inside that function on the library's behalf.
        self._callers: set[object] = set()
        self._has_warned = False
        if host is not None:
            self._warn_if_async(source)

    def _warn_if_async(self, found: object) -> None:
        modules = (each.__module__ for each in type(found).__mro__)
        if not self._has_warned and any(m.startswith("sqlalchemy.ext.asyncio") for m in modules):
            self._has_warned = True
            log(
                self.host,
                logging.WARNING,
                "An async session is not followed, so effects do not wait for its commits and are "
                "not dropped by its rollbacks. Enqueue after `await session.commit()`.",
            )

    def _call(self, function: Callable[[], Any]) -> Any:
        caller = getcurrent()
        if caller in self._callers:  # The function has enqueued something.
            return None
        self._callers.add(caller)
        try:
            return function()
        finally:
            self._callers.remove(caller)

    def get(self) -> Session:
        source = self._source()
        found = source if isinstance(source, _SESSION_TYPES) else self._call(source)
        session = found() if isinstance(found, scoped_session) else found
        if not isinstance(session, Session):
            raise TypeError(f"Expected a SQLAlchemy Session or scoped_session, not {session!r}")
        return session

    def peek(self) -> Session | None:
        """The session that is in use here, if there is one."""
        try:
            source = self._source()
            found = source if isinstance(source, _SESSION_TYPES) else self._call(source)
            if isinstance(found, scoped_session):
                return found.registry() if found.registry.has() else None
        except (RuntimeError, AttributeError, LookupError):
            return None  # There is no Flask context, or the app has put no session into this one.
        if isinstance(found, Session):
            return found
        self._warn_if_async(found)
        return None

    def sample(self) -> Session | None:
        """The session here, or one like it. That one is in no registry, so it needs no teardown."""
        session = self.peek()
        if session is None and isinstance(self._source(), scoped_session):
            session = self._source().session_factory()
        return session

    def is_replaced(self, session: Session) -> bool:
        return isinstance(self._source(), scoped_session) and self.peek() not in (None, session)

    def apart(self, context: Callable[[], AbstractContextManager[Any]]) -> ExitStack:
        """Enter `context`, with a session of its own even if sessions go by thread or greenlet."""
        outer = self.peek() if isinstance(self._source(), scoped_session) else None
        with ExitStack() as stack:
            if isinstance(self._source(), scoped_session):
                stack.callback(self._put_back, outer)
            stack.enter_context(context())
            if outer is not None and self.peek() is outer:
                self._source().registry.clear()
            return stack.pop_all()

    def _put_back(self, outer: Session | None) -> None:
        if self.peek() is not outer:
            with suppress(RuntimeError):
                self._source().remove()  # No teardown function has.
            if outer is not None:
                self._source().registry.set(outer)


class FollowedSessions:
    """The sessions that one binding listens to. There are several where app contexts are nested.

    The app's ``session=`` function is never called because a session began, since that session may
    be another one, and may even belong to the function itself. Such a session is only noted, with
    the context that it began in. At the next ``enqueue`` line the function is asked about each.
    """

    def __init__(self, sessions: SessionSource, listener: CommitBinding) -> None:
        self._sessions = sessions
        self._listener: CommitBinding | None = listener
        #: The one that was in use most recently comes last.
        self.trackers: list[WriteTracker] = []
        self._unidentified: dict[WriteTracker, Context] = {}

    def recognises(self, session: Session, tracker: WriteTracker) -> bool:
        """Whether `session`, which is new here, is known to be the one in use here."""
        if not self._sessions.is_function:
            return self._sessions.peek() is session
        if tracker not in self._unidentified:
            self._forget_idle()
            self._unidentified[tracker] = copy_context()
            tracker.watch()
        return False

    def _forget_idle(self) -> None:
        for tracker in list(self._unidentified):
            session = tracker.session()
            if session is None or not session.in_transaction():
                del self._unidentified[tracker]
                tracker.is_watched = bool(tracker.listeners)

    def find(self) -> list[Session]:
        """The sessions that were in use in the contexts around this one, and then the one here."""
        here = self._sessions.peek()
        found = []
        unidentified, self._unidentified = self._unidentified, {}
        for tracker, context in unidentified.items():
            session = tracker.session()
            if session is None or session is here:
                continue
            if session.in_transaction() and context.run(self._sessions.peek) is session:
                found.append(session)
            else:
                tracker.is_watched = bool(tracker.listeners)
        return found if here is None else [*found, here]

    def add(self, tracker: WriteTracker) -> bool:
        """Make that session the innermost. Returns whether it is new here."""
        if self._listener is None or (self.trackers and self.trackers[-1] is tracker):
            return False
        is_new = tracker not in self.trackers
        others = [each for each in self.trackers if each is not tracker and each.session()]
        self.trackers = [*others, tracker]
        if is_new:
            tracker.listeners.append(self._listener)
            tracker.watch()
        return is_new

    def hold_known_writes(self) -> bool:
        return any(map(WriteTracker.holds_known_writes, self.trackers))

    def may_miss_writes(self) -> bool:
        """Whether a session that has not been identified holds writes."""
        return any(map(WriteTracker.holds_known_writes, self._unidentified))

    def leave(self) -> None:
        for tracker in self.trackers:
            tracker.listeners = [each for each in tracker.listeners if each is not self._listener]
        for tracker in (*self.trackers, *self._unidentified):
            tracker.is_watched = bool(tracker.listeners)
        self.trackers, self._unidentified, self._listener = [], {}, None
