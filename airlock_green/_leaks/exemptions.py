"""What is no leak inside a scope: a call that is meant, and a send that would wait."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._core import Block, Scope, Surroundings, Watcher

if TYPE_CHECKING:
    from flask import Flask

#: A watcher that does nothing. Scopes and jobs inherit it, and effects do not.
ALLOWED = Watcher()


@contextmanager
def allow_direct() -> Iterator[None]:
    """Mark the direct calls in a block as meant, so that none of them is reported as a leak.

    Use it where a request needs a call's answer, such as a card payment. It covers the block, and
    the scopes, threads and greenlets that start in it. It also works as a decorator.

    A mail of ``AirlockMail`` and a call of an ``@airlock.effect`` function are made at once in the
    block, so that a view gets their result or their error. That does not reach a plain thread that
    starts in the block. ``enqueue()``, and a held ``.delay()`` or ``.send()`` of a task queue,
    still wait.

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


def would_wait(sender: object) -> bool:
    """Whether this object, or one of this class, would hold back a send made at this line.

    The library's senders carry marks, since importing their classes would import their queues.
    """
    marks = ("_airlock_holds_mail", "_airlock_holds_sends")
    return Surroundings().holds_back and any(_has_mark(sender, mark) for mark in marks)


def is_mail_everywhere(app: Flask | None, package: str) -> bool:
    """Whether the app has ``AirlockMail(everywhere=True)`` for this package, if it is for mail."""
    state = None if app is None else app.extensions.get(package.removeprefix("flask_"))
    return state is not None and _has_mark(state, "_airlock_everywhere")


def _has_mark(sender: object, name: str) -> bool:
    return inspect.getattr_static(sender, name, False) is True
