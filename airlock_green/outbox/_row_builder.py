"""Turning an intent into a row, or refusing it. A cancellation is a row too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import sqlalchemy as sa

from .._arguments import copied
from .._core import (
    Executor,
    Intent,
    Surroundings,
    enqueue_intent,
    metadata_of,
    run_inline,
)
from .._errors import Refusal
from ..executors._queues import Runner, delay_unit
from ._apps import Apps, Store
from ._options import NO_OUTBOX_OPTIONS, OptionReader, OutboxOptions, check_time_to_run, read_key
from ._payload import formats, models, queue_tasks
from ._payload.codecs import Codecs
from ._payload.encryption import Encryption
from ._payload.values import Packer, Reference
from ._sql import keys
from ._sql.insert import LARGE_PAYLOAD, NewRow, check_size
from ._tasks import Tasks


class _FoundCall(NamedTuple):
    """An intent's call, with its task as a relay will find it."""

    fn: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    name: str
    #: Where the relay will send it.
    executor: Executor
    #: For a task that goes by its queue's name: how to find it.
    queue: dict[str, Any] | None = None
    is_built_in: bool = False
    stands_alone: bool = False


class _EncodedEarly(NamedTuple):
    """The row of an intent whose arguments cannot change, as it was made at the enqueue line."""

    builder: RowBuilder
    row: NewRow


@dataclass(slots=True, eq=False)
class RowBuilder:
    _apps: Apps
    _tasks: Tasks
    _codecs: Codecs
    _encryption: Encryption
    #: Where the relay sends the tasks that have no executor of their own.
    _executor: Executor
    _max_payload: int

    def row(self, intent: Intent) -> NewRow:
        """The row to store. Raises `Refusal` if there can be none."""
        return self._encrypted(self.plain_row(intent))

    def plain_row(self, intent: Intent) -> NewRow:
        """That row before it is encrypted."""
        metadata = metadata_of(intent)
        early: _EncodedEarly | None = metadata.storage
        if early is not None and early.builder is self:
            metadata.storage = None  # The intent may be kept for long, and the payload be large.
            return early.row
        if isinstance(intent.task, Cancellation):
            return intent.task.row_for(self._apps.store(metadata.host))
        call = self._call_of(intent)
        packer = self._packer(intent, at_enqueue_line=False)
        return self._encode(intent, call or _refuse(intent.name), packer)

    def check(self, intent: Intent, nested: bool) -> None:
        """At the ``enqueue`` line. An inner scope may hold any task, if it drops that in time."""
        if isinstance(intent.task, Cancellation):
            self.row(intent)
            return
        call = self._call_of(intent)
        if call is None:
            self._take_options(intent, intent.dispatch_options, None)
            if nested:
                return
            _refuse(intent.name)
        packer = self._packer(intent, at_enqueue_line=True)
        row = self._encode(intent, call, packer)
        check_time_to_run(intent.name, row.options)
        if len(row.payload) > LARGE_PAYLOAD:
            check_size(self._apps.store(row.host).database, self._encrypted(row))
        texts = packer.texts
        if texts:  # By the time the row is stored, the request and its locale may be gone.
            fixed = copied((intent.args, intent.kwargs), lambda each: texts.get(id(each), each))
            intent._set_call_(*fixed)
        # Arguments are held by reference. The containers of a built-in task are its own copies.
        may_change = packer.has_references or (packer.has_containers and not call.is_built_in)
        metadata = metadata_of(intent)
        if not may_change and metadata.runner is None:
            metadata.storage = _EncodedEarly(self, row)

    def executor_for(self, intent: Intent) -> Executor:
        """Where a relay would send the effect."""
        return (self._call_of(intent) or _refuse(intent.name)).executor

    def name_of(self, task: Any) -> str:
        """The name that new rows of a task get. It may be given by one of its names."""
        if isinstance(task, str):
            known = self._tasks.named(task)
            return task if known is None else known.name
        if not callable(task):
            raise TypeError(f"Give a task or its name, not {type(task).__name__}")
        intent = Intent(task, (), {})
        return (self._call_of(intent) or _refuse(intent.name)).name

    def _call_of(self, intent: Intent) -> _FoundCall | None:
        fn, args, kwargs = intent.task, intent.args, intent.kwargs
        task = self._tasks.of(fn)
        if task is None:
            fn, args, kwargs = models.unpack(intent)
            task = self._tasks.of(fn)
        if task is not None:
            executor = task.options.executor or self._executor
            return _FoundCall(
                fn, args, kwargs, task.name, executor, None, task.is_built_in, task.stands_alone
            )
        found = queue_tasks.describe(fn, self._executor, _note_of(intent))
        if found is None:
            return None
        return _FoundCall(fn, args, kwargs, found.name, self._executor, found.address)

    def _encode(self, intent: Intent, call: _FoundCall, packer: Packer) -> NewRow:
        metadata = metadata_of(intent)
        options, own = dict(metadata.options or ()), NO_OUTBOX_OPTIONS
        if options:
            own = self._take_options(intent, options, call)
            queue_tasks.simplify_options(options)
        extras = formats.Extras(
            metadata.hints or {}, metadata.carried or {}, own.once, call.queue, _note_of(intent)
        )
        is_format_3 = call.is_built_in or self._encryption.is_on or own.need_format_3
        payload = formats.encode(
            intent, call.args, call.kwargs, options, extras, packer, is_format_3
        )
        if len(payload) > self._max_payload and not call.is_built_in:
            raise Refusal(
                f"The outbox cannot store {intent.name}: its payload has {len(payload)} bytes, "
                f"over max_payload={self._max_payload}. Store the data elsewhere and pass its id."
            )
        version = formats.format_of(payload)
        return NewRow(version, call.name, payload, own, call.stands_alone, host=metadata.host)

    def _take_options(
        self, intent: Intent, options: dict[str, Any], call: _FoundCall | None
    ) -> OutboxOptions:
        """Take the outbox's own options out of `options`, and leave those of the executor."""
        reader = OptionReader(intent.name, options)
        reader.take_once_and_not_before()
        # In a queue's own call, the other names may mean something to the app's task classes.
        if call is not None and metadata_of(intent).runner is None:
            reader.take_order_replace_and_not_after(are_shared=_is_of_the_app(call.executor))
            if call.executor is run_inline:
                reader.take_queue_delays(delay_unit(call.fn))
        return reader.result()

    def _encrypted(self, row: NewRow) -> NewRow:
        if not self._encryption.is_on or row.is_cancellation:
            return row
        return row._replace(payload=self._encryption.encrypt(row.payload))

    def _packer(self, intent: Intent, at_enqueue_line: bool) -> Packer:
        host = metadata_of(intent).host
        references = models.ModelReferences(
            intent,
            self._apps.of(host),
            lambda: self._apps.store(host).database.engine,
            at_enqueue_line,
        )

        def refer(value: Any) -> Reference | None:
            return self._codecs.refer(value) or queue_tasks.refer(value) or references.refer(value)

        return Packer(refer)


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


def _note_of(intent: Intent) -> dict[str, Any] | None:
    """How to finish a queue's own call, if the intent is one."""
    runner = metadata_of(intent).runner
    return runner.note if isinstance(runner, Runner) else None


def _is_of_the_app(executor: Executor) -> bool:
    return not str(getattr(executor, "__module__", "")).startswith("airlock_green.")


def _refuse(name: str) -> NoReturn:
    raise Refusal(
        f"The outbox cannot store {name}: it is not registered. Decorate it with "
        f"@outbox.task, above any other decorator."
    )
