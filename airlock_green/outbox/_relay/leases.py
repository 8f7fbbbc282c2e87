"""Keeping the leases of a relay's claims for as long as the relay deserves them.

The relay's loop renews them on its own connection. When the loop is late, because an effect blocks
the hub or that connection is silent, a real thread stands in with a spare connection. It has
that connection only while claims last, so that an idle relay holds a single one.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

import gevent

from ..._greenlets.threads import native_lock, start_native_thread
from ...db._writes import is_in_memory
from .._sql.claims import ClaimQueries, Renewal
from .._sql.database import Database
from .claim import Claim
from .connection import Link, RelayConnection, Watchdog
from .maintenance import Heartbeat

#: The parts of a lease after which the loop renews it, and after which the thread does.
_LOOP_RENEWS, _THREAD_RENEWS = 1 / 3, 0.4
#: Seconds between the thread's checks that its spare connection works.
_CHECK_EVERY = 10.0
#: It opens the spare once a claim is this many seconds old, and closes it after so many with none.
SPARE_OPENS_AFTER, SPARE_CLOSES_AFTER = 1.0, 60.0
#: The most seconds between its looks at the claims.
_LONGEST_PAUSE = 0.25
#: Seconds between its tries at a row that is locked.
_RETRY_LOCKED = 0.02


@dataclass(eq=False, kw_only=True)
class Leases:
    """Both threads use this. The lease thread only reads the claims, and moves their leases on."""

    queries: ClaimQueries
    lease: float
    held: Collection[Claim]
    running: Collection[Claim]
    watchdog: Watchdog

    def __post_init__(self) -> None:
        #: The token of a claim that has been sent, and whose answer has not been read.
        self.on_its_way: str | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """Nothing is held, so no lease is older than this moment."""
        self._renewed_by_loop = time.monotonic()
        self._renewed_by_thread = -math.inf
        self.note_progress()

    def note_progress(self) -> None:
        """The loop has recorded all that it could."""
        self._progressed_at = self.watchdog.hub_time

    @property
    def next_renewal(self) -> float:
        return self._renewed_by_loop + self.lease * _LOOP_RENEWS

    def _is_stuck(self) -> bool:
        """Whether a lease has passed without progress, and not because an effect blocks the hub."""
        if self.watchdog.hub_time - self._progressed_at > self.lease:
            return True
        hub_is_blocked = time.monotonic() - self.watchdog.ticked_at > self.lease
        return hub_is_blocked and not self.running

    def _deserving(self) -> list[Claim]:
        # `list()` is atomic, whatever the other thread does to the collection.
        claims = list(self.running if self._is_stuck() else self.held)
        return [claim for claim in claims if not claim.is_lost]

    def renew_in_loop(self, connection: RelayConnection) -> list[Claim]:
        """Renew if it is time. Returns the claims that another relay turns out to have taken."""
        started = time.monotonic()
        if not self.held or started < self.next_renewal:
            return []
        claims, deserving = [each for each in self.held if not each.is_lost], self._deserving()
        renewal = connection.run(self._renew, deserving, set(claims).difference(deserving), None)
        self._renewed_by_loop = started
        # Only the loop can tell, since no write of this relay is under way while it asks.
        still_ours = renewal.renewed | renewal.locked
        lost = []
        for claim in claims:
            if _has_head_in(claim, still_ours):
                continue
            # Within its lease, a claim that is over was ended by a write whose answer went missing.
            if not claim.is_over or claim.lease_until < time.monotonic():
                lost.append(claim)
            claim.lose()
        return lost

    def has_lasting_claim(self) -> bool:
        long_ago = time.monotonic() - SPARE_OPENS_AFTER
        return any(claim.made < long_ago for claim in list(self.held))

    def is_loop_late(self) -> bool:
        renewed = max(self._renewed_by_loop, self._renewed_by_thread)
        has_leases = bool(self.held or self.on_its_way)
        return has_leases and time.monotonic() > renewed + self.lease * _THREAD_RENEWS

    def renew_in_thread(self, connection: RelayConnection) -> bool:
        """Returns False if a row was locked, as by a write that the blocked hub has begun."""
        started = time.monotonic()
        token = None if self._is_stuck() else self.on_its_way  # Read before the claims that follow.
        if connection.run(self._renew, self._deserving(), (), token).locked:
            return False
        self._renewed_by_thread = started
        return True

    def _renew(
        self, link: Link, claims: list[Claim], others: Collection[Claim], unanswered: str | None
    ) -> Renewal:
        """Renew `claims`, and only ask whether the `others` are still the relay's."""
        until = time.monotonic() + self.lease
        ids = [row.id for claim in claims for row in claim.rows]
        other_ids = [row.id for claim in others for row in claim.rows]
        tokens = {claim.token for claim in (*claims, *others)}
        with link.transaction() as connection:
            if unanswered is not None:
                ids += self.queries.leased_under(connection, unanswered)
                tokens.add(unanswered)
            renewal = self.queries.renew(connection, ids, list(tokens), other_ids)
        for claim in claims:
            if _has_head_in(claim, renewal.renewed):
                claim.lease_until = until
        return renewal


def _has_head_in(claim: Claim, heads: set[tuple[int, str]]) -> bool:
    return any((row.id, claim.token) in heads for row in claim.rows)


@dataclass(eq=False)
class LeaseThread:
    """Stands in for a loop that is late. It logs nothing, since logging's locks are the hub's."""

    database: Database
    leases: Leases
    heartbeat: Heartbeat
    #: The loop comes first, where the server has only one connection to give.
    may_connect: Callable[[], bool]

    def __post_init__(self) -> None:
        #: Why its last renewal failed, for the loop to log.
        self.error: Exception | None = None
        self._stopped = native_lock()

    @contextmanager
    def running(self) -> Iterator[None]:
        if is_in_memory(self.database.engine):  # Its one connection is not for another thread.
            yield
            return
        self._stopped.acquire()
        is_running = start_thread_with_hub(self._run)
        try:
            yield
        finally:
            self._stopped.release()
            give_up = time.monotonic() + 0.5
            while is_running() and time.monotonic() < give_up:
                gevent.sleep(0.001)

    def _run(self) -> None:
        with Watchdog() as watchdog:
            spare = RelayConnection(self.database, self.leases.lease, watchdog)
            with closing(spare):
                self._stand_by(spare)

    def _stand_by(self, spare: RelayConnection) -> None:
        pause = usual_pause = min(self.leases.lease / 20, _LONGEST_PAUSE)
        close_at = check_at = -math.inf
        while not self._stopped.acquire(timeout=pause):
            pause, now = usual_pause, time.monotonic()
            is_late = self.leases.is_loop_late()
            if is_late or self.leases.has_lasting_claim():
                close_at = now + SPARE_CLOSES_AFTER
            if now >= close_at:
                spare.disconnect()
                check_at = -math.inf
            elif not (spare.is_open or self.may_connect()):
                continue
            elif is_late:
                pause = self._renew(spare) or usual_pause
            elif now >= check_at:  # It connects before it has to, since the server may run out.
                check_at = now + _CHECK_EVERY
                with suppress(Exception):
                    spare.run(_check)

    def _renew(self, spare: RelayConnection) -> float | None:
        """Returns the seconds until the next try, if this one did not succeed."""
        try:
            is_renewed = self.leases.renew_in_thread(spare)
            self.heartbeat.send_if_due(spare)
        except Exception as error:
            self.error = error
            return self.leases.lease / 20
        return None if is_renewed else _RETRY_LOCKED


def _check(link: Link) -> None:
    with link.reading() as connection:
        connection.exec_driver_sql("SELECT 1")


def start_thread_with_hub(work: Callable[[], None]) -> Callable[[], bool]:
    """Call `work` on a thread whose hub ends with it. The result tells whether it runs."""
    running, unstarted = native_lock(), [work]

    def run() -> None:
        try:
            unstarted.pop()()  # A destroyed hub keeps this frame, which must not keep the relay.
        finally:
            gevent.get_hub().destroy(destroy_loop=True)
            running.release()

    running.acquire()
    start_native_thread(run, ())
    return lambda: running.locked()
