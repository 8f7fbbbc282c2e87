"""What the statements on one connection do to the work of the session that uses it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Literal

from greenlet import getcurrent
from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine

from .._compat import (
    LISTENS_TO_EVERY_CONNECTION,
    all_sessions,
    can_start_listening,
    driver_of,
    listen_on,
    notice_raw_use,
)
from .._drivers import is_in_memory, sqlite_path
from . import driver_state
from .session_tracker import ROLLED_BACK, WriteTracker, tracker_of
from .sql_classifier import MYSQL, READ, Statement, classify

#: On a Connection: the tracker of each session that is using it.
_TRACKERS = "_airlock_green_trackers"
_HAS_LISTENERS = "_airlock_green_has_listeners"


class ConnectionTracker:
    """Tells a session's `WriteTracker` about one connection, until the transaction ends."""

    #: Whether the app has taken the driver's own connection, which it may use at any time.
    _is_raw = False
    #: The functions that the doubtful statements may have called. None if they may have done more.
    _calls: frozenset[str] | None = frozenset()
    #: The latest statement, if it is the write that makes SQLite begin a transaction.
    _opening_write: object = None
    #: The latest statement, if it is the query that has made the connection doubtful.
    _first_doubt: object = None
    #: The latest statement, if it may have ended the transaction and `catch_up` has yet to look.
    _unchecked: PossibleEnding | None = None

    def __init__(self, owner: WriteTracker, connection: Connection) -> None:
        self.owner = owner
        #: As the session knows it. SQLAlchemy 1.4 runs some statements on a copy.
        self.connection = connection
        vars(connection).setdefault(_TRACKERS, []).append(self)

    def watch(self) -> None:
        notice_raw_use(self.connection, _used_raw)

    def close(self) -> None:
        vars(self.connection)[_TRACKERS].remove(self)

    # Whether it has written.

    def settle_doubts(self) -> None:
        """Ask the database whether the doubtful statements wrote."""
        connection, owner = self.connection, self.owner
        if self._is_raw and driver_state.can_tell_raw_writes(connection):
            self._note_doubt(None)
        for work in owner.levels:
            if connection in work.doubtful:
                if driver_state.has_written(connection, self._calls, owner.had_rollback):
                    owner.note_write(work, connection)
                work.doubtful -= {connection}
        self._calls = frozenset()

    def has_aborted_writes(self) -> bool:
        """Whether it holds writes that PostgreSQL will roll back, even if it is told to commit."""
        return driver_state.is_aborted(self.connection) and self.holds_writes()

    def holds_sqlite_lock(self) -> bool:
        connection = self.connection
        if connection.dialect.name != "sqlite" or not driver_state.is_in_transaction(connection):
            return False
        # sqlite3 begins a transaction only to write. An app that sends BEGIN itself may only read.
        return driver_of(connection).isolation_level is not None or self._may_hold_writes()

    def holds_writes(self) -> bool:
        if self.owner.is_watched and not self.owner.holds_writes_on(self.connection):
            self.settle_doubts()
        return self._may_hold_writes()

    def _may_hold_writes(self) -> bool:
        is_doubtful = any(self.connection in work.doubtful for work in self.owner.levels)
        return self._is_raw or is_doubtful or self.owner.holds_writes_on(self.connection)

    def _note_doubt(self, calls: frozenset[str] | None) -> None:
        self.owner.levels[-1].doubtful |= {self.connection}
        self._calls = None if calls is None or self._calls is None else self._calls | calls

    # What happens on it.

    def executing(self, sql: object, context: Any) -> None:
        """`sql` is about to run."""
        connection, owner = self.connection, self.owner
        if owner.must_catch_up:
            owner.catch_up()
        statement = READ if owner.is_muted else classify(sql, context, connection.dialect.name)
        if statement is READ:
            return
        may_end = statement.may_end or driver_state.is_autocommit(connection)
        if may_end:
            self._expect_ending(statement)
        self._note_statement(sql, statement)
        must_ask = statement.writes == "maybe" and owner.is_rollback_of_interest()
        if (may_end or must_ask) and owner.is_watched and can_start_listening(context):
            self._listen_for_the_end()

    def _expect_ending(self, statement: Statement) -> None:
        owner = self.owner
        if statement.ends_with and owner.is_watched:
            owner.holds_writes()  # Afterwards it would be too late to ask.
        is_at_stake = statement.writes == "yes" or any(work.wrote for work in owner.levels)
        is_worth_asking = owner.is_watched and is_at_stake
        self._unchecked = PossibleEnding(self.connection, statement, is_worth_asking)
        owner.must_catch_up = True

    def _note_statement(self, sql: object, statement: Statement) -> None:
        connection, work = self.connection, self.owner.levels[-1]
        self.owner.statement_count += 1
        self._opening_write = self._first_doubt = None
        if statement.writes == "yes":
            work.has_error = False
            is_sqlite = connection.dialect.name == "sqlite"
            if is_sqlite and not driver_state.is_in_transaction(connection):
                self._opening_write = sql
            self.owner.note_write(work, connection)
        elif statement.writes == "maybe":
            if not statement.may_end and connection not in work.doubtful:
                self._first_doubt = sql
            self._note_doubt(statement.calls)

    def failed(self, sql: object, error: BaseException) -> None:
        connection = self.connection
        self._listen_for_the_end()  # The transaction may be aborted, and yet get a COMMIT.
        if sql is not None and sql == self._first_doubt:  # A query that failed wrote nothing.
            self.owner.levels[-1].doubtful -= {connection}
        if self._unchecked is not None and not self._unchecked.has_marker:
            self._unchecked = None  # Nor has it committed.
        if connection.dialect.name == "sqlite":  # It has no transaction before the first write.
            is_at_stake = self.owner.holds_writes_on(connection) and sql != self._opening_write
        else:
            is_at_stake = self._may_hold_writes()
        if is_at_stake and driver_state.has_rolled_back(connection, error) and self.holds_writes():
            self._unchecked = None
            self.owner.lose()

    def used_raw(self) -> None:
        owner = self.owner
        owner.catch_up()
        self._listen_for_the_end()
        self._is_raw = True
        owner.statement_count += 1
        if driver_state.can_tell_raw_writes(self.connection):
            self._note_doubt(None)
        else:
            owner.note_write(owner.levels[-1])

    def savepoint_began(self) -> None:
        if self._is_raw:  # The app may use the driver's connection inside the savepoint too.
            self.used_raw()

    def _listen_for_the_end(self) -> None:
        """Only where it is needed, because any listener slows all that a connection does."""
        if not LISTENS_TO_EVERY_CONNECTION and _HAS_LISTENERS not in vars(self.connection):
            vars(self.connection)[_HAS_LISTENERS] = True
            listen_on(self.connection, "commit", _sending_commit)
            listen_on(self.connection, "rollback", _sending_rollback)

    # Whether a statement has ended the transaction.

    def catch_up(self) -> None:
        if self._unchecked is None:
            return
        if driver_state.is_busy(self.connection):
            self.owner.must_catch_up = True
            return
        unchecked, self._unchecked = self._unchecked, None
        ending = unchecked.ending()
        if ending is not None:
            self._ended_by(unchecked.statement, ending)

    def _ended_by(self, statement: Statement, ending: Ending) -> None:
        connection, owner = self.connection, self.owner
        if ending == "commit":
            is_query = not statement.may_end and self._calls
            if is_query and owner.is_watched:  # It ran in autocommit mode, and may have only read.
                self.settle_doubts()
            owner.committed_by_itself(connection)
        elif ending == "rollback":
            owner.undo_all(ROLLED_BACK)
        elif self._may_hold_writes():
            owner.lose()
        if statement.writes == "yes" and driver_state.is_in_transaction(connection):
            owner.note_write(owner.levels[-1], connection)  # A procedure went on to write more.


#: "rollback" is one that the app asked for, and "loss" one that it may know nothing of.
Ending = Literal["commit", "rollback", "loss"]

_NO_SUCH_SAVEPOINT = 1305


class PossibleEnding:
    """A statement that may end its transaction. Make this before it runs, and ask afterwards.

    The driver usually knows. But in MySQL many statements commit without saying so, a procedure can
    commit or roll back, and either may begin another transaction at once. If `is_worth_asking`, a
    savepoint is set there as a marker, since it goes with its transaction.
    """

    def __init__(self, connection: Connection, statement: Statement, is_worth_asking: bool) -> None:
        self.connection = connection
        self.statement = statement
        self._was_aborted = driver_state.is_aborted(connection)
        #: How many rollbacks the connection had seen when the marker was set, if it was.
        self._rollbacks: int | None = None
        is_silent = statement.may_end and statement.ends_with is None
        if is_worth_asking and is_silent and connection.dialect.name in MYSQL:
            self._set_marker()

    @property
    def has_marker(self) -> bool:
        return self._rollbacks is not None

    def ending(self) -> Ending | None:
        """How the transaction has ended. None if it goes on."""
        if self._rollbacks is not None:
            return self._ask_marker(self._rollbacks)
        if not self._has_ended():
            return None
        if self.statement.ends_with == "rollback":
            return "rollback"
        return "loss" if self._was_aborted else "commit"

    def _has_ended(self) -> bool:
        if self.statement.ends_with and self.statement.writes == "no":
            return True  # It is a plain COMMIT or ROLLBACK.
        is_open = driver_state.is_in_transaction(self.connection)
        return driver_state.is_autocommit(self.connection) if is_open is None else not is_open

    def _set_marker(self) -> None:
        if not driver_state.is_busy(self.connection):
            with suppress(Exception):  # The app's own statement will meet the same error.
                rollbacks = self._count_rollbacks()
                driver_state.ask(self.connection, "SAVEPOINT airlock_marker")
                self._rollbacks = rollbacks

    def _ask_marker(self, rollbacks_before: int) -> Ending | None:
        with suppress(Exception):  # A connection that is broken can commit nothing.
            if self._is_marker_gone():
                return "loss" if self._count_rollbacks() > rollbacks_before else "commit"
        return None

    def _is_marker_gone(self) -> bool:
        try:
            driver_state.ask(self.connection, "RELEASE SAVEPOINT airlock_marker")
        except Exception as error:
            return error.args[:1] == (_NO_SUCH_SAVEPOINT,)
        return False

    def _count_rollbacks(self) -> int:
        return int(driver_state.ask(self.connection, "SHOW SESSION STATUS LIKE 'Com_rollback'")[0])


def connection_tracker_of(connection: Connection) -> ConnectionTracker | None:
    """The tracker that a connection's statements count for.

    Several sessions can share one connection. A followed one comes first, and then the latest.
    """
    trackers: list[ConnectionTracker] | None = connection.__dict__.get(_TRACKERS)
    if not trackers:
        return None
    for tracker in reversed(trackers):
        if tracker.owner.listeners:
            return tracker
    return trackers[-1]


def holds_sqlite_lock(engine: Engine) -> bool:
    """Whether a session of this greenlet or thread has the write lock of that SQLite database."""
    if engine.dialect.name != "sqlite":
        return False
    trackers = map(tracker_of, all_sessions())
    return any(
        each.holds_sqlite_lock() and _sqlite_file(each.connection.engine) == _sqlite_file(engine)
        for tracker in trackers
        if tracker.greenlet_id == id(getcurrent())
        for each in tracker.connections.values()
    )


def _sqlite_file(engine: Engine) -> object:
    return engine.pool if is_in_memory(engine) else sqlite_path(engine)


def _sending_commit(connection: Connection) -> None:
    if tracker := connection_tracker_of(connection):
        tracker.owner.catch_up()
        if tracker.has_aborted_writes():
            tracker.owner.lose()


def _sending_rollback(connection: Connection) -> None:
    if tracker := connection_tracker_of(connection):
        tracker.owner.catch_up()
        if tracker.owner.is_rollback_of_interest():
            tracker.owner.holds_writes()  # Afterwards it would be too late to ask.


def _used_raw(connection: Connection) -> None:
    if tracker := connection_tracker_of(connection):
        tracker.used_raw()


if LISTENS_TO_EVERY_CONNECTION:
    event.listen(Engine, "commit", _sending_commit)
    event.listen(Engine, "rollback", _sending_rollback)
