"""Record effects in a test, and run none of them. Find the calls that should have been effects."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from typing import Any, NamedTuple

from . import get_configuration
from ._core import (
    AppScopeFactory,
    Block,
    Executor,
    FallbackScope,
    Intent,
    JobContext,
    Scope,
    Slot,
    Watcher,
    add_outermost_policy,
    allowed,
    frames,
    lineage,
    metadata_of,
    refusal_by,
    run_effect,
    run_inline,
)
from ._errors import NoScopeError
from ._leaks.exemptions import ScopeOfTest, allow_direct
from ._leaks.finder import find_leaks
from ._leaks.findings import Leak
from ._leaks.stack import read_stack
from ._naming import dotted_names

__all__ = ["Dropped", "Effects", "Leak", "capture", "find_leaks"]


class Dropped(NamedTuple):
    """An effect that was enqueued and would not have run."""

    #: The effect.
    intent: Intent
    #: Why it was dropped, such as ``"discarded: ValueError"`` or ``"policy: DropAll"``.
    reason: str


class _RecordingScope(ScopeOfTest):
    """The outermost scope of a test. It never settles, so nothing under it reaches an executor."""

    def __init__(self) -> None:
        super().__init__()
        self.log = _EnqueueLog(self)
        #: The job context and the executor that each intent would have had, by the intent's id.
        self.ways: dict[int, tuple[JobContext | None, Executor]] = {}

    def before_descendant_flushes(
        self, exiting_scope: Scope, intents: list[Intent]
    ) -> list[Intent]:
        way = exiting_scope.job_context, exiting_scope._settings_.executor
        self.ways.update(dict.fromkeys(map(id, intents), way))
        return []


class _EnqueueLog(Watcher):
    """Sees each intent at its ``enqueue`` line, and does there what its root scope would."""

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder
        self.intents: list[Intent] = []

    def _root(self, scope: Scope) -> Scope | None:
        """The root that `scope` has in production. None if a second recorder stands between."""
        inside = list(takewhile(lambda each: each is not self._recorder, lineage(scope)))
        # Where there is no scope, a job opens a plain `scope()`, for which the recorder stands.
        if not inside or inside[-1]._nesting_.sends_as_parent:
            return self._recorder
        return None if isinstance(inside[-1], _RecordingScope) else inside[-1]

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        # Any other root has taken the configured policy already, or has one in its place.
        policy = get_configuration()["policy"]
        if policy is not None and self._root(scope) is self._recorder:
            add_outermost_policy(policy, intent)

    def after_enqueue(self, entry: Intent | Slot, scope: Scope) -> None:
        if not isinstance(entry, Intent):
            return
        self.intents.append(entry)
        if (root := self._root(scope)) is None:
            return
        executor = _usual_executor() if root is self._recorder else root._settings_.executor
        refusal = None if executor is None else refusal_by(executor, entry)
        # What a policy drops never reaches the executor.
        if refusal is not None and allowed([entry]):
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
    """A block that is directly in the recorder, and acts as if it had no scope."""

    _hides_scopes_ = True

    def __init__(self, recorder: Scope) -> None:
        self._recorder = recorder

    def __enter__(self) -> None:
        self._outer = frames.current()
        frames.set_current(self._recorder)
        super().__enter__()
        self._watchers_ = (_NoScope(self._recorder), *self._watchers_)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        frames.unwind(self, self._outer)


class Effects:
    """What ``capture()`` has recorded so far. It stays readable after the block.

    The pytest fixture ``effects`` is one too. Do not make one yourself.
    """

    def __init__(self, recorder: _RecordingScope) -> None:
        self._recorder = recorder
        self._ran: set[int] = set()

    @property
    def intents(self) -> list[Intent]:
        """The effects that would have run, in order."""
        return allowed(self._recorder.intents)

    @property
    def dropped(self) -> list[Dropped]:
        """What was enqueued and would not have run, each with its reason."""
        allowed(self._recorder.intents)
        dropped, refused = [], []
        for intent in self._recorder.log.intents:
            status = metadata_of(intent).status
            if status is not None and status.kind in ("dropped", "undone"):
                dropped.append(Dropped(intent, status.why))
            elif status is not None and status.kind == "refused":
                refused.append(Dropped(intent, status.why))
        return dropped + refused  # Policies judge at the very end.

    def assert_enqueued(
        self, task: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
    ) -> Intent:
        """Assert that an effect of this task, with exactly these arguments, would have run.

        Args:
            task: The task itself, its short name or its dotted name.
            *args: The positional arguments. One that was passed by keyword matches too.
            **kwargs: The keyword arguments.

        Returns:
            The first intent that matches.

        Raises:
            AssertionError: None matches. The message lists what was enqueued and dropped.
        """
        __tracebackhide__ = True
        for intent in self.intents:
            if _is_task(intent, task) and _has_arguments(intent, args, kwargs):
                return intent
        wanted = Intent(print if isinstance(task, str) else task, args, kwargs)
        metadata_of(wanted).name = task if isinstance(task, str) else None
        raise AssertionError(f"Expected {wanted} to be enqueued.\n{self._listing()}")

    def assert_none(self) -> None:
        """Assert that no effect would have run. Those that were dropped do not count.

        Raises:
            AssertionError: One would have. The message lists what was enqueued and dropped.
        """
        __tracebackhide__ = True
        if self.intents:
            raise AssertionError(f"Expected no effects.\n{self._listing()}")

    def run(self) -> list[Intent]:
        """Run the recorded effects that have not run yet, here and now.

        The body of a queue's task is called as a worker would call it, and nothing is published.
        What the effects enqueue is recorded in turn, and waits for the next call. An effect's
        exception comes out of this call, and the effects after it stay for the next.

        Returns:
            The intents of the effects that have run in this call.
        """
        due = [intent for intent in self.intents if id(intent) not in self._ran]
        for intent in due:
            self._ran.add(id(intent))
            self._run(intent._copy_(), *self._recorder.ways.get(id(intent), (None, run_inline)))
        return due

    def _run(self, intent: Intent, context: JobContext | None, executor: Executor) -> None:
        with _AsEffect(self._recorder), ExitStack() as stack:
            if metadata_of(intent).host is None and _is_outbox(executor):  # As its relay would.
                relay = AppScopeFactory(None, executor, "raise", None)
                stack.enter_context(FallbackScope(relay, (), intent, intent))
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
    # These are not imported above, because they bring gevent.
    from .executors._publishing import unpack
    from .executors._queues import queue_of

    task, args, kwargs = unpack(intent)
    queue = queue_of(task)
    if queue is None:
        run_inline(Intent(task, args, kwargs))
        return
    body = queue.body_of(task)
    if body is not None:  # Otherwise another service has the task.
        with allow_direct():  # The body may have a scope, but it is the effect.
            run_inline(Intent(body, args, kwargs))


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
    """Record the effects that are enqueued inside a ``with`` block, and run none of them.

    That covers nested scopes, jobs, and requests that a test client makes, whatever executor they
    have. Policies and rollbacks apply as they do in production. An effect that its executor would
    refuse gives a ``UserWarning``.

    Yields:
        The ``Effects``, to make assertions on or to run.

    Example:
        >>> from airlock_green import enqueue
        >>> from airlock_green.testing import capture
        >>> def send_receipt(order_id):
        ...     print("receipt for order", order_id)
        >>> with capture() as effects:
        ...     enqueue(send_receipt, 7)
        >>> effects.assert_enqueued(send_receipt, order_id=7)
        <Intent send_receipt(7)>
        >>> ran = effects.run()
        receipt for order 7
    """
    recorder = _RecordingScope()
    recorder.__enter__()
    recorder._watch_(recorder.log)
    try:
        yield Effects(recorder)
    finally:
        if recorder.is_active:
            recorder.exit()
