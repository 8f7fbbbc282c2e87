"""Turning an intent into a row, or refusing it."""

from __future__ import annotations

from functools import partial
from typing import Any

from sqlalchemy.orm import InstanceState

from .._core import Refusal, metadata_of, run_inline, set_arguments
from .._core.intent import Executor, Intent
from ..executors._held import Runner, copied
from ..executors._publishing import unpack
from . import _options
from ._apps import Apps
from ._payload import formats, models, queue_tasks
from ._payload.codecs import Codecs
from ._payload.encryption import Encryption
from ._payload.values import Packer, Reference, Refused
from ._sql.database import identity
from ._sql.inserting import NewRow
from ._tasks import Tasks


class RowBuilder:
    def __init__(
        self,
        apps: Apps,
        tasks: Tasks,
        codecs: Codecs,
        encryption: Encryption,
        executor: Executor,
        max_payload: int,
    ) -> None:
        self._apps = apps
        self._tasks = tasks
        self._codecs = codecs
        self._encryption = encryption
        self._executor = executor
        self._max_payload = max_payload

    def row(self, intent: Intent) -> NewRow:
        if (row := self._row_if_known(intent, Packer(partial(self._refer, intent, False)))) is None:
            raise _unregistered(intent)
        if self._encryption.is_on:
            row = row._replace(payload=self._encryption.encrypt(row.payload))
        return row

    def check(self, intent: Intent, nested: bool) -> None:
        """At the ``enqueue`` line. An inner scope may hold any task, if it drops that in time."""
        packer = Packer(partial(self._refer, intent, True))
        if self._row_if_known(intent, packer) is None and not nested:
            raise _unregistered(intent)
        if texts := packer.texts:  # By the flush, the request and its locale may be gone.
            call = copied((intent.args, intent.kwargs), lambda each: texts.get(id(each), each))
            set_arguments(intent, *call)

    def _row_if_known(self, intent: Intent, packer: Packer) -> NewRow | None:
        more, options = metadata_of(intent), intent.dispatch_options
        extras, delay = formats.Extras(more.hints or {}, more.carried or {}), 0.0
        if isinstance(more.runner, Runner):
            extras.held = more.runner.note
        if options:
            extras.once = _options.take_once(intent.name, options)
            delay = _options.take_not_before(intent.name, options)
        fn, args, kwargs = intent.task, intent.args, intent.kwargs
        if (task := self._tasks.of(fn)) is None:
            fn, args, kwargs = unpack(intent)
            task = self._tasks.of(fn)
        if task is not None:
            name, executor = task.name, task.options.executor or self._executor
        elif found := queue_tasks.describe(fn, self._executor, extras.held):
            (name, extras.queue), executor = found, self._executor
        else:
            return None
        if options:
            if executor is run_inline and more.runner is None:
                unit = 0.001 if queue_tasks.is_actor(fn) else 1  # Dramatiq counts milliseconds.
                delay = max(delay, _options.take_queue_delay(options, unit))
            queue_tasks.simplify_options(options)
        is_built_in = task is not None and task.is_built_in
        needs_format_3 = is_built_in or self._encryption.is_on
        payload = formats.encode(intent, args, kwargs, options, extras, packer, needs_format_3)
        if len(payload) > self._max_payload and not is_built_in:
            raise Refusal(
                f"The outbox cannot store {intent.name}: its payload has {len(payload)} bytes, "
                f"over max_payload={self._max_payload}. Store the data elsewhere and pass its id."
            )
        return NewRow(formats.format_of(payload), name, payload, delay, extras.once)

    def _refer(self, intent: Intent, may_be_pending: bool, value: Any) -> Reference | None:
        if reference := self._codecs.refer(value) or queue_tasks.refer(value):
            return reference
        if (state := models.state_of(value)) is None:
            return None
        reference = models.refer(state, may_be_pending)
        if not self._can_load(intent, state):
            raise Refused(
                f"is of type {state.class_.__name__}, and is in a database on which the relay has "
                f"no session. Pass an id, or give Airlock the session"
            )
        return reference

    def _can_load(self, intent: Intent, state: InstanceState[Any]) -> bool:
        """A relay loads models in the app's session, or else on the outbox's engine."""
        host, session = metadata_of(intent).host, state.session
        if session is None or ((app := self._apps.of(host)) is not None and app.has_session):
            return True
        own = self._apps.store(host).database.identity
        return identity(session.get_bind(mapper=state.mapper).engine) == own


def _unregistered(intent: Intent) -> Refusal:
    return Refusal(
        f"The outbox cannot store {intent.name}: it is not registered. Decorate it with "
        f"@outbox.task, above any other decorator."
    )
