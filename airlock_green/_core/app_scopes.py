"""The scopes that an app opens: for its requests and units, and as a fallback for other code."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from .._errors import UsageError
from .configuration import defaults
from .configuration import scope as make_scope
from .executor import DispatchSettings, OnError, check_on_error
from .frames import Block, DetachedFrame, Frame, ScopeWork, Watcher
from .intent import Executor, Intent, JobContext, Policy, metadata_of
from .nesting import Nesting, Place
from .scope import Scope, parent_at

GENERATIONS = 100

_APP_SCOPE = Nesting(captures="unless independent", keeps_place=True)
_INDEPENDENT = replace(_APP_SCOPE, is_independent=True)
_HIDDEN = replace(_INDEPENDENT, is_hidden=True)


class AppScopeFactory:
    """Opens the scopes of one app, with settings that are built once."""

    def __init__(
        self,
        policy: Policy | None,
        executor: Executor | None,
        on_error: OnError,
        job_context: JobContext | None,
        **options: Any,
    ) -> None:
        check_on_error(on_error)
        self._options = {"policy": policy, "executor": executor, **options}
        self._on_error = on_error
        self._job_context = job_context
        #: Those that every one of its scopes has.
        self.watchers: tuple[Watcher, ...] = ()
        #: It is asked for each scope, and returns the executor to use, or None for the usual one.
        self.override_executor: Callable[[], Executor | None] | None = None
        self._read_defaults()  # A bad option fails now, not at the first request.

    @property
    def executor(self) -> Executor:
        """The executor of a scope that is opened now."""
        return self._settings_now().executor

    def open(
        self,
        watchers: tuple[Watcher, ...],
        work: ScopeWork,
        independent: bool = False,
        hidden_in: Frame | None = None,
    ) -> Scope:
        """Enter a new scope for `work`, and start `watchers` in it.

        If it is `independent`, another of an app's scopes around it does not capture it. With
        `hidden_in` it is independent too, nests in that frame, and does not become current.
        """
        nesting = _INDEPENDENT if independent else _APP_SCOPE
        place = None
        if hidden_in is not None:
            nesting, place = _HIDDEN, Place(hidden_in, parent_at(hidden_in))
        settings = self._settings_now()
        if self._is_plain or nesting.is_hidden:
            scope = Scope(self._policy)
        else:  # The configured subclass may choose an executor for each instance.
            scope = make_scope(**self._options)
            if settings is self._settings:
                settings = self._adapted(scope._settings_)
        if self._context is not None:
            scope.job_context = self._context
        scope._describe_(nesting, place, settings).__enter__()
        inherited = scope._watchers_
        if inherited:
            inherited = tuple(each for each in inherited if each.sees_into_app_scopes)
        scope._start_watchers_(watchers + self.watchers, work, keep=inherited)
        return scope

    def _settings_now(self) -> DispatchSettings:
        if self._stamp is not defaults.get("stamp"):  # `configure` has been called since.
            self._read_defaults()
        if self.override_executor is None:
            return self._settings
        executor = self.override_executor()
        if executor is None:
            return self._settings
        max_intents = self._settings.max_intents
        return DispatchSettings(executor, self._on_error, max_intents, in_context=True)

    def _read_defaults(self) -> None:
        sample = make_scope(**self._options)
        self._stamp = defaults.get("stamp")
        self._is_plain = type(sample) is Scope
        self._policy = sample._policies_[0] if sample._policies_ else None
        self._context = sample.job_context if self._job_context is None else self._job_context
        self._settings = self._adapted(sample._settings_)

    def _adapted(self, given: DispatchSettings) -> DispatchSettings:
        return DispatchSettings(given.executor, self._on_error, given.max_intents, in_context=True)


#: What a block that has ended unused has in place of a scope.
_ENDED = Scope()
_ENDED.flush()


@dataclass(eq=False)
class FallbackScope(Block):
    """A block whose bare ``enqueue`` calls wait in `scope`, which ends when the block does.

    `scope` is never current, so a scope that is opened in the block is not nested in it.
    """

    _hides_scopes_ = True

    _factory: AppScopeFactory
    watchers: tuple[Watcher, ...]
    _work: ScopeWork
    #: The effect that runs in the block, if one does.
    effect: Intent | None = None
    #: Only the first counts, so that threads agree.
    _scopes: list[Scope] = field(default_factory=list, init=False)

    @property
    def scope(self) -> Scope:
        """It is made at its first use, which most blocks never come to."""
        if not self._scopes:
            counter = () if self.effect is None else (Generation(self.effect),)
            watchers = counter + self.watchers
            self._scopes.append(self._factory.open(watchers, self._work, hidden_in=self._previous_))
        return self._scopes[0]

    def seen_from(self, frame: Frame) -> Frame:
        """The scope's policies and watchers, inside those of the blocks up to `frame`."""
        scope = self.scope
        policies = [p for p in frame._policies_ if not any(p is own for own in scope._policies_)]
        watchers = [each for each in frame._watchers_ if each not in self._watchers_]
        return DetachedFrame((*policies, *scope._policies_), (*watchers, *scope._watchers_))

    def after_job(self) -> None:
        """Tell the scope's watchers that the block's work has returned."""
        if self._scopes:
            for watcher in self._scopes[0]._watchers_:
                watcher.after_job()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            super().__exit__(kind, error, traceback)
        finally:
            self._scopes.append(_ENDED)
            if self._scopes[0] is not _ENDED:
                self._end(self._scopes[0], error)

    def _end(self, scope: Scope, error: BaseException | None) -> None:
        first = scope._watchers_[0] if self.effect is not None else None
        if isinstance(first, Generation) and scope.intents:
            first.family.end_in_turn(partial(scope._end_, error))
        else:
            scope._end_(error)


class _EffectFamily:
    """An effect, the effects that it enqueues, theirs, and so on."""

    def __init__(self) -> None:
        self.is_stopped = False
        #: While `end_in_turn` is at work, the ends that the running effects have asked for.
        self._arrived: list[Callable[[], None]] | None = None

    def end_in_turn(self, end_scope: Callable[[], None]) -> None:
        """Call `end_scope` from a loop, since a hundred generations would not fit on the stack."""
        if self._arrived is not None:
            self._arrived.append(end_scope)
            return
        self._arrived = []
        due = deque([end_scope])
        failure = None
        while due:
            try:
                due.popleft()()
            except BaseException as error:
                failure = failure or error
            due.extendleft(reversed(self._arrived))
            self._arrived.clear()
        self._arrived = None
        if failure is not None:
            raise failure


class Generation(Watcher):
    """Counts how many effects have led to the one that is running, and stops a circle."""

    def __init__(self, effect: Intent) -> None:
        before = metadata_of(effect).generation
        self.number: int = 1 if before is None else before.number + 1
        self.family: _EffectFamily = _EffectFamily() if before is None else before.family

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # The whole family stops, or effects that each enqueue two would go on all but for ever.
        if self.number >= GENERATIONS:
            self.family.is_stopped = True
        if self.family.is_stopped:
            raise UsageError(
                f"Cannot enqueue {intent.name}: effects have gone on enqueuing effects for "
                f"{GENERATIONS} generations. Is there a circle? Work that repeats belongs in a "
                f"task queue."
            )
        metadata_of(intent).generation = self
