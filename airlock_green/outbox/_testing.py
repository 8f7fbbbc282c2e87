"""What takes an outbox's place while an app is being tested."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable

from .._core import CheckingExecutor, Intent
from ._delivery import Delivery, GiveUp, running
from ._payload import formats
from ._payload.encryption import Encryption
from ._relay.effect_runner import EffectRunner
from ._row_builder import RowBuilder


class UnstoredOutbox(CheckingExecutor):
    """An executor that runs each effect here, as the outbox's relay would, and stores nothing.

    The effect goes through a row all the same. So a test fails for an argument that the outbox
    would refuse, and the effect gets its arguments as it would in production.
    """

    def __init__(
        self,
        row_builder: RowBuilder,
        encryption: Encryption,
        make_runner: Callable[[], EffectRunner],
    ) -> None:
        self._row_builder = row_builder
        self._encryption = encryption
        self._make_runner = make_runner

    def _check_(self, intent: Intent, nested: bool) -> None:
        self._row_builder.check(intent, nested)

    def __call__(self, intent: Intent) -> None:
        row = self._row_builder.row(intent)
        if row.is_delayed or row.is_cancellation:
            return
        now, not_after = time.time(), row.options.not_after
        if not_after is not None and not_after.at(now) < now:
            raise GiveUp(f"The not_after of {intent.name} has passed")
        call = formats.decode(row.task, row.payload, row.version, self._encryption)
        token = running.set(Delivery(str(uuid.uuid4()), attempt=1))
        try:
            self._make_runner().call_here(call)
        finally:
            running.reset(token)
