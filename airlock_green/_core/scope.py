"""The scope: a buffer of intents, and the decision on them. No other file changes its state.

The package's docstring defines frame, root, verdict, place, slot and owed.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Iterable
from operator import attrgetter
from types import TracebackType
from typing import Final, Self, Unpack
from weakref import WeakSet

from .._errors import ScopeStateError
from .._reporting import logger
from .buffer import END, FLAT, Buffer, Slot, Tally, came_too_late, intents_in
from .dispatch import dispatch
from .executor import DEFAULT_SETTINGS, DispatchSettings, ScopeOptions, read_options
from .frames import (
    NOWHERE,
    Frame,
    ScopeWork,
    Watcher,
    current,
    frames_inside,
    here,
    is_collecting,
    overrides,
    set_current,
    unwind,
)
from .intent import DropCause, Executor, Intent, JobContext, Policy, metadata_of
from .nesting import (
    PLAIN,
    Nesting,
    Place,
    check_at_enqueue,
    hand_up,
    place_for,
    root_of,
    skip_ended_ancestors,
    way_out,
)
from .outcome import (
    OUTLIVED,
    ForgottenScopeWarning,
    OutcomeReporter,
    Verdict,
    split_off_owed,
    warn_of_closed_generator,
)
from .policies import AskAtEnqueue, watches_enqueue, with_policy

# The states of a scope, in order. They are no Enum, whose members are several times slower to read.
NEW: Final = "new"
ACTIVE: Final = "active"
LEAVING: Final = "being left"  # A generator is being closed, so the variable must not be set.
EXITED: Final = "exited"
FLUSHED: Final = "flushed"
DISCARDED: Final = "discarded"
_OPEN = frozenset((ACTIVE, LEAVING, EXITED))

_owes = attrgetter("owes")


class Scope(Frame):
    """Holds the effects that are enqueued inside it, until it runs them or drops them.

    As a ``with`` block, it *flushes* (runs its effects) if the block ends without an exception,
    and *discards* (drops them) otherwise. Inside another scope, a flush hands the effects to that
    one, so the outermost scope has the last word. A scope is used once.

    Most code calls ``scope()``, which also applies the defaults of ``configure``. Subclass
    ``Scope`` to override ``should_flush``, ``before_descendant_flushes``, ``enter`` or ``exit``.

    Args:
        policy: Judges every effect that is enqueued inside, in nested scopes too.
        executor: Runs each effect. By default the task is called in place.
        **options: ``on_error``, ``max_intents`` and ``job_context``, as for ``scope()``.

    Raises:
        TypeError: An argument has the wrong type, or an option is unknown.
        ValueError: ``on_error`` or ``max_intents`` has no meaning.

    Example:
        A framework that cannot use a ``with`` block takes the steps by hand.

        >>> from airlock_green import Scope, enqueue
        >>> request = Scope().enter()
        >>> enqueue(print, "sent")
        >>> request.exit()
        >>> dispatched = request.flush()
        sent
    """

    # What every scope reads is in a slot. The rest costs nothing until it is set.
    __slots__ = (
        "_buffer",
        "_end_callbacks",
        "_is_checked_",
        "_is_left_",
        "_nesting_",
        "_parent_",
        "_place_",
        "_places_to_detach",
        "_policies_",
        "_previous_",
        "_settings_",
        "_state",
        "_tally_",
        "_verdict_",
        "_watchers_",
    )

    #: Makes the context manager that is entered around each job and each background effect.
    #: A nested scope that has none takes its parent's.
    job_context: JobContext | None = None

    #: Whether it decides for itself what becomes of the intents of the scopes inside it.
    _has_hook_ = False
    _dispatch_callback: Callable[[], None] | None = None
    #: This is set where the scope was entered by hand.
    _forgotten_warning: ForgottenScopeWarning | None = None
    _failures: list[tuple[Intent, BaseException]] | None = None
    _undispatched: list[Intent] | None = None

    def __init__(
        self,
        policy: Policy | None = None,
        executor: Executor | None = None,
        **options: Unpack[ScopeOptions],
    ) -> None:
        self._state = NEW
        self._is_left_ = False
        self._nesting_ = PLAIN
        self._parent_: Scope | None = None
        #: Where it nests, if that is not simply where it is entered. It is held until the end.
        self._place_: Place | None = None
        self._places_to_detach: WeakSet[Place] | None = None
        #: This is set once it is fixed that it will flush, or that it will discard.
        self._verdict_: Verdict | None = None
        self._settings_ = DEFAULT_SETTINGS
        self._buffer: Buffer = []
        self._tally_ = FLAT
        #: Whether the outermost scope's executor is asked about every intent.
        self._is_checked_ = False
        self._end_callbacks: tuple[Callable[[Scope, bool], None], ...] = ()
        self._policies_ = self._watchers_ = ()
        if policy is not None:
            self._policies_ = (policy,)
            if watches_enqueue(policy):
                self._watchers_ = (AskAtEnqueue(policy),)
        if executor is not None:
            self._settings_ = DispatchSettings(executor)
        if options:
            settings, self.job_context = read_options(self._settings_.executor, **options)
            self._describe_(PLAIN, None, settings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._state}>"

    # The public interface.

    @property
    def intents(self) -> list[Intent]:
        """All that it holds, in the order of running. A discard empties it; a flush does not."""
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
        """Whether it has been entered, and not yet exited."""
        return self._state is ACTIVE

    @property
    def is_flushed(self) -> bool:
        """Whether it has run its effects, or handed them to the scope around it."""
        return self._state is FLUSHED

    @property
    def is_discarded(self) -> bool:
        """Whether it has dropped its effects."""
        return self._state is DISCARDED

    def should_flush(self, error: BaseException | None) -> bool:
        """Decide whether the end of the ``with`` block runs the effects. Override it as needed.

        Args:
            error: What the block raised, or None.

        Returns:
            True to flush and False to discard. By default, whether `error` is None.
        """
        return error is None

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        """Choose the effects of a nested scope that need not wait for this one.

        Args:
            exiting_scope: The nested scope that is flushing.
            intents: What it hands up.

        Returns:
            A list of those to let through. This scope captures the rest, which by default is all.
        """
        return []

    def enter(self) -> Self:
        """Make this the current scope, and return it.

        Call ``exit`` later, and then ``flush`` or ``discard``.

        Raises:
            ScopeStateError: The scope has been entered before.
        """
        self._check_new()
        hook = type(self).before_descendant_flushes
        self._has_hook_ = hook is not Scope.before_descendant_flushes
        self._forgotten_warning = ForgottenScopeWarning(self._buffer, Scope)
        self._become_active()
        return self

    def exit(self) -> None:
        """Stop being the current scope. What was left open inside is discarded and logged.

        Raises:
            ScopeStateError: The scope is not active.
        """
        if self._state is ACTIVE:
            self._state = EXITED
            if current() is self:
                set_current(self._previous_)
            else:
                unwind(self, self._previous_)
        elif self._state is LEAVING:
            self._state = EXITED
        else:
            raise self._wrong_state("exit", "exit() comes once, after enter().")

    def flush(self) -> list[Intent]:
        """Run the effects, or hand them to the enclosing scope.

        Returns:
            The intents that were dispatched now. Those that another scope captured are not.

        Raises:
            ScopeStateError: The scope is still active, or has flushed or discarded already.
            Exception: What an effect raised, as ``on_error`` says.
        """
        if self._state is not EXITED or self._end_callbacks:
            self._prepare_to("flush")
        self._state = FLUSHED
        buffer = self._buffer
        buffer.append(END)
        try:
            if buffer[0] is END:
                return []
            entries = buffer.copy()
            while entries.pop() is not END:  # What another thread added too late is its own.
                pass
            return self._send(entries)
        finally:
            self._place_ = None
            if self._places_to_detach is not None:
                self._detach_places(self._places_to_detach)

    def discard(self) -> list[Intent]:
        """Drop the effects.

        Returns:
            The intents that were dropped.

        Raises:
            ScopeStateError: The scope is still active, or has flushed or discarded already.
        """
        self._prepare_to("discard")
        if self._verdict_ is None:
            self._verdict_ = Verdict(flush=False, spares_owed=False)
        self._state = DISCARDED
        self._buffer.append(END)
        intents = intents_in(self._buffer, take=True, status=OUTLIVED)
        self._buffer = [END]
        owed, dropped = split_off_owed(intents, self._spares_owed_)
        report = OutcomeReporter(self)
        self._verdict_.report_dropped(dropped, report)
        try:
            if owed:
                self._send(owed)
        finally:
            self._tally_ = FLAT  # Its own would keep the old buffer alive.
            self._place_ = None
            if self._places_to_detach is not None:
                self._detach_places(self._places_to_detach)
            report.raise_interrupt()
        return dropped

    def __enter__(self) -> Self:
        if self._state is NEW and type(self) is Scope:
            self._become_active()
        else:
            self._enter_through_override()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            if isinstance(error, GeneratorExit) and self._state is ACTIVE:
                self._leave_closed_generator(error)
            if self._state is DISCARDED:
                return
        try:
            if self._state is not EXITED:
                self.exit()
            succeeds = self.should_flush(error) if self._verdict_ is None else self._verdict_.flush
        except BaseException as failure:
            self._abort_(failure)
            raise
        if succeeds:
            self.flush()
            return
        verdict = self._verdict_ or Verdict(False, spares_owed=not self._overrides_should_flush())
        self._verdict_ = verdict.after(error)
        self.discard()

    # The library's own operations follow. The package's docstring explains their names.
    # First, what a scope knows of itself.

    @property
    def _is_open_(self) -> bool:
        """Whether it has been entered, and has neither flushed nor discarded."""
        return self._state in _OPEN

    @property
    def _spares_owed_(self) -> bool:
        """Whether it passes on the intents that are owed, even if it discards."""
        if self._verdict_ is not None and not self._verdict_.spares_owed:
            return False
        return any(map(_owes, self._watchers_))

    @property
    def _may_drop_owed_(self) -> bool:
        """Whether it could still keep an intent that is owed from going out."""
        if self._state is FLUSHED:
            return False
        app_decides = self._forgotten_warning is not None or self._overrides_should_flush()
        return app_decides or self._has_hook_ or not self._spares_owed_

    # Setting it up.

    def _describe_(
        self,
        nesting: Nesting,
        place: Place | None = None,
        settings: DispatchSettings | None = None,
    ) -> Self:
        """Before it is entered: say how it nests, where if not there, and how it dispatches."""
        self._nesting_ = nesting
        self._place_ = place
        if settings is not None:
            self._settings_ = settings
            if settings.max_intents != self._tally_.limit:
                self._tally_ = Tally(self._buffer, settings.max_intents)
        return self

    def _start_watchers_(
        self, watchers: Iterable[Watcher], work: ScopeWork, keep: tuple[Watcher, ...] = ()
    ) -> None:
        """Once it is entered: replace what it has inherited by watchers started for `work`."""
        started: tuple[Watcher, ...] = ()
        for watcher in watchers:
            own = watcher.start(self, work)
            if own is not None:
                started += (own,)
        self._watchers_ = started + keep

    def _watch_(self, watcher: Watcher) -> None:
        """Show `watcher` what is enqueued in it from now on, and in the frames open inside it."""
        for frame in frames_inside(self) or ():
            frame._add_watcher_(watcher)
        self._add_watcher_(watcher)

    def _before_end_(self, call: Callable[[Scope, bool], None]) -> None:
        """Tell `call` whether it is about to flush. If that raises, it is called once more."""
        self._end_callbacks += (call,)

    def _before_dispatch_(self, call: Callable[[], None]) -> None:
        """Call `call`, in place of any other, as this root starts to dispatch what jobs gave it."""
        self._dispatch_callback = call

    def _detach_after_end_(self, place: Place) -> None:
        """Ask `place` to detach again once this scope has ended, if anybody still holds it."""
        if self._places_to_detach is None:
            self._places_to_detach = WeakSet()
        self._places_to_detach.add(place)

    def _resume_at_(self, frame: Frame) -> None:
        """Make it current again, with the frames in it up to `frame`, after a suspension."""
        self._previous_ = current()
        set_current(frame)

    def _reparent_(self, parent: Scope | None, place: Place | None) -> None:
        """Hand its intents to `parent` from now on, where they stand at `place`."""
        self._place_ = place
        self._parent_ = parent
        self._is_checked_ = root_of(self)._settings_.is_checking

    # Filling it.

    def _add_(self, intent: Intent, frame: Frame) -> None:
        """Buffer an intent under the policies and watchers of `frame`."""
        buffer = self._buffer
        if self._state is not ACTIVE or len(buffer) >= self._tally_.room:
            self._check_can_add(intent)
        intent._policies_ = frame._policies_
        watchers = frame._watchers_
        if watchers:
            for watcher in watchers:
                watcher.before_enqueue(intent, self)
        if self._is_checked_ or (intent._metadata_ is not None and intent._metadata_.options):
            check_at_enqueue(intent, self)
        buffer.append(intent)
        # Another thread may have ended the scope meanwhile, or another greenlet while a policy ran.
        if self._state is not ACTIVE and not self._is_open_ and came_too_late(buffer, intent):
            raise self._too_late(intent)
        if watchers:
            for watcher in watchers:
                watcher.after_enqueue(intent, self)

    def _capture_(self, entries: Buffer, count: int, slot: Slot | None) -> bool:
        """Take a list of at most `count` intents, into `slot` if it can. False if it has ended."""
        if self._state not in _OPEN:
            return False
        buffer, tally = self._buffer, self._tally_
        if tally is FLAT:
            tally = self._tally_ = Tally(buffer, tally.limit)
        if count:
            tally.admit(entries, count)
            if slot is not None and slot.put(entries):
                return True
        buffer.append(entries)
        return self._state in _OPEN or not came_too_late(buffer, entries)

    # Ending it.

    def _decide_(self, flush: bool, level: int = logging.DEBUG) -> None:
        """Fix ahead of its end whether it will flush, unless that is fixed already."""
        if self._verdict_ is None:
            self._verdict_ = Verdict(flush, level=level)

    def _end_(self, error: BaseException | None, objection: DropCause | None = None) -> None:
        """End it as a ``with`` block would. An `objection` discards, unless it is decided."""
        if objection is not None:
            verdict = self._verdict_ or Verdict(flush=False)
            self._verdict_ = verdict.because(objection)
        self.__exit__(None if error is None else type(error), error, None)

    def _abort_(self, failure: BaseException) -> None:
        """End it, if nothing has yet, after the code that should have done so has raised."""
        # This calls the base class's methods, since an override may be what has raised.
        try:
            if self._state in (ACTIVE, LEAVING):
                Scope.exit(self)
        finally:
            if self._state is EXITED:
                if self._verdict_ is not None and self._verdict_.flush:
                    Scope.flush(self)
                else:
                    cause = DropCause("discarded", type(failure).__name__)
                    self._verdict_ = Verdict(False, cause, logging.WARNING)
                    Scope.discard(self)

    def _give_up_(self, cause: DropCause, level: int = logging.DEBUG) -> None:
        """Discard where no effect may run and no variable be set: in a finalizer, or at exit."""
        if self._is_open_:
            self._state = EXITED
            self._is_left_ = True
            if any(metadata_of(each).is_owed for each in self.intents):
                level = logging.WARNING
            self._verdict_ = Verdict(False, cause, level, spares_owed=False)
            Scope.discard(self)

    def _abandon_(self) -> None:
        if self._state is ACTIVE:
            self._state = EXITED
            cause = DropCause("abandoned", "its scope was never exited")
            self._verdict_ = Verdict(False, cause, logging.WARNING)
            try:
                logger.warning("A %s was left open, and is discarded", type(self).__name__)
            finally:
                Scope.discard(self)

    def _copy_without_intents_(self) -> Scope:
        """A copy of this ended scope and of its ancestors, which treats late work as they would."""
        emptied: Scope = copy.copy(self)
        emptied._failures = self.failures
        emptied._undispatched = self.undispatched
        emptied._buffer = [END]
        emptied._tally_ = FLAT
        emptied._previous_ = NOWHERE
        emptied._end_callbacks = ()
        emptied._forgotten_warning = None
        if self._parent_ is not None:
            emptied._parent_ = self._parent_._copy_without_intents_()
        return emptied

    # What only this file uses.

    def _become_active(self) -> None:
        """The one way for a scope to become active."""
        frame = current()
        if overrides or (frame is not NOWHERE and frame._is_left_):
            frame = here()
        self._previous_ = frame
        if self._place_ is not None:
            self._nest(self._place_.frame, self._place_.parent)
        elif frame is NOWHERE:
            self._is_checked_ = self._settings_.is_checking
        elif type(frame) is Scope and frame._nesting_.captures != "only jobs":
            self._nest(frame, frame)  # As a rule, there is no need to search for the parent.
        else:
            self._nest(frame, parent_at(frame))
        self._state = ACTIVE
        if self._nesting_.is_hidden:
            self._previous_ = NOWHERE
        elif not (overrides and frame._stands_in_):
            set_current(self)

    def _nest(self, frame: Frame, parent: Scope | None) -> None:
        """Take on the policies and watchers of `frame`, and find the scope to hand intents to."""
        own_policies = self._policies_
        self._policies_ = frame._policies_
        self._watchers_ = frame._watchers_
        if own_policies:
            self._policies_, self._watchers_ = with_policy(
                own_policies[0], frame._policies_, frame._watchers_
            )
        if parent is not None and parent.job_context is not None and self.job_context is None:
            self.job_context = parent.job_context
        if self._nesting_.keeps_place and parent is not None:
            self._place_ = place_for(self._nesting_, frame, parent)
            parent = self._place_.parent
        self._parent_ = parent
        self._is_checked_ = self._settings_.is_checking if parent is None else parent._is_checked_

    def _enter_through_override(self) -> None:
        """Enter through `enter`, which a subclass may have overridden."""
        self._check_new()
        try:
            self.enter()
        except BaseException as error:  # The scope may have become current before this.
            self._abort_(error)
            raise
        if self._forgotten_warning is not None:  # The `with` statement is sure to end the scope.
            self._forgotten_warning.cancel()
            self._forgotten_warning = None

    def _leave_closed_generator(self, error: GeneratorExit) -> None:
        """Stop applying without setting the variable, since the collector may be the caller."""
        self._state = LEAVING
        self._is_left_ = True
        warn_of_closed_generator(error, self.intents)
        if is_collecting():
            self._give_up_(DropCause("discarded", "GeneratorExit"))

    def _overrides_should_flush(self) -> bool:
        return type(self).should_flush is not Scope.should_flush

    def _prepare_to(self, action: str) -> None:
        if self._state is not EXITED and self._state is not NEW:
            raise self._wrong_state(action, "A scope ends once, after its exit().")
        try:
            for call in self._end_callbacks:
                call(self, action == "flush")
        except BaseException as error:
            self._abort_(error)
            raise

    def _send(self, entries: Buffer) -> list[Intent]:
        """Hand `entries` up, and dispatch what no ancestor captures."""
        sender, settings = self, self._settings_
        context = self.job_context if settings.in_context else None
        if self._parent_ is not None:
            tally = self._tally_
            entries, last_asked = hand_up(self, entries, len(entries) + tally.limit - tally.room)
            if last_asked is not self._parent_:
                skip_ended_ancestors(self)
            if not entries:
                return []
            sender, settings, context = way_out(self, last_asked)
        if self._tally_ is not FLAT:
            entries = intents_in(entries, take=True)
            if self._dispatch_callback is not None:
                self._dispatch_callback()
        return dispatch(entries, sender, settings, context)

    def _detach_places(self, places: WeakSet[Place]) -> None:
        self._places_to_detach = None
        for place in places:
            place.detach_once_ended()

    def _check_can_add(self, intent: Intent) -> None:
        if not self._is_open_:
            raise self._too_late(intent)
        tally = self._tally_
        if tally is FLAT:
            tally = self._tally_ = Tally(self._buffer, tally.limit)
        tally.make_room(1, f"enqueue {intent.name}")

    def _check_new(self) -> None:
        if self._state is not NEW:
            raise self._wrong_state("enter", "A scope is used once: make a new one.")

    def _wrong_state(self, action: str, advice: str) -> ScopeStateError:
        return ScopeStateError(f"Cannot {action} a scope that is {self._state}. {advice}")

    def _too_late(self, intent: Intent) -> ScopeStateError:
        return ScopeStateError(
            f"Cannot enqueue {intent.name}: its scope is {self._state} already. Work that "
            f"outlives a scope needs one of its own: use `with scope():` or airlock_green.spawn."
        )


def scope_of(frame: Frame) -> Scope | None:
    """The innermost scope around `frame`."""
    while frame is not NOWHERE:
        if isinstance(frame, Scope) and not frame._is_left_:
            return frame
        frame = frame._previous_
    return None


def parent_at(frame: Frame) -> Scope | None:
    """The parent of a scope that is opened in `frame`."""
    parent = scope_of(frame)
    if parent is None or parent._nesting_.captures == "only jobs":
        return None
    return parent
