"""How scopes nest: what each one captures, where it stands, and the way up for its intents."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from .._errors import UsageError
from .buffer import Buffer, Slot, intents_in, mark_committed
from .executor import DispatchSettings, check_intent, refusal_by
from .frames import NOWHERE, DetachedFrame, Frame, Watcher, here
from .intent import OWED, Executor, Intent, IntentStatus, JobContext, metadata_of
from .outcome import OUTLIVED, OutcomeReporter, report_dropped, split_off_owed
from .policies import allowed

if TYPE_CHECKING:
    from .scope import Scope


@dataclass(frozen=True, slots=True)
class Nesting:
    """How a scope behaves toward those inside and around it. The defaults are a plain scope's."""

    #: Which of the scopes inside it hand their intents to it. With "unless committed", an
    #: independent scope passes it by once that has committed writes, and with "unless
    #: independent" it always does. With "only jobs", a scope that is opened in it has no parent.
    captures: Literal["all", "unless committed", "unless independent", "only jobs"] = "all"
    #: Whether it is a piece of work whose effects are meant to go out when it ends. Such a scope
    #: also keeps its place.
    is_independent: bool = False
    #: Whether its intents stand where it was entered, and not where it ends.
    keeps_place: bool = False
    #: Whether it has its parent's executor and options, and sends signals in its parent's name.
    sends_as_parent: bool = False
    #: Whether the library has put it around code that did not ask for a scope.
    is_implicit: bool = False
    #: Whether it never becomes the current scope, though it is active.
    is_hidden: bool = False


PLAIN = Nesting()
CAPTURING_INDEPENDENT = ("all", "unless committed")


@dataclass(eq=False, slots=True, weakref_slot=True)
class Place:
    """Where work was submitted: what surrounds that line, and its position among the intents."""

    frame: Frame
    parent: Scope | None
    slot: Slot | None = None
    #: Those to start for the work.
    watchers: tuple[Watcher, ...] = ()

    def divide(self) -> Place:
        """A place at the end of this one."""
        slot = None if self.slot is None else self.slot.divide()
        return Place(self.frame, self.parent, slot, self.watchers)

    def detach_once_ended(self) -> None:
        """Stop keeping the intents of the scopes around it alive, once all of those have ended.

        This is for a place that may be held for ever. Work that runs there later meets the same
        fate as before.
        """
        if self.parent is None:
            return
        still_open = [scope for scope in lineage(self.parent) if scope._is_open_]
        if still_open:
            still_open[-1]._detach_after_end_(self)
            return
        self.parent = self.parent._copy_without_intents_()
        self.frame = DetachedFrame(self.frame._policies_, self.frame._watchers_)
        if self.slot is not None:
            empty = Slot()
            empty.status = self.slot.status
            empty.close()
            self.slot = empty

    def __del__(self) -> None:
        # Nothing can run here any more, so the slot can be pruned, unless it holds an intent.
        slot = self.slot
        if slot is None or self.parent is None:
            return
        if not slot:
            slot.close()
            self.parent._tally_.note_empty_list()
        elif type(slot[0]) is not Intent:
            slot.close()


def without_parent(scope: Scope) -> Scope:
    """Before `scope` is entered: make it a root, under the policies and watchers of this line."""
    return scope._describe_(PLAIN, Place(here(), None))


def keep_place(scope: Scope, watchers: tuple[Watcher, ...]) -> Slot | None:
    """Add a slot for work that starts now, and tell `watchers`. None if `scope` has ended."""
    slot = Slot()
    if not scope._capture_(slot, 0, None):
        return None
    for watcher in watchers:
        watcher.after_enqueue(slot, scope)
    return slot


def place_for(nesting: Nesting, frame: Frame, parent: Scope) -> Place:
    """Keep the place of a scope that is entered now. An independent one may nest further out."""
    while nesting.is_independent and parent._nesting_.captures not in CAPTURING_INDEPENDENT:
        if parent._parent_ is None:
            return Place(NOWHERE, None)
        frame = parent = parent._parent_
    return Place(frame, parent, keep_place(parent, frame._watchers_))


# Questions about a scope's ancestors.


def lineage(scope: Scope) -> list[Scope]:
    """`scope` and its ancestors, the root last."""
    found = [scope]
    while found[-1]._parent_ is not None:
        found.append(found[-1]._parent_)
    return found


def root_of(scope: Scope) -> Scope:
    while scope._parent_ is not None:
        scope = scope._parent_
    return scope


def root_executor(scope: Scope) -> Executor:
    """The executor that runs what `scope` hands up."""
    while scope._parent_ is not None:
        scope = scope._parent_
    return scope._settings_.executor


def is_inside(scope: Scope, outer: Scope) -> bool:
    """Whether `outer` is `scope` or one of its ancestors."""
    return any(each is outer for each in lineage(scope))


def has_reached(scope: Scope, outer: Scope) -> bool:
    """Whether what `scope` took is with `outer` now, so that no scope between can drop it."""
    while scope is not outer and scope.is_flushed and scope._parent_ is not None:
        scope = scope._parent_
    return scope is outer


def sure_executor(scope: Scope) -> Executor | None:
    """The executor that an owed intent in `scope` will reach. None if a scope may yet stop it."""
    while not scope._may_drop_owed_:
        if scope._parent_ is None:
            return scope._settings_.executor
        scope = scope._parent_
    return None


# Giving a scope another parent.


def bypass_jobs(scope: Scope) -> None:
    """Just before a commit of writes: free the innermost independent scope from its jobs.

    The jobs around that scope no longer capture it, so one that fails later cannot drop effects
    whose writes have stayed. If no scope is independent, this does nothing.
    """
    while not scope._nesting_.is_independent:
        if scope._parent_ is None or not scope._parent_._is_open_:
            return
        scope = scope._parent_
    job = scope
    while job._parent_ is not None and job._parent_._nesting_.captures != "all":
        job = job._parent_
    if job is not scope:
        # In a scope that captures it all the same, it stands where the outermost job does.
        place = job._place_
        if place is not None and place.slot is not None and place.slot.status is None:
            scope._reparent_(job._parent_, place.divide())
        else:
            scope._reparent_(job._parent_, None)


def skip_ended_ancestors(scope: Scope) -> None:
    """Forget the ancestors that have ended and no longer matter to the intents of `scope`.

    A job that respawns itself would otherwise build an endless chain of scopes.
    """
    for each in reversed(lineage(scope)):
        while each._parent_ is not None and _is_redundant(each._parent_):
            each._reparent_(each._parent_._parent_, each._place_)


def _is_redundant(scope: Scope) -> bool:
    """Whether `scope` has ended, and late intents fare no differently if they pass it by."""
    parent = scope._parent_
    if parent is None:
        return False
    if scope.is_discarded and parent.is_discarded:
        return scope._spares_owed_ or not parent._spares_owed_
    return scope.is_flushed


# The way up.


def hand_up(scope: Scope, entries: Buffer, count: int) -> tuple[Buffer, Scope]:
    """Offer a scope's entries, at most `count` intents, to each of its ancestors, nearest first.

    Returns the entries that none has captured, and the last ancestor that was asked.
    """
    ancestor = scope
    slot = None if scope._place_ is None else scope._place_.slot
    let_through: Buffer = []
    try:
        while entries and ancestor._parent_ is not None:
            ancestor = ancestor._parent_
            if slot is not None and slot.status is not None:
                entries = _share_fate(scope, entries, ancestor, slot.status)
            if ancestor._has_hook_ and ancestor._is_open_:
                entries, let_through = _ask_hook(scope, entries, ancestor)
                count = len(entries)
            if ancestor._capture_(entries, count, slot) if entries else ancestor._is_open_:
                if not let_through:
                    return let_through, ancestor
                entries, let_through = let_through, []
                count, slot = len(entries), None
                continue
            entries, let_through = entries + let_through, []
            if ancestor.is_discarded:
                entries, slot = _share_fate(scope, entries, ancestor, OUTLIVED), None
    except BaseException as error:
        _report_lost(scope, [entries, let_through], error)
        raise
    return entries, ancestor


def way_out(scope: Scope, last_asked: Scope) -> tuple[Scope, DispatchSettings, JobContext | None]:
    """In whose name, and how, `scope` dispatches the entries that no ancestor has captured."""
    while scope._nesting_.sends_as_parent and scope._parent_ is not None:
        scope = scope._parent_
    if not last_asked._is_open_:  # They are late, and go the way that the others went.
        return scope, last_asked._settings_, last_asked.job_context
    return scope, scope._settings_, scope.job_context if scope._settings_.in_context else None


def _report_lost(scope: Scope, entries: Buffer, error: BaseException) -> None:
    held = intents_in(entries, take=True, status=OUTLIVED)
    lost = [each for each in held if not metadata_of(each).has_ended]
    OutcomeReporter(scope).undispatched(lost, type(error).__name__, logging.WARNING)


def _ask_hook(scope: Scope, entries: Buffer, ancestor: Scope) -> tuple[Buffer, Buffer]:
    """What the ancestor's hook holds, and what it lets through."""
    offered = intents_in(entries, take=True)
    if not offered:
        return [], []
    result = ancestor.before_descendant_flushes(scope, offered[:])
    hook = f"{type(ancestor).__name__}.before_descendant_flushes"
    if not isinstance(result, list):
        raise TypeError(
            f"{hook} must return a list of the intents to let through, not {type(result).__name__}"
        )
    ids = set(map(id, result))
    if not ids.issubset(map(id, offered)):
        raise UsageError(f"{hook} may return only intents that it was given; use enqueue()")
    return [i for i in offered if id(i) not in ids], [i for i in offered if id(i) in ids]


def _share_fate(scope: Scope, entries: Buffer, ancestor: Scope, status: IntentStatus) -> Buffer:
    """Apply what became of the work around `scope` while it ran. Returns what goes on."""
    if status is OWED:
        mark_committed(entries)
        return entries
    intents = intents_in(entries, take=True, status=status)
    owed, dropped = split_off_owed(intents, ancestor._spares_owed_)
    report_dropped(scope, dropped, status, logging.WARNING)
    return owed


# Letting the root's executor refuse an intent at its ``enqueue`` line, where the app can see why.


def check_at_enqueue(intent: Intent, scope: Scope) -> None:
    """Fail the intent, and raise, if the executor that it is sure to reach would refuse it."""
    root = root_of(scope)  # The outermost scope is the one that dispatches.
    if root._has_hook_:
        return
    try:
        is_nested = scope is not root and not scope._spares_owed_
        check_intent(root._settings_.executor, intent, is_nested)
    except Exception as error:
        if _has_another_way_out(intent, scope) or not allowed([intent]):
            return
        report = OutcomeReporter(scope)
        report.failed(intent, error, log=False)
        report.raise_interrupt()
        raise


def _has_another_way_out(intent: Intent, scope: Scope) -> bool:
    """Whether a commit would make another scope outermost, whose executor takes the intent."""
    *inner, root = lineage(scope)
    if root._nesting_.captures == "all":
        return False
    for each in reversed(inner):
        executor = each._settings_.executor
        if each._nesting_.is_independent and executor is not root._settings_.executor:
            return refusal_by(executor, intent) is None
        if each._nesting_.captures == "all":
            break
    return False
