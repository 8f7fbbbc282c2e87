"""Comparing names as Python compares identifiers, and finding the one that was meant."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TypeVar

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
