"""Writing to the log and sending signals, without letting a receiver change an outcome."""

from __future__ import annotations

import logging
from typing import Protocol

from blinker import NamedSignal

logger = logging.getLogger("airlock_green")


class AppLog(Protocol):
    def log(self, record: logging.LogRecord) -> None:
        """Handle a warning or an error that concerns this app."""


def log(
    host: AppLog | None,
    level: int,
    message: str,
    *args: object,
    error: BaseException | None = None,
) -> None:
    """Log on behalf of an app, which then has a say in where a warning or an error goes."""
    if host is None or level < logging.WARNING:
        logger.log(level, message, *args, exc_info=error)
    elif level >= logger.getEffectiveLevel() and level > logger.manager.disable:
        # This passes even if the logger is disabled, as `dictConfig` leaves all that it omits.
        info = None if error is None else (type(error), error, error.__traceback__)
        file, line, function, _ = logger.findCaller()
        host.log(logger.makeRecord(logger.name, level, file, line, message, args, info, function))


def send_signal(signal: NamedSignal, sender: object, /, **payload: object) -> None:
    """Call every receiver of `signal`, and log those that raise.

    ``signal.send`` would let the first receiver to raise silence the rest. A kill or a Timeout
    that lands in a receiver is raised again once the others have been called.
    """
    if not signal.receivers or getattr(signal, "is_muted", False):  # blinker 1.4 cannot mute.
        return
    interrupt = None
    for receiver in signal.receivers_for(sender):
        try:
            try:
                receiver(sender, **payload)
            except Exception:
                logger.exception("A %s receiver failed", signal.name)
        except Exception:
            pass  # A log handler has failed, so there is nowhere left to report to.
        except BaseException as error:
            interrupt = interrupt or error
    if interrupt is not None:
        try:
            raise interrupt
        finally:
            del interrupt  # Its traceback leads back to this frame.
