"""The places inside a scope where a direct call is no leak."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._core import Block, Scope, Surroundings, Watcher

#: A watcher that does nothing. Scopes and jobs inherit it, and effects do not.
ALLOWED = Watcher()


@contextmanager
def allow_direct() -> Iterator[None]:
    """Mark the direct calls in a block as meant, so that none of them is reported as a leak.

    Use it where a request needs a call's answer, such as a card payment. It covers the block, and
    the scopes, threads and greenlets that start in it. It also works as a decorator.

    A mail that ``AirlockMail`` would hold back is sent at once in the block, so that a view can
    catch the mail server's error. ``enqueue()`` and a held ``.delay()`` still wait.

    Example:
        >>> import subprocess
        >>> from airlock_green import allow_direct, scope
        >>> from airlock_green.testing import find_leaks
        >>> with find_leaks() as leaks, scope():
        ...     with allow_direct():
        ...         price = subprocess.check_output(["echo", "42"])
        >>> leaks
        []
    """
    with Block(ALLOWED):
        yield


class ScopeOfTest(Scope):
    """A scope that production does not have, so a call made directly in it is no leak."""


def is_direct_allowed() -> bool:
    """Whether this line is inside `allow_direct()`, or in a scope or job that started there."""
    return ALLOWED in Surroundings().watchers
