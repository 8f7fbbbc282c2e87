"""One line on what became of a request's intents. Names only: it goes to the log."""

from __future__ import annotations

import logging
from collections import Counter
from wsgiref.types import WSGIEnvironment

from .._core import Intent, Scope, Slot, Watcher, metadata_of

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
            status = metadata_of(intent).status
            kind, why = ("owed", "") if status is None else (status.kind, status.why)
            # One that has no end yet is in the background, or with a scope further out.
            group = groups.get(_OUTCOMES.get(kind, kind), groups["handed over"])
            group[f"{intent.name} ({why})" if why else intent.name] += 1
        parts = []
        for outcome, counts in groups.items():
            names = [name if count == 1 else f"{name} x{count}" for name, count in counts.items()]
            if names:
                parts.append(f"{outcome} {', '.join(names)}")
        if parts:
            logger.info("%s: %s", self._label, "; ".join(parts))
