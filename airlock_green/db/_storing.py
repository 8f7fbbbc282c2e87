"""Writing outbox rows inside a session's commit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from sqlalchemy.engine import Connection
from sqlalchemy.orm import Session

from .._core import BatchExecutor, allowed, is_waiting, mark_stored, undo
from .._core.intent import Intent
from .._core.scope import Scope
from ._write_tracker import ROLLED_BACK, TransactionLevel, ledger_of


class Stored(NamedTuple):
    #: The session's connection that holds the rows.
    connection: Connection
    #: The indexes of the intents that were left out, because their keys were taken.
    duplicates: Collection[int]
    #: Called once the commit has happened.
    committed: Callable[[], object]


class TransactionalExecutor(BatchExecutor):
    """An executor that can take its intents as part of the commit."""

    def _store_in(self, session: Session, intents: list[Intent]) -> Stored:
        raise NotImplementedError


class Rows:
    """The intents that have rows in a transaction which has yet to commit."""

    def __init__(self, work: TransactionLevel) -> None:
        self.work = work
        #: The connection that holds them.
        self.connection: Connection | None = None
        self._batches: list[tuple[list[Intent], Stored]] = []

    def write(self, session: Session, executor: TransactionalExecutor, due: list[Intent]) -> None:
        written = {id(intent) for intents, _ in self._batches for intent in intents}
        if intents := allowed([i for i in due if is_waiting(i) and id(i) not in written]):
            ledger = ledger_of(session)
            ledger.is_muted = True
            try:
                stored = executor._store_in(session, intents)  # noqa: SLF001
            finally:
                ledger.is_muted = False
            self.connection = stored.connection
            self._batches.append((intents, stored))

    def confirm(self, scope: Scope) -> None:
        for intents, stored in self._batches:
            mark_stored([each for n, each in enumerate(intents) if n not in stored.duplicates])
        for intents, stored in self._batches:
            stored.committed()
            if stored.duplicates:
                duplicates = [intents[n] for n in sorted(stored.duplicates)]
                undo(scope, duplicates, "duplicate", ROLLED_BACK.level)
