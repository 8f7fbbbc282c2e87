"""What can be told about a statement before it runs. The database is asked about the rest."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from sqlalchemy import Column
from sqlalchemy.sql import functions
from sqlalchemy.sql.compiler import Compiled
from sqlalchemy.sql.dml import UpdateBase
from sqlalchemy.sql.expression import ColumnClause, ColumnElement, TextClause
from sqlalchemy.sql.functions import FunctionElement, GenericFunction, next_value

from .._compat import elements_of

MYSQL = ("mysql", "mariadb")


class Statement(NamedTuple):
    """What one statement may do to its transaction."""

    writes: Literal["no", "maybe", "yes"]
    #: Whether the transaction may be over once it has run. The driver then tells.
    may_end: bool = False
    #: Set if it says in so many words how the transaction ends.
    ends_with: Literal["commit", "rollback"] | None = None
    #: Set for a query that can write only through a function: the words that may name one.
    calls: frozenset[str] | None = None


READ = Statement("no")
WRITE = Statement("yes")

_CHANGES = ("insert", "update", "delete", "replace", "merge")
#: MySQL runs what is in ``/*! */``, so that is no comment.
_COMMENT = r"--[^\n]*\n|#[^\n]*\n|/\*(?!M?!)(?s:.*?)\*/"
_FIRST_WORD = re.compile(rf"(?:[\s(]|{_COMMENT})*+(\w*)")
_TO_A_SAVEPOINT = re.compile(r"\brollback\s+(?:\w+\s+)?to\b")
_INTO = re.compile(r"\binto\b")
_CHANGE_AFTER_WITH = re.compile(rf"\)(?:\s|{_COMMENT})*+(?:insert|update|delete|replace)\s")
_ANY_CHANGE = re.compile(rf"\b(?:{'|'.join(_CHANGES)})\b")
#: A word before a bracket, with the dot before it and the quote after it.
_CALL = re.compile(r"(\.?)(?<![\w$])([\w$]++)([`\"]?)\s*\(")
#: Words of SQL's grammar that often stand before a bracket, and can name no function.
_KEYWORD = re.compile(r"all|and|any|as|exists|from|in|join|not|on|or|select|using|values|where")
_LONGEST_CACHED_TEXT = 10_000
_CLASSIFIED = "_airlock_green_statement"


def classify(sql: object, context: Any, dialect: str) -> Statement:
    """Classify `sql`, which SQLAlchemy is about to run in the execution context `context`."""
    if context.isinsert or context.isupdate or context.isdelete:
        return WRITE
    if not isinstance(sql, str):  # Such as psycopg's Composed.
        return _unknown(dialect)
    compiled = context.compiled
    if compiled is None:
        return classify_text(sql, dialect)
    statement: Statement | None = getattr(compiled, _CLASSIFIED, None)
    if statement is None:
        statement = _classify_compiled(compiled, sql, dialect)
        setattr(compiled, _CLASSIFIED, statement)  # SQLAlchemy keeps that in its cache.
    return statement


def _classify_compiled(compiled: Compiled, sql: str, dialect: str) -> Statement:
    """Brackets in the SQL leave a doubt, which the expression behind it can often remove."""
    statement = classify_text(sql, dialect)
    if statement is READ or not getattr(compiled.statement, "is_select", False):
        return statement
    elements = list(elements_of(compiled))
    if any(isinstance(each, UpdateBase) for each in elements):
        return WRITE
    is_text = isinstance(elements[0], TextClause) or any(map(_may_write, elements))
    return statement if is_text else READ


def _may_write(element: object) -> bool:
    """Whether this part of a SELECT holds SQL whose meaning SQLAlchemy does not know."""
    if isinstance(element, TextClause):
        return "(" in element.text or _first_word(element.text.lower()) in _CHANGES
    if isinstance(element, Column) or not isinstance(element, ColumnElement):
        return False
    if not _is_part_of_sqlalchemy(type(element)):
        return True
    if isinstance(element, FunctionElement):  # It has a class for each standard one, such as count.
        return isinstance(element, next_value) or not isinstance(element, GenericFunction)
    return isinstance(element, ColumnClause) and element.is_literal and "(" in element.name


def _is_part_of_sqlalchemy(kind: type) -> bool:
    bases = [each for each in kind.__mro__ if issubclass(each, ColumnElement)]
    return all(each.__module__.startswith("sqlalchemy.") for each in bases)


def classify_text(sql: str, dialect: str) -> Statement:
    """Classify by the first word, which no name of a table or a column can be mistaken for."""
    if len(sql) > _LONGEST_CACHED_TEXT:
        return _classify_text.__wrapped__(sql, dialect)
    return _classify_text(sql, dialect)


@lru_cache(maxsize=1024)
def _classify_text(sql: str, dialect: str) -> Statement:
    text = sql.lower().rstrip("; \t\r\n")
    first = _classify_one(text, dialect)
    if ";" not in text or dialect == "sqlite" or dialect in MYSQL:
        return first
    # The other drivers take several statements at once. But a semicolon may as well be in a string
    # or a DO block, so only the driver can confirm that the transaction has ended.
    writes: Literal["yes", "maybe"] = "yes" if first.writes == "yes" else "maybe"
    last = _classify_one(text.rpartition(";")[2], dialect)
    return Statement(writes, True, "rollback" if last.ends_with == "rollback" else None)


def _classify_one(text: str, dialect: str) -> Statement:
    word = _first_word(text)
    if word in _CHANGES:
        return WRITE
    if word in ("select", "with", "values", "table", "explain", "set", "declare"):
        return _classify_query(word, text, dialect)
    if word in ("commit", "end"):
        return Statement("no", True, "commit")
    if word in ("rollback", "abort"):
        return READ if _TO_A_SAVEPOINT.search(text) else Statement("no", True, "rollback")
    if word in ("begin", "start", "lock", "unlock") and "atomic" not in text:
        return Statement("no", may_end=True) if dialect in MYSQL else READ  # MySQL commits first.
    if word == "release":  # SQLite commits with a savepoint that no BEGIN came before.
        return Statement("no", may_end=True) if dialect == "sqlite" else READ
    if word in ("savepoint", "show", "describe", "desc", "pragma", "use", "reset"):
        return READ
    return _unknown(dialect)


def _classify_query(word: str, text: str, dialect: str) -> Statement:
    if dialect != "sqlite" and dialect not in MYSQL:
        return Statement("maybe") if _may_hold_change(word, text) else _classify_calls(text)
    # In these two, a WITH can only come before a change, whose first word is reserved.
    if word == "with" and _CHANGE_AFTER_WITH.search(text):
        return _unknown(dialect)
    if dialect == "sqlite":  # It has no stored functions.
        return READ
    if word == "set" and "autocommit" in text:
        return Statement("no", may_end=True)
    return _classify_calls(text)


def _may_hold_change(word: str, text: str) -> bool:
    is_change_in_with = word == "with" and _ANY_CHANGE.search(text)
    return bool(is_change_in_with or word == "explain" or _INTO.search(text))


def _classify_calls(text: str) -> Statement:
    found = _CALL.findall(text)
    calls = frozenset(name for dot, name, quote in found if dot or quote or not _is_standard(name))
    return Statement("maybe", calls=calls) if calls else READ


def _is_standard(name: str) -> bool:
    """SQLAlchemy has a class for each standard function, such as count."""
    kind = getattr(functions, name, None)
    is_function = isinstance(kind, type) and issubclass(kind, GenericFunction)
    return (is_function and kind is not next_value) or _KEYWORD.fullmatch(name) is not None


def _unknown(dialect: str) -> Statement:
    """Such as a CALL or a CREATE TABLE. Only PostgreSQL can say later whether it wrote."""
    return Statement("maybe" if dialect == "postgresql" else "yes", may_end=True)


def _first_word(text: str) -> str:
    found = _FIRST_WORD.match(text)
    return found[1] if found else ""
