"""What takes an outbox's place while an app is being tested."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._core import CheckingExecutor, Intent
from ._delivery import Delivery, GiveUp, new_id, running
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
        row = self._row_builder.plain_row(intent)
        if row.is_delayed or row.is_cancellation:
            return
        not_after = row.options.not_after
        if not_after is not None and not_after.at(now := time.time()) < now:
            raise GiveUp(f"The not_after of {intent.name} has passed")
        call = formats.decode(row.task, row.payload, row.version)
        with first_attempt():
            self._make_runner().call_here(call)


@contextmanager
def first_attempt() -> Iterator[None]:
    """Give an effect that runs without a row the `current_delivery` that a relay would."""
    token = running.set(Delivery(str(new_id()), attempt=1))
    try:
        yield
    finally:
        running.reset(token)
