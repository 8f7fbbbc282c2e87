"""What the outbox tells an operator of its table."""

from __future__ import annotations

from dataclasses import InitVar, dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Literal

#: Why an effect waits: it has failed, its `not_before` lies ahead, or its turn has not come.
WaitingState = Literal["retrying", "scheduled", "queued"]

# An InitVar below becomes an attribute but no field. Apps compare these records, and take them
# apart with `astuple` or `asdict`, so the fields stay those of the first release.


@dataclass(frozen=True)
class Status:
    """How many effects an outbox holds, in all or for one task.

    Only the first three attributes count in a comparison, and in ``dataclasses.asdict``.

    Attributes:
        pending: Effects that are running or waiting, other than the scheduled ones.
        dead: Dead letters, which are the effects that the relay has given up on.
        oldest_age: Seconds since the oldest pending effect was stored, or since its
            ``not_before`` if that is later. None if nothing is pending.
        scheduled: Effects whose ``not_before`` lies ahead.
        running: Those of the pending effects that a relay is running.
        retrying: Those of the pending effects that have been tried, and wait for another try.
        relays: How many relays are alive. None if the database has no table of relays.
    """

    pending: int
    dead: int
    oldest_age: float | None
    if TYPE_CHECKING:
        scheduled: int = 0
        running: int = 0
        retrying: int = 0
        relays: int | None = None
    else:
        scheduled: InitVar[int] = 0
        running: InitVar[int] = 0
        retrying: InitVar[int] = 0
        relays: InitVar[int | None] = None

        def __post_init__(self, scheduled, running, retrying, relays):
            vars(self).update(
                scheduled=scheduled, running=running, retrying=retrying, relays=relays
            )


@dataclass(frozen=True)
class DeadLetter:
    """An effect that the relay has given up on.

    Only the first four attributes count in a comparison, and in ``dataclasses.asdict``.

    Attributes:
        id: Its delivery id, which ``retry`` and ``purge`` take.
        task: The name of its task.
        attempts: How many tries it has used up.
        error: Why its last try failed.
        cursor: Pass it as ``after=`` to list the dead letters that follow this one.
        arguments: Its arguments as text, if they were asked for.
        stored_at: When it was stored, or its ``not_before`` if that is later. In UTC.
        died_at: When it became a dead letter. In UTC.
    """

    id: str
    task: str
    attempts: int
    error: str
    if TYPE_CHECKING:
        cursor: str = ""
        arguments: str | None = None
        stored_at: datetime | None = None
        died_at: datetime | None = None
    else:
        cursor: InitVar[str] = ""
        arguments: InitVar[str | None] = None
        stored_at: InitVar[datetime | None] = None
        died_at: InitVar[datetime | None] = None

        def __post_init__(self, cursor, arguments, stored_at, died_at):
            vars(self).update(
                cursor=cursor, arguments=arguments, stored_at=stored_at, died_at=died_at
            )


@dataclass(frozen=True, kw_only=True)
class WaitingEffect:
    """An effect in the outbox that is neither running nor dead.

    Attributes:
        id: Its delivery id, which ``run_now`` and ``cancel_waiting`` take.
        task: The name of its task.
        state: ``"retrying"`` if it has been tried, ``"scheduled"`` if its ``not_before`` lies
            ahead, and otherwise ``"queued"``.
        attempts: How many tries it has used up.
        error: Why its last try failed, or None if it has had none.
        next_try: When a relay may run it, in UTC, unless its task is paused. None while it waits
            behind an earlier effect of its scope or its key.
        cursor: Pass it as ``after=`` to list the effects that follow this one.
        arguments: Its arguments as text, if they were asked for.
    """

    id: str
    task: str
    state: WaitingState
    attempts: int
    error: str | None
    next_try: datetime | None
    cursor: str = field(repr=False)
    arguments: str | None = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class LiveRelay:
    """A relay whose heartbeat is recent.

    Attributes:
        host: The name of the machine or container that it runs on.
        pid: Its process id there.
        last_heartbeat: When it last told the database that it is alive, in UTC.
    """

    host: str
    pid: int
    last_heartbeat: datetime
