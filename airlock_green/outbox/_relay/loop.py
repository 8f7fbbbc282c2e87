"""The relay's loop: it records what has run, and claims what there is room for."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

import gevent
import sqlalchemy as sa
from gevent.event import Event

from ..._core.outcome import logger
from .._apps import Store
from .._sql.claiming import Claim, Claims, Wanted
from .._sql.notifying import woken
from .._sql.table import code_of, explained
from .connection import RelayConnection, open_relay_connection
from .delivering import Deliverer, RelayOptions
from .leases import renewing
from .limits import SLOW, ConcurrencyLimits
from .workers import ClaimWorkers

T = TypeVar("T")

MEND_EVERY = 60.0
LONGEST_PAUSE = 5.0
#: With `once`, effects that were enqueued by effects are followed this far.
GENERATIONS = 100
#: Effects that each enqueue several would not get that far in a lifetime. So it also ends at a
#: generation of more than `LARGE` attempts, once the generations have grown `GROWTHS` times.
LARGE, GROWTHS = 1000, 4

#: No claim is cut below this many chains for the sake of overlap.
_SMALLEST_HALF = 50
_NEVER = 1e18  # MySQL has no infinity.
_LOOK_AT_STOP = 0.5
_DEADLOCKS = (1213, "40P01")


class Relay:
    def __init__(
        self,
        store: Store,
        deliverer: Deliverer,
        options: RelayOptions,
        once_window: float,
        should_stop: Callable[[], bool],
    ) -> None:
        self._store = store
        self._database = store.database
        self._deliverer = deliverer
        self._options = options
        self._once_window = once_window
        self._should_stop = should_stop
        #: Claims whose end is not yet written.
        self._held: set[Claim] = set()
        self._unwritten: set[Claim] = set()
        self._wake = Event()
        self._limits = ConcurrencyLimits(options.concurrency, self._wake.set)
        work = partial(deliverer.work, limits=self._limits, progressed=self._progressed)
        self._workers = ClaimWorkers(work, self._ended)
        self._stored_by = _NEVER
        #: Whether the last claim left rows aside for want of a place.
        self._was_limited = False
        self._mend_at = -math.inf
        self._deadline = math.inf
        self._pause = 0.1

    def run(self, once: bool) -> None:
        while self._goes_on():
            try:
                self._start(once)
            except sa.exc.SQLAlchemyError as error:
                if once:
                    raise
                self._ride_out(error)
            else:
                return

    def _start(self, once: bool) -> None:
        database, lease = self._database, self._options.lease
        self._claims = Claims(database.kind, database.table, lease, self._once_window)
        with ExitStack() as stack:
            self._errors = stack.enter_context(renewing(database, self._claims, self._held, lease))
            if not once:
                stack.enter_context(woken(database, self._wake.set))
            stack.callback(self._abandon_the_rest)
            while self._goes_on():
                try:
                    with explained(), open_relay_connection(database) as channel:
                        if once:
                            self._drain(channel)
                        else:
                            self._loop(channel, False)
                        return
                except sa.exc.SQLAlchemyError as error:
                    if once:
                        raise
                    self._ride_out(error)

    def _ride_out(self, error: Exception) -> None:
        logger.warning("The relay's database failed; trying again: %s", _brief(error))
        gevent.sleep(self._pause)
        self._pause = min(self._pause * 2, LONGEST_PAUSE)

    def _goes_on(self) -> bool:
        if not self._deliverer.stopping and self._should_stop():
            self._deliverer.stopping = True
            self._deadline = time.monotonic() + self._options.grace
        return not self._deliverer.stopping or (
            bool(self._held) and time.monotonic() < self._deadline
        )

    def _drain(self, channel: RelayConnection) -> None:
        """Deliver what is stored by now, then what was stored meanwhile, and so on."""
        growths = last = 0
        for _ in range(GENERATIONS):
            before = self._deliverer.attempts
            with channel.statements() as connection:
                self._stored_by = connection.execute(self._claims.now).scalar_one()
            self._loop(channel, True)
            size = self._deliverer.attempts - before
            growths, last = growths + (size > last), size
            if not size or (size > LARGE and growths > GROWTHS):
                return

    def _loop(self, channel: RelayConnection, once: bool) -> None:
        while self._goes_on():
            while self._errors:
                error = self._errors.pop()
                logger.warning("The relay could not renew its leases: %s", _brief(error))
            self._wake.clear()
            has_more = self._exchange(channel)
            self._pause = 0.1
            if not has_more:
                if once and not self._held:
                    return
                self._wait()

    def _wait(self) -> None:
        seconds = self._options.poll_interval
        until = time.monotonic() + (min(seconds, SLOW) if self._held else seconds)
        while self._goes_on() and (left := until - time.monotonic()) > 0:
            if self._wake.wait(min(left, _LOOK_AT_STOP)):
                return

    def _exchange(self, channel: RelayConnection) -> bool:
        """Returns whether there may be more to claim at once.

        The effects of the last exchange run while this one waits for its claims. Those start only
        once the others are recorded, since one of them may kill the relay.
        """
        claims, has_more = self._retry_on_deadlock(self._take, channel)
        self._held.update(claims)
        try:
            has_more |= self._retry_on_deadlock(self._write, channel)
        finally:
            self._workers.start(claims)
        return has_more

    def _retry_on_deadlock(
        self, step: Callable[[RelayConnection], T], channel: RelayConnection
    ) -> T:
        while True:
            try:
                return step(channel)
            except (sa.exc.StatementError, UnicodeError) as error:
                is_lost = getattr(error, "connection_invalidated", False)
                if is_lost or not (code_of(error) in _DEADLOCKS or self._escape_errors()):
                    raise

    def _escape_errors(self) -> bool:
        """The database's encoding, or the connection's, may lack a character of an error's text."""
        changed = False
        for claim in self._unwritten:
            if claim.failed_attempt and not claim.failed_attempt.error.isascii():
                text = claim.failed_attempt.error.encode("ascii", "backslashreplace").decode()
                claim.failed_attempt, changed = claim.failed_attempt._replace(error=text), True
        return changed

    def _take(self, channel: RelayConnection) -> tuple[list[Claim], bool]:
        """Also returns whether there may be more."""
        room, without = self._limits.room(len(self._held))
        self._was_limited = not room or bool(without)
        if not room or self._deliverer.stopping:
            return [], False
        if channel.is_direct:  # The server finds one half while the other runs here.
            room = min(room, max(self._options.concurrency // 2, _SMALLEST_HALF))
        names = [
            name for task in without for name in self._deliverer.effects.tasks.names_like(task)
        ]
        with channel.statements() as connection:
            wanted = Wanted(room, names, self._stored_by)
            claims, tidied = self._claims.take(connection, wanted, self._held)
            if not (claims or tidied) and time.monotonic() >= self._mend_at:
                tidied = self._claims.mend(connection)
                if not tidied:
                    self._mend_at = time.monotonic() + MEND_EVERY
        return claims, bool(tidied) or len(claims) == room

    def _write(self, channel: RelayConnection) -> bool:
        """Returns whether that may let the relay claim what it could not before."""
        unwritten, self._unwritten = self._unwritten & self._held, set()
        if not unwritten:
            return False
        is_simple = all(claim.is_only_to_delete for claim in unwritten)
        try:
            with channel.statements() if is_simple else channel.transaction() as connection:
                written = self._claims.write(connection, unwritten)
        except BaseException:
            self._unwritten |= unwritten
            raise
        for claim, delivered, is_over in written:
            del claim.done[:delivered]
            if is_over:
                self._held.remove(claim)
        return self._was_limited or not is_simple

    def _progressed(self, claim: Claim) -> None:
        if claim.left:  # Else it is about to end.
            self._unwritten.add(claim)
            self._wake.set()

    def _ended(self, claim: Claim) -> None:
        claim.ended = True
        self._unwritten.add(claim)
        self._wake.set()

    def _abandon_the_rest(self) -> None:
        self._deliverer.stopping = True
        self._workers.kill()
        if self._held:
            try:
                with open_relay_connection(self._database) as channel:
                    self._retry_on_deadlock(self._write, channel)
            except Exception as error:
                logger.warning("The relay's claims will lapse with their leases: %s", _brief(error))


def _brief(error: Exception) -> str:
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
