"""A queue's own call, such as ``.delay()``, that is held until its scope runs its effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._arguments import copied
from .._core import Intent, enqueue_intent, metadata_of
from ._options import check_not_before


class Runner:
    """Finishes a held call from where it stopped, so that no override of it runs twice."""

    #: Plain data, from which `TaskQueue.resume` makes such a runner in another process. Its ``by``
    #: is the name of the queue's module.
    note: dict[str, Any]

    def __call__(self, intent: Intent) -> None:
        raise NotImplementedError


def hold(intent: Intent, runner: Runner) -> None:
    """Enqueue the call in the current scope. `runner` publishes it, under any executor."""
    check_not_before(intent)
    metadata_of(intent).runner = runner
    enqueue_intent(intent)


class _NotPlain(Exception):
    pass


def _refuse_leaf(value: object) -> None:
    raise _NotPlain


def snapshot(value: Any, read_back: Callable[[], Any]) -> Any:
    """`value` as it is now. Plain data is copied, so that policies and tests see its own types.

    Of anything else, only the queue's serializer knows what is sent: `read_back` returns that.
    """
    try:
        return copied(value, _refuse_leaf)
    except _NotPlain:
        return read_back()
