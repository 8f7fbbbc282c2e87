"""simpleeval with a budget of steps, so that no expression takes much time or memory.

Each operation pays for the values that it reads and for those that it makes. One whose result can
be far larger than its arguments must be able to pay before it runs. The count depends only on the
expression and the data, never on the machine's load.
"""

from __future__ import annotations

import ast
import codecs
import functools
import math
import operator
import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping, MappingView, Set, Sized
from contextlib import suppress
from decimal import Decimal
from numbers import Number, Rational
from typing import Any

from simpleeval import DEFAULT_OPERATORS, EvalWithCompoundTypes

from ._data import key_for

FUNCTIONS = {
    function.__name__: function
    for function in (
        *(abs, all, any, bool, dict, float, int, len),
        *(list, max, min, round, set, str, sum, tuple),
    )
}

MAX_DIGITS = 10_000
#: A step is about one comparison inside a built-in function.
_BUDGET = 50_000_000
_PER_NODE, _PER_MEASURED, _PER_NEW_ITEM, _PER_NEW_CHARACTER = 100, 10, 50, 10
_DIGITS_PER_WORD = 19
_LONGEST_CHARACTER_NAME = 100

_TEXT = (str, bytes, bytearray)
_CONTAINERS = (list, tuple, set, frozenset, dict, deque, MappingView)
_GROWS = {"add", "append", "extend", "insert", "setdefault", "update", "appendleft", "extendleft"}
_PADS = {"center", "ljust", "rjust", "zfill", "to_bytes"}
#: These may compare each character of the text with each one of their argument.
_SEARCHES = {"strip", "lstrip", "rstrip", "rfind", "rindex", "rpartition", "rsplit"}
_COLLECTS = {"dict", "list", "set", "tuple", "fromkeys", "union", "symmetric_difference"}
_MAKERS = (ast.BinOp, ast.Dict, ast.JoinedStr, ast.List, ast.Set, ast.Tuple)
_MAKERS += (ast.DictComp, ast.GeneratorExp, ast.ListComp)  # type: ignore[assignment]


class OverLimit(Exception):
    pass


class _Value(ast.expr):
    """Stands for a node that has been evaluated."""

    def __init__(self, value: object) -> None:
        self.value = value


class Evaluator(EvalWithCompoundTypes):  # type: ignore[misc]
    """Good for one evaluation."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        operators = DEFAULT_OPERATORS | {ast.Mult: operator.mul, ast.Pow: operator.pow}
        super().__init__(
            {kind: functools.partial(self._operate, kind, op) for kind, op in operators.items()},
            dict(FUNCTIONS),
            names,
        )
        self._left = _BUDGET
        #: By id. The container is kept so that its id is not used again.
        self._sizes: dict[int, tuple[int, object]] = {}

    # The budget.

    def _afford(self, steps: int) -> None:
        if steps > self._left:
            raise OverLimit("it takes more time or memory than an expression may")

    def _spend(self, steps: int) -> None:
        self._afford(steps)
        self._left -= steps

    def _size(self, value: Any) -> int:
        """The steps that it takes to read all of a value."""
        if isinstance(value, _TEXT):
            return 1 + len(value) // 8
        if isinstance(value, range):
            return 1 + len(value)
        if isinstance(value, int | float) or not isinstance(value, _CONTAINERS):
            return 1 + _digits(value) // _DIGITS_PER_WORD
        if id(value) not in self._sizes:
            self._sizes[id(value)] = 1, value  # It may contain itself.
            self._spend(len(value) * _PER_MEASURED)
            items: Any = (*value, *value.values()) if isinstance(value, dict) else value
            self._sizes[id(value)] = 1 + sum(map(self._size, items)), value
        return self._sizes[id(value)][0]

    def _made(self, value: Any) -> Any:
        _check_digits(_digits(value))
        self._spend(_price(value))
        self._spend(self._size(value))
        return value

    def _text_length(self, value: Any) -> int:
        """About the most characters in ``str(value)``."""
        return len(value) if isinstance(value, _TEXT) else 8 * self._size(value)

    # simpleeval's steps.

    def _eval(self, node: ast.AST) -> Any:
        if isinstance(node, _Value):
            return node.value
        self._spend(_PER_NODE)
        value = super()._eval(node)
        if isinstance(node, _MAKERS) or isinstance(getattr(node, "slice", None), ast.Slice):
            self._made(value)
        elif isinstance(value, tuple):  # As a key it is hashed, to its full depth.
            self._spend(self._size(value))
        return value

    def _check_disallowed_items(self, item: object) -> None:
        # simpleeval would search all of a container each time that it is named. An item is still
        # checked when the expression takes it out.
        if not isinstance(item, _CONTAINERS):
            super()._check_disallowed_items(item)

    def _eval_attribute(self, node: ast.Attribute) -> Any:
        owner, name = self._eval(node.value), node.attr
        # `order.size` also reads a dict's key, which may have another spelling.
        if isinstance(owner, dict) and name not in owner and not hasattr(owner, name):
            self._spend(len(owner) * _PER_MEASURED)
            name = key_for(owner, name)
        return super()._eval_attribute(ast.Attribute(_Value(owner), name, ast.Load()))

    def _eval_formattedvalue(self, node: ast.FormattedValue) -> str:
        value = self._eval(node.value)
        spec = self._eval(node.format_spec) if node.format_spec else ""
        width = sum(map(int, re.findall(r"\d+", spec)))
        self._afford((width + self._text_length(value)) * _PER_NEW_CHARACTER)
        return self._made(format(value, spec) if spec else str(value))  # type: ignore[no-any-return]

    def _eval_call(self, node: ast.Call) -> Any:
        named = isinstance(node.func, ast.Name)
        function = FUNCTIONS[node.func.id] if named else self._eval(node.func)  # type: ignore[attr-defined]
        args = [self._eval(arg) for arg in node.args]
        return self._call(function, *args, **dict(map(self._eval_keyword, node.keywords)))

    # Operators and calls.

    def _operate(self, kind: type[ast.AST], apply: Callable[..., Any], *operands: Any) -> Any:
        if len(operands) == 2 and kind not in (ast.Is, ast.IsNot):
            self._spend(self._cost(kind, *operands))
        return apply(*operands)

    def _cost(self, kind: type[ast.AST], left: Any, right: Any) -> int:
        if kind in (ast.In, ast.NotIn):
            direct = isinstance(right, Set | Mapping) or (type(left), type(right)) == (int, range)
            return self._size(left) + (0 if direct else self._size(right))
        if isinstance(left, Number) and isinstance(right, Number):
            if kind is ast.Pow and isinstance(left, Rational) and isinstance(right, Rational):
                return _price_of_power(left, right) + self._size(right) * 64
            return self._size(left) * self._size(right)
        self._afford_result(kind, left, right)
        return self._size(left) + self._size(right)

    def _afford_result(self, kind: type[ast.AST], left: Any, right: Any) -> None:
        """Repeating and formatting can make far more than they are given."""
        if kind is ast.Mult:
            for repeated, times in ((left, right), (right, left)):
                if isinstance(repeated, Sized) and isinstance(times, int):
                    self._afford(max(_price(repeated), len(repeated)) * times)
        if kind is ast.Mod and isinstance(left, _TEXT):
            self._afford(self._formatted_length(str(left), right) * _PER_NEW_CHARACTER)

    def _formatted_length(self, template: str, values: Any) -> int:
        """About the most characters in ``template % values``."""
        self._spend(template.count("%") * _PER_NEW_ITEM)
        # A key in brackets may hold digits too, which are no width.
        widths = re.findall(r"[%)][-#0 +]*(\*|\d*)(?:\.(\*|\d*))?", template)
        starred = _largest_number(values if isinstance(values, tuple) else (), 0)
        width = sum(starred if n == "*" else int(n or 0) for pair in widths for n in pair)
        return width + self._text_length(values) * max(1, template.count("%("))

    def _call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self._spend(_PER_NODE)
        if function is len or function is bool:
            return function(*args, **kwargs)
        name, given = getattr(function, "__name__", ""), [*args, *kwargs.values()]
        owner = getattr(function, "__self__", None)
        if hasattr(function, "__objclass__") and given:  # As in `str.ljust(text, 9)`.
            owner = given.pop(0)
        is_ours = FUNCTIONS.get(name) is function
        if not (is_ours or isinstance(owner, (*_TEXT, *_CONTAINERS, Number, type))):
            return self._made(function(*args, **kwargs))  # The app's own code, on its own object.
        self._pay_for_arguments(name, given, kwargs)
        if is_ours:
            self._pay_for_function(name, args, kwargs)
        else:
            self._pay_for_method(name, owner, given)
        result = function(*args, **kwargs)
        return result if name in ("get", "max", "min", "pop") else self._made(result)

    def _pay_for_arguments(self, name: str, given: list[Any], kwargs: dict[str, Any]) -> None:
        if callable(kwargs.get("key")) and name in ("max", "min", "sort"):
            kwargs["key"] = functools.partial(self._call, kwargs["key"])  # It pays for each call.
        for value in given:
            self._spend(self._size(value))
            if name in _COLLECTS and isinstance(value, Sized):
                self._afford(len(value) * _PER_NEW_ITEM)

    def _pay_for_function(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        first, second, *_ = (*args, None, None)
        if isinstance(first, _TEXT) and name != "str":
            self._spend(len(first) * 2)
        if name == "int" and isinstance(first, _TEXT):
            _check_digits(len(first))
        elif name == "round" and isinstance(places := kwargs.get("ndigits", second), int):
            _check_digits(abs(places))
            self._spend((places // _DIGITS_PER_WORD) ** 2)
        elif name == "str":
            self._afford(self._text_length(kwargs.get("object", first)) * _PER_NEW_CHARACTER)
            _check_codecs(kwargs.get("encoding", second))
        elif name == "sum" and isinstance(start := kwargs.get("start", second), Sized):
            self._spend(len(first) * (self._size(first) + len(start)))  # Each sum is a new list.

    def _pay_for_method(self, name: str, owner: Any, given: list[Any]) -> None:
        if isinstance(owner, dict) and name in ("get", "pop"):
            return
        self._spend(self._size(owner))
        if name in _GROWS and isinstance(owner, _CONTAINERS):
            raise OverLimit(f"an expression may not add to a container, as {name}() does")
        if name in _PADS:
            self._afford(_largest_number(given, 0) * _PER_NEW_CHARACTER)
        elif name == "sort":
            self._spend(self._size(owner) * len(owner).bit_length())
        elif isinstance(owner, _TEXT):
            self._afford(self._pay_for_text_method(name, owner, given) * _PER_NEW_CHARACTER)

    def _pay_for_text_method(self, name: str, text: Any, given: list[Any]) -> int:
        """Pay for its work, and return the length of its result where that can be far greater."""
        match name, given:
            case "expandtabs", _:
                return len(text) * _largest_number(given, 8)
            case "replace", [old, new, *_]:
                return int(text.count(old)) * len(new)
            case "join", [Sized() as parts, *_]:
                self._spend(len(parts) * 2)
                return len(text) * len(parts) + self._text_length(parts)
            case "translate", [table, *_]:
                self._spend(len(text) * _PER_MEASURED)
                return len(text) * _longest_replacement(table)
            case "encode" | "decode", _:
                _check_codecs(*given)
                return len(text) * _LONGEST_CHARACTER_NAME if "namereplace" in given else 0
            case _ if name in _SEARCHES:
                self._spend(len(text) * sum(map(self._size, given)))
        return 0


def _largest_number(values: Iterable[Any], default: int) -> int:
    return max((abs(value) for value in values if isinstance(value, int)), default=default)


def _longest_replacement(table: Any) -> int:
    """Of a table for ``translate``. One that is no plain container counts for nothing."""
    if not isinstance(table, _CONTAINERS):
        return 0
    values: Any = table.values() if isinstance(table, dict) else table
    return max((len(each) for each in values if isinstance(each, _TEXT)), default=1)


def _price_of_power(base: Rational, power: Rational) -> int:
    bits = max(abs(int(base.numerator)), int(base.denominator)).bit_length() - 1
    is_exact = power.denominator == 1 and (int(power.numerator) > 0 or not isinstance(base, int))
    digits = bits * abs(int(power.numerator)) * 3 // 10 if is_exact else 0
    _check_digits(digits)
    return (digits // _DIGITS_PER_WORD) ** 2


def _price(value: Any) -> int:
    """The steps that it takes to make a value, without what it contains."""
    if isinstance(value, _TEXT):
        return len(value) * _PER_NEW_CHARACTER
    is_view = isinstance(value, MappingView)
    return len(value) * _PER_NEW_ITEM if isinstance(value, _CONTAINERS) and not is_view else 0


def _digits(value: Any) -> int:
    if isinstance(value, int):
        return value.bit_length() * 3 // 10
    if isinstance(value, float):
        return max(0, math.frexp(value)[1]) * 3 // 10
    if isinstance(value, str | None):  # The usual ones, before the slower tests.
        return 0
    if isinstance(value, Decimal):
        return abs(value.adjusted())
    if isinstance(value, Rational):
        return _digits(int(value.numerator)) + _digits(int(value.denominator))
    return 0


def _check_digits(digits: int) -> None:
    if digits > MAX_DIGITS:
        raise OverLimit(f"a number would be over the limit of {MAX_DIGITS} digits")


def _check_codecs(*names: Any) -> None:
    """Refuse the two codecs whose time grows with the square of the text."""
    for name in names:
        with suppress(LookupError, TypeError):
            if codecs.lookup(name).name in ("idna", "punycode"):
                raise OverLimit(f"an expression may not use the codec {name!r}")
