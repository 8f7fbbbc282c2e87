"""The scope: a buffer of intents, the decision on them, and the one way up to the scope around."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import Final, Literal, NamedTuple, Self, TypedDict, Unpack, cast

from .buffer import END, Buffer, Slot, came_too_late, intents_in, mark_committed, prune
from .dispatch import DEFAULTS, MAX_INTENTS, OnError, Settings, allowed, dispatch
from .errors import BufferLimitError, Refusal, ScopeStateError, UsageError, check_count
from .executor import BatchExecutor, option_check
from .frames import (
    NOWHERE,
    Frame,
    Watcher,
    add_policy,
    current,
    here,
    is_collecting,
    overrides,
    set_current,
    unwind,
)
from .intent import OWED, Executor, Intent, IntentStatus, JobContext, Policy, is_owed, is_waiting
from .outcome import OutcomeReporter, logger, report_dropped

# A scope's life. Constants, compared by identity: reading an Enum member costs several times more.
NEW: Final = "new"
ENTERING: Final = "being entered"  # Through `enter`.
ACTIVE: Final = "active"
LEAVING: Final = "being left"  # By a generator that is closed, so it must not set the variable.
EXITED: Final = "exited"
FLUSHED: Final = "flushed"
DISCARDED: Final = "discarded"
_OPEN = frozenset((ACTIVE, LEAVING, EXITED))


class Options(TypedDict, total=False):
    on_error: OnError
    max_intents: int
    job_context: JobContext | None


class Verdict(NamedTuple):
    """Whether a scope flushes, where that is settled without asking ``should_flush``."""

    flush: bool
    reason: str = "discarded"
    level: int = logging.DEBUG
    #: Whether the intents that are owed go on all the same.
    spares_owed: bool = True
    #: An executor's refusal, which fails all that was to go with the refused intent.
    refusal: Refusal | None = None

    def because(self, why: str) -> Verdict:
        """Complete the reason, if it names no cause yet."""
        return self._replace(reason=f"discarded: {why}") if self.reason == "discarded" else self


_BY_HAND = Verdict(False, spares_owed=False)
_OUTLIVED = IntentStatus("dropped", "outlived: its scope was discarded")


def check_on_error(on_error: object) -> None:
    if on_error not in ("raise", "continue", "log"):
        raise ValueError(f"on_error must be 'raise', 'continue' or 'log', not {on_error!r}")


class Scope(Frame):
    """Holds what is enqueued inside it until it is flushed or discarded.

    As a context manager it flushes when the block ends without an exception. Inside another scope,
    a flush hands its intents to that one: the outermost scope has authority.
    """

    # What every scope reads on its way is a slot. The rest costs nothing until it is set.
    __slots__ = (
        *("_state", "_previous", "_parent", "_buffer", "_room", "_verdict", "_settings"),
        *("_policies", "_watchers", "_before_end"),
    )

    #: Makes the context manager that is entered around each job and each background effect.
    #: A nested scope that has none takes its parent's.
    job_context: JobContext | None = None

    #: Its place in its parent's buffer, if it runs apart from the code that opened it.
    _slot: Slot | None = None
    #: A job's or a stream's scope dispatches as its parent does. A boundary or a stream lets a
    #: unit's effects through, and a connection captures only its jobs.
    _role: Literal["job", "stream", "boundary", "connection"] | None = None
    #: False once its buffer holds more than intents.
    _is_flat = True
    #: See `check_at_dispatch`.
    _on_dispatch: Callable[[], None] | None = None
    #: Set where it was entered by hand.
    _unsettled_warning: _UnsettledWarning | None = None
    _failures: list[tuple[Intent, BaseException]] | None = None
    _undispatched: list[Intent] | None = None

    def __init__(
        self,
        policy: Policy | None = None,
        executor: Executor | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._state = NEW
        self._parent: Scope | None = None
        self._verdict: Verdict | None = None
        self._settings = DEFAULTS
        self._buffer: Buffer = []
        #: The length that the buffer may reach: the limit, less what it holds in inner lists.
        self._room = MAX_INTENTS
        #: See `before_end`.
        self._before_end: tuple[Callable[[Scope, bool], None], ...]
        self._policies = self._watchers = self._before_end = ()
        if policy is not None:
            add_policy(self, policy)
        if executor is not None:
            self._settings = settings = Settings(executor)
            if settings.is_batch:
                self._watchers += (CHECK,)
        if options:
            self._set_options(**options)

    def _set_options(
        self,
        on_error: OnError = "raise",
        max_intents: int = MAX_INTENTS,
        job_context: JobContext | None = None,
        **unknown: object,
    ) -> None:
        if unknown:
            raise TypeError(f"A scope has no option {', '.join(unknown)}")
        check_on_error(on_error)
        check_count("max_intents", max_intents, minimum=0)
        if job_context is not None and not callable(job_context):
            raise TypeError(
                f"job_context must be a callable that makes a context manager, not {job_context!r}"
            )
        self._settings = Settings(self._settings.executor, on_error, max_intents)
        self._room, self.job_context = max_intents, job_context

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._state}>"

    @property
    def intents(self) -> list[Intent]:
        """All buffered intents, in the order that they would run in."""
        return intents_in(self._buffer)

    @property
    def own_intents(self) -> list[Intent]:
        """The intents that were enqueued directly in this scope."""
        return intents_in([entry for entry in self._buffer if not isinstance(entry, list)])

    @property
    def captured_intents(self) -> list[Intent]:
        """The intents that came from nested scopes and jobs."""
        return intents_in([entry for entry in self._buffer if not isinstance(entry, Intent)])

    @property
    def failures(self) -> list[tuple[Intent, BaseException]]:
        """The effects that raised, each with its exception."""
        if self._failures is None:
            self._failures = []
        return self._failures

    @property
    def undispatched(self) -> list[Intent]:
        """The intents that were never tried, because the flush stopped."""
        if self._undispatched is None:
            self._undispatched = []
        return self._undispatched

    @property
    def is_active(self) -> bool:
        return self._state is ACTIVE

    @property
    def is_flushed(self) -> bool:
        return self._state is FLUSHED

    @property
    def is_discarded(self) -> bool:
        return self._state is DISCARDED

    def should_flush(self, error: BaseException | None) -> bool:
        """Whether the end of a ``with`` block flushes, given what the block raised."""
        return error is None

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        """Return those of a nested scope's intents to let through. The rest are captured."""
        return []

    def enter(self) -> Self:
        """Make this the current scope."""
        self._check_new()
        self._state, self._unsettled_warning = ENTERING, _UnsettledWarning(self._buffer)
        Scope.__enter__(self)
        return self

    def exit(self) -> None:
        """Stop being the current scope. What was left open inside is discarded and logged."""
        if self._state is not ACTIVE:
            if self._state is not LEAVING:
                raise self._wrong_state("exit", "exit() comes once, after enter().")
            self._state = EXITED
            return
        self._state = EXITED
        if current() is self:
            set_current(self._previous)
        else:
            unwind(self, self._previous)

    def flush(self) -> list[Intent]:
        """Dispatch the intents or hand them to the enclosing scope; return those dispatched."""
        if self._state is not EXITED or self._before_end:
            self._prepare("flush")
        self._state = FLUSHED
        buffer = self._buffer
        buffer.append(END)
        if buffer[0] is END:
            return []
        entries = buffer.copy()
        while entries.pop() is not END:  # What another thread added too late is its own again.
            pass
        return self._send(entries)

    def discard(self) -> list[Intent]:
        """Drop the intents, and return them."""
        self._prepare("discard")
        self._verdict = verdict = self._verdict or _BY_HAND
        self._state = DISCARDED
        self._buffer.append(END)
        intents, self._buffer = intents_in(self._buffer, True, _OUTLIVED), [END]
        owed, dropped = _split(intents, self._spares_owed())
        report = OutcomeReporter(self)
        if verdict.refusal is None:
            report.dropped(dropped, IntentStatus("dropped", verdict.reason), verdict.level)
        else:
            for intent in dropped:
                report.failed(intent, verdict.refusal, log=False)
        try:
            if owed:
                self._send(owed)
        finally:
            report.raise_interrupt()
        return dropped

    def __enter__(self) -> Self:
        if (self._state is not NEW or type(self) is not Scope) and self._state is not ENTERING:
            return self._enter_subclass()
        self._previous = frame = current()
        self._state = ACTIVE
        if frame is not NOWHERE or overrides:
            if overrides or frame._left:
                frame = here()
            self._nest(frame)
            if overrides and frame._stands_in:
                return self
        set_current(self)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None and self._handle_generator_exit(error):
            return
        try:
            if self._state is not EXITED:
                self.exit()
            flush = self.should_flush(error) if self._verdict is None else self._verdict.flush
        except BaseException as failure:
            abort(self, failure)
            raise
        if flush:
            self.flush()
        else:
            self._verdict = self._verdict_on(error)
            self.discard()

    def _enter_subclass(self) -> Self:
        """Enter through `enter`, which may be overridden."""
        self._check_new()
        try:
            self.enter()
        except BaseException as error:  # Perhaps after the scope became current.
            abort(self, error)
            raise
        if self._unsettled_warning is not None:  # The `with` statement will settle it.
            self._unsettled_warning.buffer, self._unsettled_warning = [], None
        return self

    def _check_new(self) -> None:
        if self._state is not NEW:
            raise self._wrong_state("enter", "A scope is used once: make a new one.")

    def _handle_generator_exit(self, error: BaseException) -> bool:
        """Prepare to settle after `error`. True if that is done already."""
        if isinstance(error, GeneratorExit) and self._state is ACTIVE:
            self._state, self._left, self._room = LEAVING, True, 0
            if held := [each for each in self.intents if not is_owed(each)]:
                logger.warning(
                    "The generator %s was closed while it held a scope open across a yield. That "
                    "scope took what the generator's consumer enqueued too: %s",
                    [*traceback.walk_tb(error.__traceback__)][-1][0].f_code.co_qualname
                    if error.__traceback__
                    else "",
                    ", ".join(dict.fromkeys(each.name for each in held)),
                )
            if is_collecting():
                give_up(self, "discarded: GeneratorExit")
        return self._state is DISCARDED

    def _verdict_on(self, error: BaseException | None) -> Verdict:
        verdict = self._verdict or Verdict(False, spares_owed=not self._overrides("should_flush"))
        if isinstance(error, Refusal):
            verdict = verdict._replace(refusal=error)
        return verdict if error is None else verdict.because(type(error).__name__)

    def _nest(self, frame: Frame) -> None:
        """Take on what surrounds this scope. So far it has only its own policy."""
        own = self._policies
        self._previous = frame
        self._policies, self._watchers = frame._policies, frame._watchers
        parent = frame if type(frame) is Scope else scope_of(frame)
        if parent is not None and parent._role == "connection":
            parent = None
        self._parent = parent
        if own:
            add_policy(self, own[0])
        if parent is None:
            self._watchers += (CHECK,) if self._settings.is_batch else ()
        elif parent.job_context is not None and self.job_context is None:
            self.job_context = parent.job_context

    def _prepare(self, action: str) -> None:
        if self._state is not EXITED and self._state is not NEW:
            raise self._wrong_state(action, "A scope settles once, and not while it is active.")
        try:
            for call in self._before_end:
                call(self, action == "flush")
        except BaseException as error:
            abort(self, error)
            raise

    def _send(self, buffer: Buffer) -> list[Intent]:
        """Hand `buffer` up, and dispatch what no ancestor captures."""
        sender = dispatching_scope = self
        late = False
        if self._parent is not None:
            buffer, root = self._hand_up(buffer)
            if not buffer:
                return []
            while sender._role in ("job", "stream") and sender._parent is not None:
                sender = sender._parent
            late = not is_open(root)
            dispatching_scope = root if late else sender
        settings = dispatching_scope._settings
        context = dispatching_scope.job_context if late or settings.in_context else None
        if not self._is_flat:
            buffer = intents_in(buffer, True)
            if self._on_dispatch is not None:
                self._on_dispatch()
        return dispatch(buffer, sender, settings, context)

    def _hand_up(self, buffer: Buffer) -> tuple[Buffer, Scope]:
        """Offer `buffer` to each ancestor, nearest first. Returns what is left, and the last."""
        ancestor, slot = self, self._slot
        count = len(buffer) + self._settings.max_intents - self._room
        passed: Buffer = []
        try:
            while buffer and ancestor._parent is not None:
                below, ancestor = ancestor, ancestor._parent
                # Keeps a job that respawns itself from building an endless chain of scopes.
                while ancestor._state is FLUSHED and ancestor._parent is not None:
                    ancestor = below._parent = ancestor._parent
                if slot is not None and slot.status is not None:
                    buffer = self._share_fate(buffer, ancestor, slot.status)
                if type(ancestor) is not Scope and has_hook(ancestor) and is_open(ancestor):
                    buffer, passed = self._ask(ancestor, buffer)
                    count = len(buffer)
                if ancestor._capture(count, buffer, slot):
                    buffer, passed, slot, count = passed, [], None, len(passed)
                    continue
                if passed:
                    buffer, passed = buffer + passed, []
                if ancestor._state is DISCARDED:
                    buffer, slot = self._share_fate(buffer, ancestor, _OUTLIVED), None
        except BaseException as error:
            held = intents_in([buffer, passed], True, _OUTLIVED)
            lost = [each for each in held if is_waiting(each) or is_owed(each)]
            OutcomeReporter(self).undispatched(lost, type(error).__name__, logging.WARNING)
            raise
        return buffer, ancestor

    def _capture(self, count: int, entries: Buffer, slot: Slot | None) -> bool:
        """Take an inner scope's entries, at most `count` intents, unless this one has settled."""
        if self._state not in _OPEN:
            return False
        if len(self._buffer) + count > self._room and (count := len(held := intents_in(entries))):
            self._make_room(count, f"capture {count} intents, the last {held[-1].name}")
        self._room -= count
        return not entries or (slot is not None and slot.put(entries)) or self._put(entries)

    def _put(self, inner: Buffer) -> bool:
        """Add a list, unless the scope has settled, in this thread or in another."""
        if self._state not in _OPEN:
            return False
        buffer, self._is_flat = self._buffer, False
        buffer.append(inner)
        self._room += 1  # It is no intent.
        return self._state in _OPEN or not came_too_late(buffer, inner)

    def _make_room(self, count: int, action: str) -> None:
        if len(self._buffer) + count > self._room:  # Count again, since rollbacks free some.
            self._room = self._settings.max_intents - prune(self._buffer) + len(self._buffer)
        if len(self._buffer) + count > self._room:
            raise BufferLimitError(
                f"Cannot {action}: a scope would hold more than max_intents="
                f"{self._settings.max_intents}. Raise that limit, or flush in smaller scopes."
            )

    def _ask(self, ancestor: Scope, buffer: Buffer) -> tuple[Buffer, Buffer]:
        """What the ancestor's hook holds, and what it lets through."""
        if not (offered := intents_in(buffer, True)):
            return [], []
        result = ancestor.before_descendant_flushes(self, offered[:])
        hook = f"{type(ancestor).__name__}.before_descendant_flushes"
        if not isinstance(result, list):
            raise TypeError(
                f"{hook} must return a list of the intents to let through, "
                f"not {type(result).__name__}"
            )
        ids = set(map(id, result))
        if not ids.issubset(map(id, offered)):
            raise UsageError(f"{hook} may return only intents that it was given; use enqueue()")
        return [i for i in offered if id(i) not in ids], [i for i in offered if id(i) in ids]

    def _share_fate(self, buffer: Buffer, ancestor: Scope, status: IntentStatus) -> Buffer:
        """Apply what became of the work around this scope while it ran. Returns what goes on."""
        if status is OWED:
            mark_committed(buffer)
            return buffer
        owed, dropped = _split(intents_in(buffer, True, status), ancestor._spares_owed())
        report_dropped(self, dropped, status, logging.WARNING)
        return owed

    def _spares_owed(self) -> bool:
        verdict = self._verdict
        return (verdict is None or verdict.spares_owed) and any(w.owes for w in self._watchers)

    def _overrides(self, method: str) -> bool:
        return type(self) is not Scope and getattr(type(self), method) is not getattr(Scope, method)

    def _abandon(self) -> None:
        if self._state is ACTIVE:
            self._state = EXITED
            reason = "abandoned: its scope was never exited"
            self._verdict = Verdict(False, reason, logging.WARNING)
            try:
                logger.warning("A %s was left open, and is discarded", type(self).__name__)
            finally:
                Scope.discard(self)

    def _wrong_state(self, action: str, advice: str) -> ScopeStateError:
        return ScopeStateError(f"Cannot {action} a scope that is {self._state}. {advice}")


class _UnsettledWarning:
    """Reports the intents of a scope that was entered by hand, and then forgotten.

    An object of its own, because a ``__del__`` on Scope would slow every ``with`` block.
    """

    def __init__(self, buffer: Buffer) -> None:
        self.buffer = buffer

    def __del__(self) -> None:
        if not any(entry is END for entry in self.buffer):
            status = IntentStatus("dropped", "abandoned: its scope was never flushed or discarded")
            report_dropped(Scope(), intents_in(self.buffer), status, logging.WARNING)


class _Check(Watcher):
    """Lets the executor refuse an intent at its ``enqueue`` line, if it is sure to be asked."""

    sees_into_boundaries = False

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        *inner, root = lineage(scope)
        executor = cast(BatchExecutor, root._settings.executor)
        if root._settings.is_batch and not has_hook(root):
            nested = bool(inner) and not scope._spares_owed()
            _refuse(intent, scope, partial(executor._check, nested=nested))


def check_options(intent: Intent, scope: Scope) -> None:
    root = lineage(scope)[-1]
    if (check := option_check(root._settings.executor)) and not has_hook(root):
        _refuse(intent, scope, check)


def _refuse(intent: Intent, scope: Scope, check: Callable[[Intent], None]) -> None:
    try:
        check(intent)
    except Exception as error:
        if allowed([intent]):  # What a policy drops never reaches the executor.
            report = OutcomeReporter(scope)
            report.failed(intent, error, log=False)
            report.raise_interrupt()
            raise


CHECK = _Check()


def _split(intents: list[Intent], spare_owed: bool) -> tuple[Buffer, list[Intent]]:
    if not spare_owed:
        return [], intents
    return [i for i in intents if is_owed(i)], [i for i in intents if not is_owed(i)]


def scope_of(frame: Frame) -> Scope | None:
    """The innermost scope around `frame`."""
    while frame is not NOWHERE:
        if isinstance(frame, Scope) and not frame._left:
            return frame
        frame = frame._previous
    return None


def lineage(scope: Scope) -> list[Scope]:
    """`scope` and its ancestors, the root last."""
    found = [scope]
    while (parent := found[-1]._parent) is not None:
        found.append(parent)
    return found


def is_inside(scope: Scope | None, outer: Scope) -> bool:
    while scope is not None and scope is not outer:
        scope = scope._parent
    return scope is outer


def has_hook(scope: Scope) -> bool:
    """Whether it decides for itself what becomes of the intents of the scopes inside it."""
    return scope._overrides("before_descendant_flushes")


def is_open(scope: Scope) -> bool:
    return scope._state in _OPEN


def abort(scope: Scope, failure: BaseException) -> None:
    """Settle, if nothing has yet, after the code that should have done so has raised."""
    try:
        if scope._state in (ACTIVE, LEAVING):
            Scope.exit(scope)
    finally:
        if scope._state is EXITED:
            if scope._verdict is not None and scope._verdict.flush:
                Scope.flush(scope)
            else:
                reason = f"discarded: {type(failure).__name__}"
                scope._verdict = Verdict(False, reason, logging.WARNING)
                Scope.discard(scope)


def give_up(scope: Scope, reason: str, level: int = logging.DEBUG) -> None:
    """Discard where no effect may run and no variable be set: in a finalizer, or at exit."""
    if is_open(scope):
        scope._state, scope._left, scope._room = EXITED, True, 0
        level = logging.WARNING if any(map(is_owed, scope.intents)) else level
        scope._verdict = Verdict(False, reason, level, spares_owed=False)
        Scope.discard(scope)
