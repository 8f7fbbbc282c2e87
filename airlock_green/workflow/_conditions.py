"""Conditions: expressions for simpleeval, or callables."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from simpleeval import EvalWithCompoundTypes

from ._errors import Unrecoverable

Condition: TypeAlias = str | Callable[[Mapping[str, Any]], object]

MAX_EXPRESSION_LENGTH = 1000
_FUNCTIONS = {
    f.__name__: f for f in (abs, all, any, bool, float, int, len, max, min, round, str, sum)
}


def check_condition(condition: object) -> None:
    if isinstance(condition, str):
        _parse(condition)
    elif not callable(condition):
        raise ValueError(f"a condition must be an expression in a string, not {condition!r}")


@functools.lru_cache(maxsize=4096)
def _parse(expression: str) -> ast.expr:
    if len(expression) > MAX_EXPRESSION_LENGTH:
        raise ValueError(f"a condition is over the limit of {MAX_EXPRESSION_LENGTH} characters")
    try:
        return ast.parse(expression.strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"the condition {expression!r} is not an expression: {error}") from None


def holds(condition: Condition, data: Mapping[str, Any], owner: str) -> bool:
    try:
        if callable(condition):
            return bool(condition(data))
        evaluator = EvalWithCompoundTypes(names=data, functions=dict(_FUNCTIONS))
        return bool(evaluator.eval(condition, _parse(condition)))
    except Exception as error:
        known = ", ".join(sorted(map(str, data))) or "none"
        raise Unrecoverable(
            f"The condition of {owner} cannot be evaluated: {type(error).__name__}: {error}. "
            f"Known names: {known}"
        ) from error
