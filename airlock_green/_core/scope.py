"""The scope: a buffer of intents, and the decision on whether they run."""

from __future__ import annotations

import logging
from collections.abc import Container
from types import TracebackType
from typing import Any, Literal, Self, TypeAlias

from .buffer import Buffer, Slot, intents_in
from .dispatch import call_bare, dispatch
from .errors import ScopeStateError, check_count
from .executor import Executor, JobContext, check_executor
from .frames import NOWHERE, Frame, current, set_current, unwind, with_policy
from .intent import Intent
from .nesting import hand_up
from .policies import Policy, check_policy, watches_enqueue
from .report import Journal, logger, report_dropped
from .states import ACTIVE, DISCARDED, EXITED, FLUSHED, NEW

OnError: TypeAlias = Literal["raise", "continue", "log"]

MAX_INTENTS = 1_000_000


def check_on_error(on_error: object) -> None:
    if on_error not in ("raise", "continue", "log"):
        raise ValueError(f"on_error must be 'raise', 'continue' or 'log', not {on_error!r}")


class Scope(Frame):
    """Holds what is enqueued inside it until it is flushed or discarded.

    As a context manager it flushes when the block ends without an exception. Inside another scope,
    a flush hands its intents to that one: the outermost scope has authority.
    """

    # What every scope reads on its way is a slot, which `blank` fills: CPython reads one several
    # times faster than an attribute with a default on the class. The rest costs nothing until set.
    __slots__ = (
        *("_buffer", "_state", "_room", "_max_intents", "_mixed", "_custom", "_verdict", "_slot"),
        *("_parent", "_previous", "_plain", "_policy", "_policies", "_locals", "_watched"),
        *(
            "job_context",
            "_is_job",
            "_on_error",
            "_flush_in_context",
            "_stock",
            "__dict__",
            "__weakref__",
        ),
    )

    _buffer: Buffer
    _state: str
    #: How many more intents fit, captured ones included.
    _room: int
    _max_intents: int
    #: False while the buffer holds only bare calls, and nothing else refers to it.
    _mixed: bool
    #: Whether the flush needs more than calling each task.
    _custom: bool
    #: Set by a commit or a rollback; it then stands in place of `should_flush`.
    _verdict: bool | None
    #: True while it is active, overrides nothing, and is due to be settled by `__exit__`.
    _stock: bool
    _parent: Scope | None
    _policy: Policy | None
    _on_error: OnError
    #: A job's scope has no executor of its own, and may have a slot in its parent's buffer.
    _is_job: bool
    _slot: Slot | None
    #: Makes the context manager that is entered around each job and each background effect.
    #: A nested scope that has none takes its parent's.
    job_context: JobContext | None
    #: Whether inline effects run inside `job_context` too, as a request's do.
    _flush_in_context: bool

    _executor: Executor | None = None
    #: Whether the class overrides `before_descendant_flushes`.
    _has_hook = False
    #: The ids of the intents that a commit wrote to the outbox.
    _stored: Container[int] = ()
    #: The reason that a discard reports, and at which level it logs.
    _why = ("discarded", logging.DEBUG)
    _journal: Journal | None = None
    _reminder: _Reminder | None = None
    #: Whether a test opened this scope to record effects in place of running them.
    _is_recorder = False
    _failures: list[tuple[Intent, BaseException]] | None = None
    _undispatched: list[Intent] | None = None

    def __init__(
        self,
        policy: Policy | None = None,
        executor: Executor | None = None,
        *,
        on_error: OnError = "raise",
        max_intents: int = MAX_INTENTS,
        job_context: JobContext | None = None,
    ) -> None:
        blank(self)
        if policy is not None:
            check_policy(policy)
            self._policy = policy
        if executor is not None:
            check_executor(executor)
            self._executor, self._custom = executor, True
        if on_error != "raise":
            check_on_error(on_error)
            self._on_error, self._custom = on_error, True
        if max_intents is not MAX_INTENTS:
            check_count("max_intents", max_intents, minimum=0)
            self._max_intents = self._room = max_intents
        if job_context is not None:
            if not callable(job_context):
                raise TypeError(
                    f"job_context must be a callable that makes a context manager, "
                    f"not {job_context!r}"
                )
            self.job_context = job_context

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._has_hook = cls.before_descendant_flushes is not Scope.before_descendant_flushes

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._state}>"

    @property
    def intents(self) -> list[Intent]:
        """All buffered intents, in the order that they would run in."""
        self._mixed = True
        return intents_in(self._buffer)

    @property
    def own_intents(self) -> list[Intent]:
        """The intents that were enqueued directly in this scope."""
        self._mixed = True
        return intents_in(self._buffer, captured=False)

    @property
    def captured_intents(self) -> list[Intent]:
        """The intents that came from nested scopes and jobs."""
        return intents_in(self._buffer, own=False)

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
        self._enter()
        self._reminder = _Reminder(self._buffer)
        return self

    def exit(self) -> None:
        """Stop being the current scope. What was left open inside is discarded and logged."""
        if self._state is not ACTIVE:
            raise self._wrong_state("exit", "exit() comes once, after enter().")
        self._state = EXITED
        self._stock = False
        unwind(self, self._previous)

    def flush(self) -> list[Intent]:
        """Dispatch the intents or hand them to the enclosing scope; return those dispatched."""
        self._settle("flush", FLUSHED)
        if not self._buffer:
            return []
        self._mixed = True
        return dispatch(self, self, self._buffer) if self._parent is None else hand_up(self)

    def discard(self) -> list[Intent]:
        """Drop the intents, and return them."""
        self._settle("discard", DISCARDED)
        dropped, self._buffer = self.intents, []
        report_dropped(self, dropped, *self._why)
        return dropped

    def __enter__(self) -> Self:
        if type(self) is Scope:
            # The first branch is `_enter` in line, for a root with no policy.
            if current() is NOWHERE and self._state is NEW and self._policy is None:
                self._previous = NOWHERE
                self._plain = True
                self._state = ACTIVE
                set_current(self)
            else:
                self._enter()
            self._stock = True
            return self
        try:
            self.enter()
        except ScopeStateError:
            raise
        except BaseException as error:  # From a subclass, perhaps after the scope became current.
            self._abort(error)
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        # The fast path is exit(), should_flush() and flush() in line. It is safe when nothing
        # overrides them, nothing failed and nothing was left open.
        if error is None and self._stock and self._verdict is None and current() is self:
            set_current(self._previous)
            self._plain = self._stock = False
            self._state = FLUSHED
            if self._buffer:
                if self._parent is not None:
                    hand_up(self)
                elif not call_bare(self):
                    dispatch(self, self, self._buffer)
        elif error is None or self._state is not DISCARDED:  # Not if it was abandoned already.
            self._finish(error)

    def _enter(self) -> None:
        if self._state is not NEW:
            raise self._wrong_state("enter", "A scope is used once: make a new one.")
        self._previous = previous = current()
        self._nest_in(previous)
        self._state = ACTIVE
        set_current(self)

    def _finish(self, error: BaseException | None, objection: str | None = None) -> None:
        """Exit if need be, and settle. An `objection` discards, unless a commit has decided."""
        try:
            if self._state is not EXITED:
                self.exit()
            flush = self._verdict
            if flush is None:
                flush = objection is None and self.should_flush(error)
        except BaseException as failure:
            self._abort(failure)
            raise
        if flush:
            self.flush()
        else:
            if why := objection or (error is not None and type(error).__name__):
                self._why = (f"discarded: {why}", self._why[1])
            self.discard()

    def _abort(self, failure: BaseException) -> None:
        """Settle after an override, or the clean-up of what was left open, has raised."""
        try:
            if self._state is ACTIVE:
                Scope.exit(self)
        finally:
            if self._state is EXITED:
                self._why = (f"discarded: {type(failure).__name__}", logging.WARNING)
                (Scope.flush if self._verdict else Scope.discard)(self)

    def _abandon(self) -> None:
        if self._state is ACTIVE:
            self._state = EXITED
            self._why = ("abandoned: its scope was never exited", logging.WARNING)
            try:
                logger.warning("A %s was left open, and is discarded", type(self).__name__)
            finally:
                Scope.discard(self)

    def _settle(self, action: str, state: str) -> None:
        if self._state is not EXITED:
            raise self._wrong_state(action, "A scope settles once, after enter() and exit().")
        self._plain = self._stock = False
        self._state = state
        if self._reminder is not None:
            self._reminder.buffer = []

    def _nest_in(self, frame: Frame) -> None:
        self._parent = parent = frame._owner()
        if parent is not None and self.job_context is None:
            self.job_context = parent.job_context
        policies, own = frame._policies, self._policy
        if own is not None:
            policies = with_policy(own, policies)
        if policies:
            self._policies = policies
            self._locals = frame._locals
            self._watched = frame._watched or (own is not None and watches_enqueue(own))
        else:
            self._plain = True

    def _owner(self) -> Scope:
        return self

    def _is_open(self) -> bool:
        return self._state is ACTIVE or self._state is EXITED

    def _wrong_state(self, action: str, advice: str) -> ScopeStateError:
        return ScopeStateError(f"Cannot {action} a scope that is {self._state}. {advice}")


class _Reminder:
    """Reports the intents of a scope that was entered by hand, and then forgotten.

    An object of its own, because a ``__del__`` on Scope would slow every ``with`` block.
    """

    def __init__(self, buffer: Buffer) -> None:
        self.buffer = buffer

    def __del__(self) -> None:
        if self.buffer:
            reason = "abandoned: its scope was never flushed or discarded"
            report_dropped(Scope(), intents_in(self.buffer), reason, logging.WARNING)


def blank(scope: Scope) -> Scope:
    """Give a scope its defaults. ``blank(allocate(Scope))`` is ``Scope()`` less its checks."""
    scope._buffer = []
    scope._state = NEW
    scope._room = scope._max_intents = MAX_INTENTS
    scope._plain = scope._watched = scope._mixed = scope._custom = scope._is_job = False
    scope._parent = scope._policy = scope._verdict = scope._slot = scope.job_context = None
    scope._policies = scope._locals = ()
    scope._on_error = "raise"
    scope._flush_in_context = scope._stock = False
    return scope


allocate = object.__new__
