"""The outbox as an executor: it stores intents as rows, alone or in a session's commit."""

from __future__ import annotations

import logging
from collections.abc import Collection
from typing import Any
from uuid import uuid4

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Session

from .._core import Intent, JobContext, OutcomeReporter, metadata_of, run_effect
from .._errors import UsageError
from .._flask_sqlalchemy import engines_known_to
from ..db._commits import Stored, TransactionalExecutor, outer_connection_of
from ..db._writes import begin_before_savepoint, binds_of, is_aborted, tracker_of
from ._apps import Apps, Store
from ._delivery import Delivery, running
from ._row_builder import RowBuilder
from ._sql.database import identity, is_same
from ._sql.insert import NewRow
from ._sql.pauses import paused_tasks
from ._sql.table import code_of

_RUNS_HERE = (
    "The outbox could not store %s. The writes before it are committed, so it runs once in this "
    "process, and is not retried"
)


class _NotStored(Exception):
    """The database has surely kept none of the rows. The cause says why."""


class OutboxExecutor(TransactionalExecutor):
    def __init__(self, apps: Apps, row_builder: RowBuilder) -> None:
        self._apps = apps
        self._row_builder = row_builder

    def __call__(self, intent: Intent) -> None:
        """Store one effect at once, in a transaction of its own."""
        try:
            self._store_alone(intent, [self._row_builder.row(intent)])
        except _NotStored as failure:
            raise failure.__cause__ or failure from None

    def _check_(self, intent: Intent, nested: bool) -> None:
        self._row_builder.check(intent, nested)

    def _store_for(self, intent: Intent) -> Store:
        return self._apps.store(metadata_of(intent).host)

    # In a session's commit.

    def _store_in_(self, session: Session, intents: list[Intent]) -> Stored | None:
        store = self._store_for(intents[0])
        connection = connection_in(session, store.database.engine, self._apps.table)
        if is_aborted(connection):  # It only read, so the commit goes on without the rows.
            return None
        rows = list(map(self._row_builder.row, intents))
        if not all(metadata_of(each).is_owed for each in intents):
            return Stored(connection, store.writer.write(connection, rows), store.waker.wake)
        # These belong to an earlier commit, and a failure to store them must not spoil this one.
        try:
            begin_before_savepoint(connection)
            with connection.begin_nested():
                return Stored(connection, store.writer.write(connection, rows), store.waker.wake)
        except sa.exc.DBAPIError:
            if connection.invalidated or is_aborted(connection) or tracker_of(session).was_lost:
                raise
            return None

    # At the end of a scope.

    def _accept_(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        try:
            rows = list(map(self._row_builder.row, intents))
            duplicates = self._store_alone(intents[0], rows)
        except _NotStored as failure:
            error = failure.__cause__ or failure
        except BaseException as failure:
            for intent in intents:
                report.failed(intent, failure)
            raise
        else:
            for index, intent in enumerate(intents):
                if index in duplicates:
                    report.dropped([intent], "duplicate")
                else:
                    report.dispatched(intent)
            return
        self._do_without_rows(intents, rows, error, report, context)

    def _store_alone(self, first: Intent, rows: list[NewRow]) -> Collection[int]:
        """Returns the indexes of the duplicates."""
        store = self._store_for(first)
        is_committing = False
        try:
            writer, outer = store.writer, _outer_connection(first, store)
            if outer is not None:
                return writer.write(outer, rows)
            with store.database.begin() as connection:
                duplicates = writer.write(connection, rows)
                is_committing = True
        except UsageError:  # Such as a missing table, which a fallback would hide for good.
            raise
        except Exception as error:
            if is_committing and not _is_refusal(error):
                raise  # The rows may be there, and the effects would then run twice.
            raise _NotStored from error
        store.waker.wake()
        return duplicates

    def _do_without_rows(
        self,
        intents: list[Intent],
        rows: list[NewRow],
        error: BaseException,
        report: OutcomeReporter,
        context: JobContext | None,
    ) -> None:
        """Run the effects whose writes are committed. Raise `error` if there are any others."""
        can_run = [
            metadata_of(intent).is_owed and not row.needs_outbox and not row.options.not_before
            for intent, row in zip(intents, rows, strict=True)
        ]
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
            return paused_tasks(self._store_for(intent).database)
        except Exception:
            return set()  # The database is away, and few tasks are ever paused.

    def _run_here(
        self, intent: Intent, report: OutcomeReporter, context: JobContext | None
    ) -> None:
        token = running.set(Delivery(str(uuid4()), attempt=1))
        try:
            run_effect(self._row_builder.executor_for(intent), intent, context)
        except Exception as error:
            report.failed(intent, error)
        else:
            report.dispatched(intent)
        finally:
            running.reset(token)


def _outer_connection(intent: Intent, store: Store) -> Connection | None:
    connection = outer_connection_of(intent)
    if connection is not None and is_same(connection.engine, store.database.engine):
        return connection
    return None


def _is_refusal(error: Exception) -> bool:
    """Whether the database itself has answered the COMMIT with this error."""
    if not isinstance(error, sa.exc.DBAPIError) or error.connection_invalidated:
        return False
    return bool(code_of(error) or getattr(error.orig, "sqlite_errorcode", None))


Storing = OutboxExecutor  # Until the Outbox has switched.


def connection_in(session: Session, engine: Engine, table: sa.Table) -> Connection:
    """The connection for rows that are to be part of the session's commit.

    One that holds writes comes first, and then any other that is open: a second connection to the
    same database would be a second transaction.
    """
    tracker = tracker_of(session)
    writers = [each for each in tracker.connections if tracker.holds_writes_on(each)]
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
    same = [each for each in binds if is_same(each.engine, engine)]
    return min(same, key=lambda each: each.engine.pool is not engine.pool, default=None)
