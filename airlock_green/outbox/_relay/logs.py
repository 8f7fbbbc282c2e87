"""What a relay logs: enough to tell what is wrong, and little more however long it lasts."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..._core import Host
from ..._reporting import log, logger
from .._delivery import Delivery

#: Repeats of a task's error are counted for this many seconds, and then summarised in one line.
SUMMARY_EVERY = 60.0
#: A task that has only failed for this many seconds is an error, and no longer a hiccup.
FAILING_TOO_LONG = 300.0
#: A failure that comes this many seconds after the last is not part of the same outage.
_FORGET_AFTER = 1800.0


class _NoApp:
    def log(self, record: logging.LogRecord) -> None:
        if logger.filter(record):
            logger.callHandlers(record)


class RelayLog:
    """Logs through the app, so that a warning arrives even if the library's logger is disabled."""

    def __init__(self, find_host: Callable[[], Host | None]) -> None:
        self._find_host = find_host

    def say(
        self, level: int, message: str, *args: object, error: BaseException | None = None
    ) -> None:
        log(self._find_host() or _NoApp(), level, message, *args, error=error)


class Outage:
    """One line when something stops working, and one more when it works again."""

    def __init__(self, log: RelayLog, failure: str, recovery: str) -> None:
        self._log, self._failure, self._recovery = log, failure, recovery
        #: When it began, if it lasts, and the level at which that was logged.
        self._since: float | None = None
        self._level = logging.WARNING

    def failed(self, error: Exception, level: int = logging.WARNING) -> None:
        if self._since is None:
            self._since, self._level = time.monotonic(), level
            self._log.say(level, "%s: %s", self._failure, brief(error))

    def ended(self) -> None:
        if self._since is not None:
            seconds, self._since = time.monotonic() - self._since, None
            self._log.say(self._level, "%s, after %.1f s.", self._recovery, seconds)


def brief(error: Exception) -> str:
    cause = getattr(error, "orig", None) or error
    return str(cause).strip().partition("\n")[0] or type(cause).__name__


@dataclass
class _Repeats:
    since: float
    count: int = 0
    last_error: str = ""


@dataclass
class _Streak:
    """The failures of a task since its last delivery."""

    first: float
    last: float
    is_reported: bool = False


class FailureLog:
    """The failures of effects."""

    def __init__(self, log: RelayLog) -> None:
        self._log = log
        #: By task and type of error, since an error's text often holds an id or an address.
        self._repeats: dict[tuple[str, str], _Repeats] = {}
        self._streaks: dict[str, _Streak] = {}

    def delivered(self, task: str) -> None:
        self._streaks.pop(task, None)

    def failed(
        self,
        task: str,
        delivery: Delivery,
        why: str,
        delay: float | None,
        error: BaseException | None,
    ) -> None:
        """Log a retry in `delay` seconds, or with no delay a dead letter."""
        now, kind = time.monotonic(), (task, why.partition(":")[0])
        repeats = self._repeats.get(kind)
        if repeats is None:
            self._repeats[kind] = _Repeats(now)
        else:
            error = None  # Its traceback has been logged.
        level, fate = logging.ERROR, "is a dead letter"
        if delay is not None:
            level, fate = logging.WARNING, f"runs again in {delay:.1f} s"
            if repeats is not None:
                level = logging.DEBUG
                repeats.count += 1
                repeats.last_error = why
        message = "Effect %s (delivery %s) failed on attempt %d and %s: %s"
        self._log.say(level, message, task, delivery.id, delivery.attempt, fate, why, error=error)
        self._extend_streak(task, why, now)

    def _extend_streak(self, task: str, why: str, now: float) -> None:
        streak = self._streaks.get(task)
        if streak is None or now - streak.last > _FORGET_AFTER:
            streak = self._streaks[task] = _Streak(now, now)
        streak.last = now
        if not streak.is_reported and now - streak.first >= FAILING_TOO_LONG:
            streak.is_reported = True
            message = "Task %s has failed for %.0f minutes without one delivery: %s"
            self._log.say(logging.ERROR, message, task, (now - streak.first) / 60, why)

    def summarise(self, everything: bool = False) -> None:
        """Log the repeats that have been counted for long enough."""
        now = time.monotonic()
        for kind, repeats in list(self._repeats.items()):
            if not everything and now - repeats.since < SUMMARY_EVERY:
                continue
            if not repeats.count:
                del self._repeats[kind]
                continue
            self._repeats[kind] = _Repeats(now)
            message = "Task %s failed %d more time(s) in %.0f s, and will be retried: %s"
            details = kind[0], repeats.count, now - repeats.since, repeats.last_error
            self._log.say(logging.WARNING, message, *details)
