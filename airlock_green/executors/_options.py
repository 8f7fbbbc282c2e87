"""The dispatch options that are the library's own, whichever the queue."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from .._core import Intent, drop_outbox_options, metadata_of
from .._errors import Refusal
from .._reporting import log

DELAYS = ("delay", "countdown", "eta")
#: The queues add the wait to today's date, and a datetime ends with the year 9999.
_LONGEST = 1000 * 366 * 86_400


def seconds_until(value: object) -> float:
    """Read seconds, a timedelta or an aware datetime. A time that has passed is now."""
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ValueError("is a naive datetime. Give it a time zone")
        value = max(value.timestamp() - time.time(), 0.0)
    elif isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(
            f"must be seconds, a timedelta or an aware datetime, not {type(value).__name__}"
        )
    if value < 0:
        raise ValueError(f"must not be negative, and is {value} s")
    if value > _LONGEST or math.isnan(value):
        raise ValueError("must be a finite wait, of 1,000 years at most")
    return float(value)


def take_wait(intent: Intent, options: dict[str, Any], *names: str) -> float | None:
    """Take ``not_before`` out of `options`, and those `names` that the queue would ignore.

    Returns the seconds that they ask for. With one of them, no other option may ask for a wait.
    """
    given = [name for name in ("not_before", *DELAYS) if options.get(name) is not None]
    taken = {name: options.pop(name, None) for name in ("not_before", *names)}
    name = next((name for name in given if name in taken), None)
    if name is None:
        return None
    if len(given) > 1:
        raise Refusal(f"{intent.name}: give either {given[0]} or {given[1]}")
    try:
        return seconds_until(taken[name])
    except ValueError as error:
        raise Refusal(f"{intent.name}: the option {name} {error}.") from None


def check_not_before(intent: Intent) -> None:
    """Raise `Refusal` if ``not_before`` is no time, or comes with another option for a wait."""
    take_wait(intent, intent.dispatch_options)


def queue_options(intent: Intent, is_own_call: bool = False) -> dict[str, Any]:
    """The intent's options, less those that need the outbox. Each of those gives a warning.

    A queue's own call, such as ``apply_async``, loses only ``once``. The other names may mean
    something to the app's task classes.
    """
    options = intent.dispatch_options
    names = ["once"] if is_own_call else list(options)
    ours = {name: options.pop(name) for name in names if name in options}
    # A mapping is the option of the same name that the celery-once mixin reads.
    if isinstance(ours.get("once"), Mapping):
        options["once"] = ours.pop("once")
    drop_outbox_options(intent, ours)
    return {**options, **ours}


def warn(intent: Intent, what: str) -> None:
    log(metadata_of(intent).host, logging.WARNING, "Effect %s %s", intent.name, what)
