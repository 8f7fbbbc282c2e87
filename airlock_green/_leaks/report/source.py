"""What a source file says about one of its lines."""

from __future__ import annotations

import ast
import hashlib
import linecache
from contextlib import suppress
from typing import TypeAlias

_Function: TypeAlias = ast.FunctionDef | ast.AsyncFunctionDef


class SourceFile:
    def __init__(self, filename: str) -> None:
        self._lines = linecache.getlines(filename)
        #: By line number, the classes and functions around the line, outermost first.
        self._around: dict[int, list[_Function | ast.ClassDef]] = {}
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse("".join(self._lines))):  # It goes from the outside in.
                if isinstance(node, _Function | ast.ClassDef):
                    for lineno in _line_numbers(node):
                        self._around.setdefault(lineno, []).append(node)

    def function_at(self, lineno: int) -> str:
        return ".".join(each.name for each in self._around.get(lineno, ())) or "<module>"

    def fingerprint(self, lineno: int) -> str:
        """It stands for the line's text, which may hold a secret."""
        text = "".join("".join(self._lines[lineno - 1 : lineno]).split())
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]

    def has(self, fingerprint: str, function: str) -> bool:
        return any(
            self.function_at(lineno) == function and self.fingerprint(lineno) == fingerprint
            for lineno in range(1, len(self._lines) + 1)
        )

    def is_in_a_wrapper(self, lineno: int) -> bool:
        """Whether the line is in a function that a decorator puts around another."""
        functions = self._functions_around(lineno)
        if len(functions) < 2:
            return False
        outer, inner = functions[-2:]
        returns = [each for each in ast.walk(outer) if isinstance(each, ast.Return)]
        return _has_wraps(inner) or any(inner.name in _names_in(each) for each in returns)

    def passes_a_call_on(self, lineno: int) -> bool:
        """Whether the line is where a decorator or ``dispatch_request`` goes on to the view."""
        functions = self._functions_around(lineno)
        if not functions:
            return False
        inner = functions[-1]
        if _has_wraps(inner) and _returns_a_call_with_its_arguments(inner, lineno):
            return True  # It may get to that function through others.
        calls = _calls_at(inner, lineno)
        if inner.name == "dispatch_request":
            return any(_dispatches(call, inner) for call in calls)
        given = {name for each in functions for name in _parameters(each)}
        passing = [call for call in calls if _callees(call, inner) & given]
        return any(_unpacks_arguments(call) or self.is_in_a_wrapper(lineno) for call in passing)

    def _functions_around(self, lineno: int) -> list[_Function]:
        return [each for each in self._around.get(lineno, ()) if isinstance(each, _Function)]


def _line_numbers(node: ast.stmt | ast.expr) -> range:
    return range(node.lineno, (node.end_lineno or node.lineno) + 1)


def _names_in(node: ast.AST) -> set[str]:
    return {getattr(each, "id", None) or getattr(each, "attr", "") for each in ast.walk(node)}


def _has_wraps(function: _Function) -> bool:
    return any("wraps" in _names_in(each) for each in function.decorator_list)


def _parameters(function: _Function) -> list[str]:
    return [each.arg for each in ast.walk(function.args) if isinstance(each, ast.arg)]


def _returns_a_call_with_its_arguments(function: _Function, lineno: int) -> bool:
    """Whether the line is like ``return retry(view, args, kwargs)``."""
    starred = {each.arg for each in (function.args.vararg, function.args.kwarg) if each}
    return bool(starred) and any(
        starred <= _names_in(each)
        for each in ast.walk(function)
        if isinstance(each, ast.Return) and lineno in _line_numbers(each)
    )


def _calls_at(function: _Function, lineno: int) -> list[ast.Call]:
    calls = [each for each in ast.walk(function) if isinstance(each, ast.Call)]
    return [call for call in calls if lineno in _line_numbers(call)]


def _dispatches(call: ast.Call, function: _Function) -> bool:
    """Whether it calls the base class's method, or a view that `function` has looked up.

    Any other call in a ``dispatch_request`` is the work of a view that is written as a class.
    """
    if isinstance(call.func, ast.Attribute):
        return call.func.attr == function.name
    if isinstance(call.func, ast.Name):
        names = [each for each in ast.walk(function) if isinstance(each, ast.Name)]
        return call.func.id in {each.id for each in names if isinstance(each.ctx, ast.Store)}
    return True  # As in `getattr(self, method)()`.


def _callees(call: ast.Call, caller: _Function) -> set[str]:
    """The variables that may hold the function that is called."""
    if caller.name == "__call__" and isinstance(call.func, ast.Attribute):
        nodes = [call.func.value]  # As in `self.view(*args)`.
    elif isinstance(call.func, ast.Call):
        nodes = call.func.args  # As in `ensure_sync(view)(*args)`.
    else:
        nodes = [call.func]
    return {each.id for each in nodes if isinstance(each, ast.Name)}


def _unpacks_arguments(call: ast.Call) -> bool:
    has_star = any(isinstance(each, ast.Starred) for each in call.args)
    return has_star or any(each.arg is None for each in call.keywords)
