"""Record effects in a test, and run none of them. Find the calls that should have been effects."""

from __future__ import annotations

import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

from ._core import (
    AppScopeFactory,
    Block,
    JobContext,
    Slot,
    Watcher,
    allowed,
    executor_of,
    metadata_of,
    run_effect,
    run_inline,
    status_of,
    watch,
)
from ._core.errors import NoScopeError
from ._core.factory import get_configuration
from ._core.frames import current, set_current, unwind
from ._core.intent import Executor, Intent, copy_of
from ._core.naming import dotted_names
from ._core.recording import put_under, refusal_by, root_without
from ._core.scope import Scope
from ._leaks.allowing import ScopeOfTest, allow_direct
from ._leaks.finder import find_leaks
from ._leaks.stack import read_stack
from ._leaks.watching import Leak

__all__ = ["Dropped", "Effects", "Leak", "capture", "find_leaks"]


class Dropped(NamedTuple):
    intent: Intent
    reason: str


class _Recorder(ScopeOfTest):
    """The outermost scope of a test. It never settles, so nothing under it reaches an executor."""

    def __init__(self) -> None:
        super().__init__()
        self.journal = _Journal(self)
        #: The job context and the executor that each intent would have had, by the intent's id.
        self.ways: dict[int, tuple[JobContext | None, Executor]] = {}

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        way = exiting_scope.job_context, executor_of(exiting_scope)
        self.ways.update(dict.fromkeys(map(id, intents), way))
        return []


class _Journal(Watcher):
    """Sees each intent at its ``enqueue`` line, and does there what its root scope would."""

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder
        self.intents: list[Intent] = []

    def _root(self, scope: Scope) -> Scope | None:
        """None where a second recorder stands between, which does all this itself."""
        root = root_without(self._recorder, scope)
        return None if root is not self._recorder and isinstance(root, _Recorder) else root

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # Any other root has taken the configured policy already, or has one in its place.
        policy = get_configuration()["policy"]
        if policy is not None and self._root(scope) is self._recorder:
            put_under(policy, intent)

    def after_enqueue(self, entry: Intent | Slot, scope: Scope) -> None:
        if not isinstance(entry, Intent):
            return
        self.intents.append(entry)
        if (root := self._root(scope)) is None:
            return
        executor = _usual_executor() if root is self._recorder else executor_of(root)
        if executor is not None and (refusal := refusal_by(executor, entry)) is not None:
            stack = read_stack()
            warnings.warn_explicit(
                f"{entry.name} is recorded here, but would be refused in production: {refusal}",
                UserWarning,
                *stack.app_line or stack.library_line,
            )


def _usual_executor() -> Executor | None:
    """For an intent that only the recorder holds: the current Flask app's, or the configured."""
    flask = sys.modules.get("flask")
    executor: Executor | None = None
    if flask is not None and flask.has_app_context():
        executor = getattr(flask.current_app.extensions.get("airlock"), "executor", None)
    return get_configuration()["executor"] if executor is None else executor


class _NoScope(Watcher):
    """Keeps the recorder from hiding that an effect has no scope in production."""

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # With no scope, a queue's own call would publish at once.
        if scope is self._recorder and metadata_of(intent).runner is None:
            raise NoScopeError(
                f"Cannot enqueue {intent.name} from an effect without a scope of its own. Decorate "
                f"the effect with @scoped."
            )


class _AsEffect(Block):
    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder

    def __enter__(self) -> None:
        self._outer = current()
        set_current(self._recorder)
        super().__enter__()
        self._watchers = (_NoScope(self._recorder), *self._watchers)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        unwind(self, self._outer)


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
        fates = [(intent, status_of(intent)) for intent in self._recorder.journal.intents]
        return [
            Dropped(intent, end.why)
            for kinds in (("dropped", "undone"), ("refused",))  # Policies judge at the very end.
            for intent, end in fates
            if end is not None and end.kind in kinds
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
        metadata_of(wanted).name = task if isinstance(task, str) else None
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
            self._run(copy_of(intent), *self._recorder.ways.get(id(intent), (None, run_inline)))
        return due

    def _run(self, intent: Intent, context: JobContext | None, executor: Executor) -> None:
        with _AsEffect(self._recorder), ExitStack() as stack:
            if metadata_of(intent).host is None and _is_outbox(executor):  # As its relay would.
                relay = AppScopeFactory(None, executor, "raise", None)
                stack.enter_context(relay.open_fallback((), intent, intent))
            run_effect(_call, intent, context)

    def _listing(self) -> str:
        sections = {
            "Enqueued": [str(intent) for intent in self.intents],
            "Dropped": [f"{intent}  [{reason}]" for intent, reason in self.dropped],
        }
        return "\n".join(
            "\n  ".join([f"{title}:", *(lines or ["nothing"])]) for title, lines in sections.items()
        )


def _is_outbox(executor: Executor) -> bool:
    outbox = sys.modules.get("airlock_green.outbox")  # It needs SQLAlchemy, which may be absent.
    return outbox is not None and isinstance(executor, outbox.Outbox)


def _call(intent: Intent) -> None:
    """Call the task's body as a worker would, and publish nothing."""
    from .executors._held import NamedTask, RQFunction  # Not above: they bring gevent.
    from .executors._publishing import unpack

    task, args, kwargs = unpack(intent)
    if isinstance(task, NamedTask):
        if (task := task.app.tasks.get(task.name)) is None:
            return  # Another service has it.
    elif isinstance(task, RQFunction):
        task = pkgutil.resolve_name(task.import_path)
    elif hasattr(type(task), "call_local"):  # Calling a Huey task would enqueue it.
        task = task.call_local
    # An AirlockTask's body has a scope, but is the effect.
    with allow_direct() if hasattr(task, "apply_async") else nullcontext():
        run_inline(Intent(task, args, kwargs))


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
