"""Proxies and models among an effect's arguments, and among the attributes of ``g`` it carries."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from werkzeug.local import LocalProxy

from airlock_green import Intent
from airlock_green._arguments import replaced
from airlock_green._core import metadata_of

from ._carried_values import OF_G, restore_on_g
from ._compat import unproxied

if TYPE_CHECKING:  # These need the SQLAlchemy extra.
    from airlock_green.db._commits import SessionSource
    from airlock_green.db._models import Binds, ModelLoader, OriginFinder, PassedModel


class ArgumentReader:
    """Resolves the proxies of one call, and notes each of its models with the row's origin."""

    def __init__(self, sessions: SessionSource | None, get_binds: Callable[[], Binds]) -> None:
        self._sessions = sessions
        self._get_binds = get_binds
        self._loads_models = sessions is not None
        self._passed: dict[int, PassedModel] = {}
        self._finder: OriginFinder | None = None

    def read(self, intent: Intent) -> None:
        metadata = metadata_of(intent)
        if metadata.carried:
            metadata.carried = {
                name: replaced(value, self._read_leaf) if name.startswith(OF_G) else value
                for name, value in metadata.carried.items()
            }
        if metadata.runner is not None:  # A queue's own call has copied its arguments already.
            self._loads_models = False
        args, kwargs = replaced((intent.args, intent.kwargs), self._read_leaf)
        task = intent.task
        if not isinstance(task, LocalProxy):  # Policies and tests know a task by what was passed.
            task = replaced(task, self._read_leaf)
        intent._set_call_(args, kwargs, task)
        metadata.borrowed = list(self._passed.values())

    def _read_leaf(self, value: Any) -> Any:
        try:
            while isinstance(value, LocalProxy):
                value = unproxied(value)
        except RuntimeError:  # It is bound to nothing here, and may be in the effect.
            return value
        if not self._loads_models:
            return value
        from airlock_green.db._models import as_plain_collection

        collection = as_plain_collection(value)
        if collection is not value:
            return replaced(collection, self._read_leaf)
        if id(value) not in self._passed:
            self._note_if_model(value)
        return value

    def _note_if_model(self, value: Any) -> None:
        from airlock_green.db._models import OriginFinder, state_of

        state = state_of(value)
        if state is None:
            return
        self._finder = self._finder or OriginFinder(self._get_binds())
        passed = self._finder.note(state)
        here = None if self._sessions is None else self._sessions.peek()
        is_foreign = None not in (state.session, here) and type(state.session) is not type(here)
        # One that is still in a session on some other database is left to that session.
        if passed.origin.bind is not None or not is_foreign:
            self._passed[id(value)] = passed


class PassedModels:
    """The models that were noted for one intent, as its effect is about to run."""

    def __init__(self, intent: Intent) -> None:
        metadata = metadata_of(intent)
        self._intent = intent
        self._passed = {id(each.instance): each for each in metadata.borrowed}
        self._carried = metadata.carried or {}

    def carried_without_models(self) -> Mapping[str, Any]:
        """These are restored first, since they may choose the tenant whose rows are loaded."""
        return {name: each for name, each in self._carried.items() if not self._is_in(each)}

    def load(self, loader: ModelLoader) -> Intent:
        """Put the effect's own instances on ``g``, and return an intent that has them too."""

        def own(leaf: Any) -> Any:
            return loader.load_again(self._passed[id(leaf)]) if id(leaf) in self._passed else leaf

        for name, value in self._carried.items():
            if self._is_in(value):
                restore_on_g(name, replaced(value, own))
        intent = self._intent._copy_()
        task, args, kwargs = replaced((intent.task, intent.args, intent.kwargs), own)
        intent._set_call_(args, kwargs, task)
        return intent

    def _is_in(self, value: Any) -> bool:
        without_them = replaced(value, lambda leaf: None if id(leaf) in self._passed else leaf)
        return without_them is not value
