"""The claims that a relay holds: taking them, starting them, and recording what became of them."""

from __future__ import annotations

import logging
import math
import sys
import time
import weakref
from collections.abc import Callable, Iterable
from contextvars import Context
from dataclasses import dataclass
from functools import partial

import gevent
from gevent.event import Event
from gevent.hub import Waiter

from ..._greenlets.forks import not_in_forks
from .._delivery import new_id
from .._sql import heartbeats
from .._sql.claims import EARLIEST, ClaimQueries, Progress, Row, Taken, Wanted
from .._sql.pauses import PausedTasks
from .._sql.table import as_text
from .claim import Claim
from .connection import Link, RelayConnection, Watchdog
from .deliverer import Deliverer
from .leases import Leases
from .limits import SLOW, ConcurrencyLimits, PayloadBudget, Rechecks
from .options import RelayOptions

#: No claim is cut below this many chains for the sake of overlap.
_SMALLEST_HALF = 50
_NEVER = 1e18  # MySQL has no infinity.
#: Seconds between the searches for a row that was committed late, among those passed over.
SEARCH_AGAIN_EVERY = 10.0
#: A row is due from its INSERT on, and most are committed within this many seconds of that.
_COMMIT_TIME = 1.0
_MOST_SETS_OF_TASKS = 100
#: While rows are expected, so many claims search from one due time before that is moved on.
_CLAIMS_FROM_ONE_START = 20


@dataclass(eq=False, kw_only=True)
class Scheduler:
    """Moves each claim through the states that `claim.py` describes."""

    queries: ClaimQueries
    paused: PausedTasks
    connection: RelayConnection
    deliverer: Deliverer
    options: RelayOptions
    watchdog: Watchdog
    wake: Event

    def __post_init__(self) -> None:
        self._held: set[Claim] = set()
        #: Those that have something to record.
        self._unwritten: set[Claim] = set()
        #: Those with a row that another transaction had locked at the last write, and since when.
        self._locked: dict[Claim, float] = {}
        self._limits = ConcurrencyLimits(self.options.concurrency, self.wake.set)
        self._budget = PayloadBudget()
        self._rechecks = Rechecks(self.queries, self.options.lease, self.wake)
        work = partial(self.deliverer.work, self._limits, self._rechecks, self._progressed)
        self._workers = ClaimWorkers(work, self._ended)
        self.leases = Leases(
            queries=self.queries,
            lease=self.options.lease,
            held=self._held,
            running=self._limits.running,
            watchdog=self.watchdog,
        )
        #: For `once`, by the database's clock: when the relay, and its current round, began.
        self._started = self._round_started = _NEVER
        self._search_start = SearchStart(self.queries, self.connection)
        #: Whether there is a reason to claim before the next poll, and when that poll is.
        self._expects_rows = False
        self._poll_at = -math.inf
        #: The tasks that the last search passed over, because the relay had enough of them.
        self._crowded: set[str] = set()
        #: Whether the last search found nothing, and how many seconds it took.
        self._found_nothing = True
        self.claim_took = 0.0

    @property
    def claims_held(self) -> int:
        return len(self._held)

    @property
    def is_finished(self) -> bool:
        """Whether nothing is left, except results that locks have kept out for a whole lease."""
        long_ago = time.monotonic() - self.options.lease
        return all(
            claim.is_over and self._locked.get(claim, math.inf) < long_ago for claim in self._held
        )

    @property
    def is_idle(self) -> bool:
        """Whether no backlog waits for this relay."""
        return self._found_nothing and not self._crowded

    def has_room_for(self, task: str) -> bool:
        """Whether a new effect of this task would start at once. Any thread may ask."""
        is_working = self.connection.is_open and not self.deliverer.stopping
        has_room = len(self._held) < self.options.concurrency
        return is_working and has_room and not self._limits.is_at_bound(task)

    def expect_rows(self) -> None:
        """Rows may have become due, so claim without waiting for the next poll."""
        self._expects_rows = True
        self.wake.set()

    def seconds_to_wait(self) -> float:
        """For how long there is nothing to do, unless the relay is woken."""
        now, until = time.monotonic(), self._poll_at
        if self._held:
            until = min(until, now + SLOW, self.leases.next_renewal)
        return max(until - now, 0)

    def begin_round(self) -> None:
        """From here on, claim only what is stored by now."""
        self._round_started = self.connection.run(self.queries.ask_time)
        self._started = min(self._started, self._round_started)

    def exchange(self) -> bool:
        """Claim and record once. Returns whether there may be more to claim at once.

        The effects of the last exchange run while this one waits for its claims. Those start only
        once the others are recorded, since one of them may kill the relay.
        """
        is_busy = len(self._held) > 1 or not all(claim.is_over for claim in self._held)
        was_waiting = self._found_nothing or not self._held
        if self.paused.needs_look(is_busy, was_waiting) and not self.deliverer.stopping:
            self.connection.run(self.paused.look)
            self.deliverer.paused = self.paused.names
        claims, has_more = self._take()
        try:
            has_more |= self.record()
        finally:
            self._workers.start(claims)
        self._rechecks.answer(self.connection)
        if self._budget.waiting:
            has_more |= self._load()
        return has_more

    def _take(self) -> tuple[list[Claim], bool]:
        """Returns the new claims that can start, and whether there may be more."""
        wanted = self._wanted()
        if wanted is None:
            return [], False
        if not self._held:
            self.leases.start_afresh()
        sent = time.monotonic()
        self.leases.on_its_way = wanted.token
        try:
            chains, has_more = self._claim(wanted)
            made, lease_until = time.monotonic(), sent + self.options.lease
            claims = [Claim(rows, wanted.token, made, lease_until) for rows in chains]
            self._held.update(claims)
        finally:
            self.leases.on_its_way = None
        self._found_nothing, self.claim_took = not claims, made - sent
        has_more |= len(claims) == wanted.room
        self._expects_rows |= has_more
        return self._budget.hold_back_unloaded(claims), has_more

    def _claim(self, wanted: Wanted) -> tuple[list[list[Row]], bool]:
        """Also returns whether other rows may have become due."""
        chains, undecided = self.connection.run(self._search, wanted)
        if not undecided:
            return chains, False
        if not self.paused.has_table:  # It may have gone during that search.
            wanted = wanted._replace(has_pauses=False)
        # A step of its own, since a step that meets a lock is repeated.
        admitted, has_more = self.connection.run(self.queries.ask_for_turns, undecided, wanted)
        return chains + admitted, has_more

    def _search(self, link: Link, wanted: Wanted) -> Taken:
        with self.paused.table_may_be_gone():
            return self.queries.take(link, wanted)
        return self.queries.take(link, wanted._replace(has_pauses=False))

    def _wanted(self) -> Wanted | None:
        """What to claim now. None if there is no room, no reason to search, or nothing due."""
        room, crowded = self._limits.room(len(self._held) - len(self._budget.waiting))
        crowded |= self._budget.crowded_tasks()
        expects_rows = self._expects_rows or not room or bool(self._crowded - crowded)
        if not expects_rows and time.monotonic() < self._poll_at:
            return None
        self._poll_at = time.monotonic() + min(self.options.poll_interval, heartbeats.INTERVAL)
        self._expects_rows, self._crowded = not room, crowded
        if not room or self.deliverer.stopping:
            return None
        names_like = self.deliverer.effects.tasks.names_like
        passed_over = self.paused.names.union(*map(names_like, crowded))
        due_since = self._search_start.find(passed_over, self.paused.names, expects_rows)
        if due_since is None:
            self._found_nothing = True
            return None
        if self.connection.is_direct:  # The server finds one half while the other runs here.
            room = min(room, max(self.options.concurrency // 2, _SMALLEST_HALF))
        return Wanted(
            room=room,
            passed_over=list(passed_over),
            has_pauses=self.paused.has_table,
            due_since=due_since,
            round_started=self._round_started,
            relay_started=self._started,
            tokens=list({claim.token for claim in self._held}),
            token=new_id().hex,
        )

    def _load(self) -> bool:
        """Start the claims whose payloads there is room for. Returns whether there were any."""
        claims = self._budget.admissible()
        if not claims:
            return False
        ids = [id for claim in claims for id in claim.unloaded()]
        tokens = list({claim.token for claim in claims})
        payloads = self.connection.run(self.queries.load, ids, tokens)
        for claim in claims:
            if claim.is_over:  # The relay was told to stop meanwhile.
                continue
            self._budget.admit(claim)
            claim.load(payloads)
            if claim.unloaded():  # A row was taken by another relay, or deleted.
                self._ended(claim)
            else:
                self._workers.start([claim])
        return True

    def record(self) -> bool:
        """Renew and write what is due. Returns whether that may let the relay claim more."""
        self._report_lost(self.leases.renew_in_loop(self.connection))
        has_more = self._write()
        self.leases.note_progress()
        return has_more

    def _report_lost(self, lost: list[Claim]) -> None:
        if lost:
            self.deliverer.log.say(
                logging.WARNING,
                "The relay lost its lease on %d scope(s), with effects of %s. It starts no more of "
                "them, and another relay may repeat those that it has started.",
                len(lost),
                ", ".join(sorted({as_text(claim.rows[0].task) for claim in lost})),
            )

    def _write(self) -> bool:
        claims, self._unwritten = self._unwritten & self._held, set()
        # The relay may have claimed a lost claim's rows anew, so its writes could do harm.
        lost = {claim for claim in claims if claim.is_lost}
        self._forget([claim for claim in lost if claim.is_over])
        claims -= lost
        if not claims:
            return bool(lost)
        # The effects go on while this waits for the database, so all is read before the write.
        reports = [claim.progress() for claim in claims]
        try:
            locked = self.connection.run(self.queries.write, reports, bool(self._locked))
        except BaseException:
            self._unwritten |= claims
            raise
        self._note_written(dict(zip(claims, reports, strict=True)), locked)
        wants_room = self._expects_rows or bool(self._crowded)
        return wants_room and len(self._locked) < len(claims)

    def _note_written(self, reports: dict[Claim, Progress], locked: set[str]) -> None:
        recorded = []
        locked_before, self._locked = self._locked, {}
        for claim, report in reports.items():
            if report.chain in locked:
                self._unwritten.add(claim)
                self._locked[claim] = locked_before.get(claim, time.monotonic())
                continue
            self._expects_rows |= report.needs_head
            if report.running is None:
                recorded.append(claim)
            else:
                claim.record(report)
        self._forget(recorded)

    def _forget(self, claims: list[Claim]) -> None:
        self._held.difference_update(claims)
        self._budget.release(claims)

    def _progressed(self, claim: Claim) -> None:
        self._unwritten.add(claim)
        self.wake.set()

    def _ended(self, claim: Claim) -> None:
        claim.end()
        self._unwritten.add(claim)
        self.wake.set()

    def start_no_more(self) -> None:
        """End the claims that wait, and the others after their running effect. It does not wait."""
        self.deliverer.stopping = True
        self._limits.release_waiting()
        while self._budget.waiting:
            self._ended(self._budget.waiting.pop())

    def interrupt(self) -> None:
        """Cut the running effects short, within a second."""
        self.start_no_more()
        self.deliverer.is_interrupting = True
        self._workers.kill()


class SearchStart:
    """Finds the first due row that a claim would take, with one query that locks nothing.

    The rows of a task that is paused or crowded stay due, and each search would read them again. So
    for each set of such tasks it remembers a time before which nothing else was due.
    """

    def __init__(self, queries: ClaimQueries, connection: RelayConnection) -> None:
        self._queries = queries
        self._connection = connection
        self._searched_until: dict[frozenset[str], float] = {}
        self._go_back_at = time.monotonic() + SEARCH_AGAIN_EVERY
        self._times_gone_back = 0
        #: The tasks that the last query passed over, and how many more claims may do without one.
        self._last_passed_over: frozenset[str] = frozenset()
        self._claims_left = 0

    def find(
        self, passed_over: frozenset[str], paused: frozenset[str], expects_rows: bool
    ) -> float | None:
        """The due time from which to claim, or None if nothing is due but rows of `passed_over`."""
        if expects_rows and not passed_over:
            return EARLIEST
        if expects_rows and passed_over == self._last_passed_over and self._claims_left:
            self._claims_left -= 1
            return self._searched_until[passed_over]
        if time.monotonic() >= self._go_back_at:
            self._go_back(paused)
        known = (until for tasks, until in self._searched_until.items() if tasks <= passed_over)
        since, self._claims_left = max(known, default=EARLIEST), 0
        first, now = self._connection.run(self._queries.first_due, since, list(passed_over))
        if passed_over:
            until = now - _COMMIT_TIME
            self._searched_until[passed_over] = until if first is None else min(first, until)
            self._last_passed_over, self._claims_left = passed_over, _CLAIMS_FROM_ONE_START
        return first

    def _go_back(self, paused: frozenset[str]) -> None:
        """Have rows read again, since one that was committed late may have appeared among them.

        It goes back 2, 4, 2, 8, 2, 4, 2, 16 ... periods. So a row is read once more each time that
        its age doubles, and a commit that took a minute is found within about another.
        """
        self._go_back_at = time.monotonic() + SEARCH_AGAIN_EVERY
        self._times_gone_back += 1
        periods = 2 * (self._times_gone_back & -self._times_gone_back)
        newest = list(self._searched_until.items())[-_MOST_SETS_OF_TASKS:]
        self._searched_until = {
            tasks: until - periods * SEARCH_AGAIN_EVERY
            for tasks, until in newest
            if not tasks <= paused  # A pause may last for weeks, so it is searched from the start.
        }


class ClaimWorkers:
    """Gives each claim a greenlet and a Context, in which nothing of another claim is left.

    A gevent Pool would start a greenlet for each claim, which is a quarter of what the relay spends
    on an effect. So here a greenlet waits for another claim, if the last left no trace on it.
    """

    def __init__(self, work: Callable[[Claim], None], ended: Callable[[Claim], None]) -> None:
        self._work = work
        self._ended = ended
        self._workers: set[gevent.Greenlet[..., None]] = set()
        self._idle: list[Waiter[Claim]] = []
        self._is_killed = False

    def start(self, claims: Iterable[Claim]) -> None:
        run_callback = gevent.get_hub().loop.run_callback
        for claim in claims:
            if self._idle:
                run_callback(self._idle.pop().switch, claim)
            else:
                worker = gevent.spawn(self._take_claims, claim)
                worker.rawlink(self._workers.discard)
                self._workers.add(worker)

    @not_in_forks()
    def _take_claims(self, claim: Claim) -> None:
        this = gevent.getcurrent()
        while True:
            before = _traces(this)
            try:
                Context().run(self._work, claim)
            finally:
                self._ended(claim)
            if self._is_killed or _traces(this) != before:
                return
            waiter: Waiter[Claim] = Waiter()
            self._idle.append(waiter)
            claim = waiter.get()

    def kill(self) -> None:
        """End every claim, within a second."""
        self._is_killed = True
        gevent.sleep(0)  # One that is killed before its start would not come to `ended`.
        workers = list(self._workers)
        gevent.killall(workers, block=False)
        gevent.joinall(workers, timeout=1)


def _traces(greenlet: object) -> tuple[int, int, int]:
    """What an effect can leave on its greenlet.

    Thread-locals keep their values in its `__dict__`. A registry that is keyed by greenlet, or a
    Timeout that nobody cancelled, holds a reference to it.
    """
    return len(vars(greenlet)), sys.getrefcount(greenlet), weakref.getweakrefcount(greenlet)
