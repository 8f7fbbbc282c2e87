"""The rules for the source that ruff and import-linter cannot hold."""

import ast
import inspect
import re
from collections import defaultdict
from types import FunctionType

import pytest

from airlock_green import Intent, Scope
from tests.support import ROOT

#: The same public name, in one module for each of the two mail extensions.
SHARED_NAMES = {"AirlockMail"}


@pytest.fixture(scope="module")
def nodes():
    """Every node of the source that these tests look at, with its file."""
    paths = [path for top in ("airlock_green", "flask_ext") for path in (ROOT / top).rglob("*.py")]
    return [
        (path.relative_to(ROOT).as_posix(), node)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef | ast.Attribute)
    ]


def test_no_two_classes_share_a_name(nodes):
    homes = defaultdict(list)
    for path, node in nodes:
        if isinstance(node, ast.ClassDef) and node.name not in SHARED_NAMES:
            homes[node.name.lstrip("_")].append(path)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_only_an_object_itself_assigns_to_the_attributes_that_the_library_shares(nodes):
    assigning = {
        path
        for path, node in nodes
        if isinstance(node, ast.Attribute)
        and not isinstance(node.ctx, ast.Load)
        and re.fullmatch(r"_[a-z]\w*[a-z]_", node.attr)
        and ast.unparse(node.value) != "self"
        and not (ast.unparse(node) == "intent._policies_" and "/_core/" in path)
    }
    assert assigning == {"airlock_green/_core/intent.py", "airlock_green/_core/scope.py"}


def test_the_core_names_no_framework_queue_or_database():
    names = re.compile(
        "flask|django|celery|huey|dramatiq|\\brq\\b|sqlalchemy|postgres|sqlite", re.I
    )
    sources = {path.name: path.read_text() for path in (ROOT / "airlock_green/_core").glob("*.py")}
    assert {name: names.findall(text) for name, text in sources.items() if names.search(text)} == {}


def test_scope_and_intent_have_no_public_names_but_those_that_are_promised():
    def public(instance):
        return {name for name in dir(instance) if not name.startswith("_")}

    with Scope() as scope:
        assert public(scope) == {
            *("enter", "exit", "flush", "discard", "should_flush", "before_descendant_flushes"),
            *("intents", "own_intents", "captured_intents", "failures", "undispatched"),
            *("is_active", "is_flushed", "is_discarded", "job_context"),
        }
    assert public(Intent(print, (), None)) == {
        *("task", "args", "kwargs", "origin", "dispatch_options", "name"),
        *("local_policies", "passes_local_policies"),
    }


def test_scope_has_few_ways_in_for_the_library():
    methods = [
        name
        for name, member in inspect.getmembers(Scope)
        if re.fullmatch(r"_[a-z]\w*[a-z]_", name) and isinstance(member, FunctionType | property)
    ]
    assert len(methods) <= 20, methods


def test_one_file_tells_a_process_from_its_forks(nodes):
    asking = {
        path
        for path, node in nodes
        if isinstance(node, ast.Attribute) and node.attr in ("getpid", "register_at_fork")
    }
    # A relay's heartbeat only reports its process id.
    assert {path for path in asking if "/outbox/_sql/" not in path} == {"airlock_green/_process.py"}
