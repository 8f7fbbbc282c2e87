"""The dispatch options that are the outbox's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._core import Refusal
from ..executors._options import DELAYS, seconds_until

LONGEST_KEY = 255


def take_once(task: str, options: dict[str, Any]) -> str | None:
    # A mapping is the option of the same name that the celery-once mixin reads.
    if isinstance(options.get("once"), Mapping) or (key := options.pop("once", None)) is None:
        return None
    if not isinstance(key, str):
        raise _refusal(task, "once", f"must be text, not {type(key).__name__}")
    if not 0 < len(key) <= LONGEST_KEY:
        raise _refusal(task, "once", f"must have 1 to {LONGEST_KEY} characters, not {len(key)}")
    return str.__str__(key)


def take_not_before(task: str, options: dict[str, Any]) -> float:
    """Seconds from now."""
    value = options.pop("not_before", None)
    if value is None:
        return 0.0
    try:
        return seconds_until(value)
    except ValueError as error:
        raise _refusal(task, "not_before", str(error)) from None


def take_queue_delay(options: dict[str, Any], delay_unit: float) -> float:
    """Honour what a queue would, for a task that the relay calls. It leaves what it cannot read."""
    longest = 0.0
    for name in options.keys() & DELAYS:
        value = options[name]
        if name == "delay" and isinstance(value, int | float):
            value *= delay_unit
        try:
            longest = max(longest, seconds_until(value))
        except ValueError:
            continue
        del options[name]
    return longest


def _refusal(task: str, option: str, why: str) -> Refusal:
    return Refusal(f"The outbox cannot store {task}: the option {option} {why}.")
