"""Letting the generator of a ``map``'s inputs enqueue, though another greenlet consumes it."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Self

from .._core import Block, DropCause, Place, Scope, SuspendedScope, frames, open_job

_ABANDONED = DropCause("abandoned", "the generator of inputs was not read to its end")


class ScopedInputs:
    """An iterator that makes each item in a job's scope of its own, called a step.

    So the effects of the earlier items stay if the generator fails, and stand before those of
    their items' jobs. A ``policy()`` block that the generator holds open across a ``yield`` moves
    from step to step. A scope cannot move, so its step lasts until the generator has ended it.
    """

    def __init__(self, iterable: Iterable[Any], next_place: Callable[[], Place]) -> None:
        self._iterable = iterable
        self._items = iter(iterable)
        self._next_place = next_place
        #: The blocks that the last step left open, outermost first.
        self._open_blocks: list[Block] = []
        #: A step that is not over, and what reports its effects if it never goes on.
        self._unfinished: tuple[SuspendedScope, weakref.finalize[..., Any]] | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        step = self._begin_step()
        try:
            item = next(self._items)
        except BaseException as error:
            step._end_(None if isinstance(error, StopIteration) else error)
            raise
        self._end_step(step)
        return item

    def _begin_step(self) -> Scope:
        if self._unfinished is not None:
            suspended, report = self._unfinished
            self._unfinished = None
            report.detach()
            suspended.__enter__()
            return suspended.scope
        step = open_job(self._next_place(), self._iterable)
        for block in self._open_blocks:
            block.__enter__()
        self._open_blocks = []
        return step

    def _end_step(self, step: Scope) -> None:
        left_open = frames.frames_inside(step) or []
        blocks = [frame for frame in left_open if isinstance(frame, Block)]
        if len(blocks) < len(left_open):
            report = weakref.finalize(self, step._give_up_, _ABANDONED, logging.WARNING)
            self._unfinished = SuspendedScope(step), report
            return
        for block in blocks:
            block._put_aside_()
        self._open_blocks = blocks[::-1]
        step._end_(None)
