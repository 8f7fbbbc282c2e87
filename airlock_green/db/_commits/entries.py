"""An effect as a binding keeps it, and the effects that came before any write."""

from __future__ import annotations

from ..._core import Intent, Scope, Slot
from .._writes.work import Work, sequence


class Entry:
    """An effect, or the place that a job keeps for its effects, and the scope that took it."""

    __slots__ = ("is_decided", "is_owed_by_commit", "item", "number", "scope")

    def __init__(self, item: Intent | Slot, scope: Scope) -> None:
        self.item = item
        self.scope = scope
        self.number = next(sequence)
        #: Whether it is owed or dropped. One that came before any write waits for several sessions.
        self.is_decided = False
        #: False if the writes before it are only those that a ``before_request`` function left.
        self.is_owed_by_commit = True

    @property
    def is_spent(self) -> bool:
        """Whether it is the place of a job that has ended, and has left nothing."""
        return isinstance(self.item, Slot) and self.item.is_spent

    def is_bound_for(self, own: Scope) -> bool:
        """Whether it will reach the executor. A job's effects must have reached `own` already."""
        if self.scope._sure_executor_() is None:
            return False
        return isinstance(self.item, Intent) or self.scope._has_reached_(own)


def undecided(entries: list[Entry]) -> list[Entry]:
    """Those that still wait, once each, in the order in which they were enqueued."""
    waiting = {each.number: each for each in entries if not each.is_decided}
    return [waiting[number] for number in sorted(waiting)]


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
