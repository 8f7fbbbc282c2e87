"""The outbox as an executor: it stores intents as rows, alone or in a session's commit."""

from __future__ import annotations

from sqlalchemy.orm import Session

from .._core import JobContext, OutcomeReporter, metadata_of
from .._core.intent import Intent, IntentStatus
from ..db._storing import Stored, TransactionalExecutor
from ._apps import Apps, Store
from ._row_builder import RowBuilder
from ._sql.joining import connection_in

DUPLICATE = IntentStatus("dropped", "duplicate")


class Storing(TransactionalExecutor):
    def __init__(self, apps: Apps, row_builder: RowBuilder) -> None:
        self._apps = apps
        self._row_builder = row_builder

    def __call__(self, intent: Intent) -> None:
        self._store_alone([intent])

    def _check(self, intent: Intent, nested: bool) -> None:
        self._row_builder.check(intent, nested)

    def _accept(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        try:
            duplicates = self._store_alone(intents)
        except BaseException as error:
            for intent in intents:
                report.failed(intent, error)
            raise
        for index, intent in enumerate(intents):
            if index in duplicates:
                report.dropped([intent], DUPLICATE)
            else:
                report.dispatched(intent)

    def _store_alone(self, intents: list[Intent]) -> set[int]:
        rows = list(map(self._row_builder.row, intents))
        store = self._store_for(intents[0])
        writer = store.writer
        with store.database.begin() as connection:
            duplicates = writer.write(connection, rows)
        store.waker.wake()
        return duplicates

    def _store_in(self, session: Session, intents: list[Intent]) -> Stored:
        store = self._store_for(intents[0])
        connection = connection_in(session, store.database.engine, self._apps.table)
        rows = list(map(self._row_builder.row, intents))
        return Stored(connection, store.writer.write(connection, rows), store.waker.wake)

    def _store_for(self, intent: Intent) -> Store:
        return self._apps.store(metadata_of(intent).host)
