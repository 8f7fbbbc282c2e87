"""The relay's loop: one transaction records what has run and claims what there is room for."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial

import gevent
import sqlalchemy as sa
from gevent.event import Event

from .._core.outcome import logger
from ._claims import Claim, Claims
from ._courier import Courier, RelayOptions
from ._leases import renewing
from ._table import explained

MEND_EVERY = 60.0
LONGEST_PAUSE = 5.0


class Relay:
    def __init__(
        self, engine: sa.Engine, table: sa.Table, courier: Courier, options: RelayOptions
    ) -> None:
        self._engine = engine
        self._courier = courier
        self._options = options
        self._claims = Claims(engine, table, options.lease)
        #: Claims whose end is not yet written, each with the greenlet that works on it.
        self._held: dict[Claim, gevent.Greenlet[..., None]] = {}
        self._unwritten: set[Claim] = set()
        self._wake = Event()
        self._stored_by = math.inf
        self._mend_at = -math.inf

    def run(self, once: bool, should_stop: Callable[[], bool]) -> None:
        if once:  # So that it ends while requests go on storing.
            with self._engine.connect() as connection:
                self._stored_by = connection.execute(self._claims.now).scalar_one()
        with renewing(self._engine, self._claims, self._held, self._options.lease) as errors:
            try:
                self._loop(once, should_stop, errors)
            finally:
                self._abandon_the_rest()

    def _loop(self, once: bool, should_stop: Callable[[], bool], errors: list[Exception]) -> None:
        deadline, pause = math.inf, 0.1
        while time.monotonic() < deadline:
            if not self._courier.stopping and should_stop():
                self._courier.stopping = True
                deadline = time.monotonic() + self._options.grace
            while errors:
                logger.warning("The relay could not renew its leases: %s", _brief(errors.pop()))
            if self._courier.stopping and not self._held:
                return
            self._wake.clear()
            try:
                found_work = self._exchange()
            except sa.exc.SQLAlchemyError as error:
                if once:
                    raise
                logger.warning("The relay's database failed; trying again: %s", _brief(error))
                gevent.sleep(pause)
                pause = min(pause * 2, LONGEST_PAUSE)
                continue
            pause = 0.1
            if self._held:
                self._wake.wait(self._options.poll_interval)
            elif not (found_work or self._courier.stopping):
                if once:
                    return
                gevent.sleep(self._options.poll_interval)

    def _exchange(self) -> bool:
        """Returns whether there may be more to claim at once."""
        claims, mended = [], 0
        unwritten, self._unwritten = self._unwritten & self._held.keys(), set()
        try:
            with explained(), self._engine.begin() as connection:
                self._claims.prepare(connection)
                written = self._claims.write(connection, unwritten)
                ended = {claim for claim, _, has_ended in written if has_ended}
                room = self._options.concurrency - len(self._held) + len(ended)
                if room and not self._courier.stopping:
                    held = self._held.keys() - ended
                    claims = self._claims.take(connection, room, self._stored_by, held)
                    if not claims and time.monotonic() >= self._mend_at:
                        mended = self._claims.mend(connection)
                        self._mend_at = time.monotonic() + MEND_EVERY
        except BaseException:
            self._unwritten |= unwritten
            raise
        for claim, deleted, _ in written:
            del claim.done[:deleted]
        for claim in ended:
            del self._held[claim]
        for claim in claims:
            worker = self._held[claim] = gevent.spawn(self._courier.work, claim, self._progressed)
            worker.rawlink(partial(self._ended, claim))
        return bool(claims or mended)

    def _progressed(self, claim: Claim) -> None:
        if claim.left:  # Else it is about to end.
            self._unwritten.add(claim)
            self._wake.set()

    def _ended(self, claim: Claim, worker: object) -> None:
        claim.ended = True
        self._unwritten.add(claim)
        self._wake.set()

    def _abandon_the_rest(self) -> None:
        self._courier.stopping = True
        if self._held:
            workers = list(self._held.values())
            gevent.killall(workers, block=False)
            gevent.joinall(workers, timeout=1)
            gevent.sleep(0)  # For the links of workers that had ended already.
            try:
                self._exchange()
            except Exception as error:
                logger.warning("The relay's claims will lapse with their leases: %s", _brief(error))


def _brief(error: Exception) -> str:
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
