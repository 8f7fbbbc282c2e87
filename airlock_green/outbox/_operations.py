"""The methods of `Outbox` with which an operator looks at its effects, and acts on them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, get_args

from ._apps import Apps
from ._payload.encryption import Encryption
from ._payload.formats import show_arguments
from ._records import DeadLetter, LiveRelay, Status, WaitingEffect, WaitingState
from ._sql import admin, heartbeats, pauses
from ._sql import status as reporting
from ._sql.database import Database
from ._sql.table import LONGEST_PAUSED_NAME
from ._tasks import Tasks


class Operations:
    """The base class of `Outbox`.

    Each method works in a transaction of its own, whatever scope or session is active, and raises
    ``UsageError`` if the outbox's table is missing.
    """

    _apps: Apps
    _encryption: Encryption
    _tasks: Tasks

    @property
    def _database_(self) -> Database:
        return self._apps.store().database

    def status(self) -> Status:
        """Count the effects in the outbox, and the relays that are alive.

        Returns:
            The counts of all tasks together.

        Example:
            >>> from airlock_green import enqueue, scope
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> outbox.create_table()
            >>> with scope(executor=outbox):
            ...     _ = enqueue(outbox.task(print), "Hello")
            >>> status = outbox.status()
            >>> status.pending, status.retrying, status.dead, status.relays
            (1, 0, 0, 0)
        """
        by_task, relays = reporting.status_by_task(self._database_)
        return reporting.total(by_task.values(), relays)

    def status_by_task(self) -> dict[str, Status]:
        """Count the effects of each task that has any in the outbox.

        Returns:
            A status for each task's name, sorted by name. Its ``relays`` is that of the outbox.
        """
        by_task, _ = reporting.status_by_task(self._database_)
        return by_task

    def waiting(
        self,
        limit: int | None = None,
        *,
        state: WaitingState | None = None,
        task: str | None = None,
        after: str | None = None,
        arguments: bool = False,
    ) -> list[WaitingEffect]:
        """List the effects that are neither running nor dead, with their last error and next try.

        They come oldest first. A scheduled effect counts from its ``not_before``.

        Args:
            limit: The most to return. By default, all of them.
            state: Only those that are ``"retrying"``, ``"scheduled"`` or ``"queued"``.
            task: Only those of the task with this name.
            after: For the next page, the ``cursor`` of the last effect on this one.
            arguments: Whether to add their arguments, as text. They may hold personal data.

        Raises:
            ValueError: If ``state`` is none of the three, or ``after`` is no cursor.

        Example:
            >>> from airlock_green import enqueue, scope
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> outbox.create_table()
            >>> remind = outbox.task(print, name="remind")
            >>> with scope(executor=outbox):
            ...     _ = enqueue(remind, "Hello", _dispatch_options={"not_before": 3600})
            >>> [effect] = outbox.waiting(state="scheduled")
            >>> outbox.run_now([effect.id])
            1
            >>> outbox.relay(once=True)
            Hello
            1
        """
        _check_state(state)
        listing = self._listing(limit, task, after, arguments)
        return reporting.waiting(self._database_, state, listing)

    def run_now(
        self,
        ids: Collection[str] | None = None,
        *,
        state: WaitingState | None = None,
        task: str | None = None,
    ) -> int:
        """End the wait of retrying or scheduled effects, so that a relay runs them at once.

        An effect keeps its count of attempts. It never overtakes an earlier effect of its scope or
        its key, and it stays where it is while its task is paused.

        Args:
            ids: The ids of the effects.
            state: In place of ids, all that are ``"retrying"``, ``"scheduled"`` or ``"queued"``.
            task: Only those of the task with this name.

        Returns:
            How many of them now wait for no time of their own.

        Raises:
            LookupError: If an id is not that of a waiting effect, or that effect is behind an
                earlier one. Nothing is changed then.
            ValueError: If neither ``ids`` nor ``state`` is given.
        """
        _check_choice("run_now", ids, state)
        count = admin.run_now(self._database_, ids, state, _check_name(task))
        self._wake_relays(count)
        return count

    def cancel_waiting(
        self,
        ids: Collection[str] | None = None,
        *,
        state: WaitingState | None = None,
        task: str | None = None,
    ) -> int:
        """Delete waiting effects, so that they never run. Those that waited behind them go on.

        This frees an effect's ``once`` key. An effect that a relay has claimed cannot be cancelled.
        App code cancels an effect by its ``replace`` key, with ``cancel``.

        Args:
            ids: The ids of the effects.
            state: In place of ids, all that are ``"retrying"``, ``"scheduled"`` or ``"queued"``.
            task: Only those of the task with this name.

        Returns:
            How many were deleted.

        Raises:
            LookupError: If an id is not that of a waiting effect, or a relay has claimed that
                effect. Nothing is changed then.
            ValueError: If neither ``ids`` nor ``state`` is given.
        """
        _check_choice("cancel_waiting", ids, state)
        count = admin.cancel(self._database_, ids, state, _check_name(task))
        self._wake_relays(count)
        return count

    def dead_letters(
        self,
        limit: int | None = None,
        *,
        after: str | None = None,
        task: str | None = None,
        arguments: bool = False,
    ) -> list[DeadLetter]:
        """List the effects that the relay has given up on, oldest first.

        Args:
            limit: The most to return. By default, all of them.
            after: For the next page, the ``cursor`` of the last dead letter on this one.
            task: Only those of the task with this name.
            arguments: Whether to add their arguments, as text. They may hold personal data.

        Raises:
            ValueError: If ``after`` is no cursor.
        """
        return reporting.dead_letters(self._database_, self._listing(limit, task, after, arguments))

    def retry(self, ids: Collection[str] | None = None, *, task: str | None = None) -> int:
        """Make dead letters pending again, with the same delivery ids and fresh attempts.

        One with an ``order`` key goes behind the effects that wait for that key by now. One whose
        ``not_after`` has passed becomes a dead letter again.

        Args:
            ids: The ids of the dead letters. By default, all of them.
            task: Only those of the task with this name.

        Returns:
            How many are pending again.

        Raises:
            LookupError: If an id is not that of a dead letter. Nothing is changed then.
        """
        count = admin.retry(self._database_, ids, _check_name(task))
        self._wake_relays(count)
        return count

    def purge(self, ids: Collection[str] | None = None, *, task: str | None = None) -> int:
        """Delete dead letters for good. This frees their ``once`` keys.

        Args:
            ids: The ids of the dead letters. By default, all of them.
            task: Only those of the task with this name.

        Returns:
            How many were deleted.

        Raises:
            LookupError: If an id is not that of a dead letter. Nothing is changed then.
        """
        return admin.purge(self._database_, ids, _check_name(task))

    def pause(self, task: str) -> None:
        """Have no relay start an effect of this task until ``resume`` is called.

        The pause is stored in the database, so it survives restarts. New effects are stored as
        usual. Those that are running go on, and one that a relay has claimed already may start in
        the next second. An effect of another task waits only if it is behind a paused one in its
        scope or its ``order`` key.

        Args:
            task: The task's name, as ``status_by_task`` gives it. This process need not know the
                task. If it does, the pause covers all the names that the task is registered under.

        Raises:
            UsageError: If the database has no table of pauses.
            ValueError: If the name is empty, is not printable or has over 500 characters.

        Example:
            >>> from airlock_green import enqueue, scope
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> outbox.create_table()
            >>> with scope(executor=outbox):
            ...     _ = enqueue(outbox.task(print, name="greet"), "Hello")
            >>> outbox.pause("greet")
            >>> outbox.relay(once=True), outbox.paused()
            (0, ['greet'])
            >>> outbox.resume("greet")
            >>> outbox.relay(once=True)
            Hello
            1
        """
        pauses.pause(self._database_, self._names_of(task))

    def resume(self, task: str) -> None:
        """End the pause of a task. It does nothing to a task that is not paused.

        Args:
            task: The task's name.

        Raises:
            UsageError: If the database has no table of pauses.
        """
        pauses.resume(self._database_, self._names_of(task))
        self._apps.store().waker.wake()

    def paused(self) -> list[str]:
        """List the names of the paused tasks, sorted. Without a table of pauses there are none."""
        return sorted(pauses.paused_tasks(self._database_))

    def live_relays(self) -> list[LiveRelay] | None:
        """List the relays that are alive, by host and process.

        A relay sends a heartbeat every 10 seconds. One that stops leaves the list at once, and one
        that is killed or cut off leaves it within 30 seconds.

        Returns:
            The relays, or None if the database has no table of relays.
        """
        with self._database_.begin() as connection:
            return heartbeats.live_relays(connection, self._database_)

    def _knows_task_(self, name: str) -> bool:
        """Whether the name is registered here, or is that of an effect in the table."""
        return self._tasks.named(name) is not None or name in self.status_by_task()

    def _lacks_a_relay_(self) -> bool:
        """Whether effects are due, and it is known that no relay is alive to run them."""
        return self.live_relays() == [] and reporting.is_any_due(self._database_, self.paused())

    def _names_of(self, task: str) -> list[str]:
        """All the names of a task that is to be paused or resumed."""
        _check_name(task)
        if not (task and task.isprintable()):
            raise ValueError(f"A task's name must be printable text, not {task!r}")
        if len(task) > LONGEST_PAUSED_NAME:
            raise ValueError(
                f"Only a task whose name has up to {LONGEST_PAUSED_NAME} characters can be paused"
            )
        return self._tasks.names_like(task)

    def _listing(
        self, limit: int | None, task: str | None, after: str | None, arguments: bool
    ) -> reporting.Listing:
        show = self._show_arguments if arguments else None
        return reporting.Listing(limit, _check_name(task), after, show)

    def _show_arguments(self, payload: str | bytes) -> str:
        return show_arguments(payload, self._encryption)

    def _wake_relays(self, changed: int) -> None:
        if changed:
            self._apps.store().waker.wake()


def _check_name(task: Any) -> str | None:
    if task is None or isinstance(task, str):
        return task
    raise TypeError(f"task must be a task's name, as status_by_task() gives it, not {task!r}")


def _check_state(state: object) -> None:
    if state is not None and state not in get_args(WaitingState):
        raise ValueError(f"state must be 'retrying', 'scheduled' or 'queued', not {state!r}")


def _check_choice(method: str, ids: object, state: object) -> None:
    """There is no default of "all", which would take in next week's reminders by accident."""
    _check_state(state)
    if ids is None and state is None:
        raise ValueError(f"{method}() needs the ids of effects, or a state such as 'retrying'")
