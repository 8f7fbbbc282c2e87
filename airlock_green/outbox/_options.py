"""The dispatch options that are the outbox's own: keys and times."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from .._errors import Refusal
from ..executors._options import DELAYS, seconds_until

LONGEST_KEY = 255

_UNCLEAR = {
    ("once", "replace"): "The first keeps the older effect, and the second the newer one",
    ("order", "replace"): "The new effect could take the old one's turn, or the last turn",
    ("order", "not_before"): "The effects behind it could wait for it, or overtake it",
}


class Time(NamedTuple):
    """The later of a wait and a moment. Only the database's clock can tell which that is."""

    #: Seconds from when the row is stored.
    wait: float = 0.0
    #: Seconds since 1970, or 0 for none.
    moment: float = 0.0

    def seconds_from(self, now: float) -> float:
        return max(self.wait, self.moment - now)

    def at(self, now: float) -> float:
        """For a time that is either a wait or a moment, which may have passed."""
        return self.moment or now + self.wait


class OutboxOptions(NamedTuple):
    once: str | None = None
    replace: str | None = None
    order: str | None = None
    not_before: Time | None = None
    not_after: Time | None = None

    @property
    def need_format_3(self) -> bool:
        return not (self.replace is None and self.order is None and self.not_after is None)

    @property
    def need_clock(self) -> bool:
        """Whether storing the row takes the database's time."""
        return self.not_after is not None or bool(self.not_before and self.not_before.moment)


NO_OUTBOX_OPTIONS = OutboxOptions()


class OptionReader:
    """Takes the outbox's options out of one intent's, and refuses those that are not valid."""

    def __init__(self, task: str, options: dict[str, Any]) -> None:
        self._task = task
        self._options = options
        self._taken: dict[str, Any] = {}

    def take_once_and_not_before(self) -> None:
        # A mapping is the option of the same name that the celery-once mixin reads.
        if not isinstance(self._options.get("once"), Mapping):
            self._read("once", self._options.pop("once", None))
        self._read("not_before", self._options.pop("not_before", None))

    def take_order_replace_and_not_after(self, are_shared: bool) -> None:
        """If they `are_shared` with an executor of the app's, that gets them too, as they are."""
        for name in ("order", "replace", "not_after"):
            if not are_shared:
                self._read(name, self._options.pop(name, None))
                continue
            with suppress(Refusal):  # Such as `replace=True`, which must be meant for that one.
                self._read(name, self._options.get(name))

    def take_queue_delays(self, delay_unit: float) -> None:
        """Honour what a queue would, for a task that the relay calls. Leave what cannot be read."""
        for name in self._options.keys() & DELAYS:
            value = self._options[name]
            if name == "delay" and isinstance(value, int | float):
                value *= delay_unit
            try:
                delay = _read_time(value)
            except ValueError:
                continue
            del self._options[name]
            other = self._taken.get("not_before", Time())
            self._taken["not_before"] = Time(*map(max, delay, other))

    def result(self) -> OutboxOptions:
        for (one, other), why in _UNCLEAR.items():
            if one in self._taken and other in self._taken:
                raise self._refusal(f"the options {one} and {other} cannot be combined. {why}")
        return OutboxOptions(**self._taken)

    def _read(self, name: str, value: object) -> None:
        if value is None:
            return
        try:
            self._taken[name] = _read_time(value) if name.startswith("not_") else read_key(value)
        except ValueError as error:
            raise self._refusal(f"the option {name} {error}") from None

    def _refusal(self, why: str) -> Refusal:
        return Refusal(f"The outbox cannot store {self._task}: {why}.")


def check_time_to_run(task: str, options: OutboxOptions) -> None:
    """For the ``enqueue`` line only: time passes, and that must not fail the commit."""
    if options.not_before is None or options.not_after is None:
        return
    now = time.time()
    wait = options.not_before.seconds_from(now)
    if wait and options.not_after.at(now) <= now + wait:
        raise Refusal(
            f"The outbox cannot store {task}: its not_after is no later than its not_before, so "
            f"it could never run. Seconds count from now in both."
        )


def read_key(value: object) -> str:
    """Raises a ValueError whose text can follow the option's name."""
    if not isinstance(value, str):
        raise ValueError(f"must be text, not {type(value).__name__}")
    if not 0 < len(value) <= LONGEST_KEY:
        raise ValueError(f"must have 1 to {LONGEST_KEY} characters, not {len(value)}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError("has a lone surrogate") from None
    return str.__str__(value)


def _read_time(value: object) -> Time:
    wait = seconds_until(value)  # It refuses all that is no time.
    if isinstance(value, datetime):
        return Time(moment=max(value.timestamp(), 1.0))  # Any moment before 1970 has passed too.
    return Time(wait)
