"""The scopes that an app opens: for its requests, its units, and code that has none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .factory import defaults
from .factory import scope as make_scope
from .fallback import FallbackScope
from .frames import Frame
from .intent import Executor, Intent, JobContext, Policy
from .nesting import Nesting, Place
from .scope import Scope, parent_at
from .settings import DispatchSettings, OnError, check_on_error
from .watcher import Watcher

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

    def open_fallback(
        self, watchers: tuple[Watcher, ...], work: object, effect: Intent | None = None
    ) -> FallbackScope:
        """A ``with`` block that takes a bare ``enqueue``, for `work` that has no scope."""
        return FallbackScope(self.open, watchers, work, effect)

    def open(
        self,
        watchers: tuple[Watcher, ...],
        work: Any,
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
                settings = self._settings_for(scope)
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
        self._settings = self._settings_for(sample)

    def _settings_for(self, scope: Scope) -> DispatchSettings:
        max_intents = scope._settings_.max_intents
        return DispatchSettings(scope._executor_, self._on_error, max_intents, in_context=True)
