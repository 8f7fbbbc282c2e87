"""All that is read of the private parts of ``unittest.mock`` and of pytest's ``monkeypatch``.

The ``mock`` package on PyPI has the same parts as ``unittest.mock``.
"""
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

_MOCK_MODULES = ("unittest.mock", "mock.mock")
#: The methods through which every mock is called.
CALL_METHODS = [f"{module}:CallableMixin.__call__" for module in _MOCK_MODULES]
#: A step from a mock to its return value, where the other steps are names of attributes.
RETURN_VALUE = "()"


class Substitution(NamedTuple):
    """An attribute of `owner`, or an item of it, in which a test has put something else."""

    owner: Any
    name: Any
    #: None if the owner had nothing of its own there.
    old: Any
    is_item: bool = False


class Patcher(NamedTuple):
    """A class whose objects make substitutions."""

    module: str
    class_name: str
    method: str
    #: The substitutions that one of its objects has in place, oldest first.
    substitutions: Callable[[Any], list[Substitution]]
    #: Whether each call of the method makes one more substitution.
    adds_one: bool = False


def _of_patch(patch: Any) -> list[Substitution]:
    if "temp_original" not in vars(patch):  # It has not started, or it has stopped.
        return []
    return [Substitution(patch.target, patch.attribute, _unless_missing(patch.temp_original))]


def _of_patch_dict(patch: Any) -> list[Substitution]:
    before = patch._original
    if before is None:
        return []
    return [Substitution(patch.in_dict, key, before.get(key), True) for key in patch.values]


def _of_setattr(monkeypatch: Any) -> list[Substitution]:
    return [Substitution(to, name, _unless_missing(old)) for to, name, old in monkeypatch._setattr]


def _of_setitem(monkeypatch: Any) -> list[Substitution]:
    items = monkeypatch._setitem
    return [Substitution(to, key, _unless_missing(old), True) for to, key, old in items]


def _unless_missing(old: Any) -> Any:
    is_marker = type(old).__name__ in ("_SentinelObject", "Notset", "NotSetType")
    return None if is_marker else old


PATCHERS = [
    *(Patcher(module, "_patch", "__enter__", _of_patch) for module in _MOCK_MODULES),
    *(Patcher(module, "_patch_dict", "_patch_dict", _of_patch_dict) for module in _MOCK_MODULES),
    Patcher("_pytest.monkeypatch", "MonkeyPatch", "setattr", _of_setattr, adds_one=True),
    Patcher("_pytest.monkeypatch", "MonkeyPatch", "setitem", _of_setitem, adds_one=True),
]


def mock_in(value: Any) -> Any:
    """`value` if it is a mock, the mock behind it if autospec has made it, and otherwise None."""
    if type(value) is FunctionType:
        value = vars(value).get("mock")
    return value if hasattr(type(value), "_mock_add_spec") else None


def is_mock(value: Any) -> bool:
    return mock_in(value) is not None


def ancestry(mock: Any) -> Iterator[tuple[Any, list[str]]]:
    """The mock and each of its parents, with the steps that lead from that parent to the mock."""
    steps: list[str] = []
    while mock is not None:
        yield mock, steps
        steps = [mock._mock_new_name, *steps]
        mock = mock_in(mock._mock_new_parent)


def name_of(mock: Any) -> str:
    return str(mock._mock_name or "a mock with no name")


def spec_of(mock: Any) -> type | None:
    """The class that was given as ``spec``, or the class of the object that was."""
    spec: type | None = mock._spec_class
    return spec
