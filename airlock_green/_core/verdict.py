"""A scope's verdict: whether it flushes or discards its intents, and for what reason."""

from __future__ import annotations

import logging
from typing import NamedTuple

from .._errors import Refusal
from .intent import DropCause, Intent, IntentStatus, metadata_of
from .outcome import OutcomeReporter

#: What a job learns from its slot, if the scope that submitted it is discarded while it runs.
OUTLIVED = IntentStatus("dropped", DropCause("outlived", "its scope was discarded"))


class Verdict(NamedTuple):
    """Whether a scope flushes, and if not, how its intents are reported."""

    flush: bool
    cause: DropCause = DropCause("discarded")
    level: int = logging.DEBUG
    #: Whether the intents that are owed go on all the same.
    spares_owed: bool = True
    #: An executor's refusal, which fails all that was to go with the refused intent.
    refusal: Refusal | None = None

    def because(self, cause: DropCause) -> Verdict:
        """Take `cause`, unless it has a more telling one than a bare discard already."""
        return self if self.cause.detail else self._replace(cause=cause)

    def after(self, error: BaseException | None) -> Verdict:
        """Take into account what the scope's block has raised."""
        if error is None:
            return self
        verdict = self._replace(refusal=error) if isinstance(error, Refusal) else self
        return verdict.because(DropCause("discarded", type(error).__name__))

    def report_dropped(self, intents: list[Intent], report: OutcomeReporter) -> None:
        if self.refusal is None:
            report.dropped(intents, self.cause, self.level)
        else:
            for intent in intents:
                report.failed(intent, self.refusal, log=False)


def split_off_owed(intents: list[Intent], spare_owed: bool) -> tuple[list[Intent], list[Intent]]:
    """Divide intents that are about to be dropped into those that go on and those that do not."""
    if not spare_owed:
        return [], intents
    owed = [each for each in intents if metadata_of(each).is_owed]
    return owed, [each for each in intents if not metadata_of(each).is_owed]
