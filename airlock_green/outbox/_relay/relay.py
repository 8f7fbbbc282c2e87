"""A relay's life: it connects, claims and records in a loop, rides out failures, and stops."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

import gevent
import sqlalchemy as sa
from gevent.event import Event

from ..._greenlets.forks import not_in_forks
from .._sql.claims import ClaimQueries
from .._sql.database import Database
from .._sql.notify import LocalRelay, woken_locally
from .._sql.pauses import PausedTasks
from .connection import RelayConnection, Watchdog
from .deliverer import Deliverer
from .leases import LeaseThread
from .limits import SLOW
from .listener import Listener
from .logs import Outage, brief
from .maintenance import Heartbeat, Housekeeping
from .options import RelayOptions
from .scheduler import Scheduler

#: Seconds between tries at a database that fails. The pause doubles from the first to the longest.
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 5.0
#: Seconds that the database gets at a stop: for the step that is under way, and for the last write.
LAST_WAIT = 1.5
#: With `once`, effects that were enqueued by effects are followed this far.
GENERATIONS = 100
#: Effects that each enqueue several would not get that far in a lifetime. So it also ends at a
#: generation of more than `LARGE` attempts, once the generations have grown `GROWTHS` times.
LARGE, GROWTHS = 1000, 4


@dataclass(eq=False, kw_only=True)
class Relay:
    """Runs one time. With `once`, it ends when nothing is due, and raises a database's errors."""

    database: Database
    deliverer: Deliverer
    options: RelayOptions
    once_window: float
    once: bool
    should_stop: Callable[[], bool]

    def __post_init__(self) -> None:
        self._wake = Event()
        #: Set when the relay is told to stop. Its effects then have until `_grace_ends`.
        self._stopping = Event()
        self._grace_ends = math.inf
        self._watchdog = Watchdog(self._look_at_stop)
        self._connection = RelayConnection(self.database, self.options.lease, self._watchdog)
        self._listener = Listener(
            self._connection,
            self._wake,
            self.deliverer.log,
            lease=self.options.lease,
            is_on=self.database.knows_driver and not self.once,
        )
        self._scheduler: Scheduler | None = None
        self._outage = Outage(
            self.deliverer.log,
            "The relay's database failed; trying again",
            "The relay's database has recovered",
        )
        self._pause = FIRST_PAUSE
        self._heartbeat = Heartbeat(self.database)

    @property
    def _holds_claims(self) -> bool:
        return self._scheduler is not None and self._scheduler.claims_held > 0

    def run(self) -> None:
        with not_in_forks(), self._watchdog, closing(self._connection), ExitStack() as stack:
            self._persist(self._prepare)
            scheduler = self._scheduler
            if scheduler is None:
                return
            self._start_helpers(scheduler, stack)
            stack.callback(self._let_go, scheduler)
            self._persist(self._drain if self.once else self._serve, scheduler)

    def _persist(self, work: Callable[..., None], *args: object) -> None:
        """Call `work` until it returns, however often the database fails."""
        while self._goes_on():
            try:
                work(*args)
            except sa.exc.SQLAlchemyError as error:
                if self.once and not self._stopping.is_set():
                    raise
                self._outage.failed(error)
            else:
                return
            # While leases are held or the relay is stopping, a long pause would cost too much.
            longest = min(self.options.lease / 10, SLOW) if self._holds_claims else LONGEST_PAUSE
            pause = Event() if self._stopping.is_set() else self._stopping
            pause.wait(min(self._pause, longest))
            self._pause = min(self._pause * 2, LONGEST_PAUSE)

    def _prepare(self) -> None:
        database, options, connection = self.database, self.options, self._connection
        table = connection.within_deadline(lambda: database.table)  # It may look for the schema.
        queries = ClaimQueries(database.dialect, table, options.lease, self.once_window)
        self._housekeeping = Housekeeping(queries, connection)
        self._scheduler = Scheduler(
            queries=queries,
            paused=PausedTasks(database, table),
            connection=connection,
            deliverer=self.deliverer,
            options=options,
            watchdog=self._watchdog,
            wake=self._wake,
        )

    def _start_helpers(self, scheduler: Scheduler, stack: ExitStack) -> None:
        self._lease_thread = LeaseThread(
            self.database, scheduler.leases, self._heartbeat, lambda: self._connection.is_open
        )
        stack.enter_context(self._lease_thread.running())
        if not self.once:
            relay = LocalRelay(self.database, scheduler.has_room_for)
            stack.enter_context(woken_locally(relay, scheduler.expect_rows))

    def _drain(self, scheduler: Scheduler) -> None:
        """Deliver what is stored by now, then what was stored meanwhile, and so on."""
        growths = last = 0
        for _ in range(GENERATIONS):
            before = self.deliverer.attempts
            scheduler.begin_round()
            self._serve(scheduler)
            size = self.deliverer.attempts - before
            growths, last = growths + (size > last), size
            if not size or (size > LARGE and growths > GROWTHS) or self._stopping.is_set():
                return

    def _serve(self, scheduler: Scheduler) -> None:
        scheduler.record()  # After a failure, claim no more until the results can be written.
        scheduler.expect_rows()
        while self._goes_on():
            self._wake.clear()
            has_more = scheduler.exchange()
            if not self.database.dialect.has_server:
                gevent.sleep(0)  # SQLite's statements never give the hub, or the effects, a turn.
            if not self._stopping.is_set() and self._do_chores(scheduler):
                scheduler.expect_rows()
                has_more = True
            self._report()
            if has_more:
                continue
            if self.once and scheduler.is_finished:
                return
            if self._stopping.is_set():
                self._wake.wait(scheduler.seconds_to_wait())
            elif self._listener.wait(scheduler.seconds_to_wait()):
                scheduler.expect_rows()

    def _do_chores(self, scheduler: Scheduler) -> bool:
        """Returns whether there is more to do at once."""
        self._heartbeat.send_if_due(self._connection)
        return self._housekeeping.take_turn(scheduler.is_idle, scheduler.claim_took)

    def _report(self) -> None:
        self._pause = FIRST_PAUSE
        self._outage.ended()
        self.deliverer.failures.summarise()
        error, self._lease_thread.error = self._lease_thread.error, None
        if error is not None:
            message = "The relay could not renew its leases while it was held up: %s"
            self.deliverer.log.say(logging.WARNING, message, brief(error))

    def _goes_on(self) -> bool:
        self._look_at_stop()
        if not self._stopping.is_set():
            return True
        return self._holds_claims and time.monotonic() < self._grace_ends

    def _look_at_stop(self) -> None:
        """The watchdog calls this too, so a stop is seen whatever the loop is waiting for."""
        if self._stopping.is_set():
            if time.monotonic() >= self._grace_ends:
                self._wake.set()
        elif self.should_stop():
            self._begin_to_stop()

    def _begin_to_stop(self) -> None:
        now = time.monotonic()
        self._stopping.set()
        self._wake.set()
        # An effect on a thread cannot be cut short, so it keeps its lease until the process ends.
        if self.deliverer.can_interrupt:
            self._grace_ends = now + self.options.grace
        self._watchdog.cut_off = now + LAST_WAIT
        if self._scheduler is not None:
            self._scheduler.start_no_more()
        if self._holds_claims:
            self._watchdog.cut_off = max(self._grace_ends, now + LAST_WAIT)

    def _let_go(self, scheduler: Scheduler) -> None:
        self._stopping.set()
        scheduler.interrupt()
        self._watchdog.cut_off = time.monotonic() + LAST_WAIT
        try:
            scheduler.record()
        except Exception as error:
            message = "The relay's claims will lapse with their leases: %s"
            self.deliverer.log.say(logging.WARNING, message, brief(error))
        else:
            if scheduler.claims_held:
                message = (
                    "The relay ends with %d scope(s) unrecorded, because a row is locked or an "
                    "effect will not stop. Their effects may run again."
                )
                self.deliverer.log.say(logging.WARNING, message, scheduler.claims_held)
        with suppress(sa.exc.SQLAlchemyError):  # Its row expires by itself.
            self._heartbeat.end(self._connection)
        self.deliverer.failures.summarise(everything=True)
