"""Noticing what ``unittest.mock``, pytest-mock and ``monkeypatch`` replace."""

from __future__ import annotations

import gc
import inspect
import sys
from contextlib import ExitStack
from functools import partial
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from .. import mock_internals
from ..mock_internals import Patcher, Substitution, is_mock
from ..patches import Function, Patch, wrapping
from ..stack import is_installed
from .doubles import WatchedCallable, adopt, ignoring_errors, original_behind, watching_mocks
from .originals import Original, unproxied


class _Unwatched(NamedTuple):
    """A double that is no mock, in the place of something that may or may not send."""

    substitution: Substitution
    double: Any
    label: str

    @property
    def is_in_place(self) -> bool:
        current = _current(self.substitution)
        return self.double is (
            current.airlock_double if type(current) is WatchedCallable else current
        )


_unwatched: list[_Unwatched] = []


def unwatched_doubles() -> list[str]:
    """The labels of the hand-written doubles that are in place now, and cannot be classified."""
    _unwatched[:] = [each for each in _unwatched if each.is_in_place]
    return [each.label for each in _unwatched]


def _current(substitution: Substitution) -> Any:
    owner, name, _, is_item = substitution
    return owner.get(name) if is_item else inspect.getattr_static(owner, name, None)


def _put(substitution: Substitution, value: Any) -> None:
    owner, name, _, is_item = substitution
    if is_item:
        owner[name] = value
    else:
        setattr(owner, name, value)


def _seeing_callers(call_app: Function) -> Function:
    """Wrap the functions among those doubles while a request runs, to see the lines that call them.

    Between requests they are the test's own again, so that its checks of their identity hold.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        with ExitStack() as undo:
            for substitution, double, label in list(_unwatched):
                with ignoring_errors:
                    if _is_a_function(double) and _current(substitution) is double:
                        wrapper = WatchedCallable(double, Original(label))
                        _put(substitution, wrapper)
                        undo.callback(_unwrap, substitution, wrapper)
            return call_app(*args, **kwargs)

    return call


def _unwrap(substitution: Substitution, wrapper: WatchedCallable) -> None:
    if _current(substitution) is wrapper:
        _put(substitution, wrapper.airlock_double)


def _notice(substitution: Substitution) -> None:
    """Watch the double that a test has just put in place, or note that it cannot be watched."""
    if substitution.is_item and not isinstance(substitution.owner, dict):  # Such as os.environ.
        return
    substitution = substitution._replace(owner=unproxied(substitution.owner))
    double = _current(substitution)
    if type(double).__module__ == "builtins" and not _is_code(double):  # A setting.
        return
    original = _original(substitution)
    if original is None:
        return
    in_its_place = adopt(double, original)
    if in_its_place is not double:
        _put(substitution, in_its_place)
    elif not (original.is_understood or original.sending_names()) and _is_hand_written(double):
        unwatched_doubles()  # Forget those that have been undone.
        _unwatched.append(_Unwatched(substitution, double, original.label))


def _is_hand_written(double: Any) -> bool:
    """Mocks tell of their own calls. pytest and its plugins patch for ends of their own."""
    has_module = type(double) is FunctionType or issubclass(type(double), type)
    module = (double if has_module else type(double)).__module__
    filename = getattr(sys.modules.get(module), "__file__", None) or ""
    is_a_librarys = is_installed(filename) and module not in sys.stdlib_module_names
    return not (is_mock(double) or is_a_librarys or type(double) is property)


def _is_a_function(value: Any) -> bool:
    return inspect.isroutine(value) or type(value) is partial


def _is_code(value: Any) -> bool:
    return callable(value) or type(value) in (classmethod, ModuleType)


def _original(substitution: Substitution) -> Original | None:
    """None if the substitution is of another double, about which nothing is known."""
    owner, name, old, is_item = substitution
    earlier = original_behind(old)
    if earlier is not None or is_mock(old):
        return earlier
    if is_item:
        return Original.of(str(name), old)
    is_class = issubclass(type(owner), type)
    if old is None:
        bases = owner.__mro__[1:] if is_class else type(owner).__mro__
        old = next((vars(each)[name] for each in bases if name in vars(each)), None)
    is_named = is_class or type(owner) is ModuleType
    label = f"{(owner if is_named else type(owner)).__name__}.{name}"
    if old is None:  # There is nothing to tell from, not even the owner's package.
        return Original(label)
    return Original.of(label, owner).attribute(name, old)


def _noticing(patcher: Patcher, original: Function) -> Function:
    def replace(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        __tracebackhide__ = True
        result = original(self, *args, **kwargs)
        _notice_those_of(patcher, self, only_the_last=patcher.adds_one)
        return result

    return replace


def _notice_those_of(patcher: Patcher, patch: Any, only_the_last: bool = False) -> None:
    with ignoring_errors:
        substitutions = patcher.substitutions(patch)
        for each in substitutions[-1:] if only_the_last else substitutions:
            with ignoring_errors:
                _notice(each)


def _notice_those_in_place(patcher: Patcher, module: ModuleType, undo: ExitStack) -> None:
    """A fixture or a decorator may have patched before the watch began. Nothing lists those."""
    patch_class = getattr(module, patcher.class_name, None)
    for each in gc.get_referrers(patch_class) if patch_class else ():
        if type(each) is patch_class:
            _notice_those_of(patcher, each)


PATCHES = [wrapping(path, watching_mocks) for path in mock_internals.CALL_METHODS]
PATCHES.append(wrapping("flask.app:Flask.__call__", _seeing_callers))
for _patcher in mock_internals.PATCHERS:
    _path = f"{_patcher.module}:{_patcher.class_name}.{_patcher.method}"
    PATCHES.append(wrapping(_path, partial(_noticing, _patcher)))
    PATCHES.append(Patch(_patcher.module, partial(_notice_those_in_place, _patcher)))
