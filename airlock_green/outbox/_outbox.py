"""The outbox as its users see it. The work is in the modules beside this one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import partial
from typing import Any, Protocol, TypeVar, overload

from sqlalchemy.engine import Engine

from .._core import Executor, run_inline
from .._validation import check_count, check_seconds
from ._apps import Apps, Store
from ._executor import OutboxExecutor
from ._hosts import OutboxHost
from ._operations import Operations
from ._payload.codecs import Codecs
from ._payload.encryption import Encryption
from ._relay.effect_runner import EffectRunner
from ._relay.start import RelayStarter
from ._row_builder import Cancellation, RowBuilder
from ._sql.table import declare_optional_tables
from ._tasks import BUILT_IN_OPTIONS, TaskOptions, Tasks, check_forwarding
from ._testing import UnstoredOutbox
from ._unscoped import UnscopedCall

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class _Flag(Protocol):
    def is_set(self) -> bool: ...


class Outbox(OutboxExecutor, Operations):
    """An executor that stores effects in your database, so that they survive a crash.

    If a session is followed, each effect is stored in the same commit as the writes before it. A
    relay then runs it, at least once. A Flask app gets one from ``Airlock(db=db, outbox=True)``.
    Make your own to set the options below, and pass it as ``outbox=``.

    Args:
        engine_or_url: A SQLAlchemy Engine, a database URL, or a Flask-SQLAlchemy or
            Flask-SQLAlchemy-Lite object. With one of the last two, it uses the engine of each app.
            A SQLite database is switched to WAL mode.
        executor: Where the relay sends effects, such as ``celery_executor``. By default the relay
            calls them itself.
        max_payload: The most bytes that one effect's arguments may take as JSON. A mail of
            ``AirlockMail`` has a limit of its own.
        once_window: For how long, in seconds, a ``once`` key stays taken after its effect has run.
        schema: The schema of the outbox's tables, which must exist. On MySQL that is a database. By
            default it is where a new connection finds them.
        keys: A list of Fernet keys that encrypt the stored effects. The first one encrypts, and all
            of them decrypt. This needs the extra ``encryption``.

    Raises:
        ValueError: If the database is not SQLite, PostgreSQL, MySQL or MariaDB, or an option has
            a bad value.
        TypeError: If an argument has the wrong type, or ``executor`` is a background executor or
            another outbox.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> from airlock_green.outbox import Outbox
        >>> outbox = Outbox("sqlite://")
        >>> outbox.create_table()
        >>> @outbox.task
        ... def send_receipt(order):
        ...     print("Receipt for order", order)
        >>> with scope(executor=outbox):
        ...     enqueue(send_receipt, 7)
        >>> outbox.status().pending
        1
        >>> outbox.relay(once=True)
        Receipt for order 7
        1
    """

    def __init__(
        self,
        engine_or_url: Any,
        executor: Executor | None = None,
        *,
        max_payload: int = 1024 * 1024,
        once_window: float | timedelta = 86_400,
        schema: str | None = None,
        keys: Iterable[str | bytes] | None = None,
    ) -> None:
        check_count("max_payload", max_payload)
        if isinstance(once_window, timedelta):
            once_window = once_window.total_seconds()
        check_seconds("once_window", once_window)
        check_forwarding(executor)
        if not (schema is None or (isinstance(schema, str) and schema)):
            raise TypeError(f"schema must be the name of one, not {schema!r}")
        self._executor: Executor = run_inline if executor is None else executor
        self._tasks, self._codecs = Tasks(), Codecs()
        self._encryption = Encryption()
        self._has_own_keys = keys is not None
        if keys is not None:
            self._encryption.use(keys)
        self._apps = Apps(engine_or_url, schema)
        self._relays_ = RelayStarter(
            self, self._apps, self._effect_runner, self._encryption, once_window
        )
        #: The main table, for migrations. It is in ``db.metadata``, or on a MetaData of its own.
        self.table = self._apps.table
        row_builder = RowBuilder(
            self._apps, self._tasks, self._codecs, self._encryption, self._executor, max_payload
        )
        super().__init__(self._apps, row_builder)

    @property
    def engine(self) -> Engine:
        """The engine that the outbox uses. With Flask-SQLAlchemy, that is the current app's."""
        return self._apps.store().database.engine

    def _add_host_(self, host: OutboxHost) -> None:
        """Let this outbox's relays run the effects of an app in that app."""
        self._apps.add(host)

    def _unstored_(self) -> UnstoredOutbox:
        """The executor that takes this outbox's place while an app is being tested."""
        return UnstoredOutbox(self._row_builder, lambda: self._effect_runner(self._apps.store()))

    def _for_unscoped_call_(self, only_checks: bool) -> UnscopedCall:
        """The executor of one call that is made outside any scope."""
        return UnscopedCall(self._apps, self._row_builder, self._relays_.has_embedded, only_checks)

    @property
    def _is_encrypted_(self) -> bool:
        return self._encryption.is_on

    def _use_keys_(self, keys: Iterable[str | bytes]) -> None:
        """Take the keys from an app's config."""
        if self._has_own_keys:
            raise ValueError("The outbox was made with keys= already. Give its keys in one place.")
        self._encryption.use(keys)

    def create_table(self) -> None:
        """Create the outbox's tables, where they are missing.

        It is safe to repeat, also in several processes at once. If the database's user may not
        create the optional tables of pauses and relays, it logs a warning and goes on.
        """
        self._apps.store().database.create_table()

    @overload
    def task(
        self,
        fn: F,
        /,
        name: str | None = None,
        *,
        max_attempts: int | None = None,
        timeout: float | None = None,
        concurrency: int | None = None,
        executor: Executor | None = None,
        backoff: float | None = None,
        max_backoff: float | None = None,
    ) -> F: ...
    @overload
    def task(
        self,
        /,
        *,
        name: str | None = None,
        max_attempts: int | None = None,
        timeout: float | None = None,
        concurrency: int | None = None,
        executor: Executor | None = None,
        backoff: float | None = None,
        max_backoff: float | None = None,
    ) -> Callable[[F], F]: ...
    def task(self, fn: Any = None, /, name: str | None = None, **options: Any) -> Any:
        """Register a function, so that its calls can be stored and a relay can find it.

        Use it as a decorator, with or without arguments, or call it with the function. Every
        process that runs a relay must register the task too.

        Args:
            fn: The function. It is returned unchanged.
            name: The name that stored effects hold. By default it is the function's import path.
                If you move the function, register it a second time under its old name, so that
                the effects which are stored already still find it. New ones get the first name.
            **options: Any of the following. ``max_attempts``, ``backoff`` and ``max_backoff`` take
                the place of the relay's options of those names. ``timeout`` is the seconds after
                which an attempt fails. ``concurrency`` is how many effects of this task each relay
                runs at once. ``executor`` takes the place of the outbox's executor.

        Raises:
            UsageError: If another task has that name, or a lambda or a partial is given none.

        Example:
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> @outbox.task(name="crm.sync", max_attempts=20, timeout=30)
            ... def sync_customer(customer_id):
            ...     print("Syncing", customer_id)
        """
        for unknown in options.keys() & BUILT_IN_OPTIONS:
            raise TypeError(f"outbox.task has no option {unknown}")
        chosen = TaskOptions(**options)
        if fn is None:
            return partial(self.task, name=name, **options)
        self._tasks.add(fn, name, chosen)
        return fn

    def codec(
        self, kind: type[T], name: str, dump: Callable[[T], Any], load: Callable[[Any], T]
    ) -> None:
        """Teach the outbox to store the values of one more class.

        Args:
            kind: The class. Its subclasses need codecs of their own.
            name: The name that stored effects hold. If you register a class under a second name,
                effects with that name can be read too, and new ones get the first name.
            dump: Takes a value, and returns data that the outbox can store.
            load: Takes that data, and returns the value.

        Raises:
            UsageError: If the outbox stores that class by itself, or another codec has the name.

        Example:
            >>> from fractions import Fraction
            >>> from airlock_green.outbox import Outbox
            >>> Outbox("sqlite://").codec(Fraction, "fraction", dump=str, load=Fraction)
        """
        self._codecs.add(kind, name, dump, load)

    def relay(self, once: bool = False, *, stop: _Flag | None = None, **options: Any) -> int:
        """Deliver stored effects, until told to stop.

        Call ``gevent.monkey.patch_all()`` first, or effects can neither overlap nor time out. The
        ``relay`` command does that for you.

        Args:
            once: Return as soon as no effect is due, and raise if the database fails. Otherwise
                the relay waits for more effects, and connects again after any failure.
            stop: An Event. Once it is set, running effects get ``grace`` seconds to finish.
            **options: The options of :class:`RelayOptions`.

        Returns:
            The number of effects that it delivered.

        Raises:
            UsageError: If the outbox's table is missing.

        Example:
            >>> from airlock_green import enqueue, scope
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> outbox.create_table()
            >>> with scope(executor=outbox):
            ...     enqueue(outbox.task(print), "Hello")
            >>> outbox.relay(once=True)
            Hello
            1
        """
        return self._relays_.run(options, once, lambda: stop is not None and stop.is_set())

    def start_relay(self, **options: Any) -> None:
        """Run a relay on a greenlet of this process, unless one is running already.

        It stops when its gunicorn worker is told to stop, or when the process exits. Its effects
        hold at most half of each connection pool, so that requests keep the rest. A Flask app sets
        ``AIRLOCK_RELAY`` instead of calling this.

        Args:
            **options: The options of :class:`RelayOptions`.

        Raises:
            UsageError: If no gevent hub runs in this process.
        """
        self._relays_.embed(options)

    def cancel(self, task: Callable[..., Any] | str, key: str) -> None:
        """Remove the effect that has a ``replace`` key, so that it does not run.

        In a scope, the cancellation counts only if the writes before it are committed, as an
        effect does. Outside a scope it acts at once. An effect that is running goes on to its end,
        and is not retried. A dead letter is removed too. If no effect has the key, nothing happens.

        Args:
            task: The task, or its name.
            key: The ``replace`` key that the effect was enqueued with.

        Raises:
            UsageError: If the task is not registered, or the key is not valid.

        Example:
            >>> from airlock_green import enqueue, scope
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> outbox.create_table()
            >>> remind = outbox.task(print)
            >>> with scope(executor=outbox):
            ...     enqueue(remind, "Hello", _dispatch_options={"replace": "booking:7"})
            >>> outbox.cancel(remind, "booking:7")
            >>> outbox.status().pending
            0
        """
        Cancellation(self._apps.store(), self._row_builder.name_of(task), key).enqueue_or_call()

    def declare_tables(self) -> None:
        """Add the tables of pauses and of relays to the MetaData of ``outbox.table``.

        Your migrations and ``db.create_all()`` then create them. ``Airlock(outbox=True)`` calls
        this for you. It does not touch the database, and is safe to repeat.

        Example:
            >>> from airlock_green.outbox import Outbox
            >>> outbox = Outbox("sqlite://")
            >>> outbox.declare_tables()
            >>> list(outbox.table.metadata.tables)
            ['airlock_outbox', 'airlock_outbox_pauses', 'airlock_outbox_relays']
        """
        declare_optional_tables(self.table)

    def _effect_runner(self, store: Store) -> EffectRunner:
        return EffectRunner(self, self._tasks, self._codecs, self._executor, self._apps, store)
