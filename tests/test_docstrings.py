"""The reference is built from the docstrings, so each must be enough to use its object."""

import doctest
import importlib
import inspect
import re
from contextlib import chdir

import pytest

from tests.support import ROOT

REFERENCE = (ROOT / "docs/reference/python.md").read_text()
MODULES = [importlib.import_module(name) for name in re.findall(r"automodule:: (\S+)", REFERENCE)]
#: These parameters mean the same everywhere.
PLAIN_NAMES = ("self", "cls", "args", "kwargs", "intent")
MADE_BY_THE_LIBRARY = ("Effects", "Run", "WorkflowFailed")


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith(("airlock_green", "flask_ext"))


def is_inherited_from_a_library(owner, name):
    """Such a method, as `Pool.apply`, is described by the library that it overrides."""
    return any(hasattr(base, name) for base in owner.__mro__ if not is_ours(base))


def public_objects():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                found[f"{module.__name__}.{name}"] = value
    for path, owner in list(found.items()):
        for name, member in inspect.getmembers(owner) if inspect.isclass(owner) else ():
            function = member.fget if isinstance(member, property) else member
            if name.startswith("_") or not (inspect.isroutine(function) and is_ours(function)):
                continue
            if not is_inherited_from_a_library(owner, name):
                found[f"{path}.{name}"] = member
    return found


PUBLIC = public_objects()
EXAMPLES = {path: each.__doc__ for path, each in PUBLIC.items() if ">>>" in (each.__doc__ or "")}


def parameters_of(value):
    function = vars(value).get("__init__") if inspect.isclass(value) else value
    if not (inspect.isroutine(function) and is_ours(function)):
        return []
    return [name for name in inspect.signature(function).parameters if name not in PLAIN_NAMES]


def test_every_public_name_is_on_the_list():
    page = (ROOT / "docs/api.md").read_text()
    names = [name for module in MODULES for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", page)] == []


def test_every_public_object_has_a_docstring():
    assert len(PUBLIC) > 100
    assert [path for path, value in PUBLIC.items() if not inspect.getdoc(value)] == []


def test_every_docstring_names_each_parameter():
    missing = [
        f"{path}({name})"
        for path, value in PUBLIC.items()
        for name in parameters_of(value)
        if path.rpartition(".")[2] not in MADE_BY_THE_LIBRARY
        if not re.search(rf"\b{name}\b", inspect.getdoc(value) or "")
    ]
    assert missing == []


@pytest.mark.parametrize("path", EXAMPLES)
def test_the_example_runs(path, tmp_path):
    example = doctest.DocTestParser().get_doctest(
        EXAMPLES[path], {"__name__": "example"}, path, None, 0
    )
    with chdir(tmp_path):
        assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
