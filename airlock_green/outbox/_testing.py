"""What takes an outbox's place while an app is being tested."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from .._core import CheckingExecutor, Intent
from ._delivery import GiveUp, first_attempt
from ._payload import formats
from ._relay.effect_runner import EffectRunner
from ._row_builder import RowBuilder


@dataclass(eq=False)
class UnstoredOutbox(CheckingExecutor):
    """An executor that runs each effect here, as the outbox's relay would, and stores nothing.

    The effect goes through a row all the same. So a test fails for an argument that the outbox
    would refuse, and the effect gets its arguments as it would in production.
    """

    _row_builder: RowBuilder
    _make_runner: Callable[[], EffectRunner]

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
