"""Storing a call that has no scope, before that call returns and in a transaction of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Engine
from sqlalchemy.pool import QueuePool

from .._core import BatchExecutor, Intent, JobContext, OutcomeReporter, metadata_of
from .._errors import Refusal, UsageError
from .._process import PerProcess
from ..db._models import is_uncommitted
from ..db._writes import holds_sqlite_lock, is_in_memory
from ._apps import Apps, Store
from ._executor import NotStored, store_alone
from ._records import LiveRelay
from ._row_builder import RowBuilder
from ._sql import heartbeats
from ._sql.insert import NewRow

#: One for a row, and one for the notification that follows it.
_CONNECTIONS = 2


class OwnLock(UsageError):
    """Storing the call would wait for a lock that its caller holds."""


@dataclass
class UnscopedCall(BatchExecutor):
    """The executor of one such call. It stores the call, or says that the caller must make it."""

    apps: Apps
    row_builder: RowBuilder
    has_embedded_relay: Callable[[Store], bool]
    #: Whether the app is being tested, so that the call is checked and not stored.
    only_checks: bool
    # The rest says what became of the call.
    is_left_to_caller: bool = False
    #: Why it could not be stored.
    obstacle: BaseException | None = None
    #: Only a process's first call looks for one.
    lacks_a_relay: bool = False

    def __call__(self, intent: Intent) -> None:
        if self.only_checks:  # Encrypting would fail in a test that mocks `os.urandom`.
            self.is_left_to_caller = not self.row_builder.plain_row(intent).is_delayed
        else:
            self._store_or_leave_to_caller(self.row_builder.row(intent))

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
        """Unlike a plain executor, this is called in no new app context."""
        [intent] = intents
        try:
            self(intent)
        except BaseException as error:
            report.failed(intent, error, log=False)
            raise
        report.dispatched(intent)

    def _store_or_leave_to_caller(self, row: NewRow) -> None:
        try:
            self._store(row)
        except Refusal:
            raise
        except NotStored as failure:
            self.obstacle = failure.__cause__
        except UsageError as failure:  # The table is missing, or the caller holds the lock.
            self.obstacle = failure
        if self.obstacle is not None and row.is_delayed:
            raise self.obstacle
        self.is_left_to_caller = self.obstacle is not None

    def _store(self, row: NewRow) -> None:
        shared = self.apps.store(row.host)
        if holds_sqlite_lock(shared.database.engine):
            raise OwnLock(
                f"The caller's own session holds SQLite's write lock, so {row.task} cannot be "
                f"stored. Commit first, or put the work in `with airlock.unit():`."
            )
        own = _own_store(shared, self.apps.table.schema)
        store_alone(own, [row])
        is_first, own.has_stored = not own.has_stored, True
        if is_first and not self.has_embedded_relay(shared):
            self.lacks_a_relay = _live_relays(own) == []


def _live_relays(store: Store) -> list[LiveRelay] | None:
    try:
        with store.database.begin() as connection:
            return heartbeats.live_relays(connection, store.database)
    except Exception:
        return None  # The row is stored, so the caller must not hear of a failure.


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
