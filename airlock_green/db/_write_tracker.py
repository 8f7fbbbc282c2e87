"""What a session has written, and what has become of it. Knows nothing of intents."""

from __future__ import annotations

import itertools
import logging
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from sqlalchemy.engine import Connection
from sqlalchemy.orm import Session, SessionTransaction

from .._core import logger
from . import _drivers
from ._sqlalchemy import has_changes, is_flushing, notice_raw_use, roll_back_all
from ._sqlite import is_in_transaction
from ._statements import kind_of

_KEY = "_airlock_green_ledger"
#: Numbers that tell which of two things came first.
sequence = itertools.count()


class Ending(NamedTuple):
    reason: str
    level: int


ROLLED_BACK = Ending("rollback", logging.DEBUG)
TO_A_SAVEPOINT = Ending("rollback: to a savepoint", logging.DEBUG)
CLOSED = Ending("rollback: the transaction ended without a commit", logging.WARNING)
LOST = Ending("rollback: the database undid the transaction after an error", logging.WARNING)
NEVER_FLUSHED = Ending("rollback: the changes before it were never flushed", logging.WARNING)


class TransactionLevel:
    """Writes that stand or fall together: a transaction's, a savepoint's, or the unflushed ones."""

    __slots__ = ("is_failing", "number", "savepoint", "wrote")

    def __init__(self, savepoint: SessionTransaction | None = None, wrote: bool = False) -> None:
        self.savepoint = savepoint
        self.wrote = wrote
        #: Whether its end, unless that is a commit, is a rollback that the app knows of.
        self.is_failing = False
        self.number = next(sequence)


class Listener(Protocol):
    def merged(self, work: TransactionLevel, into: TransactionLevel) -> None: ...
    def committed(self, work: TransactionLevel, by_itself: bool) -> None: ...
    def undone(self, work: TransactionLevel, ending: Ending) -> None: ...


class WriteTracker:
    def __init__(self, session: Session) -> None:
        self._session = weakref.ref(session)
        self.listeners: list[Listener] = []
        #: How many times the outermost transaction has committed.
        self.commits = 0
        #: The outermost `Transaction` that is open on the session.
        self.transaction: Any = None
        #: Set while the library's own statements run, which are none of the app's writes.
        self.is_muted = False
        #: Whether the listener that stores outbox rows is on the session.
        self.stores = False
        self.connections: list[Connection] = []
        self._is_committed = False
        self._start()

    def _start(self) -> None:
        #: The transaction's work, and then each open savepoint's.
        self.levels = [TransactionLevel()]
        self.unflushed = TransactionLevel()
        #: Whether the database has undone the transaction behind SQLAlchemy's back.
        self.was_lost = False
        self._lost_writes = False
        self._is_raw = False
        #: The connections that hold writes.
        self._writers: set[Connection] = set()
        self._has_autocommitted = False

    def listen(self, listener: Listener) -> None:
        self.listeners.append(listener)
        for connection in self.connections:
            notice_raw_use(connection, _used_raw)

    def current_work(self) -> TransactionLevel | None:
        """The work that the latest uncommitted writes belong to."""
        written = next((work for work in reversed(self.levels) if work.wrote), None)
        if self._has_changes():
            return self.unflushed if written is None else self.levels[-1]
        return written

    def holds_writes(self) -> bool:
        return self.current_work() is not None

    def follows_a_loss(self) -> bool:
        """Whether the latest writes were undone by the database, and the app has yet to react."""
        return self._lost_writes and not self.holds_writes()

    def is_aborted(self) -> bool:
        return any(map(_drivers.is_aborted, self.connections))

    def free_sqlite(self) -> None:
        """Give up writes that were left uncommitted, if the outbox would wait for their lock."""
        is_locked = self.holds_writes() and any(map(is_in_transaction, self.connections))
        if is_locked and (session := self._session()) is not None:
            logger.warning("Uncommitted writes are rolled back, so that SQLite can store effects")
            roll_back_all(session)

    # What happens on a connection.

    def began(self, connection: Connection) -> None:
        if connection not in self.connections:
            self.connections.append(connection)
            vars(connection)[_KEY] = self
            if self.listeners:
                notice_raw_use(connection, _used_raw)

    def ran(self, connection: Connection, statement: str) -> None:
        kind = kind_of(statement, connection.dialect.name)
        if kind == "read" or self.is_muted:
            return
        if kind == "rollback":
            self.lose(ROLLED_BACK)
            self.was_lost = self._lost_writes = False
            return
        if kind != "commit":
            self.levels[-1].wrote = True
            self._writers.add(connection)
        if kind == "commit" or _drivers.has_committed(connection, kind == "definition"):
            self._writers.discard(connection)
            self._has_autocommitted = True
            if (session := self._session()) is None or not is_flushing(session):
                self.note_autocommit()

    def failed(self, connection: Connection, statement: str | None, error: BaseException) -> None:
        is_lost = _drivers.has_rolled_back(connection, error, connection in self._writers)
        if statement and kind_of(statement, connection.dialect.name) == "write":
            self.levels[-1].wrote = True  # Some rows of it may stand.
        if is_lost:
            self.lose()

    def used_raw(self) -> None:
        self._is_raw = self.levels[-1].wrote = True

    def lose(self, ending: Ending = LOST) -> None:
        """Unflushed changes are still in the session, and may yet be committed."""
        self._lost_writes |= any(work.wrote for work in self.levels)
        self.was_lost = True
        self._writers.clear()
        for work in reversed(self.levels):
            self._undo(work, ending)
            work.wrote = False

    def note_autocommit(self) -> None:
        """A driver in autocommit mode, or MySQL at a CREATE TABLE, commits without being asked."""
        if self._has_autocommitted and not self._writers:
            for work in self.levels:
                for listener in self.listeners:
                    listener.committed(work, by_itself=True)
                work.wrote = False
        self._has_autocommitted = False

    # What happens in the session.

    def flushed(self) -> None:
        self.levels[-1].wrote = True
        self._merge(self.unflushed)

    def opened(self, savepoint: SessionTransaction) -> None:
        self.levels.append(TransactionLevel(savepoint, wrote=self._is_raw))

    def released(self, savepoint: SessionTransaction) -> None:
        if self.levels[-1].savepoint is savepoint:
            work = self.levels.pop()
            self.levels[-1].wrote |= work.wrote
            self._merge(work)

    def committed(self) -> None:
        work, unflushed = self.levels[0], self.unflushed
        self.commits += not self.was_lost or work.wrote
        self._start()
        self._is_committed = True
        for listener in self.listeners:
            listener.committed(work, by_itself=False)
        self._undo(unflushed, NEVER_FLUSHED)

    def failing(self) -> None:
        """A rollback has begun, which is about to make the session forget its changes."""
        self.levels[-1].is_failing = True
        self.levels[-1].wrote |= self._has_changes()

    def ended(self, savepoint: SessionTransaction | None) -> None:
        """The one event that a commit, a rollback, a failed commit and a close() all fire."""
        unflushed = self.unflushed
        if savepoint is not None:
            if self.levels[-1].savepoint is not savepoint:  # It was released.
                return
            work = self.levels.pop()
            ending = TO_A_SAVEPOINT if work.is_failing else CLOSED
        else:
            for connection in self.connections:
                if ledger_using(connection) is self:
                    del vars(connection)[_KEY]
            self.connections = []
            if self._is_committed or self.is_muted:
                self._is_committed = False
                return
            work = self.levels[0]
            ending = ROLLED_BACK if work.is_failing else CLOSED
            self._start()
        self._undo(work, ending)
        self._undo(unflushed, ending)

    def _has_changes(self) -> bool:
        return (session := self._session()) is not None and has_changes(session)

    def _merge(self, work: TransactionLevel) -> None:
        for listener in self.listeners:
            listener.merged(work, self.levels[-1])

    def _undo(self, work: TransactionLevel, ending: Ending) -> None:
        for listener in self.listeners:
            listener.undone(work, ending)


def ledger_of(session: Session) -> WriteTracker:
    # Not in `session.info`, which is the app's, and which a sessionmaker copies to other sessions.
    ledger: WriteTracker | None = vars(session).get(_KEY)
    if ledger is None:
        ledger = vars(session)[_KEY] = WriteTracker(session)
    return ledger


@contextmanager
def unnoticed(session: Session) -> Iterator[None]:
    """For the library's own statements, and a transaction that it begins and closes for them."""
    tracker = ledger_of(session)
    was_muted, tracker.is_muted = tracker.is_muted, True
    try:
        yield
    finally:
        tracker.is_muted = was_muted


def ledger_using(connection: Connection) -> WriteTracker | None:
    return vars(connection).get(_KEY)


def _used_raw(connection: Connection) -> None:
    if (ledger := ledger_using(connection)) is not None:
        ledger.used_raw()
