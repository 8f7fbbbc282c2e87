"""Proxies and models among an effect's arguments, and among the attributes of ``g`` it carries."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from werkzeug.local import LocalProxy

from airlock_green import Intent
from airlock_green._arguments import replaced
from airlock_green._core import metadata_of
from airlock_green._effect_run import ModelArguments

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


def passed_models(
    intent: Intent, open_loader: Callable[[], ModelLoader]
) -> tuple[ModelArguments, dict[str, Any]]:
    """The models that were noted at the ``enqueue`` line, and the carried values that hold none."""
    metadata = metadata_of(intent)
    passed = {id(each.instance): each for each in metadata.borrowed}

    def swap(value: Any, swap_model: Callable[[PassedModel], Any]) -> Any:
        return replaced(value, lambda x: swap_model(passed[id(x)]) if id(x) in passed else x)

    def load(loader: ModelLoader, value: Any) -> Any:
        return swap(value, loader.load_again)

    carried = metadata.carried or {}
    plain = {name: each for name, each in carried.items() if swap(each, lambda _: None) is each}
    with_models = {name: each for name, each in carried.items() if name not in plain}
    return ModelArguments(open_loader, load, with_models, restore_on_g), plain
