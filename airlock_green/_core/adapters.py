"""The named operations through which code outside the core works on a scope."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable

from greenlet import getcurrent

from .buffer import Slot, intents_in
from .fallback import FallbackScope
from .frames import NOWHERE, Watcher, current, here, overrides, set_current
from .intent import STORED, Executor, Intent, IntentStatus, is_owed, is_waiting, metadata_of
from .outcome import report_dropped
from .scope import EXITED, Scope, Verdict, has_hook, lineage


def decide(scope: Scope, flush: bool, level: int = logging.DEBUG) -> None:
    """Fix the verdict ahead of the scope's end, unless it is fixed already."""
    scope._verdict = scope._verdict or Verdict(flush, level=level)


def is_decided(scope: Scope) -> bool:
    return scope._verdict is not None


def settle(scope: Scope, error: BaseException | None, objection: str | None = None) -> None:
    """End `scope` as a ``with`` block would. An `objection` discards, unless it is decided."""
    if objection is not None:
        verdict = scope._verdict or Verdict(flush=False)
        scope._verdict = verdict.because(objection)
    scope.__exit__(None, error, None)


def watch(scope: Scope, watcher: Watcher) -> None:
    """Show `watcher` what is enqueued in `scope` from now on, and in the frames open in it."""
    frame, inner = current(), []
    while frame is not scope and frame is not NOWHERE:
        inner.append(frame)
        frame = frame._previous
    for each in (*inner, scope) if frame is scope else (scope,):
        each._watchers = (*each._watchers, watcher)


def before_end(scope: Scope, call: Callable[[Scope, bool], None]) -> None:
    """Tell `call` whether `scope` is about to flush. If that raises, it is called once more."""
    scope._before_end += (call,)


def let_units_through(scope: Scope) -> None:
    """Make `scope` like a request in one thing: it does not capture a unit that is opened in it."""
    scope._role = "boundary"


def watchers_of(scope: Scope) -> tuple[Watcher, ...]:
    return scope._watchers


def watchers_here() -> tuple[Watcher, ...]:
    """Those that would see an ``enqueue`` at this line, and those of a standby scope around it."""
    first = frame = here()
    while frame is not NOWHERE and getattr(frame, "_role", None) is None:
        if isinstance(frame, FallbackScope):
            return (*frame.scope._watchers, *first._watchers)
        frame = frame._previous
    return first._watchers


def fallback_here() -> FallbackScope | None:
    """The standby scope that a bare ``enqueue`` would use at this line."""
    frame = here()
    while frame is not NOWHERE and not isinstance(frame, FallbackScope | Scope):
        frame = frame._previous
    return frame if isinstance(frame, FallbackScope) else None


def executor_of(scope: Scope) -> Executor:
    return scope._settings.executor


def root_of(scope: Scope) -> Scope:
    return lineage(scope)[-1]


def has_reached(scope: Scope, outer: Scope) -> bool:
    """Whether what `scope` took is with `outer` now, so that no scope between can drop it."""
    return next(each for each in lineage(scope) if each is outer or not each.is_flushed) is outer


def sure_executor(scope: Scope) -> Executor | None:
    """The executor that an owed intent in `scope` will reach; None if a scope may yet stop it."""
    for each in lineage(scope):
        has_a_say = each._unsettled_warning is not None or each._overrides("should_flush")
        if not each.is_flushed and (has_a_say or not each._spares_owed() or has_hook(each)):
            return None
    return executor_of(each)


def undo(scope: Scope, entries: Iterable[Intent | Slot], reason: str, level: int) -> None:
    """Drop intents, and with a slot what its job has not made owed, wherever they are by now."""
    status, dropped = IntentStatus("undone", reason), []
    for entry in entries:
        if isinstance(entry, Slot):
            entry.status = entry.status or status
            dropped += [each for each in intents_in(entry, status=status) if not is_owed(each)]
        else:
            dropped.append(entry)
    report_dropped(scope, [each for each in dropped if is_waiting(each)], status, level)


def mark_stored(intents: list[Intent]) -> None:
    """These have left with a commit. Their scope's end only reports them."""
    for intent in intents:
        metadata_of(intent).status = STORED


def clean_up_after(scope: Scope, clean_up: Callable[[], object]) -> None:
    """Call `clean_up` from a finalizer. What it enqueues is dropped as `scope`'s intents were."""
    stand_in = Scope()
    stand_in._state, stand_in._previous, stand_in._stands_in = EXITED, NOWHERE, True
    stand_in._verdict = scope._verdict
    key = getcurrent()
    outer, overrides[key] = overrides.get(key), stand_in
    try:
        clean_up()
    finally:
        overrides.pop(key)
        if outer is not None:
            overrides[key] = outer
        stand_in.discard()


def is_finalizing() -> bool:
    """Whether this line runs inside `clean_up_after`."""
    return bool(overrides) and here()._stands_in


class SuspendedScope:
    """A scope that is current only inside ``with`` blocks of this object, as a stream's is."""

    def __init__(self, scope: Scope) -> None:
        """Takes `scope`, which is current, out of the way."""
        self.scope = scope
        #: Where the code left off: it may hold a scope or a policy open across a yield.
        self._frame = current()
        set_current(scope._previous)

    def __enter__(self) -> None:
        self.scope._previous = current()
        set_current(self._frame)

    def __exit__(self, *exc_info: object) -> None:
        if self.scope.is_active:
            self._frame = current()
            set_current(self.scope._previous)
