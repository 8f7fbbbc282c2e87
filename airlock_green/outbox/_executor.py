"""The outbox as an executor: it stores intents as rows, alone or in a session's commit."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import gevent
import sqlalchemy as sa
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Session

from .._core import DropCause, Intent, JobContext, OutcomeReporter, metadata_of, run_effect
from .._errors import FATAL, UsageError
from .._flask_sqlalchemy import engines_known_to
from ..db._commits import Stored, TransactionalExecutor, outer_connection_of
from ..db._writes import (
    begin_before_savepoint,
    binds_of,
    connected,
    is_aborted,
    tracker_of,
    warn_if_blocking,
)
from ._apps import Apps, Store
from ._delivery import first_attempt
from ._options import NO_OUTBOX_OPTIONS
from ._row_builder import RowBuilder
from ._sql.database import identity, is_same
from ._sql.insert import NewRow, Written
from ._sql.pauses import paused_tasks
from ._sql.table import code_of, explained

_RUNS_HERE = (
    "The outbox could not store %s. The writes before it are committed, so it runs once in this "
    "process, and is not retried"
)
_IS_LOST = (
    "The outbox was interrupted while it stored %s, and a second try failed. The writes before it "
    "are committed, but it may never run"
)
#: How long an interrupted caller is kept waiting for the second try.
_SECONDS_FOR_SECOND_TRY = 2


class NotStored(Exception):
    """The database has surely kept none of the rows. The cause says why."""

    @property
    def cause(self) -> BaseException:
        return self.__cause__ or self


class OutboxExecutor(TransactionalExecutor):
    """An intent's row goes into the commit of its writes, or else into a transaction of its own."""

    def __init__(self, apps: Apps, row_builder: RowBuilder) -> None:
        self._apps = apps
        self._row_builder = row_builder
        #: By their ids: the owed intents whose rows were cut short in a later commit of the app's.
        self._interrupted: WeakValueDictionary[int, Intent] = WeakValueDictionary()

    def __call__(self, intent: Intent) -> None:
        """Store one effect at once, in a transaction of its own."""
        try:
            self._store_alone([intent], OwnTransaction())
        except NotStored as failure:
            raise failure.cause from None

    def _check_(self, intent: Intent, nested: bool) -> None:
        self._row_builder.check(intent, nested)

    # In a session's commit.

    def _store_in_(self, session: Session, intents: list[Intent]) -> Stored | None:
        store = self._apps.store(metadata_of(intents[0]).host)
        owed = [each for each in intents if metadata_of(each).is_owed]
        try:
            connection = _connection_in(session, store.database.engine, self._apps.table)
            if is_aborted(connection):  # It only read, so the commit goes on without the rows.
                return None
            rows = list(map(self._row_builder.row, intents))
            if len(owed) < len(intents):
                written: Written | None = store.writer.write(connection, rows)
            else:
                written = _write_in_savepoint(session, connection, store, rows)
        except BaseException as error:
            if _is_timeout_or_kill(error):
                self._interrupted.update({id(each): each for each in owed})
            raise
        if written is None:
            return None
        return Stored(connection, written.duplicates, partial(store.waker.wake, written.heads))

    # At the end of a scope.

    def _accept_(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        transaction = OwnTransaction()
        try:
            if self._interrupted:
                self._try_once_more([i for i in intents if id(i) in self._interrupted], report)
                intents = [each for each in intents if metadata_of(each).is_due]
            if intents:
                self._store_alone(intents, transaction)
        except NotStored as failure:
            error = failure.cause
        except BaseException as failure:
            self._account_for(failure, intents, transaction, report)
            raise
        else:
            transaction.report_stored(intents, report)
            return
        self._do_without_rows(intents, transaction.rows, error, report, context)

    def _store_alone(self, intents: list[Intent], transaction: OwnTransaction) -> None:
        rows = list(map(self._row_builder.row, intents))
        store = self._apps.store(metadata_of(intents[0]).host)
        transaction.store(store, rows, outer_connection_of(intents[0]))

    def _account_for(
        self,
        failure: BaseException,
        intents: list[Intent],
        transaction: OwnTransaction,
        report: OutcomeReporter,
    ) -> None:
        """End each intent, before `failure` is raised."""
        if transaction.written is not None:  # It came as the connection was given back.
            transaction.report_stored(intents, report)
            return
        may_try_again = _is_timeout_or_kill(failure) and not transaction.is_commit_sent
        owed = []
        for intent in intents:
            if may_try_again and metadata_of(intent).is_owed:
                owed.append(intent)
            elif metadata_of(intent).is_due:
                report.failed(intent, failure)
        self._try_once_more(owed, report)

    def _try_once_more(self, intents: list[Intent], report: OutcomeReporter) -> None:
        """Store owed intents after a Timeout or a kill. It raises only a further one of those."""
        if not intents:
            return
        transaction = OwnTransaction()
        deadline = gevent.Timeout(_SECONDS_FOR_SECOND_TRY)
        try:
            with deadline:
                self._store_alone(intents, transaction)
        except BaseException as failure:
            if transaction.written is None:
                error = failure.cause if isinstance(failure, NotStored) else failure
                for intent in intents:
                    report.log(intent, logging.ERROR, _IS_LOST, intent.name, error=error)
                    report.failed(intent, error, log=False)
            if failure is not deadline and not isinstance(failure, Exception):
                raise
        finally:
            transaction.report_stored(intents, report)

    def _do_without_rows(
        self,
        intents: list[Intent],
        rows: list[NewRow],
        error: BaseException,
        report: OutcomeReporter,
        context: JobContext | None,
    ) -> None:
        """Run the effects whose writes are committed. Raise `error` if there are any others."""
        can_run = list(map(_can_run_unstored, intents, rows))
        has_failed = False
        try:
            paused = self._paused_tasks(intents[0]) if any(can_run) else set()
            for intent, row, may_run in zip(intents, rows, can_run, strict=True):
                if may_run and row.task not in paused:
                    report.log(intent, logging.ERROR, _RUNS_HERE, intent.name, error=error)
                    self._run_here(intent, report, context)
                else:
                    has_failed = True
                    report.failed(intent, error)
        except BaseException as interrupt:
            for intent in intents:
                if metadata_of(intent).is_due:
                    report.failed(intent, interrupt)
            raise
        if has_failed:
            raise error

    def _paused_tasks(self, intent: Intent) -> set[str]:
        try:
            return paused_tasks(self._apps.store(metadata_of(intent).host).database)
        except Exception:
            return set()  # The database is away, and few tasks are ever paused.

    def _run_here(
        self, intent: Intent, report: OutcomeReporter, context: JobContext | None
    ) -> None:
        try:
            with first_attempt():
                run_effect(self._row_builder.executor_for(intent), intent, context)
        except Exception as error:
            report.failed(intent, error)
        else:
            report.dispatched(intent)


def _is_timeout_or_kill(error: BaseException) -> bool:
    return not isinstance(error, (Exception, *FATAL))


def _can_run_unstored(intent: Intent, row: NewRow) -> bool:
    """Only a row can keep the promise of a key or a time."""
    return metadata_of(intent).is_owed and row.options == NO_OUTBOX_OPTIONS


# A transaction of their own.


@dataclass(slots=True)
class OwnTransaction:
    """One try at storing rows outside any session. It remembers how far it has come."""

    rows: list[NewRow] = field(default_factory=list)
    is_commit_sent: bool = False
    #: Set once the rows are surely stored.
    written: Written | None = None

    def store(self, store: Store, rows: list[NewRow], outer: Connection | None = None) -> None:
        """`outer` is the connection of a test, whose open transaction takes the rows if it can.

        Raises `NotStored` if the database has surely kept nothing, and the error itself if it may
        have. A UsageError, as for a missing table, is not wrapped: a fallback would hide it.
        """
        self.rows = rows
        try:
            if outer is not None and is_same(outer.engine, store.database.engine):
                self.written = store.writer.write(outer, rows)
            else:
                self._commit(store)
        except UsageError:
            raise
        except Exception as error:
            if self.is_commit_sent and not _is_refusal(error):
                raise  # The rows may be there, and the effects would then run twice.
            raise NotStored from error

    def _commit(self, store: Store) -> None:
        writer, database = store.writer, store.database
        warn_if_blocking(database.engine)
        try:
            with explained(), connected(database.engine) as taken:
                connection = database.dialect.read_committed(taken)
                with connection.begin():
                    written = writer.write(connection, self.rows)
                    self.is_commit_sent = True
                self.written = written
        finally:
            if self.written is not None:
                store.waker.wake(self.written.heads)

    def report_stored(self, intents: list[Intent], report: OutcomeReporter) -> None:
        if self.written is None:
            return
        for index, intent in enumerate(intents):
            if index in self.written.duplicates:
                report.dropped([intent], DropCause("duplicate"))
            else:
                report.dispatched(intent)


def _is_refusal(error: Exception) -> bool:
    """Whether the database itself has answered the COMMIT with this error."""
    if not isinstance(error, sa.exc.DBAPIError) or error.connection_invalidated:
        return False
    return bool(code_of(error) or getattr(error.orig, "sqlite_errorcode", None))


# The transaction of a session.


def _write_in_savepoint(
    session: Session, connection: Connection, store: Store, rows: list[NewRow]
) -> Written | None:
    """For the rows of an earlier commit. A failure to store them must not spoil this one."""
    try:
        begin_before_savepoint(connection)
        with connection.begin_nested():
            return store.writer.write(connection, rows)
    except sa.exc.DBAPIError:
        if connection.invalidated or is_aborted(connection) or tracker_of(session).was_lost:
            raise
        return None


def _connection_in(session: Session, engine: Engine, table: sa.Table) -> Connection:
    """The connection for rows that are to be part of the session's commit.

    One that holds writes comes first, and then any other that is open: a second connection to the
    same database would be a second transaction.
    """
    tracker = tracker_of(session)
    writers = list(filter(tracker.holds_writes_on, tracker.connections))
    connection: Connection | None = _closest(writers, engine)
    if connection is None:
        writable = [each for each in tracker.connections if not _is_for_reading(each, engine)]
        connection = _closest(writable, engine)
    if connection is None:
        connection = session.connection(bind_arguments={"bind": _bind_for(session, engine, table)})
    return connection


def _bind_for(session: Session, engine: Engine, table: sa.Table) -> Any:
    try:
        default = session.get_bind(clause=sa.insert(table))
    except (sa.exc.UnboundExecutionError, AssertionError, TypeError):
        default = None  # It has named binds only, or chooses a shard for each model.
    if default is not None and is_same(default.engine, engine):
        return engine if _is_for_reading(default, engine) else default
    named = _closest([*binds_of(session), *engines_known_to(session)], engine)
    if named is not None:
        return named
    if default is not None and identity(default.engine) == identity(engine):
        return default
    where = "other databases" if default is None else repr(default.engine.url)
    raise UsageError(
        f"The session uses {where} and the outbox {engine.url!r}, so no relay would see the rows. "
        f"Give the Outbox the session's engine."
    )


def _is_for_reading(bind: Engine | Connection, engine: Engine) -> bool:
    """A routing session often reads through a variant of the engine that must not get the rows."""
    options = bind.get_execution_options()
    is_restricted = options.get("postgresql_readonly") or (
        options.get("isolation_level") == "AUTOCOMMIT"
    )
    return bool(is_restricted) and bind.engine is not engine


def _closest(binds: list[Any], engine: Engine) -> Any:
    """The one that leads to the database of `engine`, and if several do, through the same pool."""
    for each in binds:
        if each.engine.pool is engine.pool:
            return each
    return next((each for each in binds if is_same(each.engine, engine)), None)
