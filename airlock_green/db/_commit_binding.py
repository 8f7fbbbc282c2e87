"""Tying each effect to the work before it, so that it shares that work's fate.

`CommitBinding._assign` is the one place that decides which work an effect belongs to. The rest of
the class carries that out, as each session's tracker tells what has become of the work.
"""
# ruff: noqa: SLF001 - Bindings work together, and use each other's private members.

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

from sqlalchemy.orm import Session

from .._core import Intent, Scope, Slot, Watcher, intents_in, mark_committed, metadata_of
from .._naming import short_name
from .._reporting import log
from ._entries import EarlyEffects, Entry, undecided
from ._sessions import FollowedSessions, Sessions
from ._sqlite import give_up_lock
from ._storing import Rows, TransactionalExecutor, note_outer_transaction, store_at_commit
from ._write_tracker import (
    CLOSED,
    LOST,
    NEVER_FLUSHED,
    ROLLED_BACK,
    Undoing,
    Work,
    WriteTracker,
    sequence,
)

_UNCOMMITTED = Undoing("rollback: the writes before it were never committed", logging.WARNING)
_SWEEP_AFTER = 64
_request_log = logging.getLogger("airlock_green.requests")

KEPT_DATA = (
    "The code committed by itself and then failed, so its data stays and its effects are dropped. "
    "To follow such commits, use Airlock(..., commit=False), or airlock_green.db.follow() in place "
    "of transaction()."
)


@dataclass(slots=True)
class TransactionBlock:
    """The outermost ``transaction()`` on a session, or a request that the library commits."""

    scope: Scope
    began_at: int
    is_committing: bool = False


class CommitBinding(Watcher):
    """Follows the sessions that one request, unit, job, stream or effect uses.

    It drops the effects whose writes are undone. If it `owes`, an effect whose writes are committed
    is owed from then on, which means that no failure drops it. If not, the effect still needs its
    scope to succeed. A binding that has no scope is a pattern for `start`.
    """

    sees_into_boundaries = False

    _scope: Scope | None = None
    #: The job or the effect to name, if it leaves writes uncommitted.
    _job: object = None
    #: Those of the code that submitted this job, and of the code that submitted that.
    _submitters: tuple[CommitBinding, ...] = ()
    #: Whether a session was closed over writes, which a job or an effect is warned of.
    _has_left_writes = False
    #: Whether the library has committed or rolled back, so that teardown code is on its own.
    _has_had_block = False
    #: When the running piece of code began, and when it last committed writes.
    _began_at = _committed_at = 0
    _rows: Rows | None = None
    _jobs_until_sweep = _SWEEP_AFTER

    def __init__(self, sessions: Sessions, owes: bool) -> None:
        self.owes = owes
        self._sessions = sessions
        self._followed = FollowedSessions(sessions, self)
        self._blocks: dict[WriteTracker, TransactionBlock] = {}
        self._forget_entries()

    def _forget_entries(self) -> None:
        self._tied: dict[Work, list[Entry]] = {}
        self._early = EarlyEffects()
        #: Those whose writes are gone, and which the scope's end drops with a reason of its own.
        self._stranded: list[Entry] = []
        #: Those whose writes are committed, and which become owed only at the end. A job's place is
        #: always among them, so that a TaskGroup can still drop its effects.
        self._committed: list[Entry] = []
        #: Owed effects that no commit has stored, where there is an outbox.
        self._unstored: list[Entry] = []
        #: The state of each session that held writes already when the view began.
        self._inherited: dict[WriteTracker, object] = {}

    # Its life.

    def start(self, scope: Scope, work: object) -> CommitBinding:
        binding = CommitBinding(self._sessions, self.owes)
        binding._scope, binding._job, binding._began_at = scope, work, next(sequence)
        if self._scope is not None or self._submitters:
            everyone = (self, *self._submitters)
            binding._submitters = tuple(each for each in everyone if each._scope is not None)
        scope._before_end_(binding._end)
        return binding

    def begin(self, scope: Scope, session: Session) -> None:
        """Follow `session` in `scope`, which is open already."""
        self._scope, self._began_at = scope, next(sequence)
        scope._watch_(self)
        scope._before_end_(self._end)
        self._join(session)

    def after_job(self) -> None:
        # This comes before the teardown, whose close() forgets unflushed changes without an event.
        if self._followed.may_miss_writes():
            self._in_charge()
        self._has_left_writes |= self._followed.hold_known_writes()

    def _end(self, scope: Scope, succeeded: bool) -> None:
        trackers = self._followed.trackers
        self.stop(succeeded)
        open_trackers = [each for each in trackers if each.connections]
        if open_trackers and scope._root_ is scope and _has_outbox(scope):
            waiting = [each for each in map(metadata_of, scope.intents) if each.is_waiting]
            if any(succeeded or each.is_owed for each in waiting):
                for tracker in open_trackers:
                    give_up_lock(tracker)

    def stop(self, succeeded: bool) -> None:
        """Stop following, and conclude on each effect whose work is still open."""
        scope, job = self._scope, self._job
        if scope is None:
            return
        for tracker in self._followed.trackers:
            tracker.catch_up()
            if tracker.transaction is not None and not self.owes:
                self.untie(tracker)  # The transaction() around this scope decides on that work.
        must_warn = succeeded and (callable(job) or isinstance(job, Intent))
        must_warn = must_warn and (self._has_left_writes or self._followed.hold_known_writes())
        left, committed = [*chain(self._stranded, *self._tied.values())], self._committed
        self._scope = self._job = self._rows = None
        self._followed.leave()
        if left or committed or self._early or self._unstored or self._inherited:
            self._forget_entries()  # Each entry leads back to a scope, which must be freed.
        if committed:
            self._conclude_committed(committed, succeeded)
        if left:
            self._drop_uncommitted(scope, undecided(left), succeeded)
        if must_warn:
            who = f"effect {job.name}" if isinstance(job, Intent) else f"job {short_name(job)}"
            text = "The %s left writes uncommitted. It has a session of its own, and must commit it"
            log(self._sessions.host, logging.WARNING, text, who)

    def _conclude_committed(self, entries: list[Entry], succeeded: bool) -> None:
        items = [each.item for each in entries]
        intents = [each for each in items if isinstance(each, Intent)]
        if self.owes or succeeded:
            mark_committed(items if self.owes else intents)
        elif any(metadata_of(each).is_waiting for each in intents):
            log(self._sessions.host, logging.WARNING, KEPT_DATA)

    def _drop_uncommitted(self, scope: Scope, entries: list[Entry], succeeded: bool) -> None:
        items = [each.item for each in entries]
        if succeeded:
            scope._undo_(items, *_UNCOMMITTED)
        elif scope._discard_reason_.startswith("discarded: status "):
            # The scope would drop them too, but as if the status were the only cause.
            scope._undo_(items, scope._discard_reason_, logging.DEBUG)

    # The pieces of a request.

    def start_hook(self) -> None:
        """A ``before_request`` function is about to run, as code that has written nothing."""
        self._start_afresh()
        self._early.set_aside()

    def start_view(self) -> None:
        self._start_afresh()
        self._early.resume()
        for tracker in self._followed.trackers:
            if tracker.holds_known_writes():
                self._inherited[tracker] = tracker.fingerprint()

    def _start_afresh(self) -> None:
        for tracker in self._followed.trackers:
            tracker.catch_up()
        self._began_at, self._committed_at = next(sequence), 0

    def end_view(self) -> None:
        """From now on, a commit concerns the view's effects only if it has the view's writes."""
        if not (self._early or self._inherited):
            return
        work_of_view = set()
        for tracker in self._followed.trackers:
            if self._inherited.get(tracker) == tracker.fingerprint():
                for entry in self._tied_to(tracker):
                    entry.is_owed_by_commit = entry.number < self._began_at
            elif self._early and tracker.holds_writes():
                work_of_view.update(tracker.work_with_writes())
        self._early.set_aside(work_of_view)

    # Which sessions it follows.

    def session_began(self, session: Session) -> None:
        """Any session has begun a transaction, or is about to commit one, in this scope."""
        if self._scope is not None and self._followed.recognises(session):
            self._join(session)

    def follows(self, session: Session) -> bool:
        """Whether it follows `session` by itself."""
        return self._in_charge() is self and session in self._followed

    def uses(self, session: Session) -> bool:
        """Whether it follows `session`, by itself or through the code that submitted its job."""
        binding = self._in_charge()
        return binding is not None and session in binding._followed

    def holds_writes(self) -> bool:
        binding = self._in_charge()
        return binding is not None and any(map(WriteTracker.holds_writes, binding._followed))

    def _in_charge(self) -> CommitBinding | None:
        """Look for the sessions in use here, and return the binding that follows the innermost."""
        if self._scope is None:
            return None
        binding = self
        for session in self._followed.find():
            binding = self._join(session)
        return binding

    def _join(self, session: Session) -> CommitBinding:
        for submitter in self._submitters:
            if session in submitter._followed:
                return submitter
        tracker = self._followed.add(session)
        if tracker is not None and self._scope is not None:
            if tracker.committed_at > max(self._began_at, self._committed_at):
                self._note_commit(tracker)  # It came before the session was known.
            # A unit's own executor takes over if the unit bypasses the jobs around it.
            has_own_outbox = isinstance(self._scope._executor_, TransactionalExecutor)
            if has_own_outbox or _has_outbox(self._scope):
                store_at_commit(session)
        return self

    # Which work an effect belongs to.

    def after_enqueue(self, item: Intent | Slot, scope: Scope) -> None:
        bindings = bindings_of(scope)
        if self._scope is not None and bindings and bindings[0] is self:
            self._assign_all([Entry(item, scope)])
            if isinstance(item, Slot):
                for binding in (*bindings, *self._submitters):
                    binding._forget_spent_places()
            elif _has_outbox(scope):
                note_outer_transaction(item, self._sessions)

    def _forget_spent_places(self) -> None:
        """Jobs that enqueued nothing must take no lasting memory in a scope that runs for days."""
        self._jobs_until_sweep -= 1
        if self._jobs_until_sweep <= 0:
            lists = [*self._tied.values(), self._stranded, self._committed, *self._early.lists()]
            for entries in lists:
                entries[:] = [each for each in entries if not each.is_spent]
            self._jobs_until_sweep = max(_SWEEP_AFTER, sum(map(len, lists)))

    def _assign_all(self, entries: list[Entry], finished: WriteTracker | None = None) -> None:
        for index, entry in enumerate(entries):
            try:
                self._assign(entry, finished)
            except BaseException as error:  # Asking the database yields, so a Timeout can land.
                reason = f"rollback: {type(error).__name__} while its writes were looked for"
                self._drop(entries[index:], Undoing(reason, logging.WARNING))
                raise

    @staticmethod
    def _assign(entry: Entry, finished: WriteTracker | None = None) -> None:
        """Decide which work `entry` belongs to. The block of `finished` no longer counts."""
        bindings = []
        for each in bindings_of(entry.scope):
            binding = each._in_charge()
            # Where the library commits, a job on its submitter's session goes by the job's place.
            if binding is not None and (binding is each or binding.owes):
                bindings.append(binding)

        # It follows the innermost session that holds uncommitted writes, and no other.
        for binding in bindings:
            for tracker in binding._followed:
                if tracker.holds_writes():
                    return binding._tie(entry, binding._block_on(tracker) or tracker.current_work())
                is_lost = tracker.lost_at > binding._began_at
                if is_lost and all(tracker.lost_at > each._committed_at for each in bindings):
                    return binding._drop([entry], LOST)

        for binding in bindings:
            # It waits for a block that may yet be rolled back, and is assigned anew at its end.
            for tracker in binding._followed:
                if tracker is not finished and (work := binding._block_on(tracker)):
                    return binding._tie(entry, work)
            # The writes before it are committed already.
            if binding._committed_at:
                return binding._confirm_late(entry)
            # No write has come before it.
            if binding.owes or binding._has_had_block:
                binding._early.add(entry)
        return None

    def _block_on(self, tracker: WriteTracker) -> Work | None:
        """The work of the savepoint or the ``transaction()`` that is open on a session."""
        if len(tracker.levels) > 1:
            return tracker.levels[-1]
        block = self._blocks.get(tracker)
        if block is None or (self.owes and block.is_committing):
            return None
        has_committed_by_itself = self.owes and tracker.committed_at > block.began_at
        return None if has_committed_by_itself else tracker.levels[0]

    def _tie(self, entry: Entry, work: Work) -> None:
        self._tied.setdefault(work, []).append(entry)

    def _tied_to(self, tracker: WriteTracker) -> list[Entry]:
        every_work = (*tracker.levels, tracker.unflushed)
        return [entry for work in every_work for entry in self._tied.get(work, ())]

    def untie(self, tracker: WriteTracker) -> None:
        """Leave the effects of a session's open work to their scope."""
        for work in (*tracker.levels, tracker.unflushed):
            self._tied.pop(work, None)

    def _confirm(self, entries: Iterable[Entry]) -> None:
        """The writes of these are committed."""
        for entry in entries:
            if entry.is_decided or not entry.is_owed_by_commit:
                continue
            entry.is_decided = self.owes
            if self.owes and isinstance(entry.item, Intent):
                mark_committed([entry.item])
            else:
                self._committed.append(entry)

    def _confirm_late(self, entry: Entry) -> None:
        self._confirm([entry])
        if self.owes and isinstance(entry.item, Intent) and _has_outbox(entry.scope):
            self._unstored.append(entry)
            _request_log.log(
                logging.INFO if _request_log.level else logging.DEBUG,  # Debug mode sets a level.
                "Effect %s was enqueued after its commit, so storing it is not atomic",
                entry.item.name,
            )

    def _drop(self, entries: list[Entry], undoing: Undoing) -> None:
        if entries and self._scope is not None:
            entries = undecided(entries)
            for entry in entries:
                entry.is_decided = True
            self._scope._undo_([each.item for each in entries], *undoing)

    # What a tracker tells.

    def cares_about_rollback(self) -> bool:
        return bool(self._early)

    def merged(self, tracker: WriteTracker, work: Work, into: Work) -> None:
        self._early.merge(work, into)
        entries = self._tied.pop(work, None)
        if entries and into.wrote:
            self._tied.setdefault(into, []).extend(entries)
        elif entries:  # Their savepoint has ended well, and has written nothing.
            self._assign_all(undecided(entries))

    def committing(self, tracker: WriteTracker) -> None:
        """This is the last moment at which the database can be asked whether it wrote."""
        may_owe_later = self.owes and not self._committed_at
        is_news = self._tied or self._early or may_owe_later
        if is_news and tracker.holds_writes() and self._scope is not None:
            self._scope._bypass_jobs_()  # Before the commit, so that its outbox rows are in it.

    def committed(self, tracker: WriteTracker, work: Work, by_itself: bool) -> None:
        if by_itself and not self.owes and tracker in self._blocks:
            return
        entries = self._tied.pop(work, [])
        if work.wrote:
            self._note_commit(tracker)
            self._has_left_writes = self._has_left_writes and bool(self._stranded)
            self._confirm(entries + self._early.take(work))
        if self._rows is not None and self._rows.work is work and self._scope is not None:
            rows, self._rows, self._unstored = self._rows, None, []
            rows.confirm(self._scope)
        if entries and not work.wrote:  # Their block has ended well, and has written nothing.
            self._assign_all(undecided(entries), None if self.owes else tracker)

    def _note_commit(self, tracker: WriteTracker) -> None:
        self._committed_at = tracker.committed_at
        if self._scope is not None:
            self._scope._bypass_jobs_()

    def undone(self, tracker: WriteTracker, work: Work, undoing: Undoing) -> None:
        entries = self._tied.pop(work, [])
        if self._rows is not None and self._rows.work is work:
            self._rows = None
        block = None if self.owes else self._blocks.get(tracker)
        if block is not None:
            # After a failed commit the scope drops these, with the error as the reason.
            if not (block.is_committing and work.savepoint is None and undoing is ROLLED_BACK):
                self._drop(entries, undoing)
        elif undoing is CLOSED:  # By a teardown, as a rule. The scope's end says if that is news.
            self._has_left_writes |= work.wrote or bool(entries)
            self._stranded += entries
            self._early.forget(work)
        elif undoing is NEVER_FLUSHED:
            self._drop(entries, undoing)
            self._early.forget(work)
        else:
            self._drop(entries + self._early.take(work), undoing)

    # What a transaction() tells.

    def open_block(self, tracker: WriteTracker, scope: Scope) -> TransactionBlock:
        block = self._blocks[tracker] = TransactionBlock(scope, next(sequence))
        return block

    def close_block(self, tracker: WriteTracker, is_committed: bool) -> None:
        """Call this before the block's rollback, or after its commit."""
        block = self._blocks.pop(tracker)
        if self.owes:
            return
        self._has_had_block = True
        if not is_committed and self._committed_at > block.began_at:
            # The block warns of what it has committed by itself.
            self._committed = [each for each in self._committed if each.number < block.began_at]
            self._committed_at = 0
        elif not is_committed and tracker.holds_known_writes():
            self._stranded += self._tied_to(tracker)
        self.untie(tracker)

    # The outbox.

    def stores(self, tracker: WriteTracker) -> bool:
        """Whether the coming commit may have outbox rows. The app's own has none in a block."""
        block = self._blocks.get(tracker)
        return self.owes or (block is not None and block.is_committing)

    def store(self, tracker: WriteTracker, session: Session) -> Rows | None:
        """Write the outbox rows of the effects that the coming commit releases."""
        if self._scope is None:
            return None
        work, executor = tracker.levels[0], self._scope._root_._executor_
        if isinstance(executor, TransactionalExecutor):
            due = self._owed_by(work, self._scope) if self.owes else self._in_block(tracker)
            if due:
                if self._rows is None or self._rows.work is not work:
                    self._rows = Rows(work)
                self._rows.write(session, executor, due)
        return self._rows if self._rows is not None and self._rows.work is work else None

    def _owed_by(self, work: Work, own: Scope) -> list[Intent]:
        entries = list(self._unstored)
        if work.wrote:
            waiting = undecided(self._tied.get(work, []) + self._early.decided_by(work))
            entries += [each for each in waiting if each.is_owed_by_commit]
        entries.sort(key=lambda each: each.number)
        return intents_in(
            [
                each.item
                for each in entries
                if each.scope._sure_executor_() is not None
                and (isinstance(each.item, Intent) or each.scope._has_reached_(own))
            ]
        )

    def _in_block(self, tracker: WriteTracker) -> list[Intent]:
        """All of the block's effects, but for those that wait for another session."""
        scope = self._blocks[tracker].scope
        if scope._root_ is not scope:
            return []
        own = (*tracker.levels, tracker.unflushed)
        others = chain(self._stranded, *(v for work, v in self._tied.items() if work not in own))
        waiting = set(map(id, intents_in([each.item for each in others])))
        return [each for each in scope.intents if id(each) not in waiting]


def bindings_of(scope: Scope) -> list[CommitBinding]:
    """Those at work in `scope`, innermost first."""
    watchers = reversed(scope._watchers_)
    return [each for each in watchers if type(each) is CommitBinding and each._scope is not None]


def _has_outbox(scope: Scope) -> bool:
    return isinstance(scope._root_._executor_, TransactionalExecutor)
