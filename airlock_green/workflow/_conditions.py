"""Conditions: expressions, which are checked at loading, or callables."""

from __future__ import annotations

import ast
import functools
import inspect
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from simpleeval import DEFAULT_OPERATORS, DISALLOW_METHODS, DISALLOW_PREFIXES

from ._data import key_for
from ._errors import Unrecoverable
from ._evaluator import FUNCTIONS, Evaluator
from ._handlers import check_call
from ._names import hint

Condition: TypeAlias = str | Callable[[Mapping[str, Any]], object]

MAX_EXPRESSION_LENGTH = 1000
_MAX_DEPTH = 150
_MAX_NAMES_SHOWN = 50

_CONSTANTS = {"true": "True", "false": "False", "null": "None", "none": "None"}
_NODES = {*Evaluator({}).nodes, *DEFAULT_OPERATORS, ast.And, ast.Or, ast.comprehension}
_NODES |= {ast.Load, ast.Store}


def check_condition(condition: object) -> None:
    """Raise ValueError for a condition that no data could make work."""
    if isinstance(condition, str):
        _parse(condition)
    elif callable(condition):
        check_call("condition", condition, ())
    else:
        raise ValueError(f"a condition must be an expression in a string, not {condition!r}")


def names_in(condition: Condition | None) -> set[str]:
    """The names that an expression reads, in NFKC."""
    if not isinstance(condition, str):
        return set()
    return {node.id for node in ast.walk(_parse(condition)) if isinstance(node, ast.Name)}


def holds(condition: Condition, owner: str, *sources: Any) -> bool:
    """Evaluate a condition over some mappings, of which the first that has a name wins."""
    try:
        if isinstance(condition, str):
            return bool(Evaluator(_Names(*sources)).eval(condition, _parse(condition)))
        answer = condition(ChainMap(*sources) if sources[1:] else sources[0])
        if inspect.isawaitable(answer):
            raise TypeError("it returned an awaitable, which nothing here would await")
        return bool(answer)
    except Exception as error:
        names = sorted(map(str, ChainMap(*sources)))
        known = ", ".join(names[:_MAX_NAMES_SHOWN]) + ", ..." * (len(names) > _MAX_NAMES_SHOWN)
        raise Unrecoverable(
            f"The condition of {owner} cannot be evaluated: {type(error).__name__}: "
            f"{error!s:.{2 * MAX_EXPRESSION_LENGTH}}. Known names: {known or 'none'}"
        ) from error


class _Names(ChainMap[str, Any]):
    """Python's parser has put an expression's names into NFKC, but nobody has the data's keys."""

    def __getitem__(self, name: str) -> Any:
        for source in self.maps:
            if (key := key_for(source, name)) in source:
                return source[key]
        raise KeyError(name)


@functools.lru_cache(maxsize=4096)
def _parse(expression: str) -> ast.expr:
    if len(expression) > MAX_EXPRESSION_LENGTH:
        raise ValueError(f"a condition is over the limit of {MAX_EXPRESSION_LENGTH} characters")
    try:
        tree = ast.parse(expression.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ValueError(f"the condition {expression!r} is not an expression: {error}") from None
    waiting: list[tuple[ast.AST, int]] = [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        if problem := "it is nested too deeply" if depth > _MAX_DEPTH else _problem(node):
            raise ValueError(f"the condition {expression!r} cannot be evaluated: {problem}")
        waiting += [(child, depth + 1) for child in _children(node)]
        _copy_what_is_unpacked(node)
    return tree


def _children(node: ast.AST) -> list[ast.AST]:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.List) and isinstance(node.ctx, ast.Load):  # `*` works only there.
        return [each.value if isinstance(each, ast.Starred) else each for each in children]
    return children


def _problem(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name) if name.lower() in _CONSTANTS:
            return f"write {_CONSTANTS[name.lower()]} for {name}"
        case ast.Call(func=ast.Name(id=name)) if name not in FUNCTIONS:
            return f"unknown function {name!r}.{hint(name, FUNCTIONS, 'functions')}"
        case ast.Call(func=function) if not isinstance(function, ast.Name | ast.Attribute):
            return "only a function or a method can be called"
        case ast.Attribute(attr=name) if (
            name.startswith(tuple(DISALLOW_PREFIXES)) or name in DISALLOW_METHODS
        ):
            return f"the attribute {name!r} is not allowed"
        case ast.keyword(arg=None) | ast.comprehension(is_async=1):
            return f"{ast.unparse(node).strip()!r} is not supported"
        case ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store()):
            return f"it assigns to {ast.unparse(node)!r}"
    if type(node) not in _NODES:
        return f"{ast.unparse(node) or type(node).__name__!r} is not supported"
    return None


def _copy_what_is_unpacked(node: ast.AST) -> None:
    """Make ``*x`` into ``*list(x)`` and ``**x`` into ``**dict(x)``, which the budget sees."""

    def call(function: str, value: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(function, ast.Load()), [value], [])

    if isinstance(node, ast.List):
        for item in node.elts:
            if isinstance(item, ast.Starred):
                item.value = call("list", item.value)
    elif isinstance(node, ast.Dict):
        pairs = zip(node.keys, node.values, strict=True)
        node.values = [value if key else call("dict", value) for key, value in pairs]
