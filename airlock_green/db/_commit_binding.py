"""Tying each intent to the writes before it, so that it shares their fate."""

from __future__ import annotations

import logging
from itertools import chain
from typing import Any, NamedTuple

from sqlalchemy.orm import Session

from .._core import (
    Slot,
    Watcher,
    before_end,
    executor_of,
    has_reached,
    intents_in,
    is_owed,
    is_waiting,
    log,
    mark_committed,
    root_of,
    sure_executor,
    undo,
    watch,
)
from .._core.intent import Intent
from .._core.naming import short_name
from .._core.scope import Scope
from ._sessions import Sessions
from ._sqlalchemy import call_last_before_commit, commit_others, has_changes
from ._storing import Rows, TransactionalExecutor
from ._write_tracker import (
    CLOSED,
    LOST,
    Ending,
    TransactionLevel,
    WriteTracker,
    ledger_of,
    sequence,
)

_UNCOMMITTED = Ending("rollback: the writes before it were never committed", logging.WARNING)
_request_log = logging.getLogger("airlock_green.requests")


class Entry(NamedTuple):
    number: int
    item: Intent | Slot
    scope: Scope


class CommitBinding(Watcher):
    """Follows the sessions that one request, unit, job, stream or effect uses.

    It drops the intents whose writes are undone. If it `owes`, it also makes an intent owed once
    its writes are committed. One that has no scope yet is a pattern for `start`.
    """

    sees_into_boundaries = False
    #: Whether the library commits at its end.
    commits = False

    def __init__(self, sessions: Sessions, owes: bool) -> None:
        self.sessions, self.owes = sessions, owes
        self._scope: Scope | None = None
        #: That of the code which submitted this job.
        self._outer: CommitBinding | None = None
        #: The job or the effect to name, if it leaves writes uncommitted.
        self._work: object = None
        self._ledgers: list[WriteTracker] = []
        self._has_committed = self._has_left_writes = False
        #: The entries that follow uncommitted writes, and those that follow no writes yet.
        self._tied: dict[TransactionLevel, list[Entry]] = {}
        self._free: list[Entry] = []
        self._set_aside: list[Entry] = []
        #: Those whose session was closed over their writes.
        self._stranded: list[Entry] = []
        #: Owed intents that no commit has stored, where there is an outbox.
        self._unstored: list[Entry] = []
        #: A job's intents become owed only at the end, so that a TaskGroup can still drop them.
        self._owed_jobs: list[Slot] = []
        self._rows: Rows | None = None

    def start(self, scope: Scope, work: object) -> CommitBinding | None:
        follower = CommitBinding(self.sessions, self.owes)
        follower._scope, follower._work = scope, work
        follower._outer = self if self._scope is not None else None
        before_end(scope, follower._end)
        return follower

    def after_job(self) -> None:
        # Before the teardown, whose close() forgets unflushed changes without an event.
        self._has_left_writes |= any(map(WriteTracker.holds_writes, self._ledgers))

    def begin(self, scope: Scope) -> None:
        """Follow in `scope`, which is open already."""
        self._scope = scope
        watch(scope, self)
        before_end(scope, self._end)
        self.meet(self.sessions.get())

    def meet(self, session: Session) -> None:
        """Listen to `session` from now on, if it is the one that this code uses."""
        if self._scope is None or (ledger := ledger_of(session)) in self._ledgers:
            return
        if self.sessions.peek() is session and self._outer_using(ledger) is None:
            self._ledgers.append(ledger)
            ledger.listen(self)
            if not ledger.stores and self._has_outbox():
                ledger.stores = True
                call_last_before_commit(session, store_rows)

    def uses(self, session: Session) -> bool:
        self.meet(session)
        ledger = ledger_of(session)
        return ledger in self._ledgers or self._outer_using(ledger) is not None

    def holds_writes(self) -> bool:
        ledger = self._ledger_here()
        return ledger is not None and ledger.holds_writes()

    def start_afresh(self, set_aside: bool) -> None:
        """Go on as code that has written nothing. No commit concerns what is `set_aside`."""
        self._has_committed = False
        free = self._set_aside + self._free
        self._set_aside, self._free = (free, []) if set_aside else ([], free)

    def _outer_using(self, ledger: WriteTracker) -> CommitBinding | None:
        outer = self._outer
        while outer is not None and ledger not in outer._ledgers:  # noqa: SLF001
            outer = outer._outer  # noqa: SLF001
        return outer

    def _ledger_here(self) -> WriteTracker | None:
        if (session := self.sessions.peek()) is None:
            return self._ledgers[-1] if self._ledgers else None
        self.meet(session)
        return ledger_of(session)

    def _has_outbox(self) -> bool:
        scope = self._scope
        return scope is not None and isinstance(executor_of(root_of(scope)), TransactionalExecutor)

    def after_enqueue(self, entry: Intent | Slot, scope: Scope) -> None:
        if self._scope is None:
            return
        ledger, new = self._ledger_here(), Entry(next(sequence), entry, scope)
        if ledger is None or (outer := self._outer_using(ledger)) is None:
            self._place(new, ledger)
        elif outer.owes:  # A job on the session of the code that submitted it.
            outer._place(new, ledger)  # noqa: SLF001

    def _place(self, entry: Entry, ledger: WriteTracker | None) -> None:
        if ledger is not None and ledger.follows_a_loss():
            self._drop([entry], LOST)
        elif ledger is not None and (work := self._work_before(ledger)) is not None:
            self._tied.setdefault(work, []).append(entry)
        elif self.owes and not self._has_committed:
            self._free.append(entry)
        elif self.owes:
            self._make_owed([entry])
            if isinstance(entry.item, Intent) and self._has_outbox():
                self._unstored.append(entry)
                _request_log.log(
                    logging.INFO if _request_log.level else logging.DEBUG,  # Set in debug mode.
                    "Effect %s was enqueued after its commit, so storing it is not atomic",
                    entry.item.name,
                )

    def _work_before(self, ledger: WriteTracker) -> TransactionLevel | None:
        return ledger.current_work()

    def _make_owed(self, entries: list[Entry]) -> None:
        for each in entries:
            if isinstance(each.item, Slot):
                self._owed_jobs.append(each.item)
            else:
                mark_committed([each.item])

    def _drop(self, entries: list[Entry], ending: Ending) -> None:
        if entries and self._scope is not None:
            undo(self._scope, [each.item for each in sorted(entries)], *ending)

    # What a ledger tells.

    def merged(self, work: TransactionLevel, into: TransactionLevel) -> None:
        if work in self._tied:
            self._tied.setdefault(into, []).extend(self._tied.pop(work))

    def committed(self, work: TransactionLevel, by_itself: bool) -> None:
        entries = self._tied.pop(work, [])
        self._has_left_writes &= not work.wrote or bool(self._stranded)
        if self.owes and work.wrote:
            self._has_committed = True
            self._make_owed(entries + self._free)
            self._free = []
        if self._rows is not None and self._rows.work is work and self._scope is not None:
            rows, self._rows, self._unstored = self._rows, None, []
            rows.confirm(self._scope)

    def undone(self, work: TransactionLevel, ending: Ending) -> None:
        entries = self._tied.pop(work, [])
        if self._rows is not None and self._rows.work is work:
            self._rows = None
        if ending is CLOSED:  # By a teardown, as a rule. The verdict says whether that is news.
            self._has_left_writes |= work.wrote or bool(entries)
            self._stranded += entries
            return
        if work.wrote:
            since = -1 if work.savepoint is None else work.number
            entries += [each for each in self._free if each.number > since]
            self._free = [each for each in self._free if each.number <= since]
        self._drop(entries, ending)

    # The outbox.

    def stores(self) -> bool:
        return self.owes

    def store(self, session: Session) -> Rows | None:
        """Write the rows of the intents that the coming commit makes owed."""
        work = ledger_of(session).levels[0]
        if self._scope is not None and (due := self._due(self._scope, work)):
            executor = executor_of(root_of(self._scope))
            if isinstance(executor, TransactionalExecutor):
                if self._rows is None or self._rows.work is not work:
                    self._rows = Rows(work)
                self._rows.write(session, executor, due)
        return self._rows

    def _due(self, own: Scope, work: TransactionLevel) -> list[Intent]:
        entries = self._unstored + (self._tied.get(work, []) + self._free if work.wrote else [])
        return intents_in(
            [
                each.item
                for each in sorted(entries)
                if sure_executor(each.scope) is not None
                and (isinstance(each.item, Intent) or has_reached(each.scope, own))
            ]
        )

    def _end(self, scope: Scope, flushing: bool) -> None:
        is_storing = self._ledgers and self._has_outbox() and root_of(scope) is scope
        ledgers = self._ledgers if is_storing else []
        self.stop(flushing)
        if ledgers and any(is_waiting(i) and (flushing or is_owed(i)) for i in scope.intents):
            for ledger in ledgers:
                ledger.free_sqlite()

    def stop(self, succeeded: bool) -> None:
        scope, work, ledgers = self._scope, self._work, self._ledgers
        if scope is None:
            return
        left = sorted(chain(self._stranded, *self._tied.values()))
        self._scope = self._work = self._rows = None
        self._ledgers, self._tied = [], {}
        self._free = self._set_aside = self._stranded = self._unstored = []
        for ledger in ledgers:
            ledger.listeners.remove(self)
        if self._owed_jobs:
            mark_committed(self._owed_jobs)
            self._owed_jobs = []
        if left:
            items = [each.item for each in left]
            if not succeeded:  # The verdict drops the rest. Another session has made these owed.
                items = [each for each in items if isinstance(each, Intent) and is_owed(each)]
            undo(scope, items, *_UNCOMMITTED)
        is_named = succeeded and (callable(work) or isinstance(work, Intent))
        if is_named and (self._has_left_writes or any(map(WriteTracker.holds_writes, ledgers))):
            self._warn(work)

    def _warn(self, work: Any) -> None:
        who = f"effect {work.name}" if isinstance(work, Intent) else f"job {short_name(work)}"
        message = "The %s left writes uncommitted. It has a session of its own, and must commit it"
        log(self.sessions.host, logging.WARNING, message, who)


def store_rows(session: Session) -> None:
    """The last ``before_commit`` listener, so that the others still find the session unflushed."""
    ledger = ledger_of(session)
    followers = [
        each for each in ledger.listeners if isinstance(each, CommitBinding) and each.stores()
    ]
    if not followers or session.in_nested_transaction():
        return
    for _ in range(100):  # As the commit would next, since the ORM's events may enqueue.
        if not has_changes(session):
            break
        session.flush()
    if not ledger.is_aborted():
        for rows in [each.store(session) for each in followers]:
            if rows is not None and rows.connection is not None:
                commit_others(session, rows.connection)
                break
