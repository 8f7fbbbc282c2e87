"""Cancelling the effect that has a `replace` key, with the commit or at once."""

from __future__ import annotations

import sqlalchemy as sa

from .._core import Intent, Surroundings, enqueue_intent, metadata_of
from .._errors import Refusal
from ._apps import Store
from ._options import OutboxOptions, read_key
from ._sql import keys
from ._sql.insert import NewRow


class Cancellation:
    """The task of an intent that ``outbox.cancel()`` has enqueued.

    Where the scope's executor is the outbox, it is stored as a row among the effects. Under any
    other executor it is called, once the writes before it are committed.
    """

    def __init__(self, store: Store, task: str, key: str) -> None:
        try:
            key = read_key(key)
        except ValueError as error:
            raise Refusal(f"The outbox cannot cancel {task}: the key {error}.") from None
        self._store = store
        self._chain = keys.replace_chain(task, key)
        options = OutboxOptions(replace=key)
        self._row = NewRow(keys.NOTE_FORMAT, task, "", options, is_cancellation=True)

    def enqueue_or_call(self) -> None:
        if not Surroundings().holds_back:
            self()
            return
        intent = Intent(self, (), {})
        metadata = metadata_of(intent)
        metadata.name = f"outbox.cancel({self._row.task})"
        metadata.runner = lambda intent: self()  # No task queue's worker could run it.
        enqueue_intent(intent)

    def row_for(self, store: Store) -> NewRow:
        if store.database.identity != self._store.database.identity:
            raise Refusal(
                f"The outbox cannot cancel {self._row.task} here: this scope stores its effects "
                f"in the outbox of another database."
            )
        return self._row

    def __call__(self) -> None:
        database, writer = self._store.database, self._store.writer
        c = writer.table.c
        with database.begin() as connection:
            is_in_use = connection.scalar(sa.select(sa.exists().where(c.chain == self._chain)))
        if is_in_use:
            # In a transaction of its own: SQLite cannot always turn one that read into a write.
            with database.begin() as connection:
                writer.write(connection, [self._row])
            self._store.waker.wake()
