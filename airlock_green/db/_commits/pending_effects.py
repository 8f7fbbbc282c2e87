"""The effects of one binding, sorted by what each of them waits for."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

from ..._core import Intent, Scope, Slot, has_reached, intents_in, sure_executor
from .._writes.session_tracker import Work, WriteTracker

_SWEEP_AFTER = 64
_number_of = attrgetter("number")


@dataclass(slots=True, eq=False)
class Entry:
    """An effect, or the place that a job keeps for its effects, and the scope that took it."""

    item: Intent | Slot
    scope: Scope
    #: When it was enqueued, as a number of `sequence`.
    number: int
    #: Whether it waits no longer. One that came before any write waits for several sessions.
    is_decided: bool = False
    #: False if the writes before it are only those that a ``before_request`` function left.
    is_owed_by_commit: bool = True
    #: Whether it came between a database error and the rollback, and so is likely about that error.
    follows_error: bool = False
    #: Whether all the writes before it may turn out to change no row.
    may_follow_no_change: bool = False

    @property
    def is_spent(self) -> bool:
        """Whether it is the place of a job that has ended, and has left nothing."""
        return isinstance(self.item, Slot) and self.item.is_spent

    def is_bound_for(self, own: Scope) -> bool:
        """Whether it will reach the executor. A job's effects must have reached `own` already."""
        if sure_executor(self.scope) is None:
            return False
        return isinstance(self.item, Intent) or has_reached(self.scope, own)


def undecided(entries: list[Entry]) -> list[Entry]:
    """Those that still wait, once each, in the order in which they were enqueued."""
    return sorted({each for each in entries if not each.is_decided}, key=_number_of)


class EarlyEffects:
    """Effects that were enqueued before any write. The next writes of the same code decide them.

    A request runs several pieces of code: each ``before_request`` function, the view, and what
    comes after the view. The effects of one piece are set aside while another runs, so that a
    commit of "last seen" or of an access log does not concern them.
    """

    def __init__(self) -> None:
        self._current: list[Entry] = []
        self._set_aside: list[Entry] = []
        #: The uncommitted work that the view left behind, which still decides the view's effects.
        self._work_of_view: set[Work] = set()

    def __bool__(self) -> bool:
        return bool(self._current or self._set_aside)

    def lists(self) -> tuple[list[Entry], ...]:
        return self._current, self._set_aside

    def add(self, entry: Entry) -> None:
        self._current.append(entry)

    def set_aside(self, work_of_view: set[Work] | None = None) -> None:
        self._set_aside += self._current
        self._current, self._work_of_view = [], work_of_view or set()

    def resume(self) -> None:
        self._current, self._set_aside = self._set_aside + self._current, []

    def merge(self, work: Work, into: Work) -> None:
        if work in self._work_of_view:
            self._work_of_view.remove(work)
            self._work_of_view.add(into)

    def decided_by(self, work: Work) -> list[Entry]:
        """Those that a commit or a rollback of `work` decides."""
        entries = self._current if work.wrote and work.savepoint is None else []
        return entries + self._set_aside if work in self._work_of_view else entries

    def take(self, work: Work) -> list[Entry]:
        entries = self.decided_by(work)
        if work.wrote and work.savepoint is None:
            self._current = []
        if work in self._work_of_view:
            self._set_aside, self._work_of_view = [], set()
        return entries

    def forget(self, work: Work) -> None:
        """`work` has ended with neither a commit nor a rollback."""
        self._work_of_view.discard(work)


class WaitingEffects:
    """The effects of one binding that have not reached their end."""

    _jobs_until_sweep = _SWEEP_AFTER

    def __init__(self) -> None:
        #: Those that wait for a piece of work to be committed.
        self.tied: dict[Work, list[Entry]] = {}
        #: Those that came before any write.
        self.early = EarlyEffects()
        #: Those whose writes are gone, and which the scope's end drops with a reason of its own.
        self.stranded: list[Entry] = []
        #: Those whose writes are committed, and which become owed only at the end. A job's place is
        #: always among them, so that a TaskGroup can still drop its effects.
        self.committed: list[Entry] = []
        #: Owed effects that no commit has stored, where there is an outbox.
        self.unstored: list[Entry] = []
        #: The state of each session that held writes already when the view began.
        self._inherited: dict[WriteTracker, object] = {}

    def __bool__(self) -> bool:
        return bool(self.tied or self.stranded or self.committed or self.unstored or self.early)

    # Those that wait for a piece of work.

    def tie(self, entries: list[Entry], work: Work) -> None:
        self.tied.setdefault(work, []).extend(entries)

    def take(self, work: Work) -> list[Entry]:
        return self.tied.pop(work, [])

    def take_all(self, tracker: WriteTracker) -> list[Entry]:
        return [entry for work in tracker.open_work() for entry in self.take(work)]

    def release_unchanged(self, tracker: WriteTracker) -> None:
        """Stop waiting for a commit that would change no row, as after a ``merge()``."""
        tied = chain(*(self.tied.get(work, ()) for work in tracker.open_work()))
        free = [
            each for each in tied if each.may_follow_no_change and each.number > tracker.forgot_at
        ]
        if free and tracker.changes_no_row():
            for entry in free:
                entry.is_decided = True  # So it is left to its scope.

    def uncommitted(self) -> list[Entry]:
        return undecided([*chain(self.stranded, *self.tied.values())])

    def forget_spent_places(self) -> None:
        """Jobs that enqueued nothing must take no lasting memory in a scope that runs for days."""
        self._jobs_until_sweep -= 1
        if self._jobs_until_sweep <= 0:
            lists = [*self.tied.values(), self.stranded, self.committed, *self.early.lists()]
            for entries in lists:
                entries[:] = [each for each in entries if not each.is_spent]
            self._jobs_until_sweep = max(_SWEEP_AFTER, sum(map(len, lists)))

    # The view, and the functions around it.

    def start_view(self, trackers: list[WriteTracker]) -> None:
        self.early.resume()
        for tracker in trackers:
            if tracker.holds_known_writes():
                self._inherited[tracker] = tracker.fingerprint()

    def end_view(self, trackers: list[WriteTracker], began_at: int) -> None:
        """From now on, a commit concerns the view's effects only if it has the view's writes."""
        inherited, self._inherited = self._inherited, {}
        if not (self.early or inherited):
            return
        work_of_view = set()
        for tracker in trackers:
            if inherited.get(tracker) == tracker.fingerprint():  # The view has added no write.
                for work in tracker.open_work():
                    for entry in self.tied.get(work, ()):
                        entry.is_owed_by_commit = entry.number < began_at
            elif self.early and tracker.holds_writes():
                work_of_view.update(tracker.work_with_writes())
        self.early.set_aside(work_of_view)

    # Which of them get outbox rows in a commit.

    def owed_by(self, work: Work, own: Scope) -> list[Intent]:
        """Where the app commits: those that are owed once `work` is committed, and have no row."""
        entries = list(self.unstored)
        if work.wrote:
            waiting = undecided(self.tied.get(work, []) + self.early.decided_by(work))
            entries += [each for each in waiting if each.is_owed_by_commit]
        entries.sort(key=_number_of)
        return intents_in([each.item for each in entries if each.is_bound_for(own)])

    def of_block(self, tracker: WriteTracker, scope: Scope) -> list[Intent]:
        """Where the library commits: all in `scope`, but those that wait for another session."""
        if scope._parent_ is not None:
            return []
        own = tracker.open_work()
        others = [entries for work, entries in self.tied.items() if work not in own]
        left_out = set(map(id, intents_in([each.item for each in chain(self.stranded, *others)])))
        return [each for each in scope.intents if id(each) not in left_out]
