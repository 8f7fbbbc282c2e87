"""Warnings about jobs that are left to a hub which does not run."""

from __future__ import annotations

from collections.abc import Callable

from .._naming import short_name
from .._reporting import logger
from .hub import hub_will_run

_ADVICE = "Join it, use a TaskGroup, or run under gevent, as with gunicorn's gevent worker."
_has_warned = False


def warn_if_stranded(find: Callable[[], object], work: Callable[..., object]) -> None:
    """At a flush. `find` gives a greenlet or a pool, which is true while it has work left."""
    if find() and not hub_will_run():
        message = "No gevent hub runs here, so the job %s that was spawned may never run. %s"
        logger.warning(message, short_name(work), _ADVICE)


def warn_once_without_a_hub() -> None:
    """Outside a scope, there is no end at which to see whether a job was joined."""
    global _has_warned
    if not _has_warned and not hub_will_run():
        _has_warned = True
        message = "No gevent hub runs here, so a job of spawn() runs only while it is awaited. %s"
        logger.warning(message, _ADVICE)
