"""The names and keys of a definition: comparing spellings, and finding the one that was meant."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_LONGEST_GUESS = 200


def normal(name: str) -> str:
    """One spelling for all that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


def spelled_in(keys: Iterable[object], name: str) -> str:
    """The key that is `name` in some spelling, or else `name` itself."""
    wanted = normal(name)
    return next((key for key in keys if isinstance(key, str) and normal(key) == wanted), name)


def by_normal_name(things: Mapping[str, T]) -> dict[str, T]:
    return {normal(name): thing for name, thing in things.items() if isinstance(name, str)}


def closest(word: object, known: Iterable[str]) -> str | None:
    if len(str(word)) > _LONGEST_GUESS:  # difflib takes quadratic time.
        return None
    matches = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.75)
    return matches[0] if matches else None


def suggestion(word: object, known: Iterable[str]) -> str:
    match = closest(word, known)
    return f" Did you mean {match!r}?" if match else ""


def hint(word: object, known: Collection[str], plural: str) -> str:
    """The name that was probably meant, or else all that are `known`."""
    return suggestion(word, known) or f" The {plural} are {', '.join(known)}."


# Telling a key that is somebody's note from one that was meant to do something.

BLUEPRINT = ("id", "tasks", "name", "version", "description")
TASK = (
    *("id", "type", "depends_on", "condition", "params", "inputs", "outputs"),
    *("scope_start", "scope_end", "compensate", "name", "version", "description"),
)
DEPENDENCY = ("id", "type")
ENTRY = {
    "params": ("name", "value"),
    "inputs": ("name", "value", "get_from"),
    "outputs": ("name", "value", "set_to"),
}

_POLICY = ("retry_policy", "while_policy", "retries", "max_iterations")
_HOMES = {
    **dict.fromkeys(TASK[2:10], "a task"),
    "get_from": "an entry of 'inputs'",
    "set_to": "an entry of 'outputs'",
    "blueprint": "the params of a system.composite",
}
_UNSUPPORTED = ("argument_mapping", "blueprint", "inner_blueprint", "get_from", "set_to")
#: Words that other formats use in their keys, by what this one has for them.
_WORDS = {
    "a task's 'depends_on' orders tasks": (
        "after before depend dependency dependencies depends deps downstream needs next "
        "predecessors prerequisites requires then upstream wait"
    ),
    "a task's 'condition' skips it": "cond conditions disabled enabled guard if skip unless when",
    "a 'retry_policy' in 'scope_start' retries": "attempts backoff retries retry tries",
    "a 'while_policy' in 'scope_start' loops": "each foreach iterations loop repeat until while",
    "a task's 'compensate' undoes it": (
        "catch cleanup compensate compensation error fail failure finally revert rollback undo"
    ),
    "a task's 'params' go to its handler": "args arguments kwargs parameters",
    "'value' gives a value": "default",
    "a system.sleep task waits": "delay lag sleep",
    "a gevent.Timeout in the handler, or around run(), bounds time": "deadline timeout",
    "run(limit=...) bounds the handlers that run at once": "concurrency",
    "inner blueprints are given as blueprints=": "blueprints",
}
_ADVICE = {word: advice for advice, words in _WORDS.items() for word in words.split()}
#: Words that leave a key's meaning as it is, as in "max_retries" and "timeout_seconds".
_FILLER = re.compile(
    "count|fn|for|handler|is|limit|max|ms|num|on|only|policy|run|s|sec|seconds|secs|tasks?|time|"
    "times|value|with"
)


def check_keys(mapping: Mapping[str, Any], known: tuple[str, ...]) -> None:
    """Accept keys that mean nothing here, but none that was plainly meant to have an effect."""
    for key, value in mapping.items():
        if key not in known and not (key in _UNSUPPORTED and not value):
            is_empty = value is None or (isinstance(value, str | list | dict) and not value)
            if problem := _near_miss(key, known) or (not is_empty and _meaning(key)):
                raise ValueError(problem)


@functools.lru_cache(maxsize=1024)
def _near_miss(key: object, known: tuple[str, ...]) -> str | None:
    if isinstance(key, str) and key.startswith("_") and key[1:] not in known:
        return None
    if key not in _HOMES and (match := closest(normal(str(key)).strip(), known)):
        return f"unknown key {key!r}. Did you mean {match!r}?"
    if match := closest(key, _POLICY):
        return f"{key!r} has no effect here: {match!r} belongs in 'scope_start'"
    return None


@functools.lru_cache(maxsize=1024)
def _meaning(key: object) -> str | None:
    if key in _HOMES:
        return f"{key!r} has no effect here: it belongs in {_HOMES[str(key)]}"
    if key in _UNSUPPORTED:
        return f"{key!r} is not supported"
    if not isinstance(key, str) or not key[:1].isalpha():
        return None
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", normal(key)).lower())
    words = [word for word in words if not _FILLER.fullmatch(word)]
    if words and all(word in _ADVICE for word in words):
        return f"{key!r} would be ignored: {_ADVICE[words[0]]}. Start a note's key with '_'"
    return None
