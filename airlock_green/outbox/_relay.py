"""The relay's loop: it records what has run, and claims what there is room for."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import ExitStack

import gevent
import sqlalchemy as sa
from gevent.event import Event
from sqlalchemy.engine import Connection

from .._core.outcome import logger
from ._apps import Store
from ._claims import Claim, Claims, Wanted
from ._courier import Courier, RelayOptions
from ._leases import renewing
from ._places import SLOW, Places
from ._table import code_of, explained
from ._wake import woken

MEND_EVERY = 60.0
LONGEST_PAUSE = 5.0
#: With `once`, effects that were enqueued by effects are followed this far.
GENERATIONS = 100
#: Effects that each enqueue several would not get that far in a lifetime. So it also ends at a
#: generation of more than `LARGE` attempts, once the generations have grown `GROWTHS` times.
LARGE, GROWTHS = 1000, 4

_NEVER = 1e18  # MySQL has no infinity.
_LOOK_AT_STOP = 0.5
_DEADLOCKS = (1213, "40P01")


class Relay:
    def __init__(
        self,
        store: Store,
        courier: Courier,
        options: RelayOptions,
        once_window: float,
        should_stop: Callable[[], bool],
    ) -> None:
        self._store = store
        self._database = store.database
        self._courier = courier
        self._options = options
        self._once_window = once_window
        self._should_stop = should_stop
        #: Claims whose end is not yet written.
        self._held: set[Claim] = set()
        self._unwritten: set[Claim] = set()
        self._wake = Event()
        self._places = Places(options.concurrency, self._wake.set)
        self._workers: dict[Claim, gevent.Greenlet[..., None]] = {}
        self._stored_by = _NEVER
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
                    # A connection of its own, since the effects may take all of the pool's.
                    with explained(), database.apart() as connection:
                        if once:
                            self._drain(connection)
                        else:
                            self._loop(connection, False)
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
        if not self._courier.stopping and self._should_stop():
            self._courier.stopping = True
            self._deadline = time.monotonic() + self._options.grace
        return not self._courier.stopping or (
            bool(self._held) and time.monotonic() < self._deadline
        )

    def _drain(self, connection: Connection) -> None:
        """Deliver what is stored by now, then what was stored meanwhile, and so on."""
        growths = last = 0
        for _ in range(GENERATIONS):
            before = self._courier.attempts
            with connection.begin():
                self._stored_by = connection.execute(self._claims.now).scalar_one()
            self._loop(connection, True)
            size = self._courier.attempts - before
            growths, last = growths + (size > last), size
            if not size or (size > LARGE and growths > GROWTHS):
                return

    def _loop(self, connection: Connection, once: bool) -> None:
        while self._goes_on():
            while self._errors:
                logger.warning(
                    "The relay could not renew its leases: %s", _brief(self._errors.pop())
                )
            self._wake.clear()
            found_work = self._exchange_patiently(connection)
            self._pause = 0.1
            if self._held or not (found_work or once):
                self._wait()
            elif not found_work:
                return

    def _wait(self) -> None:
        seconds = self._options.poll_interval
        until = time.monotonic() + (min(seconds, SLOW) if self._held else seconds)
        while self._goes_on() and (left := until - time.monotonic()) > 0:
            if self._wake.wait(min(left, _LOOK_AT_STOP)):
                return

    def _exchange_patiently(self, connection: Connection) -> bool:
        while True:
            try:
                return self._exchange(connection)
            except (sa.exc.StatementError, UnicodeError) as error:
                if code_of(error) not in _DEADLOCKS and not self._escape_errors(connection):
                    raise

    def _escape_errors(self, connection: Connection) -> bool:
        """The database's encoding, or the connection's, may lack a character of an error's text."""
        changed = False
        for claim in () if connection.invalidated else self._unwritten:
            if claim.setback and not claim.setback.error.isascii():
                text = claim.setback.error.encode("ascii", "backslashreplace").decode()
                claim.setback, changed = claim.setback._replace(error=text), True
        return changed

    def _exchange(self, connection: Connection) -> bool:
        """Returns whether there may be more to claim at once."""
        if self._database.kind == "mysql":
            # A claim keeps locks on index entries that it has passed. Two relays that wrote in the
            # same transaction would deadlock on them.
            self._transact(connection, writes=True, takes=False)
            return self._transact(connection, writes=False, takes=True)
        return self._transact(connection, writes=True, takes=True)

    def _transact(self, connection: Connection, writes: bool, takes: bool) -> bool:
        unwritten: set[Claim] = set()
        if writes:
            unwritten, self._unwritten = self._unwritten & self._held, set()
        takes = takes and not self._courier.stopping
        if not (unwritten or (takes and self._places.room(len(self._held))[0])):
            return False
        try:
            with connection.begin():
                self._claims.prepare(connection)
                written = self._claims.write(connection, unwritten)
                ended = {claim for claim, _, has_ended in written if has_ended}
                claims, tidied = self._take(connection, ended) if takes else ([], 0)
        except BaseException:
            self._unwritten |= unwritten
            raise
        for claim, delivered, _ in written:
            del claim.done[:delivered]
        self._held -= ended
        self._held.update(claims)
        for claim in claims:
            self._workers[claim] = gevent.spawn(self._work, claim)
        if tidied:
            self._wake.set()
        return bool(claims or tidied)

    def _take(self, connection: Connection, ended: set[Claim]) -> tuple[list[Claim], int]:
        """Also returns how many keys it cleared and chains it mended."""
        held = self._held - ended
        room, without = self._places.room(len(held))
        if not room:
            return [], 0
        names = [name for task in without for name in self._courier.effects.tasks.names_like(task)]
        wanted = Wanted(room, names, self._stored_by)
        claims, tidied = self._claims.take(connection, wanted, held)
        if not (claims or tidied) and time.monotonic() >= self._mend_at:
            tidied = self._claims.mend(connection)
            if not tidied:
                self._mend_at = time.monotonic() + MEND_EVERY
        return claims, tidied

    def _work(self, claim: Claim) -> None:
        try:
            self._courier.work(claim, self._places, self._progressed)
        finally:
            del self._workers[claim]
            claim.ended = True
            self._unwritten.add(claim)
            self._wake.set()

    def _progressed(self, claim: Claim) -> None:
        if claim.left:  # Else it is about to end.
            self._unwritten.add(claim)
            self._wake.set()

    def _abandon_the_rest(self) -> None:
        self._courier.stopping = True
        gevent.sleep(0)  # A worker that had yet to start ends by itself.
        workers = list(self._workers.values())
        gevent.killall(workers, block=False)
        gevent.joinall(workers, timeout=1)
        if self._held:
            try:
                with self._database.apart() as connection:
                    self._exchange_patiently(connection)
            except Exception as error:
                logger.warning("The relay's claims will lapse with their leases: %s", _brief(error))


def _brief(error: Exception) -> str:
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
