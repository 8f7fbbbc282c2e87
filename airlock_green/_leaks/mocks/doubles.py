"""Watching the calls of test doubles, with no change to what they record or return."""

from __future__ import annotations

import builtins
import dataclasses
import inspect
import operator
import sys
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from .. import mock_internals
from ..findings import listeners
from ..patches import Function
from ..stack import is_installed, read_stack
from ..watch import InState, may_be_watched, report, state_here, watched
from .calls import Arguments
from .originals import Original

#: All that a mock was put in the place of, by label. The key is the class that each mock has to
#: itself, since to hash the mock would be a call that it records.
_replaced: WeakKeyDictionary[type, dict[str, Original]] = WeakKeyDictionary()
#: Likewise, what a mock stands for because another double has returned it.
_returned: WeakKeyDictionary[type, Original] = WeakKeyDictionary()
#: Tests patch objects of any kind, and no test may fail because the watch looked at one. Nothing is
#: logged either, since a test may count the log's records.
ignoring_errors = suppress(Exception)


def adopt(double: Any, original: Original) -> Any:
    """Watch `double` as `original`, and return what must be in its place for that."""
    mock = mock_internals.mock_in(double)
    if mock is not None:
        _replaced.setdefault(type(mock), {})[original.label] = original
        return double
    if type(double) is WatchedCallable:
        double = double.airlock_double
    for name in original.sending_names():
        _adopt_member(double, name, original)
    if issubclass(type(double), type) and issubclass(type(original.value), type):
        return double  # It must stay a class, and its methods are watched by now.
    is_callable = callable(double) or type(double) is classmethod
    return WatchedCallable(double, original) if is_callable and original.may_send() else double


def _adopt_member(double: Any, name: str, original: Original) -> None:
    """Watch a sending method of a hand-written class or object, such as its ``sendmail``."""
    is_class = issubclass(type(double), type)
    holder = _holder_of(double, name)
    if holder is None or _is_real(holder) or (name.startswith("__") and not is_class):
        return
    member = vars(holder)[name]
    if holder is not double and not is_class:
        if type(member) not in (FunctionType, staticmethod, classmethod, WatchedCallable):
            adopt(member, original.attribute(name))  # To get it might run the test's code.
            return
        member = getattr(double, name)  # Another object of its class may stand for something else.
    watched_member = adopt(member, original.attribute(name))
    if watched_member is member:
        return
    if is_class:
        setattr(double, name, watched_member)
    else:
        vars(double)[name] = watched_member


def _holder_of(double: Any, name: str) -> Any:
    """The double itself or the class of it that defines `name`. None if there is none."""
    classes = double.__mro__ if issubclass(type(double), type) else type(double).__mro__
    holders = (each for each in (double, *classes) if name in getattr(each, "__dict__", ()))
    return next(holders, None)


def _is_real(holder: Any) -> bool:
    """Whether it is a library's class or module. `clients` watches those."""
    if issubclass(type(holder), type):
        holder = sys.modules.get(holder.__module__)
    if not issubclass(type(holder), ModuleType):
        return False
    is_ours = holder.__name__.partition(".")[0] in ("airlock_green", "flask_ext")
    return is_ours or holder is builtins or is_installed(vars(holder).get("__file__") or "")


def original_behind(double: Any) -> Original | None:
    """What a double that is being watched stands for. None for any other value."""
    if type(double) is WatchedCallable:
        return double.airlock_original
    mock = mock_internals.mock_in(double)
    if mock is None:
        return None
    for parent, steps in mock_internals.ancestry(mock):
        if type(parent) in _replaced:
            return _agreed([_follow(each, steps) for each in _replaced[type(parent)].values()])
        if type(parent) in _returned:
            return _follow(_returned[type(parent)], steps)
    return None


def _original_by_spec(mock: Any) -> Original:
    """For a mock that no patch has put in place, such as one that was given to an app factory."""
    *_, (root, steps) = mock_internals.ancestry(mock)
    spec = mock_internals.spec_of(root)
    is_telling = spec is not None and spec.__module__ != "builtins"
    return _follow(Original.of(mock_internals.name_of(root), spec if is_telling else None), steps)


def _follow(original: Original, steps: list[str]) -> Original:
    for step in steps:
        original = (
            original.result() if step == mock_internals.RETURN_VALUE else original.attribute(step)
        )
    return original


def _agreed(originals: list[Original]) -> Original:
    """One mock in the place of both ``get`` and ``post`` cannot tell which was called."""
    kinds = {each.call and each.call.kind for each in originals}
    return originals[-1] if len(kinds) == 1 else Original(originals[-1].label)


def watching_mocks(call_mock: Function) -> Function:
    """What takes the place of the ``__call__`` of all mocks."""

    def call(mock: Any, /, *args: Any, **kwargs: Any) -> Any:
        original = Original("a mock")
        with ignoring_errors:
            original = original_behind(mock) or _original_by_spec(mock)
        return _call(original, lambda: call_mock(mock, *args, **kwargs), args, kwargs)

    return call


class WatchedCallable:
    """Goes in the place of a double that is no mock, and passes everything on to it."""

    __slots__ = ("__weakref__", "airlock_double", "airlock_original")
    airlock_double: Any
    airlock_original: Original

    def __init__(self, double: Any, original: Original) -> None:
        object.__setattr__(self, "airlock_double", double)
        object.__setattr__(self, "airlock_original", original)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        double = self.airlock_double
        return _call(self.airlock_original, lambda: double(*args, **kwargs), args, kwargs)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        double, original = self.airlock_double, self.airlock_original
        if not hasattr(type(double), "__get__") or inspect.ismethod(double):
            return self
        if _is_instance_of_subject(instance, original):
            original = original._replace(subject=instance)
        return WatchedCallable(double.__get__(instance, owner), original)

    def __getattribute__(self, name: str) -> Any:
        if name in ("airlock_double", "airlock_original", "__reduce_ex__"):
            return object.__getattribute__(self, name)
        return getattr(self.airlock_double, name)  # With `__class__`, which `isinstance` reads.

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.airlock_double, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.airlock_double, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.airlock_double == getattr(other, "airlock_double", other))

    def __hash__(self) -> int:
        return hash(self.airlock_double)

    def __repr__(self) -> str:
        return repr(self.airlock_double)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """To copy or to pickle it is to copy or to pickle the double."""
        return operator.getitem, ([self.airlock_double], 0)


def _is_instance_of_subject(value: Any, original: Original) -> bool:
    return issubclass(type(original.subject), type) and issubclass(type(value), original.subject)


def _call(
    original: Original, call_double: Function, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call a double, and report the call afterwards.

    A spy leads to a real call, which is reported in its place. But what a double of a queue's call
    leads to is the work of the task, so that double is always reported itself.
    """
    __tracebackhide__ = True
    target = _target(original, args, kwargs)
    state, has_failed = state_here(), True
    reports = state.reports
    try:
        if original.call is not None and original.call.kind == "queue":
            with InState(dataclasses.replace(state, in_mocked_task=True)):
                result = call_double()
        else:
            result = call_double()
        has_failed = False
    finally:
        if target and state.reports == reports:
            _report(original, target, has_failed)
    with ignoring_errors:
        _adopt_result(result, original.result(target))
    return result


def _report(original: Original, target: str, has_failed: bool) -> None:
    call = original.call
    if call is None or call.kind is None or (call.only_if_it_fails and not has_failed):
        return
    found = watched()
    if found is not None:
        report(call.kind, target, original.client, "mock", *found)


def _target(original: Original, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    """Where the original would have sent this call. If that is unknown, it tells the listeners."""
    if original.call is not None:
        arguments = Arguments(original.subject, args, kwargs)
        if args and _is_instance_of_subject(args[0], original):  # Autospec passes `self`.
            arguments = Arguments(args[0], args[1:], kwargs)
        with ignoring_errors:
            return original.call.describe(arguments)
    elif original.is_understood:
        return None
    if may_be_watched() and read_stack().is_apps_work:
        for listener in listeners:
            listener.met_unknown_mock(original.label)
    return None


def _adopt_result(result: Any, original: Original) -> None:
    """Watch what a double has returned, such as the connection from a mocked ``SMTP``."""
    mock = mock_internals.mock_in(result)
    if mock is None:
        for name in original.sending_names():
            _adopt_member(result, name, original)
    elif original.value is not None or type(mock) not in _returned:
        _returned[type(mock)] = original
