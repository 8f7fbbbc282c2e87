"""Record effects in a test, and run none of them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ._core import (
    JobContext,
    Slot,
    Watcher,
    allowed,
    details,
    fate,
    run_effect,
    run_inline,
    watch,
)
from ._core.factory import get_configuration
from ._core.intent import Intent, copy_of
from ._core.naming import dotted_names
from ._core.scope import Scope

__all__ = ["Dropped", "Effects", "capture"]


class Dropped(NamedTuple):
    intent: Intent
    reason: str


class _Journal(Watcher):
    def __init__(self) -> None:
        self.intents: list[Intent] = []

    def took(self, entry: Intent | Slot, scope: Scope) -> None:
        if isinstance(entry, Intent):
            self.intents.append(entry)


class _Recorder(Scope):
    """The outermost scope of a test. It never settles, so nothing under it reaches an executor."""

    def __init__(self) -> None:
        super().__init__(get_configuration()["policy"])
        self.journal = _Journal()
        #: The job context that each intent would have run in, by the intent's id.
        self.contexts: dict[int, JobContext | None] = {}

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        self.contexts.update(dict.fromkeys(map(id, intents), exiting_scope.job_context))
        return []


class Effects:
    """What `capture` has recorded so far. It stays readable after the block."""

    def __init__(self, recorder: _Recorder) -> None:
        self._recorder = recorder
        self._ran: set[int] = set()

    @property
    def intents(self) -> list[Intent]:
        """What would have been dispatched, in order."""
        return allowed(self._recorder.intents)

    @property
    def dropped(self) -> list[Dropped]:
        """What was enqueued and would not have run, each with its reason."""
        allowed(self._recorder.intents)
        fates = [(intent, fate(intent)) for intent in self._recorder.journal.intents]
        return [
            Dropped(intent, end.why)
            for intent, end in fates
            if end is not None and end.kind in ("dropped", "undone", "refused")
        ]

    def assert_enqueued(
        self, task: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
    ) -> Intent:
        """Return the first intent of this task, or name, with exactly these arguments."""
        __tracebackhide__ = True
        for intent in self.intents:
            if _is_task(intent, task) and _has_arguments(intent, args, kwargs):
                return intent
        wanted = Intent(print if isinstance(task, str) else task, args, kwargs)
        details(wanted).name = task if isinstance(task, str) else None
        raise AssertionError(f"Expected {wanted} to be enqueued.\n{self._listing()}")

    def assert_none(self) -> None:
        """Assert that nothing would have been dispatched."""
        __tracebackhide__ = True
        if self.intents:
            raise AssertionError(f"Expected no effects.\n{self._listing()}")

    def run(self) -> list[Intent]:
        """Call, here, the recorded effects that have not run yet, and return them.

        What they enqueue is recorded in turn, and waits for the next call.
        """
        due = [intent for intent in self.intents if id(intent) not in self._ran]
        for intent in due:
            self._ran.add(id(intent))
            run_effect(_call, copy_of(intent), self._recorder.contexts.get(id(intent)))
        return due

    def _listing(self) -> str:
        sections = {
            "Enqueued": [str(intent) for intent in self.intents],
            "Dropped": [f"{intent}  [{reason}]" for intent, reason in self.dropped],
        }
        return "\n".join(
            "\n  ".join([f"{title}:", *(lines or ["nothing"])]) for title, lines in sections.items()
        )


def _call(intent: Intent) -> None:
    task: Any = intent.task
    if hasattr(type(task), "call_local"):  # Calling a Huey task would enqueue it.
        task = task.call_local
    run_inline(Intent(task, intent.args, intent.kwargs))


def _is_task(intent: Intent, task: object) -> bool:
    if isinstance(task, str):
        return task == intent.name or task in dotted_names(intent.task)
    return intent.task == task


def _has_arguments(intent: Intent, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if (intent.args, intent.kwargs) == (args, kwargs):
        return True
    try:  # `send(7)` is the same call as `send(order=7)`.
        bind = inspect.signature(intent.task).bind
        return bind(*intent.args, **intent.kwargs) == bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False


@contextmanager
def capture() -> Iterator[Effects]:
    """Record what is enqueued inside the block, whatever executor it was meant for."""
    recorder = _Recorder()
    recorder.__enter__()
    watch(recorder, recorder.journal)
    try:
        yield Effects(recorder)
    finally:
        if recorder.is_active:
            recorder.exit()
