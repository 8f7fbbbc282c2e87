"""The built-in handlers, and the check that a handler can be called with its params."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import gevent

from .._validation import check_seconds
from ._data import fresh
from ._names import by_normal_name, normal, suggestion

Handler: TypeAlias = Callable[..., Mapping[str, Any] | None]


def system_start(data: object, /, **params: object) -> None:
    pass


def system_end(data: object, /, **params: object) -> None:
    pass


def system_sleep(data: object, /, duration: float = 1) -> None:
    gevent.sleep(duration)


def system_composite(data: object, /, blueprint: object) -> None:
    """Stands for the inner blueprint, which the runner runs in its place."""


_BUILT_IN: dict[str, Handler] = {
    "system.start": system_start,
    "system.end": system_end,
    "system.sleep": system_sleep,
    "system.composite": system_composite,
}


class HandlerCall(NamedTuple):
    handler: Handler
    params: dict[str, Any]

    def __call__(self, data: Mapping[str, Any]) -> object:
        return self.handler(data, **fresh(self.params))


class Handlers:
    """The handlers that a definition may name."""

    def __init__(self, given: Mapping[str, Handler]) -> None:
        self._given = {**_BUILT_IN, **given}
        self._by_normal_name = by_normal_name(self._given)
        #: Reading a signature costs more than the rest of a task, and many tasks share one.
        self._checked: dict[object, tuple[Handler, dict[str, str]]] = {}

    def find(self, key: str, name: Any) -> Handler:
        handler = name
        if isinstance(name, str):
            handler = self._given.get(name, self._by_normal_name.get(normal(name), name))
            if handler is name:
                hint = suggestion(name, self._by_normal_name)
                raise ValueError(f"unknown {key} {name!r}: no such handler.{hint}")
        if not callable(handler):
            raise ValueError(f"{key!r} must name a handler that is callable, not {name!r}")
        return handler  # type: ignore[no-any-return]

    def bind(
        self, key: str, handler: Handler, params: dict[str, Any], spare: set[str]
    ) -> HandlerCall:
        """A call that fits the handler. It need not take the params that are `spare`."""
        shape = (id(handler), tuple(params), frozenset(spare))
        if shape not in self._checked:
            self._checked[shape] = handler, check_call(key, handler, params, spare)
        call = HandlerCall(
            handler, {word: params[name] for name, word in self._checked[shape][1].items()}
        )
        if handler is system_sleep:
            check_seconds("duration", call.params.get("duration", 1))
        return call


def check_call(
    key: str, function: Callable[..., Any], params: Collection[str], spare: Collection[str] = ()
) -> dict[str, str]:
    """Raise ValueError unless ``function(data, **params)`` runs it. Gives each param's keyword."""
    if _is_lazy(function) or _is_lazy(type(function).__call__):
        raise ValueError(f"the handler of {key!r} is a coroutine or generator function")
    try:
        # A decorator may supply arguments, so it is the wrapper's signature that counts.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return {name: name for name in params if name != "condition"}
    named = signature.parameters
    keywords = _keywords_for(named, params, spare)
    try:
        signature.bind(None, **dict.fromkeys(keywords.values()))
    except TypeError as error:
        given = f"the data and the params {', '.join(keywords)}" if keywords else "the data alone"
        raise ValueError(
            f"the handler of {key!r} takes ({', '.join(named)}), and cannot be called with "
            f"{given}: {error}"
        ) from None
    return keywords


def _is_lazy(function: object) -> bool:
    is_generator = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    return is_generator or inspect.iscoroutinefunction(function)


def _keywords_for(
    named: Mapping[str, inspect.Parameter], params: Collection[str], spare: Collection[str]
) -> dict[str, str]:
    takes_any = any(each.kind is each.VAR_KEYWORD for each in named.values())
    keywords = {}
    for name in params:
        if normal(name) in named:
            keywords[name] = normal(name)
        elif name != "condition" and (takes_any or normal(name) not in spare):
            keywords[name] = name
    return keywords
