"""Tying each effect to the work before it, so that it shares that work's fate.

The path of one effect:

1. At the ``enqueue`` line, `after_enqueue` has `assign` choose the effect's `Work`.
2. The effect waits in the binding's `WaitingEffects`.
3. Just before that work is committed, `store` writes the effect's row, if there is an outbox.
4. The session's `WriteTracker` calls `committed`, which makes the effect owed, or `undone`, which
   drops it.
5. When the scope ends, `stop` drops the effects whose work is still open. The scope runs the rest.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy.orm import Session

from ..._core import Intent, Scope, Slot, Surroundings, Watcher, mark_committed, metadata_of
from ..._naming import short_name
from ..._reporting import log, logger
from .._compat import roll_back_all
from .._writes.driver_state import is_in_transaction
from .._writes.session_tracker import (
    CLOSED,
    LOST,
    NEVER_FLUSHED,
    ROLLED_BACK,
    UNCOMMITTED,
    Undoing,
    Work,
    WriteTracker,
    sequence,
)
from .outbox_rows import (
    Rows,
    TransactionalExecutor,
    has_outbox,
    note_outer_transaction,
    store_at_commit,
)
from .pending_effects import Entry, WaitingEffects, undecided
from .session_source import FollowedSessions, SessionSource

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
    scope to succeed. A binding that has no scope is a pattern for `start`, or has stopped.
    """

    sees_into_app_scopes = False

    scope: Scope | None = None
    #: When the running piece of code began, and when it last committed writes.
    began_at = committed_at = 0
    #: Whether the library has committed or rolled back, so that teardown code is on its own.
    has_had_block = False
    #: Whether a session was closed over writes, which a job or an effect is warned of.
    _has_left_writes = False
    _rows: Rows | None = None

    def __init__(
        self,
        sessions: SessionSource,
        owes: bool,
        job: object = None,
        submitters: Sequence[CommitBinding] = (),
    ) -> None:
        self.owes = owes
        self.followed = FollowedSessions(sessions, self)
        self.waiting = WaitingEffects(owes)
        self._sessions = sessions
        #: The job or the effect to name, if it leaves writes uncommitted.
        self._job = job
        #: Those of the code that submitted this job, and of the code that submitted that.
        self._submitters = submitters
        self._blocks: dict[WriteTracker, TransactionBlock] = {}

    # Its life.

    def start(self, scope: Scope, work: object) -> CommitBinding:
        submitters = [each for each in (self, *self._submitters) if each.scope is not None]
        binding = CommitBinding(self._sessions, self.owes, work, submitters)
        binding.attach(scope)
        return binding

    def begin(self, scope: Scope, session: Session) -> None:
        """Follow `session` in `scope`, which is open already."""
        scope._watch_(self)
        self.attach(scope)
        self._join(session)

    def attach(self, scope: Scope) -> None:
        self.scope, self.began_at = scope, next(sequence)
        scope._before_end_(self._end)

    def after_job(self) -> None:
        # This comes before the teardown, whose close() forgets unflushed changes without an event.
        if self.followed.may_miss_writes():
            self.in_charge()
        self._has_left_writes |= self.followed.hold_known_writes()

    def _end(self, scope: Scope, succeeded: bool) -> None:
        trackers = self.followed.trackers
        self.stop(succeeded)
        for tracker in trackers:
            if tracker.connections and _has_effects_to_store(scope, succeeded):
                _give_up_lock(tracker)

    def stop(self, succeeded: bool) -> None:
        """Stop following, and conclude on each effect whose work is still open."""
        scope, job, waiting = self.scope, self._job, self.waiting
        if scope is None:
            return
        for tracker in self.followed.trackers:
            tracker.catch_up()
            if tracker.transaction is not None and not self.owes:
                self.untie(tracker)  # The transaction() around this scope decides on that work.
        must_warn = succeeded and (callable(job) or isinstance(job, Intent))
        must_warn = must_warn and (self._has_left_writes or self.followed.hold_known_writes())
        self.scope = self._job = self._rows = None
        self.followed.leave()
        if waiting:
            self.waiting = WaitingEffects(self.owes)  # Each entry keeps a scope from being freed.
            self._conclude_committed(waiting.committed, succeeded)
            _drop_uncommitted(scope, waiting.uncommitted(), succeeded)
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

    # Which sessions it follows.

    def session_began(self, session: Session) -> None:
        """Any session has begun a transaction, or is about to commit one, in this scope."""
        is_new = self.scope is not None and session not in self.followed
        if is_new and self.followed.recognises(session):
            self._join(session)

    def follows(self, session: Session) -> bool:
        """Whether it follows `session` by itself."""
        return self.in_charge() is self and session in self.followed

    def uses(self, session: Session) -> bool:
        """Whether it follows `session`, by itself or through the code that submitted its job."""
        binding = self.in_charge()
        return binding is not None and session in binding.followed

    def holds_writes(self) -> bool:
        binding = self.in_charge()
        return binding is not None and any(map(WriteTracker.holds_writes, binding.followed))

    def in_charge(self) -> CommitBinding | None:
        """Look for the sessions in use here, and return the binding that follows the innermost."""
        if self.scope is None:
            return None
        binding = self
        for session in self.followed.find():
            binding = self._join(session)
        return binding

    def _join(self, session: Session) -> CommitBinding:
        for submitter in self._submitters:
            if session in submitter.followed:
                return submitter
        tracker = self.followed.add(session)
        if tracker is not None and self.scope is not None:
            if tracker.unheard_commit_at > max(self.began_at, self.committed_at):
                self._note_commit(tracker)  # It came before the session was known.
            # A unit's own executor takes over if the unit bypasses the jobs around it.
            if isinstance(self.scope._executor_, TransactionalExecutor) or has_outbox(self.scope):
                store_at_commit(session)
        return self

    # At the enqueue line.

    def after_enqueue(self, item: Intent | Slot, scope: Scope) -> None:
        bindings = bindings_of(scope)
        if self.scope is not None and bindings and bindings[0] is self:
            self._assign([Entry(item, scope)])
            if isinstance(item, Slot):
                for binding in (*bindings, *self._submitters):
                    binding.waiting.forget_spent_places()
            elif has_outbox(scope):
                note_outer_transaction(item, self._sessions)

    def _assign(self, entries: list[Entry], finished: WriteTracker | None = None) -> None:
        for index, entry in enumerate(entries):
            try:
                assign(entry, bindings_of(entry.scope), finished)
            except BaseException as error:  # Asking the database yields, so a Timeout can land.
                reason = f"rollback: {type(error).__name__} while its writes were looked for"
                self.drop(entries[index:], Undoing(reason, logging.WARNING))
                raise

    def block_on(self, tracker: WriteTracker) -> Work | None:
        """The work of the savepoint or the ``transaction()`` that is open on a session."""
        if len(tracker.levels) > 1:
            return tracker.levels[-1]
        block = self._blocks.get(tracker)
        if block is None or (self.owes and block.is_committing):
            return None
        has_committed_by_itself = self.owes and tracker.committed_at > block.began_at
        return None if has_committed_by_itself else tracker.levels[0]

    def confirm_late(self, entry: Entry) -> None:
        """Its writes were committed before it was enqueued."""
        self.waiting.confirm([entry])
        if self.owes and isinstance(entry.item, Intent) and has_outbox(entry.scope):
            self.waiting.unstored.append(entry)
            _request_log.log(
                logging.INFO if _request_log.level else logging.DEBUG,  # Debug mode sets a level.
                "Effect %s was enqueued after its commit, so storing it is not atomic",
                entry.item.name,
            )

    def drop(self, entries: list[Entry], undoing: Undoing) -> None:
        if entries and self.scope is not None:
            entries = undecided(entries)
            for entry in entries:
                entry.is_decided = True
            self.scope._undo_([each.item for each in entries], *undoing)

    def untie(self, tracker: WriteTracker) -> None:
        """Leave the effects of a session's open work to their scope."""
        self.waiting.take_all(tracker)

    # What a tracker tells.

    def cares_about_rollback(self) -> bool:
        return bool(self.waiting.early)

    def merged(self, work: Work, into: Work) -> None:
        self.waiting.early.merge(work, into)
        entries = self.waiting.take(work)
        if entries and into.wrote:
            self.waiting.tie(entries, into)
        elif entries:  # Their savepoint has ended well, and has written nothing.
            self._assign(undecided(entries))

    def committing(self, tracker: WriteTracker) -> None:
        """This is the last moment at which the database can be asked whether it wrote."""
        may_owe_later = self.owes and not self.committed_at
        is_news = may_owe_later or self.waiting.depend_on_writes()
        if is_news and tracker.holds_writes() and self.scope is not None:
            self.scope._bypass_jobs_()  # Before the commit, so that its outbox rows are in it.

    def committed(self, tracker: WriteTracker, work: Work, by_itself: bool) -> None:
        if by_itself and not self.owes and tracker in self._blocks:
            return
        waiting = self.waiting
        entries = waiting.take(work)
        if work.wrote:
            self._note_commit(tracker)
            self._has_left_writes = self._has_left_writes and bool(waiting.stranded)
            waiting.confirm(entries + waiting.early.take(work))
        if self._rows is not None and self._rows.work is work and self.scope is not None:
            rows, self._rows, waiting.unstored = self._rows, None, []
            rows.confirm(self.scope)
        if entries and not work.wrote:  # Their block has ended well, and has written nothing.
            self._assign(undecided(entries), None if self.owes else tracker)

    def _note_commit(self, tracker: WriteTracker) -> None:
        self.committed_at = tracker.committed_at
        if self.scope is not None:
            self.scope._bypass_jobs_()

    def undone(self, tracker: WriteTracker, work: Work, undoing: Undoing) -> None:
        waiting = self.waiting
        entries = waiting.take(work)
        if self._rows is not None and self._rows.work is work:
            self._rows = None
        block = None if self.owes else self._blocks.get(tracker)
        if block is not None:
            # After a failed commit the scope drops these, with the error as the reason.
            if not (block.is_committing and work.savepoint is None and undoing is ROLLED_BACK):
                self.drop(entries, undoing)
        elif undoing is CLOSED:  # By a teardown, as a rule. The scope's end says if that is news.
            self._has_left_writes |= work.wrote or bool(entries)
            waiting.stranded += entries
            waiting.early.forget(work)
        elif undoing is NEVER_FLUSHED:
            self.drop(entries, undoing)
            waiting.early.forget(work)
        else:
            self.drop(entries + waiting.early.take(work), undoing)

    # What a transaction() tells.

    def open_block(self, tracker: WriteTracker, scope: Scope) -> TransactionBlock:
        block = self._blocks[tracker] = TransactionBlock(scope, next(sequence))
        return block

    def close_block(self, tracker: WriteTracker, is_committed: bool) -> None:
        """Call this before the block's rollback, or after its commit."""
        block, waiting = self._blocks.pop(tracker), self.waiting
        if self.owes:
            return
        self.has_had_block = True
        entries = waiting.take_all(tracker)
        if not is_committed and self.committed_at > block.began_at:
            # The block warns of what it has committed by itself.
            waiting.committed = [each for each in waiting.committed if each.number < block.began_at]
            self.committed_at = 0
        elif not is_committed and tracker.holds_known_writes():
            waiting.stranded += entries

    # The outbox.

    def stores(self, tracker: WriteTracker) -> bool:
        """Whether the coming commit may have outbox rows. The app's own has none in a block."""
        block = self._blocks.get(tracker)
        return self.owes or (block is not None and block.is_committing)

    def store(self, tracker: WriteTracker, session: Session) -> Rows | None:
        """Write the outbox rows of the effects that the coming commit releases."""
        executor = None if self.scope is None else self.scope._root_._executor_
        if self.scope is None or not isinstance(executor, TransactionalExecutor):
            return None
        work = tracker.levels[0]
        if self.owes:
            due = self.waiting.owed_by(work, self.scope)
        else:
            due = self.waiting.of_block(tracker, self._blocks[tracker].scope)
        rows = self._rows if self._rows is not None and self._rows.work is work else None
        if due:
            rows = self._rows = rows or Rows(work)
            rows.write(session, executor, due)
        return rows


def assign(entry: Entry, around: Sequence[CommitBinding], finished: WriteTracker | None) -> None:
    """Tie `entry` to its work, or decide on it at once.

    `around` has the bindings of its scope, innermost first. The ``transaction()`` on the session of
    `finished` has ended, and no longer counts.
    """
    bindings = _in_charge(around)

    # It follows the innermost session that holds uncommitted writes, and no other.
    for binding in bindings:
        for tracker in binding.followed:
            if tracker.holds_writes():
                binding.waiting.tie([entry], binding.block_on(tracker) or tracker.current_work())
                return
            is_lost = tracker.lost_at > binding.began_at
            if is_lost and all(tracker.lost_at > each.committed_at for each in bindings):
                binding.drop([entry], LOST)
                return

    for binding in bindings:
        # It waits for a block that may yet be rolled back, and is assigned anew at the block's end.
        for tracker in binding.followed:
            block = None if tracker is finished else binding.block_on(tracker)
            if block is not None:
                binding.waiting.tie([entry], block)
                return
        # The writes before it are committed already.
        if binding.committed_at:
            binding.confirm_late(entry)
            return
        # No write has come before it, so the next writes decide.
        if binding.owes or binding.has_had_block:
            binding.waiting.early.add(entry)


def _in_charge(around: Sequence[CommitBinding]) -> list[CommitBinding]:
    bindings = []
    for each in around:
        binding = each.in_charge()
        # Where the library commits, a job on its submitter's session goes by the job's place.
        if binding is not None and (binding is each or binding.owes):
            bindings.append(binding)
    return bindings


class AppCommitBinding(CommitBinding):
    def __init__(self, sessions: SessionSource) -> None:
        super().__init__(sessions, owes=True)


class LibraryCommitBinding(CommitBinding):
    def __init__(self, sessions: SessionSource) -> None:
        super().__init__(sessions, owes=False)


def bindings_here() -> list[CommitBinding]:
    return [each for each in Surroundings().watchers if isinstance(each, CommitBinding)]


def holds_writes() -> bool | None:
    """Whether a session that is followed here has uncommitted writes. None if none is followed."""
    bindings = bindings_here()
    return any(each.holds_writes() for each in bindings) if bindings else None


def bindings_of(scope: Scope) -> list[CommitBinding]:
    """Those at work in `scope`, innermost first."""
    watchers = reversed(scope._watchers_)
    return [each for each in watchers if isinstance(each, CommitBinding) and each.scope is not None]


def _drop_uncommitted(scope: Scope, entries: list[Entry], succeeded: bool) -> None:
    items = [each.item for each in entries]
    if items and succeeded:
        scope._undo_(items, *UNCOMMITTED)
    elif items and scope._discard_reason_.startswith("discarded: status "):
        # The scope would drop them too, but as if the status were the only cause.
        scope._undo_(items, scope._discard_reason_, logging.DEBUG)


def _has_effects_to_store(scope: Scope, succeeded: bool) -> bool:
    if scope._root_ is not scope or not has_outbox(scope):
        return False
    waiting = [each for each in map(metadata_of, scope.intents) if each.is_waiting]
    return any(succeeded or each.is_owed for each in waiting)


def _give_up_lock(tracker: WriteTracker) -> None:
    """Roll back writes that were left uncommitted, if the outbox would wait for their lock."""
    session = tracker.session()
    on_sqlite = [each for each in tracker.connections if each.dialect.name == "sqlite"]
    has_lock = tracker.holds_known_writes() and any(map(is_in_transaction, on_sqlite))
    if session is not None and has_lock:
        logger.warning("Uncommitted writes are rolled back, so that SQLite can store effects")
        roll_back_all(session)
