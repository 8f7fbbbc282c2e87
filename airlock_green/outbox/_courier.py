"""Running the rows of one claim, and deciding what a failure means."""

from __future__ import annotations

import random
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._core.dispatch import FATAL
from .._core.errors import check_count, check_seconds
from .._core.executor import call_within, refuse_unstarted
from .._core.frames import Unscoped
from .._core.intent import Executor, JobContext
from .._core.outcome import logger
from . import _codec
from ._claims import Claim, Row, Setback
from ._delivery import Delivery, running
from ._table import FORMAT, as_text

#: After this many tries, a lapsed lease counts as a failure: the effect may be what kills relays.
#: The jitter of the backoff then parts it from the effects that only died beside it, which is why
#: none becomes a dead letter in this way before twice as many tries.
SUSPECT_AFTER = 3


@dataclass(frozen=True, kw_only=True)
class RelayOptions:
    """The keywords that a relay takes, with their defaults. Making one checks their values."""

    concurrency: int = 100
    lease: float = 60
    poll_interval: float = 0.5
    max_attempts: int = 10
    backoff: float = 2
    max_backoff: float = 600
    grace: float = 20
    job_context: JobContext | None = None

    def __post_init__(self) -> None:
        for name in ("concurrency", "max_attempts"):
            check_count(name, getattr(self, name))
        for name in ("backoff", "max_backoff", "grace"):
            check_seconds(name, getattr(self, name))
        for name in ("lease", "poll_interval"):
            check_seconds(name, getattr(self, name), allow_zero=False)


class Courier:
    def __init__(
        self, tasks: Mapping[str, Callable[..., Any]], executor: Executor, options: RelayOptions
    ) -> None:
        self._tasks = tasks
        self._executor = executor
        self._options = options
        #: Once set, no further effect starts.
        self.stopping = False
        self.delivered = 0

    def work(self, claim: Claim, progressed: Callable[[Claim], None]) -> None:
        while claim.left and not self.stopping:
            row = claim.left[0]
            if not self._deliver(claim, row):
                return
            claim.done.append(row.id)
            claim.left.popleft()
            self.delivered += 1
            if row.attempts > 1:
                return  # It has had trouble: record it before the next can kill the relay.
            progressed(claim)

    def _deliver(self, claim: Claim, row: Row) -> bool:
        name, limit = as_text(row.task), self._options.max_attempts
        if row.version != FORMAT:
            why = f"The row has format {row.version!r}; this release reads format {FORMAT}"
            return self._set_back(claim, why, row.attempts, limit=0)
        if row.lapsed and row.attempts > SUSPECT_AFTER:
            why = "The relay died, or lost its lease, while it held this effect"
            return self._set_back(claim, why, row.attempts - 1, max(limit, 2 * SUSPECT_AFTER))
        if name not in self._tasks:  # Retried, since a newer relay may know it.
            why = f"No task is registered as {name!r} in this relay"
            return self._set_back(claim, why, row.attempts, limit)
        try:
            intent = _codec.decode(self._tasks[name], row.payload)
        except Exception as error:
            why = f"Corrupt payload: {type(error).__name__}: {error}"
            return self._set_back(claim, why, row.attempts, limit=0)
        running.set(Delivery(as_text(row.delivery_id), row.attempts))
        try:
            with Unscoped():
                result = call_within(self._options.job_context, self._executor, intent)
            if result is not None:
                refuse_unstarted(self._executor, result)
        except BaseException as error:
            if self.stopping and not isinstance(error, Exception):
                limit = row.attempts + 1  # Cut short by the shutdown, through no fault of its own.
            why = traceback.format_exception_only(error)[0].strip()
            self._set_back(claim, why, row.attempts, limit, error)
            if isinstance(error, FATAL):
                raise
            return False
        return True

    def _set_back(
        self, claim: Claim, why: str, attempts: int, limit: int, error: BaseException | None = None
    ) -> bool:
        row, delay, fate = claim.left[0], None, "is a dead letter"
        if attempts < limit:
            longest = self._options.backoff * 2 ** min(attempts - 1, 60)
            delay = min(longest, self._options.max_backoff) * random.uniform(0.5, 1)
            fate = f"runs again in {delay:.1f} s"
        # PostgreSQL's text takes no NUL, and no driver takes a lone surrogate.
        why = why[:2000].encode(errors="backslashreplace").decode().replace("\0", "\\x00")
        claim.setback = Setback(row.id, attempts, why, delay)
        claim.left.popleft()
        logger.error(
            "Effect %s (delivery %s) failed on attempt %d and %s%s",
            *(as_text(row.task), as_text(row.delivery_id), attempts, fate),
            "" if error else f": {why}",
            exc_info=error,
        )
        return False
