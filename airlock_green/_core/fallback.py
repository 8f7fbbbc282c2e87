"""A scope for code that has none: it takes a bare ``enqueue``, and is otherwise not to be seen."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, cast

from .errors import UsageError
from .frames import Block, Frame, Watcher
from .intent import Intent, metadata_of
from .scope import Scope

GENERATIONS = 100
#: Makes a scope that is nested in a frame, with these watchers started for this work.
Opener: TypeAlias = Callable[[Frame, tuple[Watcher, ...], object], Scope]
#: What a block that has ended unused has in place of a scope.
_ENDED = Scope()
_ENDED.flush()


class FallbackScope(Block):
    """A block whose bare ``enqueue`` calls wait in `scope`, which is settled at its end.

    `scope` is never current, so a scope that is opened in the block is not nested in it.
    """

    def __init__(
        self, opener: Opener, watchers: tuple[Watcher, ...], work: object, effect: Intent | None
    ) -> None:
        self._opener, self._work = opener, work
        self.watchers, self.effect = watchers, effect
        #: Only the first counts, so that threads agree.
        self._scopes: list[Scope] = []

    @property
    def scope(self) -> Scope:
        """Made at its first use, which most blocks never come to."""
        if not self._scopes:
            first = () if self.effect is None else (_Generation(self.effect),)
            self._scopes.append(self._opener(self._previous, first + self.watchers, self._work))
        return self._scopes[0]

    def seen_from(self, frame: Frame) -> Frame:
        """The scope's policies and watchers, inside those of the blocks up to `frame`."""
        scope, both = self.scope, Frame()
        own = [p for p in frame._policies if not any(p is other for other in scope._policies)]
        both._policies = (*own, *scope._policies)
        inner = [each for each in frame._watchers if each not in self._watchers]
        both._watchers = (*inner, *scope._watchers)
        return both

    def after_job(self) -> None:
        for watcher in self._scopes[0]._watchers if self._scopes else ():
            watcher.after_job()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            super().__exit__(kind, error, traceback)
        finally:
            self._scopes.append(_ENDED)
            if (scope := self._scopes[0]) is not _ENDED:
                settle = partial(scope.__exit__, None, error, None)
                if self.effect is None or not scope._buffer:
                    settle()
                else:
                    cast(_Generation, scope._watchers[0]).line.settle(settle)


class _Line:
    """An effect, the effects that it enqueues, theirs, and so on."""

    def __init__(self) -> None:
        self.stopped = False
        self._arrived: list[Callable[[], None]] | None = None

    def settle(self, settle: Callable[[], None]) -> None:
        """Call `settle`, in a loop: a hundred generations would not fit on the stack."""
        if self._arrived is not None:
            self._arrived.append(settle)
            return
        self._arrived, due, failure = [], deque([settle]), None
        while due:
            try:
                due.popleft()()
            except BaseException as error:
                failure = failure or error
            due.extendleft(reversed(self._arrived))
            self._arrived.clear()
        self._arrived = None
        if failure is not None:
            raise failure


class _Generation(Watcher):
    def __init__(self, effect: Intent) -> None:
        before: _Generation | None = metadata_of(effect).generation
        self.number: int = 1 if before is None else before.number + 1
        self.line: _Line = _Line() if before is None else before.line

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # The whole line stops, or effects that each enqueue two would go on all but for ever.
        self.line.stopped |= self.number >= GENERATIONS
        if self.line.stopped:
            raise UsageError(
                f"Cannot enqueue {intent.name}: effects have gone on enqueuing effects for "
                f"{GENERATIONS} generations. Is there a circle? Work that repeats belongs in a "
                f"task queue."
            )
        metadata_of(intent).generation = self
