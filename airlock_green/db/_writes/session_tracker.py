"""What a session has written, and what has become of it. It makes no decision on an effect."""

from __future__ import annotations

import itertools
import logging
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import sqlalchemy as sa
from greenlet import getcurrent
from sqlalchemy.engine import Connection
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.orm.interfaces import ONETOMANY

from ..._core import DropCause
from ..._reporting import logger
from .._compat import has_changes, has_new_or_deleted, notice_forgetting

if TYPE_CHECKING:
    from .._commits.binding import CommitBinding
    from .._transaction import Transaction
    from .connection_tracker import ConnectionTracker

# Not in `session.info`, which is the app's, and which a sessionmaker copies to other sessions.
_TRACKER = "_airlock_green_tracker"

#: Numbers that tell which of two things came first.
sequence = itertools.count(1)
_wrote = attrgetter("wrote")


class Work:
    """Writes that stand or fall together: a transaction's, a savepoint's, or the unflushed ones."""

    savepoint: SessionTransaction | None = None
    wrote = False
    #: Whether its end, unless that is a commit, is a rollback that the app knows of.
    is_failing = False
    #: Whether a statement, a flush or a commit has failed in it, and nothing was written since.
    has_error = False
    #: Whether it holds rows that SQLite would have committed with their savepoint, had the library
    #: not sent a BEGIN before that.
    has_savepoint_rows = False
    #: The connections that hold its writes, and those on which it ran something that may write.
    writers: frozenset[Connection] = frozenset()
    doubtful: frozenset[Connection] = frozenset()

    def absorb(self, inner: Work) -> None:
        """Take over the writes of a savepoint that has been released."""
        self.wrote |= inner.wrote
        self.writers |= inner.writers
        self.doubtful |= inner.doubtful


class Undoing(NamedTuple):
    """Why writes were undone, and how loudly to say so."""

    cause: DropCause
    level: int


def rollback_because(detail: str, level: int = logging.WARNING) -> Undoing:
    return Undoing(DropCause("rollback", detail), level)


ROLLED_BACK = rollback_because("", logging.DEBUG)
TO_A_SAVEPOINT = rollback_because("to a savepoint", logging.DEBUG)
CLOSED = rollback_because("the transaction ended without a commit")
LOST = rollback_because("the database undid the transaction after an error")
NEVER_FLUSHED = rollback_because("the changes before it were never flushed")

_SAVEPOINT_ROWS_DISCARDED = (
    "Rows that were written in session.begin_nested() are discarded, because no commit followed. "
    "Without airlock-green, SQLite would have stored them as the savepoint ended. To keep them, "
    "call session.commit()."
)


class WriteTracker:
    """Every session has one, because ``follow()`` may come after the session's first write.

    Only a tracker that is watched sends statements of its own.
    """

    #: The outermost `Transaction` that is open on the session.
    transaction: Transaction | None = None
    #: The id of the greenlet in which the session last took a connection.
    greenlet_id: int | None = None
    #: How many times the outermost transaction has committed.
    commits = 0
    #: When the outermost transaction began, as a number of `sequence`.
    began_at = 0
    #: When the session was last flushed or rolled back, or was told to forget an object's changes.
    forgot_at = 0
    #: When writes were last committed.
    committed_at = 0
    #: The same, of the commits that no listener heard. One that a unit heard is that unit's alone.
    unheard_commit_at = 0
    #: When the database undid the latest writes, unless the app has since written again, or has
    #: shown by a rollback that it knows.
    lost_at = 0
    #: Grows with each statement that may write.
    statement_count = 0
    #: Set while the library's own statements run, which are none of the app's writes.
    is_muted = False
    #: Whether the session is followed, or may turn out to be.
    is_watched = False
    #: Whether its commits may have to store outbox rows.
    has_outbox = False
    #: Whether a statement has run that may have ended the transaction. See `catch_up`.
    must_catch_up = False
    _is_committed = False
    _open_flushes = 0

    def __init__(self, session: Session) -> None:
        self.session = weakref.ref(session)
        self.listeners: list[CommitBinding] = []
        self.connections: dict[Connection, ConnectionTracker] = {}
        self.unflushed = Work()
        self._start_afresh()

    def _start_afresh(self) -> None:
        #: The transaction's work, and then each open savepoint's.
        self.levels = [Work()]
        #: Whether the database has undone this transaction behind SQLAlchemy's back.
        self.was_lost = False
        #: Whether this transaction has been rolled back to a savepoint.
        self.had_rollback = False
        #: Whether the library has sent SQLite the BEGIN of this transaction.
        self.began_for_savepoint = False
        self._has_unreported_commit = False
        #: How many commits have begun while a savepoint was open, and have yet to end.
        self._open_commits = 0

    def watch(self) -> None:
        """Look more closely from now on, in ways that the app cannot notice."""
        if not self.is_watched:
            self.is_watched = True
            for each in self.connections.values():
                each.watch()

    @contextmanager
    def unnoticed(self) -> Iterator[None]:
        """For the library's own statements, and a transaction that it begins and ends for them."""
        was_muted, self.is_muted = self.is_muted, True
        try:
            yield
        finally:
            self.is_muted = was_muted

    # What is known.

    def holds_writes(self) -> bool:
        """Whether there are uncommitted writes. If in doubt, this asks the database."""
        self.catch_up()
        if self.holds_known_writes():
            return True
        for each in list(self.connections.values()):
            each.settle_doubts()
        return self.holds_known_writes()

    def holds_known_writes(self) -> bool:
        return any(map(_wrote, self.levels)) or self._has_changes()

    def holds_writes_on(self, connection: Connection) -> bool:
        return any(connection in work.writers for work in self.levels)

    def has_aborted_writes(self) -> bool:
        """Whether it holds writes that PostgreSQL will roll back, even if it is told to commit."""
        return any(each.has_aborted_writes() for each in self.connections.values())

    def has_just_failed(self) -> bool:
        """Whether a statement or a commit has failed, and the code has yet to roll back."""
        work = self.levels[-1]
        # A `before_commit` listener that raises fires no event.
        return work.has_error or (work.is_failing and sys.exception() is not None)

    def may_change_no_row(self) -> bool:
        """The cheap half of `changes_no_row`. If so, `forgot_at` is kept up from now on."""
        session = self.session()
        if session is None or has_new_or_deleted(session) or self.levels[0].writers or self.lost_at:
            return False
        notice_forgetting(session, self.note_forgetting)
        return True

    def changes_no_row(self) -> bool:
        """Whether a commit would leave every row as it is. This looks at each changed object."""
        self.catch_up()
        session = self.session()
        if session is None or not self.may_change_no_row():
            return False
        if any(_has_net_change(session, each) for each in session.dirty):
            return False
        return not any(each.holds_writes() for each in list(self.connections.values()))

    def current_work(self) -> Work:
        """The work that the latest uncommitted writes are part of, outside any savepoint."""
        return self.levels[0] if self.levels[0].wrote else self.unflushed

    def open_work(self) -> list[Work]:
        return [*self.levels, self.unflushed]

    def work_with_writes(self) -> list[Work]:
        written = [work for work in self.levels if work.wrote]
        return [*written, self.unflushed] if self._has_changes() else written

    def fingerprint(self) -> tuple[object, ...]:
        """A value that changes when the session writes, or when one more object is changed."""
        session = self.session()
        changes = () if session is None else (session.new, session.dirty, session.deleted)
        return self.levels[0], self.statement_count, *map(len, changes)

    def is_rollback_of_interest(self) -> bool:
        return any(each.cares_about_rollback() for each in self.listeners)

    def _has_changes(self) -> bool:
        session = self.session()
        return session is not None and has_changes(session)

    def catch_up(self) -> None:
        """Find out whether the latest statement has ended its transaction.

        SQLAlchemy's event for the end of a statement would slow every query of the process. So this
        is called before anything else happens, and before anything is said of the session.
        """
        if self.must_catch_up:
            self.must_catch_up = False
            for each in list(self.connections.values()):
                each.catch_up()
        if self._has_unreported_commit:
            self._report_commit()

    # What a connection's tracker tells.

    def note_write(self, work: Work, connection: Connection | None = None) -> None:
        work.wrote, self.lost_at = True, 0
        if connection is not None:
            work.writers |= {connection}

    def committed_by_itself(self, connection: Connection) -> None:
        """A statement has committed what `connection` held, and the session knows nothing of it."""
        for work in self.levels:
            work.wrote |= connection in work.doubtful
            work.writers -= {connection}
            work.doubtful -= {connection}
        self._has_unreported_commit = True
        self._report_commit()

    def _note_commit(self) -> None:
        self.committed_at, self.lost_at = next(sequence), 0
        if not self.listeners:
            self.unheard_commit_at = self.committed_at

    def _report_commit(self) -> None:
        if self._open_flushes:
            return  # Some of the flush's changes are yet to be written.
        self._has_unreported_commit = False
        if any(work.writers for work in self.levels):
            return  # Another connection still holds writes.
        for work in self.levels:
            if work.wrote:
                self._note_commit()
                for listener in self.listeners:
                    listener.committed(self, work, by_itself=True)
                work.wrote = work.has_savepoint_rows = False

    def lose(self) -> None:
        """The database has rolled back by itself. Unflushed changes may yet be committed."""
        self.was_lost, self.lost_at = True, next(sequence)
        self.undo_all(LOST)

    def undo_all(self, undoing: Undoing) -> None:
        for work in reversed(self.levels):
            work.wrote |= bool(work.doubtful)
            self._report_undone(work, undoing)
            work.wrote = False
            work.writers = work.doubtful = frozenset()

    # What happens in the session.

    def began(self, tracked: ConnectionTracker) -> None:
        self.connections[tracked.connection] = tracked
        self.greenlet_id = id(getcurrent())
        if self.is_watched:
            tracked.watch()

    def flush_began(self) -> None:
        self.catch_up()
        self._open_flushes += 1

    def flush_ended(self) -> None:
        self._open_flushes -= 1
        self.catch_up()

    def note_forgetting(self) -> None:
        self.forgot_at = next(sequence)

    def flushed(self) -> None:
        self.forgot_at = next(sequence)
        self.note_write(self.levels[-1])
        self._report_merged(self.unflushed)

    def savepoint_began(self, savepoint: SessionTransaction) -> None:
        self.catch_up()
        work = Work()
        work.savepoint = savepoint
        self.levels.append(work)
        for each in self.connections.values():
            each.savepoint_began()

    def savepoint_released(self, savepoint: SessionTransaction) -> None:
        if self.levels[-1].savepoint is savepoint:
            self.catch_up()
            self._open_commits -= 1
            work, outer = self.levels.pop(), self.levels[-1]
            if self.began_for_savepoint and outer.savepoint is None and self.transaction is None:
                new_writers = work.writers - outer.writers
                outer.has_savepoint_rows |= any(c.dialect.name == "sqlite" for c in new_writers)
            outer.absorb(work)
            self._report_merged(work)

    def savepoint_ended(self, savepoint: SessionTransaction) -> None:
        if self.levels[-1].savepoint is savepoint:  # Otherwise it was released.
            self.had_rollback, self.began_for_savepoint, self._open_commits = True, False, 0
            self._end_without_commit(self.levels.pop(), TO_A_SAVEPOINT)

    def committing(self) -> None:
        self.catch_up()
        self.levels[-1].is_failing = True  # If no commit follows, the app gets an exception.
        if len(self.levels) > 1:  # It may be the savepoint's commit, or that of anything around it.
            self._open_commits += 1
            return
        self._open_commits = 0
        for listener in self.listeners:
            listener.committing(self)
        if self.is_watched and not self.listeners:
            self.holds_writes()  # A listener may yet come, when it is too late to ask.

    def is_commit_resuming(self) -> bool:
        """Whether the outermost commit has released the savepoints that were open, and goes on."""
        return len(self.levels) == 1 and self._open_commits > 0

    def committed(self) -> None:
        work = self.levels[0]
        work.wrote |= bool(work.doubtful)  # It is too late to ask.
        if work.wrote:
            self._note_commit()
        if work.wrote or not self.was_lost:
            self.commits += 1
        self._is_committed = True
        self._leave_connections()
        self._start_afresh()
        for listener in self.listeners:
            listener.committed(self, work, by_itself=False)
        self._report_undone(self.unflushed, NEVER_FLUSHED)

    def rolling_back(self) -> None:
        """The session is about to forget its changes."""
        self.levels[-1].is_failing = self.levels[-1].has_error = True
        self.note_forgetting()
        if self._has_changes():
            self.note_write(self.levels[-1])

    def ended(self) -> None:
        """The one event that a commit, a rollback, a failed commit and a close() all fire."""
        if self.connections:
            self._leave_connections()
        if self._is_committed or self.is_muted:
            self._is_committed = False
            return
        work = self.levels[0]
        work.wrote |= bool(work.doubtful) and work.is_failing
        if self.was_lost:
            self.lost_at = 0
        self._start_afresh()
        self._end_without_commit(work, ROLLED_BACK)
        if work.has_savepoint_rows:
            logger.warning(_SAVEPOINT_ROWS_DISCARDED)

    def _leave_connections(self) -> None:
        for each in self.connections.values():
            each.close()
        self.connections = {}

    def _end_without_commit(self, work: Work, rollback: Undoing) -> None:
        undoing = rollback if work.is_failing else CLOSED
        self._report_undone(work, undoing)
        self._report_undone(self.unflushed, undoing)

    def _report_merged(self, work: Work) -> None:
        for listener in self.listeners:
            listener.merged(work, self.levels[-1])

    def _report_undone(self, work: Work, undoing: Undoing) -> None:
        for listener in self.listeners:
            listener.undone(self, work, undoing)


def _has_net_change(session: Session, instance: object) -> bool:
    state: Any = sa.inspect(instance)
    for each in (*state.mapper.column_attrs, *state.mapper.relationships):
        added, _, deleted = state.attrs[each.key].history
        if getattr(each, "direction", None) is ONETOMANY:
            # A backref puts objects there that the session does not have, and will not insert.
            added = [child for child in added or () if child is not None and child in session]
        if added or deleted:
            return True
    return False


def tracker_of(session: Session) -> WriteTracker:
    tracker: WriteTracker | None = getattr(session, _TRACKER, None)
    if tracker is None:
        tracker = WriteTracker(session)
        setattr(session, _TRACKER, tracker)
    return tracker
