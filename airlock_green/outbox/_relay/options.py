"""The options of a relay."""

from __future__ import annotations

from dataclasses import dataclass

from ..._core import JobContext
from ..._validation import check_count, check_seconds


@dataclass(frozen=True, kw_only=True)
class RelayOptions:
    """The keywords that a relay takes, with their defaults. Making one checks their values.

    Args:
        concurrency: How many scopes the relay works on at once.
        lease: Seconds for which the rows of a relay that has died stay claimed. A healthy relay
            renews its leases, however long an effect runs. The database gets a third of this time,
            and at least two seconds, to answer.
        poll_interval: Seconds between looks at the table, when nothing wakes the relay.
        max_attempts: How often an effect may fail before it becomes a dead letter.
        backoff: Seconds before the second try. The wait doubles with each try, and up to half of
            it is taken off at random.
        max_backoff: The longest wait between two tries, in seconds.
        grace: Seconds that running effects get to finish when the relay is told to stop.
        job_context: A function that returns a context manager, which is entered around each effect.

    Raises:
        TypeError: If an option is unknown, or its value is not a number.
        ValueError: If a value is out of range.

    Example:
        >>> from airlock_green.outbox import RelayOptions
        >>> RelayOptions(concurrency=10).lease
        60
    """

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
