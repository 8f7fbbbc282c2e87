"""The scopes that an app opens: for its requests, its units, and code that has none."""

from __future__ import annotations

from typing import Any

from .dispatch import OnError, Settings
from .factory import defaults
from .factory import scope as make_scope
from .fallback import FallbackScope
from .frames import NOWHERE, Frame, Watcher
from .intent import Executor, Intent, JobContext, Policy
from .jobs import keep_place
from .scope import ACTIVE, CHECK, Scope


class AppScopeFactory:
    """Opens the scopes of one app's requests and units. They share one `Settings`."""

    def __init__(
        self,
        policy: Policy | None,
        executor: Executor | None,
        on_error: OnError,
        job_context: JobContext | None,
        **options: Any,
    ) -> None:
        self._options = {"policy": policy, "executor": executor, **options}
        self._on_error = on_error
        self._job_context = job_context
        #: Those that every one of its scopes has.
        self.watchers: tuple[Watcher, ...] = ()
        self._read_defaults()  # A bad option fails now, not at the first request.

    @property
    def executor(self) -> Executor:
        return self._new(plain=True)._settings.executor

    def _read_defaults(self) -> None:
        sample = make_scope(**self._options)
        self._stamp = defaults.get("stamp")
        self._is_plain = type(sample) is Scope
        self._policy = sample._policies[0] if sample._policies else None
        self._context = sample.job_context if self._job_context is None else self._job_context
        self._settings = self._settings_for(sample)

    def _settings_for(self, scope: Scope) -> Settings:
        given = scope._settings
        return Settings(given.executor, self._on_error, given.max_intents, in_context=True)

    def _new(self, plain: bool) -> Scope:
        if self._stamp is not defaults.get("stamp"):
            self._read_defaults()
        if plain or self._is_plain:
            scope = Scope(self._policy)
            scope._settings, scope._room = self._settings, self._settings.max_intents
        else:
            scope = make_scope(**self._options)
            scope._settings = self._settings_for(scope)
        if self._context is not None:
            scope.job_context = self._context
        return scope

    def open(self, watchers: tuple[Watcher, ...], work: object, through: bool = False) -> Scope:
        """Enter a new scope. With `through`, no boundary around it captures its intents."""
        scope = self._new(plain=False)
        scope._role = "boundary"
        scope.__enter__()
        _set_apart(scope, watchers + self.watchers, work, through)
        return scope

    def open_fallback(
        self, watchers: tuple[Watcher, ...], work: object, effect: Intent | None = None
    ) -> FallbackScope:
        return FallbackScope(self._open_aside, watchers, work, effect)

    def _open_aside(self, frame: Frame, watchers: tuple[Watcher, ...], work: object) -> Scope:
        scope = self._new(plain=True)
        scope._nest(frame)
        scope._state = ACTIVE
        _set_apart(scope, watchers + self.watchers, work, through=True)
        return scope


def _set_apart(scope: Scope, watchers: tuple[Watcher, ...], work: object, through: bool) -> None:
    """Give a boundary its own watchers, and a place among the intents of the scope around it."""
    if (parent := scope._parent) is not None:
        passed = ("connection", "boundary", "stream") if through else ("connection",)
        frame = scope._previous
        while parent is not None and parent._role in passed:
            parent = parent._parent
            frame = NOWHERE if parent is None else parent
        scope._parent = parent
        if parent is not None:
            scope._slot = keep_place(parent, frame._watchers)
    own: tuple[Watcher, ...] = ()
    for each in watchers:
        if (started := each.start(scope, work)) is not None:
            own += (started,)
    for each in scope._watchers:
        if each.sees_into_boundaries:
            own += (each,)
    scope._watchers = (*own, CHECK) if parent is None and scope._settings.is_batch else own
