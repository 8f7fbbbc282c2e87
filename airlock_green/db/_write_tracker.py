"""What a session has written, and what has become of it. Knows nothing of effects."""

from __future__ import annotations

import itertools
import logging
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Session, SessionTransaction

from . import _questions
from ._endings import PossibleEnding
from ._sqlalchemy import (
    LISTENS_TO_EVERY_CONNECTION,
    can_start_listening,
    has_changes,
    notice_raw_use,
)
from ._statements import READ, Statement, classify

# Not in `session.info`, which is the app's, and which a sessionmaker copies to other sessions.
_TRACKER = "_airlock_green_tracker"
#: On a Connection: each tracker whose session is using it, with the Connection itself. SQLAlchemy
#: 1.4 runs some statements on a copy.
_USERS = "_airlock_green_users"
_HAS_LISTENERS = "_airlock_green_has_listeners"
#: Numbers that tell which of two things came first.
sequence = itertools.count(1)


class Undoing(NamedTuple):
    """Why writes were undone, and how loudly to say so."""

    reason: str
    level: int


ROLLED_BACK = Undoing("rollback", logging.DEBUG)
TO_A_SAVEPOINT = Undoing("rollback: to a savepoint", logging.DEBUG)
CLOSED = Undoing("rollback: the transaction ended without a commit", logging.WARNING)
LOST = Undoing("rollback: the database undid the transaction after an error", logging.WARNING)
NEVER_FLUSHED = Undoing("rollback: the changes before it were never flushed", logging.WARNING)


class Work:
    """Writes that stand or fall together: a transaction's, a savepoint's, or the unflushed ones."""

    savepoint: SessionTransaction | None = None
    wrote = False
    #: Whether its end, unless that is a commit, is a rollback that the app knows of.
    is_failing = False
    #: The connections that hold its writes, and those on which it ran something that may write.
    writers: frozenset[Connection] = frozenset()
    doubtful: frozenset[Connection] = frozenset()


class WorkListener(Protocol):
    """Hears what becomes of each piece of work."""

    def merged(self, tracker: WriteTracker, work: Work, into: Work) -> None: ...
    def committing(self, tracker: WriteTracker) -> None: ...
    def committed(self, tracker: WriteTracker, work: Work, by_itself: bool) -> None: ...
    def undone(self, tracker: WriteTracker, work: Work, undoing: Undoing) -> None: ...
    def cares_about_rollback(self) -> bool:
        """Whether it matters to this listener if a rollback undoes any writes."""


class WriteTracker:
    """Every session has one, because ``follow()`` may come after the session's first write.

    Only a tracker that is watched sends statements of its own.
    """

    #: The outermost `Transaction` that is open on the session.
    transaction: Any = None
    #: How many times the outermost transaction has committed.
    commits = 0
    #: When writes were last committed, as a number of `sequence`.
    committed_at = 0
    #: When the database undid the latest writes, unless the app has since written again, or has
    #: shown by a rollback that it knows.
    lost_at = 0
    #: Grows with each statement that may write.
    _write_count = 0
    #: Set while the library's own statements run, which are none of the app's writes.
    is_muted = False
    #: Whether the session is followed, or may turn out to be.
    is_watched = False
    _is_committed = False
    _open_flushes = 0
    #: The latest statement, if it may have ended the transaction and `catch_up` has yet to look.
    _unchecked: PossibleEnding | None = None

    def __init__(self, session: Session) -> None:
        self.session = weakref.ref(session)
        self.listeners: list[WorkListener] = []
        self.connections: list[Connection] = []
        self.unflushed = Work()
        self._reset()

    def _reset(self) -> None:
        #: The transaction's work, and then each open savepoint's.
        self.levels = [Work()]
        #: Whether the database has undone this transaction behind SQLAlchemy's back.
        self.was_lost = False
        self._had_rollback = self._has_autocommitted = False
        #: The connections whose driver the app has taken, and may use at any time.
        self._raw: frozenset[Connection] = frozenset()
        #: The names that the doubtful statements may have called.
        self._calls: frozenset[str] = frozenset()
        #: The latest statement, if it is the write that makes SQLite begin a transaction.
        self._opening_write: object = None
        #: The latest statement, if it is the query that has made its connection doubtful.
        self._first_doubt: object = None

    def watch(self) -> None:
        """Look more closely from now on, in ways that the app cannot notice."""
        if not self.is_watched:
            self.is_watched = True
            for connection in self.connections:
                notice_raw_use(connection, _used_raw)

    # What is known.

    def holds_writes(self) -> bool:
        """Whether there are uncommitted writes. If in doubt, this asks the database."""
        self.catch_up()
        if self.holds_known_writes():
            return True
        self._settle_doubts()
        return self.holds_known_writes()

    def holds_known_writes(self) -> bool:
        return any(work.wrote for work in self.levels) or self._has_changes()

    def current_work(self) -> Work:
        """The work that the latest uncommitted writes are part of, outside any savepoint."""
        return self.levels[0] if self.levels[0].wrote else self.unflushed

    def may_hold_writes_on(self, connection: Connection) -> bool:
        """Whether it holds uncommitted writes, or may."""
        return connection in self._raw or any(
            connection in work.writers or connection in work.doubtful for work in self.levels
        )

    def holds_writes_on(self, connection: Connection) -> bool:
        return any(connection in work.writers for work in self.levels)

    def has_aborted_writes(self) -> bool:
        """Whether it holds writes that PostgreSQL will roll back, even if it is told to commit."""
        return any(map(self.may_hold_writes_on, filter(_questions.is_aborted, self.connections)))

    def work_with_writes(self) -> list[Work]:
        written = [work for work in self.levels if work.wrote]
        return [*written, self.unflushed] if self._has_changes() else written

    def fingerprint(self) -> tuple[object, ...]:
        """A value that changes when the session writes, or when one more object is changed."""
        session = self.session()
        changes = () if session is None else (session.new, session.dirty, session.deleted)
        return self.levels[0], self._write_count, *map(len, changes)

    def _has_changes(self) -> bool:
        session = self.session()
        return session is not None and has_changes(session)

    def _settle_doubts(self) -> None:
        self.levels[-1].doubtful |= frozenset(filter(_questions.can_tell_raw_writes, self._raw))
        for work in self.levels:
            for connection in work.doubtful:
                if _questions.has_written(connection, self._calls, self._had_rollback):
                    self._note_write(work, connection)
            work.doubtful = frozenset()
        self._calls = frozenset()

    def _note_write(self, work: Work, connection: Connection) -> None:
        work.wrote = True
        work.writers |= {connection}
        self.lost_at = 0

    # What happens on a connection.

    def began(self, connection: Connection) -> None:
        if connection not in self.connections:
            self.connections.append(connection)
            vars(connection).setdefault(_USERS, {})[self] = connection
            if self.is_watched:
                notice_raw_use(connection, _used_raw)

    def executing(self, connection: Connection, sql: object, context: Any) -> None:
        """`sql` is about to run."""
        if self._unchecked is not None:
            self.catch_up()
        statement = classify(sql, context, connection.dialect.name)
        if statement is READ or self.is_muted:
            return
        if statement.ends_with and self.is_watched:
            self.holds_writes()  # Afterwards it would be too late to ask.
        may_end = statement.may_end or _questions.is_autocommit(connection)
        if may_end:
            is_at_stake = statement.writes == "yes" or any(work.wrote for work in self.levels)
            self._unchecked = PossibleEnding(connection, statement, self.is_watched and is_at_stake)
        self._note_statement(connection, sql, statement)
        must_ask = statement.writes == "maybe" and self._cares_about_rollback()
        if (may_end or must_ask) and self.is_watched and can_start_listening(context):
            _listen_for_the_end(connection)

    def _note_statement(self, connection: Connection, sql: object, statement: Statement) -> None:
        work = self.levels[-1]
        self._write_count += 1
        self._opening_write = self._first_doubt = None
        if statement.writes == "yes":
            if connection.dialect.name == "sqlite" and not _questions.is_in_transaction(connection):
                self._opening_write = sql
            self._note_write(work, connection)
        elif statement.writes == "maybe":
            if not statement.may_end and connection not in work.doubtful:
                self._first_doubt = sql
            work.doubtful |= {connection}
            self._calls |= statement.calls

    def _cares_about_rollback(self) -> bool:
        return any(each.cares_about_rollback() for each in self.listeners)

    def failed(self, connection: Connection, sql: object, error: BaseException) -> None:
        _listen_for_the_end(connection)  # The transaction may be aborted, and yet get a COMMIT.
        if sql is not None and sql == self._first_doubt:  # A query that failed wrote nothing.
            self.levels[-1].doubtful -= {connection}
        if self._unchecked is not None and not self._unchecked.has_marker:
            self._unchecked = None  # Nor has it committed.
        if connection.dialect.name == "sqlite":  # It has no transaction before the first write.
            held_writes = self.holds_writes_on(connection) and sql != self._opening_write
        else:
            held_writes = self.may_hold_writes_on(connection)
        if held_writes and _questions.has_rolled_back(connection, error):
            self._unchecked = None
            self._lose()

    def used_raw(self, connection: Connection) -> None:
        self.catch_up()
        _listen_for_the_end(connection)
        self._raw |= {connection}
        self._write_count += 1
        if _questions.can_tell_raw_writes(connection):
            self.levels[-1].doubtful |= {connection}
        else:
            self.levels[-1].wrote, self.lost_at = True, 0

    def sending_commit(self, connection: Connection) -> None:
        self.catch_up()
        if _questions.is_aborted(connection) and self.may_hold_writes_on(connection):
            self._lose()

    def sending_rollback(self) -> None:
        self.catch_up()
        if self._cares_about_rollback():
            self.holds_writes()

    def catch_up(self) -> None:
        """Find out whether the latest statement has ended its transaction.

        SQLAlchemy's event for the end of a statement would slow every query of the process. So this
        is called before anything else happens, and before anything is said of the session.
        """
        unchecked = self._unchecked
        if unchecked is not None and not _questions.is_busy(unchecked.connection):
            self._unchecked = None
            self._check(unchecked)
        if self._has_autocommitted:
            self._report_autocommit()

    def _check(self, unchecked: PossibleEnding) -> None:
        connection, ending = unchecked.connection, unchecked.ending()
        if ending is None:
            return
        if ending == "commit":
            for work in self.levels:
                work.wrote |= connection in work.doubtful
                work.writers -= {connection}
                work.doubtful -= {connection}
            self._has_autocommitted = True
            self._report_autocommit()
        elif ending == "rollback":
            self._undo_all(ROLLED_BACK)
        elif self.may_hold_writes_on(connection):
            self._lose()
        if unchecked.statement.writes == "yes" and _questions.is_in_transaction(connection):
            self._note_write(self.levels[-1], connection)  # A procedure went on to write more.

    def _report_autocommit(self) -> None:
        """Tell of a commit that the session knows nothing of, once no connection holds writes."""
        if self._open_flushes:
            return  # Some of the flush's changes are yet to be written.
        self._has_autocommitted = False
        if any(work.writers for work in self.levels):
            return
        for work in self.levels:
            if work.wrote:
                self.committed_at = next(sequence)
                for listener in self.listeners:
                    listener.committed(self, work, by_itself=True)
                work.wrote = False

    def _lose(self) -> None:
        """Unflushed changes are still in the session, and may yet be committed."""
        self.was_lost, self.lost_at = True, next(sequence)
        self._undo_all(LOST)

    def _undo_all(self, undoing: Undoing) -> None:
        for work in reversed(self.levels):
            work.wrote |= bool(work.doubtful)
            self._undo(work, undoing)
            work.wrote = False
            work.writers = work.doubtful = frozenset()

    # What happens in the session.

    def flush_began(self) -> None:
        self.catch_up()
        self._open_flushes += 1

    def flush_ended(self) -> None:
        self._open_flushes -= 1
        self.catch_up()

    def flushed(self) -> None:
        self.levels[-1].wrote = True
        self.lost_at = 0
        self._merge(self.unflushed)

    def savepoint_began(self, savepoint: SessionTransaction) -> None:
        self.catch_up()
        work = Work()
        work.savepoint = savepoint
        self.levels.append(work)
        for connection in self._raw:
            self.used_raw(connection)

    def savepoint_released(self, savepoint: SessionTransaction) -> None:
        if self.levels[-1].savepoint is savepoint:
            self.catch_up()
            work = self.levels.pop()
            outer = self.levels[-1]
            outer.wrote |= work.wrote
            outer.writers |= work.writers
            outer.doubtful |= work.doubtful
            self._merge(work)

    def savepoint_ended(self, savepoint: SessionTransaction) -> None:
        if self.levels[-1].savepoint is savepoint:  # Otherwise it was released.
            work = self.levels.pop()
            self._had_rollback = True
            undoing = TO_A_SAVEPOINT if work.is_failing else CLOSED
            self._undo(work, undoing)
            self._undo(self.unflushed, undoing)

    def committing(self) -> None:
        self.catch_up()
        self.levels[-1].is_failing = True  # If no commit follows, the app gets an exception.
        if len(self.levels) == 1:
            for listener in self.listeners:
                listener.committing(self)
            if self.is_watched and not self.listeners:
                self.holds_writes()  # A listener may yet come, when it is too late to ask.

    def committed(self) -> None:
        work = self.levels[0]
        work.wrote |= bool(work.doubtful)  # It is too late to ask.
        if work.wrote:
            self.committed_at, self.lost_at = next(sequence), 0
        if work.wrote or not self.was_lost:
            self.commits += 1
        self._unchecked, self._is_committed = None, True
        self._reset()
        for listener in self.listeners:
            listener.committed(self, work, by_itself=False)
        self._undo(self.unflushed, NEVER_FLUSHED)

    def rolling_back(self) -> None:
        """The session is about to forget its changes."""
        work = self.levels[-1]
        work.is_failing = True
        if self._has_changes():
            work.wrote, self.lost_at = True, 0

    def ended(self) -> None:
        """The one event that a commit, a rollback, a failed commit and a close() all fire."""
        for connection in self.connections:
            del vars(connection)[_USERS][self]
        self.connections = []
        if self._is_committed or self.is_muted:
            self._is_committed = False
            return
        work = self.levels[0]
        work.wrote |= bool(work.doubtful) and work.is_failing
        if self.was_lost:
            self.lost_at = 0
        self._unchecked = None
        self._reset()
        undoing = ROLLED_BACK if work.is_failing else CLOSED
        self._undo(work, undoing)
        self._undo(self.unflushed, undoing)

    def _merge(self, work: Work) -> None:
        for listener in self.listeners:
            listener.merged(self, work, self.levels[-1])

    def _undo(self, work: Work, undoing: Undoing) -> None:
        for listener in self.listeners:
            listener.undone(self, work, undoing)


def tracker_of(session: Session) -> WriteTracker:
    tracker: WriteTracker | None = getattr(session, _TRACKER, None)
    if tracker is None:
        tracker = WriteTracker(session)
        setattr(session, _TRACKER, tracker)
    return tracker


@contextmanager
def unnoticed(session: Session) -> Iterator[None]:
    """For the library's own statements, and a transaction that it begins and closes for them."""
    tracker = tracker_of(session)
    was_muted, tracker.is_muted = tracker.is_muted, True
    try:
        yield
    finally:
        tracker.is_muted = was_muted


def user_of(connection: Connection) -> tuple[WriteTracker, Connection] | None:
    """The tracker that a connection's statements count for, and the connection as it knows it.

    Several sessions can share one connection. A followed one comes first, and then the latest.
    """
    users: dict[WriteTracker, Connection] | None = connection.__dict__.get(_USERS)
    if not users:
        return None
    for user in reversed(users.items()):
        if user[0].listeners:
            return user
    return next(reversed(users.items()))


def _listen_for_the_end(connection: Connection) -> None:
    """Only where it is needed, because any listener slows all that a connection does."""
    if not LISTENS_TO_EVERY_CONNECTION and _HAS_LISTENERS not in vars(connection):
        vars(connection)[_HAS_LISTENERS] = True
        listen_for_commits(connection)


def listen_for_commits(target: Connection | type[Engine]) -> None:
    event.listen(target, "commit", _sending_commit)
    event.listen(target, "rollback", _sending_rollback)


def _sending_commit(connection: Connection) -> None:
    if user := user_of(connection):
        user[0].sending_commit(user[1])


def _sending_rollback(connection: Connection) -> None:
    if user := user_of(connection):
        user[0].sending_rollback()


def _used_raw(connection: Connection) -> None:
    if user := user_of(connection):
        user[0].used_raw(user[1])
