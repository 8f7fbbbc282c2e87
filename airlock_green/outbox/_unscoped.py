"""Storing a call that has no scope, before that call returns and in a transaction of its own."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Engine
from sqlalchemy.pool import QueuePool

from .._core import BatchExecutor, Intent, JobContext, OutcomeReporter, metadata_of
from .._errors import Refusal, UsageError
from .._leaks.allowing import allow_direct
from .._process import PerProcess
from .._reporting import log
from ..db._models import is_uncommitted
from ..db._writes import holds_sqlite_lock, is_in_memory
from ._apps import Apps, Store
from ._executor import NotStored, store_alone
from ._row_builder import RowBuilder
from ._sql import heartbeats
from ._sql.insert import NewRow

#: One for a row, and one for the notification that follows it.
_CONNECTIONS = 2


@dataclass
class UnscopedCall(BatchExecutor):
    """The executor of one such call. It stores the call, or says that the caller must make it."""

    apps: Apps
    row_builder: RowBuilder
    has_embedded_relay: Callable[[Store], bool]
    #: Whether the app is being tested, so that the call is checked and not stored.
    only_checks: bool
    is_left_to_caller: bool = False

    def _check_(self, intent: Intent, nested: bool) -> None:
        self.row_builder.check(intent, nested)
        for passed in metadata_of(intent).borrowed:
            if is_uncommitted(sa.inspect(passed.instance)):
                raise Refusal(
                    f"The outbox cannot store {intent.name}: the row of the "
                    f"{type(passed.instance).__name__} that it is passed or carries is not "
                    f"committed, and this call has no scope in which to wait for that. Commit "
                    f"first, or put the work in `with airlock.unit():`."
                )

    def _accept_(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        [intent] = intents
        try:
            row = self.row_builder.row(intent)
            if self.only_checks:
                self.is_left_to_caller = not row.is_delayed
            else:
                self._store(intent, row)
        except BaseException as error:
            report.failed(intent, error, log=False)
            raise
        report.dispatched(intent)

    def _store(self, intent: Intent, row: NewRow) -> None:
        shared = self.apps.store(row.host)
        if holds_sqlite_lock(shared.database.engine):
            why = UsageError(
                f"The outbox cannot store {intent.name}, because the caller's own session holds "
                f"SQLite's write lock. Commit first, or put the work in `with airlock.unit():`."
            )
            self._leave_to_caller(row, logging.WARNING, why)
            return
        own = _own_store(shared, self.apps.table.schema)
        try:
            store_alone(own, [row])
        except Refusal:
            raise
        except (NotStored, UsageError) as failure:  # The second is for a missing table.
            cause = failure.__cause__ if isinstance(failure, NotStored) else None
            self._leave_to_caller(row, logging.ERROR, cause or failure)
        else:
            is_first, own.has_stored = not own.has_stored, True
            if is_first and not self.has_embedded_relay(shared):
                _warn_if_no_relay(own, row)

    def _leave_to_caller(self, row: NewRow, level: int, why: BaseException) -> None:
        if row.is_delayed:
            raise why
        self.is_left_to_caller = True
        message = "A call of %s is made at once, and is not retried. It could not be stored: %s"
        _log_safely(row, level, message, row.task, why)


def _log_safely(row: NewRow, level: int, message: str, *args: object) -> None:
    """A log handler may send a mail, which must not fail to be stored in turn."""
    with allow_direct():
        log(row.host, level, message, *args)


def _warn_if_no_relay(store: Store, row: NewRow) -> None:
    try:
        with store.database.begin() as connection:
            relays = heartbeats.live_relays(connection, store.database)
    except Exception:
        return  # The row is stored, so the caller must not hear of a failure.
    if relays == []:
        message = (
            "A call of %s is stored in the outbox, but no relay is alive to make it. Start the "
            "app's web server, or run `flask airlock relay`."
        )
        _log_safely(row, logging.WARNING, message, row.task)


class _OwnStore(Store):
    """The app's database, through connections that only the unscoped calls of one process use.

    The app's pool may hold connections from before a fork. And callers that each hold one of its
    connections could all be waiting for a second.
    """

    has_stored = False


def _own_store(shared: Store, schema: str | None) -> _OwnStore:
    new = PerProcess(lambda: _OwnStore(_with_own_pool(shared.database.engine), schema))
    # They are kept on the shared store, so that they are freed with the app's engine.
    stores: PerProcess[_OwnStore] = vars(shared).setdefault("own_stores", new)
    return stores.get()


def _with_own_pool(engine: Engine) -> Engine:
    if is_in_memory(engine):  # A second connection would be a second database.
        return engine
    pool: Any = engine.pool
    if isinstance(pool, QueuePool):
        pool = QueuePool(
            pool._creator,  # noqa: SLF001
            pool_size=_CONNECTIONS,
            max_overflow=0,
            timeout=pool.timeout(),
            use_lifo=True,
            pre_ping=True,  # These may be idle for days.
            dialect=engine.dialect,
            _dispatch=pool.dispatch,
        )
    else:
        pool = pool.recreate()
    return Engine(
        pool, engine.dialect, engine.url, execution_options=engine.get_execution_options()
    )
