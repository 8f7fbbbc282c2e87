"""Warnings about scopes that the app's code has not ended as it should."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable

from .._reporting import logger
from .buffer import END, Buffer, intents_in
from .intent import DropCause, Intent, metadata_of
from .outcome import SignalSender, report_dropped


class ForgottenScopeWarning:
    """Reports the intents of a scope that was entered by hand, and then forgotten.

    It is an object of its own, because a ``__del__`` on Scope would slow every ``with`` block.
    """

    def __init__(self, buffer: Buffer, new_sender: Callable[[], SignalSender]) -> None:
        self._buffer = buffer
        #: The scope itself is gone by then, so another sends the signals.
        self._new_sender = new_sender

    def cancel(self) -> None:
        self._buffer = []

    def __del__(self) -> None:
        if self._buffer and not any(entry is END for entry in self._buffer):
            cause = DropCause("abandoned", "its scope was never flushed or discarded")
            report_dropped(self._new_sender(), intents_in(self._buffer), cause, logging.WARNING)


def warn_of_closed_generator(error: GeneratorExit, intents: list[Intent]) -> None:
    """Name the generator whose scope is about to drop `intents`."""
    names = [each.name for each in intents if not metadata_of(each).is_owed]
    if names:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        logger.warning(
            "The generator %s was closed while it held a scope open across a yield. That "
            "scope took what the generator's consumer enqueued too: %s",
            frames[-1].f_code.co_qualname if frames else "",
            ", ".join(dict.fromkeys(names)),
        )
