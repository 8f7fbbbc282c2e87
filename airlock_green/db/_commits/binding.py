"""Tying each effect to the work before it, so that it shares that work's fate.

The path of one effect:

1. At the ``enqueue`` line, `after_enqueue` has `assign` choose the effect's `Work`.
2. The effect waits in the binding's `WaitingEffects`.
3. Just before that work is committed, `store_rows` writes the effect's row, if there is an outbox.
4. The session's `WriteTracker` calls `committed`, or `undone`, which drops the effect.
5. When the scope ends, `stop` drops the effects whose work is still open. The scope runs the rest.

What a commit means for an effect depends on who commits, so there are two kinds of binding:
`AppCommitBinding` and `LibraryCommitBinding`.
"""

from __future__ import annotations

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

from sqlalchemy.orm import Session

from ..._core import (
    Intent,
    Scope,
    ScopeWork,
    Slot,
    Surroundings,
    Watcher,
    bypass_jobs,
    drop_undone,
    mark_committed,
    metadata_of,
    root_executor,
)
from ..._naming import short_name
from ..._reporting import log, logger
from .._compat import (
    commit_others,
    flush_all,
    has_changes,
    is_in_begin_block,
    notice_idle_rollback,
    roll_back_all,
)
from .._writes.driver_state import is_in_transaction
from .._writes.session_tracker import (
    CLOSED,
    LOST,
    NEVER_FLUSHED,
    ROLLED_BACK,
    Undoing,
    Work,
    WriteTracker,
    rollback_because,
    sequence,
    tracker_of,
)
from .outbox_rows import (
    OutboxRows,
    TransactionalExecutor,
    has_outbox,
    listen_last,
    note_outer_transaction,
)
from .pending_effects import Entry, WaitingEffects, undecided
from .session_source import FollowedSessions, SessionSource

_request_log = logging.getLogger("airlock_green.requests")

_UNCOMMITTED = rollback_because("the writes before it were never committed")
_AFTER_AN_ERROR = rollback_because(
    "it was enqueued after a database error, and before the rollback. Call session.rollback() first"
)
KEPT_DATA = (
    "The code committed by itself and then failed, so its data stays and its effects are dropped. "
    "To follow such commits, use Airlock(..., commit=False), or airlock_green.db.follow() in place "
    "of transaction()."
)


def assign(entry: Entry, around: Sequence[CommitBinding], finished: WriteTracker | None) -> None:
    """Tie `entry` to its work, or decide on it at once. This is the one place that does so.

    `around` has the bindings of its scope, innermost first. The ``transaction()`` on the session of
    `finished` has ended, and no longer counts.
    """
    bindings = [binding for each in around if (binding := each.deciding()) is not None]
    if not _assign_to_writes(entry, bindings):
        _assign_without_writes(entry, bindings, finished)


def _assign_to_writes(entry: Entry, bindings: list[CommitBinding]) -> bool:
    """It follows the innermost session that holds uncommitted writes, and no other."""
    for binding in bindings:
        for tracker in reversed(binding.followed.trackers):
            if tracker.holds_writes():
                block = binding.block_on(tracker)
                binding.tie(entry, tracker, block or tracker.current_work())
                if block is None and tracker.may_change_no_row():
                    entry.may_follow_no_change = _writes_alone(tracker, bindings)
                return True
            is_lost = tracker.lost_at > binding.began_at
            if is_lost and all(tracker.lost_at > each.committed_at for each in bindings):
                binding.drop([entry], LOST)
                return True
    return False


def _writes_alone(tracker: WriteTracker, bindings: list[CommitBinding]) -> bool:
    others = {each for binding in bindings for each in binding.followed.trackers} - {tracker}
    return not any(each.holds_writes() or each.lost_at for each in others)


def _assign_without_writes(
    entry: Entry, bindings: list[CommitBinding], finished: WriteTracker | None
) -> None:
    for binding in bindings:
        # It waits for a block that may yet be rolled back, and is assigned anew at the block's end.
        for tracker in reversed(binding.followed.trackers):
            block = binding.block_on(tracker) or binding.begin_block_on(tracker)
            if block is not None and tracker is not finished:
                binding.tie(entry, tracker, block)
                return
        # The writes before it are committed already.
        if binding.committed_at:
            binding.confirm_late(entry)
            return
        # No write has come before it, so the next writes decide.
        if binding.waits_for_first_writes:
            binding.waiting.early.add(entry)


@dataclass(slots=True)
class TransactionBlock:
    """The outermost ``transaction()`` on a session, or a request that the library commits."""

    scope: Scope
    began_at: int
    is_committing: bool = False
    #: Undoes what the binding has done to the session for the time of the block.
    restore_session: Callable[[], None] | None = None


class CommitBinding(Watcher):
    """Follows the sessions that one request, unit, job, stream or effect uses.

    It drops the effects whose writes are undone. The abstract methods say what a commit means. A
    binding that has no scope is a pattern for `start`, or has stopped.
    """

    sees_into_app_scopes = False

    scope: Scope | None = None
    #: When the running piece of code began, and when it last committed writes.
    began_at = committed_at = 0
    #: Whether an effect that comes before any write is decided by the writes that follow.
    waits_for_first_writes: bool
    #: Whether a session was closed over writes, which a job or an effect is warned of.
    _has_left_writes = False

    def __init__(
        self,
        sessions: SessionSource,
        job: ScopeWork | None = None,
        submitters: Sequence[CommitBinding] = (),
    ) -> None:
        self.followed = FollowedSessions(sessions, self)
        self.waiting = WaitingEffects()
        self._sessions = sessions
        #: The job or the effect to name, if it leaves writes uncommitted.
        self._job = job
        #: Those of the code that submitted this job, and of the code that submitted that.
        self._submitters = submitters
        self._blocks: dict[WriteTracker, TransactionBlock] = {}
        self._rows: dict[Work, OutboxRows] = {}

    # What differs between the two kinds.

    @abstractmethod
    def deciding(self) -> CommitBinding | None:
        """The binding that decides on an effect which is enqueued here, if any does."""

    @abstractmethod
    def _is_in_block(self, tracker: WriteTracker) -> bool:
        """Whether effects wait for the ``transaction()`` that is open on a session."""

    @abstractmethod
    def _confirm(self, entries: list[Entry]) -> None:
        """The writes of these are committed."""

    @abstractmethod
    def _conclude_committed(self, entries: list[Entry], succeeded: bool) -> None:
        """The scope ends, and the writes of these are committed."""

    @abstractmethod
    def stores_in(self, tracker: WriteTracker) -> bool:
        """Whether the coming commit of a session may have outbox rows."""

    @abstractmethod
    def _due_in(self, tracker: WriteTracker, scope: Scope) -> list[Intent]:
        """The effects that the coming commit of a session releases."""

    # Its life.

    def start(self, scope: Scope, work: ScopeWork) -> Self:
        around: tuple[CommitBinding, ...] = (self, *self._submitters)
        submitters = [each for each in around if each.scope is not None]
        binding = type(self)(self._sessions, work, submitters)
        binding.attach(scope)
        return binding

    def begin(self, scope: Scope, session: Session) -> None:
        """Follow `session` in `scope`, which is open already."""
        scope._watch_(self)
        self.attach(scope)
        self._join(session, tracker_of(session))

    def attach(self, scope: Scope) -> None:
        self.scope = scope
        self._attached_at = self.began_at = next(sequence)
        scope._before_end_(self._end)

    def after_job(self) -> None:
        # This comes before the teardown, whose close() forgets unflushed changes without an event.
        if self.followed.may_miss_writes():
            self.in_charge()
        self._has_left_writes = self._leaves_writes()
        self.end_request()

    def end_request(self) -> None:
        """The work of a request, a unit or a job is done, and its session is yet to be closed."""
        if self.waiting.tied:
            for tracker in self.followed.trackers:
                self.waiting.release_unchanged(tracker)

    def _end(self, scope: Scope, succeeded: bool) -> None:
        trackers = self.followed.trackers
        self.stop(succeeded)
        for tracker in trackers:
            if tracker.connections and _has_effects_to_store(scope, succeeded):
                _give_up_sqlite_lock(tracker)

    def stop(self, succeeded: bool) -> None:
        """Stop following, and conclude on each effect whose work is still open."""
        scope, job, waiting = self.scope, self._job, self.waiting
        if scope is None:
            return
        for tracker in self.followed.trackers:
            self._before_leaving(tracker)
        if succeeded:
            self.end_request()
        must_warn = succeeded and self._leaves_writes()
        self.scope, self._job, self._rows = None, None, {}
        self.followed.leave()
        if waiting:
            self.waiting = WaitingEffects()  # Each entry keeps a scope from being freed.
            self._conclude_committed(waiting.committed, succeeded)
            _drop_uncommitted(scope, waiting.uncommitted(), succeeded)
        if must_warn:
            who = f"effect {job.name}" if isinstance(job, Intent) else f"job {short_name(job)}"
            text = "The %s left writes uncommitted. It has a session of its own, and must commit it"
            log(self._sessions.host, logging.WARNING, text, who)

    def _before_leaving(self, tracker: WriteTracker) -> None:
        tracker.catch_up()

    def _leaves_writes(self) -> bool:
        """Whether this is a job or an effect that has left writes uncommitted."""
        is_job = callable(self._job) or isinstance(self._job, Intent)
        return is_job and (self._has_left_writes or self.followed.hold_known_writes())

    # Which sessions it follows.

    def session_began(self, session: Session, tracker: WriteTracker) -> None:
        """Any session has begun a transaction, or is about to commit one, in this scope."""
        is_new = self.scope is not None and tracker not in self.followed.trackers
        if is_new and self.followed.recognises(session, tracker):
            self._join(session, tracker)

    def follows(self, tracker: WriteTracker) -> bool:
        """Whether it follows that session by itself."""
        return self.in_charge() is self and tracker in self.followed.trackers

    def uses(self, tracker: WriteTracker) -> bool:
        """Whether it follows that session, by itself or through the code that submitted its job."""
        binding = self.in_charge()
        return binding is not None and tracker in binding.followed.trackers

    def holds_writes(self) -> bool:
        binding = self.in_charge()
        trackers = [] if binding is None else binding.followed.trackers
        return any(map(WriteTracker.holds_writes, reversed(trackers)))

    def in_charge(self) -> CommitBinding | None:
        """Look for the sessions in use here, and return the binding that follows the innermost."""
        if self.scope is None:
            return None
        binding: CommitBinding = self
        for session in self.followed.find():
            binding = self._join(session, tracker_of(session))
        return binding

    def _join(self, session: Session, tracker: WriteTracker) -> CommitBinding:
        for submitter in self._submitters:
            if tracker in submitter.followed.trackers:
                return submitter
        if self.followed.add(tracker) and self.scope is not None:
            if tracker.unheard_commit_at > max(self.began_at, self.committed_at):
                self._note_commit(tracker)  # It came before the session was known.
            # A unit's own executor takes over if the unit bypasses the jobs around it.
            own_executor = self.scope._settings_.executor
            if isinstance(own_executor, TransactionalExecutor) or has_outbox(self.scope):
                tracker.has_outbox = True
                # A session's first listener cannot be added during a commit.
                listen_last(session, store_rows)
        return self

    # At the enqueue line.

    def after_enqueue(self, item: Intent | Slot, scope: Scope) -> None:
        bindings = bindings_of(scope)
        if self.scope is not None and bindings and bindings[0] is self:
            self._assign([Entry(item, scope, next(sequence))], bindings)
            if isinstance(item, Slot):
                for binding in (*bindings, *self._submitters):
                    binding.waiting.forget_spent_places()
            elif has_outbox(scope):
                note_outer_transaction(item, self._sessions)

    def _assign(
        self,
        entries: list[Entry],
        around: Sequence[CommitBinding] = (),
        finished: WriteTracker | None = None,
    ) -> None:
        for index, entry in enumerate(entries):
            try:
                assign(entry, around or bindings_of(entry.scope), finished)
            except BaseException as error:  # Asking the database yields, so a Timeout can land.
                why = f"{type(error).__name__} while its writes were looked for"
                self.drop(entries[index:], rollback_because(why))
                raise

    def block_on(self, tracker: WriteTracker) -> Work | None:
        """The work of the savepoint or the ``transaction()`` that is open on a session."""
        is_in_block = tracker in self._blocks and self._is_in_block(tracker)
        return tracker.levels[-1] if is_in_block or len(tracker.levels) > 1 else None

    def begin_block_on(self, tracker: WriteTracker) -> Work | None:
        """The work of the ``with session.begin():`` that is open on a session, if that counts."""
        return None

    def tie(self, entry: Entry, tracker: WriteTracker, work: Work) -> None:
        entry.follows_error = tracker.has_just_failed()
        self.waiting.tie([entry], work)

    def confirm_late(self, entry: Entry) -> None:
        """Its writes were committed before it was enqueued."""
        self._confirm([entry])

    def drop(self, entries: list[Entry], undoing: Undoing) -> None:
        scope = self.scope
        if not entries or scope is None:
            return
        others: list[Intent | Slot] = []
        about_error: list[Intent | Slot] = []
        for entry in undecided(entries):
            entry.is_decided = True
            needs_warning = entry.follows_error and undoing.level < logging.WARNING
            (about_error if needs_warning else others).append(entry.item)
        try:
            drop_undone(scope, others, *undoing)
        finally:
            drop_undone(scope, about_error, *_AFTER_AN_ERROR)

    def untie(self, tracker: WriteTracker) -> None:
        """Leave the effects of a session's open work to their scope."""
        self.waiting.take_all(tracker)

    # What a tracker tells.

    def cares_about_rollback(self) -> bool:
        """Whether it matters here if a rollback undoes any writes."""
        return bool(self.waiting.early)

    def merged(self, work: Work, into: Work) -> None:
        """A flush has written the changes that were `work`, or a savepoint has been released."""
        self.waiting.early.merge(work, into)
        entries = self.waiting.take(work)
        if entries and into.wrote:
            self.waiting.tie(entries, into)
        elif entries:  # Their savepoint has ended well, and has written nothing.
            self._assign(undecided(entries))

    def committing(self, tracker: WriteTracker) -> None:
        """This is the last moment at which the database can be asked whether it wrote."""
        if self._cares_about_commit() and tracker.holds_writes() and self.scope is not None:
            bypass_jobs(self.scope)  # Before the commit, so that its outbox rows are in it.

    def _cares_about_commit(self) -> bool:
        return bool(self.waiting.tied or self.waiting.early)

    def committed(self, tracker: WriteTracker, work: Work, by_itself: bool) -> None:
        """`by_itself` says that a statement has committed, and not the session."""
        self._decide_by_commit(tracker, work, finished=None)

    def _decide_by_commit(
        self, tracker: WriteTracker, work: Work, finished: WriteTracker | None
    ) -> None:
        waiting = self.waiting
        entries = waiting.take(work)
        if work.wrote:
            self._note_commit(tracker)
            self._has_left_writes = self._has_left_writes and bool(waiting.stranded)
            self._confirm(entries + waiting.early.take(work))
        if work in self._rows:
            waiting.unstored = []
            self._rows.pop(work).confirm()
        if entries and not work.wrote:  # Their block has ended well, and has written nothing.
            self._assign(undecided(entries), finished=finished)

    def _note_commit(self, tracker: WriteTracker) -> None:
        self.committed_at = tracker.committed_at
        if self.scope is not None:
            bypass_jobs(self.scope)

    def undone(self, tracker: WriteTracker, work: Work, undoing: Undoing) -> None:
        self._rows.pop(work, None)
        if work.wrote or work in self.waiting.tied or self.waiting.early:
            self._decide_by_undoing(tracker, work, undoing)

    def _decide_by_undoing(self, tracker: WriteTracker, work: Work, undoing: Undoing) -> None:
        waiting = self.waiting
        entries = waiting.take(work)
        if undoing is CLOSED:  # By a teardown, as a rule. The scope's end says if that is news.
            self._has_left_writes |= work.wrote or bool(entries)
            waiting.stranded += entries
            waiting.early.forget(work)
        elif undoing is NEVER_FLUSHED:
            self.drop(entries, undoing)
            waiting.early.forget(work)
        else:
            self.drop(entries + waiting.early.take(work), undoing)

    # What a transaction() tells.

    def open_block(self, tracker: WriteTracker, session: Session, scope: Scope) -> None:
        self._blocks[tracker] = TransactionBlock(scope, next(sequence))

    def committing_block(self, tracker: WriteTracker, session: Session) -> None:
        self._blocks[tracker].is_committing = True

    def close_block(self, tracker: WriteTracker, is_committed: bool) -> None:
        """Call this before the block's rollback, or after its commit."""
        del self._blocks[tracker]

    # The outbox.

    def store(self, tracker: WriteTracker, session: Session) -> OutboxRows | None:
        """Write the outbox rows of the effects that the coming commit releases."""
        executor = None if self.scope is None else root_executor(self.scope)
        if self.scope is None or not isinstance(executor, TransactionalExecutor):
            return None
        work, due = tracker.levels[0], self._due_in(tracker, self.scope)
        rows = self._rows.get(work)
        if due:
            rows = self._rows[work] = rows or OutboxRows(self.scope)
            rows.write(session, tracker, executor, due)
        return rows


class AppCommitBinding(CommitBinding):
    """For code that commits by itself. A commit makes effects owed, so no failure drops them."""

    owes = waits_for_first_writes = True

    deciding = CommitBinding.in_charge

    def _is_in_block(self, tracker: WriteTracker) -> bool:
        block = self._blocks[tracker]
        has_committed_by_itself = tracker.committed_at > block.began_at
        return not (block.is_committing or has_committed_by_itself)

    def begin_block_on(self, tracker: WriteTracker) -> Work | None:
        # A block around the scope ends only after it, so an effect cannot wait for that one.
        session = tracker.session() if tracker.began_at > self._attached_at else None
        return tracker.levels[0] if session is not None and is_in_begin_block(session) else None

    def _cares_about_commit(self) -> bool:
        # The first commit of writes also decides on the effects that are enqueued after it.
        return not self.committed_at or super()._cares_about_commit()

    def _confirm(self, entries: list[Entry]) -> None:
        for entry in entries:
            if entry.is_owed_by_commit and not entry.is_decided:
                entry.is_decided = True
                if isinstance(entry.item, Intent):
                    mark_committed([entry.item])
                else:
                    self.waiting.committed.append(entry)

    def confirm_late(self, entry: Entry) -> None:
        self._confirm([entry])
        if isinstance(entry.item, Intent) and has_outbox(entry.scope):
            self.waiting.unstored.append(entry)
            _request_log.log(
                logging.INFO if _request_log.level else logging.DEBUG,  # Debug mode sets a level.
                "Effect %s was enqueued after its commit, so storing it is not atomic",
                entry.item.name,
            )

    def _conclude_committed(self, entries: list[Entry], succeeded: bool) -> None:
        mark_committed([each.item for each in entries])

    def stores_in(self, tracker: WriteTracker) -> bool:
        return True

    def _due_in(self, tracker: WriteTracker, scope: Scope) -> list[Intent]:
        return self.waiting.owed_by(tracker.levels[0], scope)

    # The pieces of a request.

    def start_hook(self) -> None:
        """A ``before_request`` function is about to run, as code that has written nothing."""
        self._start_afresh()
        self.waiting.early.set_aside()

    def start_view(self) -> None:
        self._start_afresh()
        self.waiting.start_view(self.followed.trackers)

    def end_view(self) -> None:
        self.waiting.end_view(self.followed.trackers, self.began_at)

    def _start_afresh(self) -> None:
        for tracker in self.followed.trackers:
            tracker.catch_up()
        self.began_at, self.committed_at = next(sequence), 0


class LibraryCommitBinding(CommitBinding):
    """For code that the library commits at its end. An effect also needs its scope to succeed."""

    #: It does once the library has committed or rolled back, since teardown code is on its own.
    waits_for_first_writes = False

    def deciding(self) -> CommitBinding | None:
        # The effects of a job on its submitter's session go by the job's place.
        return self if self.in_charge() is self else None

    def _is_in_block(self, tracker: WriteTracker) -> bool:
        return True

    def _before_leaving(self, tracker: WriteTracker) -> None:
        tracker.catch_up()
        if tracker.transaction is not None:
            self.untie(tracker)  # The transaction() around this scope decides on that work.

    def committed(self, tracker: WriteTracker, work: Work, by_itself: bool) -> None:
        if not (by_itself and tracker in self._blocks):
            self._decide_by_commit(tracker, work, finished=tracker)

    def _confirm(self, entries: list[Entry]) -> None:
        self.waiting.committed += [each for each in entries if not each.is_decided]

    def _conclude_committed(self, entries: list[Entry], succeeded: bool) -> None:
        intents = [each.item for each in entries if isinstance(each.item, Intent)]
        if succeeded:
            mark_committed(intents)
        elif any(metadata_of(each).is_waiting for each in intents):
            log(self._sessions.host, logging.WARNING, KEPT_DATA)

    def _decide_by_undoing(self, tracker: WriteTracker, work: Work, undoing: Undoing) -> None:
        block = self._blocks.get(tracker)
        if block is None:
            super()._decide_by_undoing(tracker, work, undoing)
            return
        entries = self.waiting.take(work)
        has_commit_failed = (
            block.is_committing and work.savepoint is None and undoing is ROLLED_BACK
        )
        if not has_commit_failed:  # If it has, the scope drops them, with the error as the reason.
            self.drop(entries, undoing)

    def open_block(self, tracker: WriteTracker, session: Session, scope: Scope) -> None:
        stop_noticing = notice_idle_rollback(session, partial(self._rolled_back_idle, tracker))
        self._blocks[tracker] = TransactionBlock(scope, next(sequence), False, stop_noticing)

    def _rolled_back_idle(self, tracker: WriteTracker) -> None:
        if tracker in self._blocks:
            self.undone(tracker, tracker.levels[0], ROLLED_BACK)

    def committing_block(self, tracker: WriteTracker, session: Session) -> None:
        super().committing_block(tracker, session)
        if not (has_changes(session) or session.in_nested_transaction()):
            # No flush is needed first, so the app's `before_commit` listeners can see the rows.
            self.committing(tracker)
            self.store(tracker, session)

    def close_block(self, tracker: WriteTracker, is_committed: bool) -> None:
        block, waiting = self._blocks.pop(tracker), self.waiting
        if block.restore_session is not None:
            block.restore_session()
        self.waits_for_first_writes = True
        entries = waiting.take_all(tracker)
        if not is_committed and self.committed_at > block.began_at:
            # The block warns of what it has committed by itself.
            waiting.committed = [each for each in waiting.committed if each.number < block.began_at]
            self.committed_at = 0
        elif not is_committed and tracker.holds_known_writes():
            waiting.stranded += entries

    def stores_in(self, tracker: WriteTracker) -> bool:
        """Only the library's commit has rows, and none that the app makes inside the block."""
        return tracker in self._blocks and self._blocks[tracker].is_committing

    def _due_in(self, tracker: WriteTracker, scope: Scope) -> list[Intent]:
        return self.waiting.of_block(tracker, self._blocks[tracker].scope)


def store_rows(session: Session) -> None:
    """The last step before a session's COMMIT. The app's listeners must see no flush before it."""
    tracker = tracker_of(session)
    bindings = [each for each in tracker.listeners if each.stores_in(tracker)]
    if not bindings or session.in_nested_transaction():
        return
    flush_all(session)  # The commit would do so next, and ORM events may enqueue.
    if tracker.has_aborted_writes():
        return
    last = None
    for binding in bindings:
        rows = binding.store(tracker, session)
        last = last or (None if rows is None else rows.connection)
    if last is not None:
        commit_others(session, last)


def bindings_of(scope: Scope) -> list[CommitBinding]:
    """Those at work in `scope`, innermost first."""
    watchers = reversed(scope._watchers_)
    return [each for each in watchers if isinstance(each, CommitBinding) and each.scope is not None]


def app_bindings_of(scope: Scope) -> list[AppCommitBinding]:
    """Those of `bindings_of` that follow the app's own commits."""
    watchers = reversed(scope._watchers_)
    return [each for each in watchers if type(each) is AppCommitBinding and each.scope is not None]


def bindings_here() -> list[CommitBinding]:
    return [each for each in Surroundings().watchers if isinstance(each, CommitBinding)]


def holds_writes() -> bool | None:
    """Whether a session that is followed here has uncommitted writes. None if none is followed."""
    bindings = bindings_here()
    return any(each.holds_writes() for each in bindings) if bindings else None


def _drop_uncommitted(scope: Scope, entries: list[Entry], succeeded: bool) -> None:
    items, verdict = [each.item for each in entries], scope._verdict_
    if items and succeeded:
        drop_undone(scope, items, *_UNCOMMITTED)
    elif items and verdict is not None and verdict.cause.response_status:
        # The scope would drop them too, but as if the status were the only cause.
        drop_undone(scope, items, verdict.cause, logging.DEBUG)


def _has_effects_to_store(scope: Scope, succeeded: bool) -> bool:
    if scope._parent_ is not None or not has_outbox(scope):
        return False
    waiting = [each for each in map(metadata_of, scope.intents) if each.is_waiting]
    return any(succeeded or each.is_owed for each in waiting)


def _give_up_sqlite_lock(tracker: WriteTracker) -> None:
    """Roll back writes that were left uncommitted, if the outbox would wait for their lock."""
    session = tracker.session()
    on_sqlite = [each for each in tracker.connections if each.dialect.name == "sqlite"]
    has_lock = tracker.holds_known_writes() and any(map(is_in_transaction, on_sqlite))
    if session is not None and has_lock:
        logger.warning("Uncommitted writes are rolled back, so that SQLite can store effects")
        roll_back_all(session)
