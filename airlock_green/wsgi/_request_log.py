"""One line on what became of a request's intents. Names only: it goes to the log."""

from __future__ import annotations

import logging
from collections import Counter
from wsgiref.types import WSGIEnvironment

from .._core import OWED, Intent, Scope, Slot, Watcher, metadata_of

logger = logging.getLogger("airlock_green.requests")
_ORDER = ("dropped", "dispatched", "failed", "handed over")
_OUTCOMES = {"undone": "dropped", "refused": "dropped", "stored": "dispatched"}


class RequestLog(Watcher):
    """Collects the intents of one request, and writes its line once."""

    def __init__(self, environ: WSGIEnvironment) -> None:
        self._label = f"{environ.get('REQUEST_METHOD')} {environ.get('PATH_INFO')!r}"
        self._intents: list[Intent] | None = []

    def after_enqueue(self, entry: Intent | Slot, scope: Scope) -> None:
        if isinstance(entry, Intent) and self._intents is not None:
            metadata_of(entry)  # Only an intent that has metadata keeps its status.
            self._intents.append(entry)

    def write(self) -> None:
        intents, self._intents = self._intents, None
        groups = {name: Counter[str]() for name in _ORDER}
        for intent in intents or ():
            status = metadata_of(intent).status or OWED
            # One that has no end yet is in the background, or with a scope further out.
            group = groups.get(_OUTCOMES.get(status.kind, status.kind), groups["handed over"])
            group[f"{intent.name} ({status.why})" if status.why else intent.name] += 1
        parts = [f"{outcome} {_listing(counts)}" for outcome, counts in groups.items() if counts]
        if parts:
            logger.info("%s: %s", self._label, "; ".join(parts))


def _listing(counts: Counter[str]) -> str:
    return ", ".join(name if count == 1 else f"{name} x{count}" for name, count in counts.items())
