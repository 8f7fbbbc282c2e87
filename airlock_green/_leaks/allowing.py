"""The places inside a scope where a direct call is no leak."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._core import Block, Watcher, watchers_here
from .._core.scope import Scope

#: A watcher that does nothing. Scopes and jobs inherit it, and effects do not.
ALLOWED = Watcher()


class _Allowing(Block):
    def __enter__(self) -> None:
        super().__enter__()
        self._watchers += (ALLOWED,)


@contextmanager
def allow_direct() -> Iterator[None]:
    """Mark the direct calls in the block as meant, so that none is reported as a leak."""
    with _Allowing():
        yield


class ScopeOfTest(Scope):
    """A scope that production does not have, so a call made directly in it is no leak."""


def is_direct_allowed() -> bool:
    """Whether this line is inside `allow_direct()`, or in a scope or job that started there."""
    return ALLOWED in watchers_here()
