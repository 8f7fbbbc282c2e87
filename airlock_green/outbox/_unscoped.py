"""Storing a call that has no scope, before that call returns and in a transaction of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import sqlalchemy as sa

from .._core import BatchExecutor, Intent, JobContext, OutcomeReporter, metadata_of
from .._errors import Refusal, UsageError
from ..db._models import is_uncommitted
from ..db._writes import holds_sqlite_lock
from ._apps import Apps, Store
from ._executor import NotStored, OwnTransaction
from ._records import LiveRelay
from ._row_builder import RowBuilder
from ._sql import heartbeats
from ._sql.insert import NewRow


class OwnLock(UsageError):
    """Storing the call would wait for a lock that its caller holds."""


@dataclass
class UnscopedCall(BatchExecutor):
    """The executor of one such call. It stores the call, or says that the caller must make it.

    In that case the caller also reports how the intent ends.
    """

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
    _transaction: OwnTransaction = field(default_factory=OwnTransaction)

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
            if self._transaction.written is None:
                report.failed(intent, error, log=False)
            else:  # A Timeout or a kill has come after the COMMIT.
                report.dispatched(intent)
            raise
        if not self.is_left_to_caller:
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
        own = shared.for_unscoped_calls.get()
        self._transaction.store(own, [row])
        is_first, own.has_stored_a_call = not own.has_stored_a_call, True
        if is_first and not self.has_embedded_relay(shared):
            self.lacks_a_relay = _live_relays(own) == []


def _live_relays(store: Store) -> list[LiveRelay] | None:
    try:
        with store.database.begin() as connection:
            return heartbeats.live_relays(connection, store.database)
    except Exception:
        return None  # The row is stored, so the caller must not hear of a failure.
