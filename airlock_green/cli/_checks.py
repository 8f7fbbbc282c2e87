"""The doctor's checks: of this process, of an app and of an outbox."""

from __future__ import annotations

import inspect
import platform
import sys
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple

import gevent
from gevent import monkey
from packaging.version import Version

from .. import Scope, UsageError, enqueue, get_configuration
from .._flask_sqlalchemy import engines_of, extension_of
from ._patching import is_patched

if TYPE_CHECKING:
    from flask import Flask
    from sqlalchemy import Engine

    from ..outbox import Outbox, Status

#: An effect that has been pending for longer than this is late.
LATE_SECONDS = 300
GREENLETS = 3000
_PACKAGES = (
    *("airlock-green", "gevent", "greenlet", "Flask", "gunicorn"),
    *("SQLAlchemy", "psycopg", "celery", "rq", "huey", "dramatiq"),
)
_PATCH_FIRST = (
    "Drop --preload, or make this the app's first line: from gevent import monkey; "
    "monkey.patch_all(os=False, signal=False, subprocess=False)"
)
#: From this version on, the master is known to reap no worker once gevent handles SIGCHLD.
_GUNICORN_THAT_STOPS_REAPING = Version("27")


class Finding(NamedTuple):
    """What one check has found."""

    #: The name of the check, such as "patching".
    check: str
    #: Only a fault makes the doctor exit with 1.
    status: Literal["ok", "warning", "fault"]
    message: str
    #: What to do about a warning or a fault.
    fix: str | None = None


# This process: its versions, gevent's patching, and its greenlets.


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def check_patching(when: str) -> Finding:
    """`when` completes the words "gevent patched"."""
    if not is_patched():
        message = "gevent has not patched this process; gunicorn's gevent worker does as it starts"
        return Finding("patching", "ok", message)
    modules = _modules_with_unpatched_objects()
    if modules:
        message = (
            f"gevent patched {when}, after these had taken blocking sockets, sleeps or "
            f"thread-locals: {', '.join(modules)}"
        )
        return Finding("patching", "warning", message, _PATCH_FIRST)
    return Finding("patching", "ok", f"gevent patched {when}, and no module holds what it replaced")


def check_preloading() -> list[Finding]:
    """Check a process that has loaded the app as gunicorn's master does, then patch as a worker."""
    when = "while the app was loaded" if is_patched() else "after the app was loaded"
    master = _check_master()
    try:
        monkey.patch_all()
    except Exception as error:  # gevent looks at every object, and a lazy one may raise.
        message = (
            "gevent cannot patch once the app is loaded, so no worker would start: "
            f"{type(error).__name__}: {error}"
        )
        return [Finding("patching", "fault", message, _PATCH_FIRST), master]
    return [check_patching(when), master]


def _check_master() -> Finding:
    patched = [name for name in ("os", "signal") if monkey.is_module_patched(name)]
    if not patched:
        return Finding("preload", "ok", "gunicorn's master can replace its workers")
    message = (
        f"the app has gevent patch {' and '.join(patched)} in gunicorn's master. gunicorn 27 then "
        "replaces no worker that exits, as one does after --max-requests or a crash"
    )
    is_affected = Version(versions().get("gunicorn", "0")) >= _GUNICORN_THAT_STOPS_REAPING
    return Finding("preload", "fault" if is_affected else "warning", message, _PATCH_FIRST)


def _modules_with_unpatched_objects() -> list[str]:
    """The names of modules that took a blocking object before gevent replaced it."""
    replaced = [("socket", "socket"), ("ssl", "SSLContext"), ("time", "sleep")]
    original_ids = {
        id(monkey.get_original(module, name))
        for module, name in replaced
        if monkey.is_module_patched(module)
    }
    native_local = monkey.get_original("_thread", "_local")

    def holds_one(module: ModuleType) -> bool:
        values = list(getattr(module, "__dict__", {}).values())
        # Not `isinstance`, which would wake a lazy object by asking for its class.
        return any(
            id(value) in original_ids or issubclass(type(value), native_local) for value in values
        )

    # click's thread-local is this command's own, and this library keeps originals for its threads.
    harmless = {*sys.stdlib_module_names, "gevent", "click", "airlock_green"}
    return sorted(
        name
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in harmless
        and holds_one(module)
        and not _asks_for_originals(module)
    )


def _asks_for_originals(module: ModuleType) -> bool:
    """As Sentry's profiler does, whenever it is imported, for a thread that must be a real one."""
    try:
        return "get_original(" in inspect.getsource(module)
    except (OSError, TypeError):
        return False


def check_isolation() -> Finding:
    """Run many greenlets at once, each with a scope and a job of its own."""
    from .._greenlets import spawn  # Not above, where gevent has yet to patch.

    def sees_only_its_own(number: int) -> bool:
        seen: list[object] = []
        try:
            with Scope(executor=lambda intent: seen.append(intent.args[0])):
                gevent.sleep(0)
                enqueue(id, number)
                spawn(enqueue, id, number).join()
        except Exception:
            return False
        return seen == [number, number]

    greenlets = [gevent.spawn(sees_only_its_own, number) for number in range(GREENLETS)]
    gevent.joinall(greenlets, timeout=30)
    wrong = sum(not greenlet.value for greenlet in greenlets)
    if wrong:
        return Finding(
            "isolation",
            "fault",
            f"{wrong} of {GREENLETS} greenlets lost effects or saw another's",
            "Run pip install --upgrade greenlet gevent, and remove anything that replaces "
            "contextvars or shares one Context between greenlets.",
        )
    return Finding(
        "isolation", "ok", f"{GREENLETS} concurrent greenlets saw only their own effects"
    )


# An app: its settings, its database drivers and its brokers.


def check_app(app: Flask | None, named_outbox: Outbox | None = None) -> list[Finding]:
    """Check an app with its outbox, an outbox that was named by itself, or both."""
    findings: list[Finding] = []
    engines: list[Engine] = []
    outboxes = [] if named_outbox is None else [named_outbox]
    with nullcontext() if app is None else app.app_context():  # `Outbox(db)` uses the app's engine.
        if app is not None and "airlock" not in app.extensions:
            fix = "Call flask_ext.Airlock(app), or init_app(app) in the app's factory."
            message = f"{app.name} does not use the Airlock extension"
            findings.append(Finding("app", "fault", message, fix))
        elif app is not None:
            findings += _report_settings(app)
            engines += _engines_of(app)
            if app.extensions["airlock"].outbox not in (None, named_outbox):
                outboxes.insert(0, app.extensions["airlock"].outbox)
        of_outboxes: list[Finding] = []
        for outbox in outboxes:
            try:
                engines.append(outbox.engine)
            except UsageError as error:  # It is `Outbox(db)`, and no app has an engine for it.
                fix = "Name an app with --app, and check that it calls db.init_app()."
                of_outboxes.append(Finding("outbox", "fault", str(error).partition(". ")[0], fix))
            else:
                of_outboxes += check_outbox(outbox)
    return [*findings, *_check_drivers(engines), *of_outboxes, *_check_brokers()]


def _report_settings(app: Flask) -> Iterator[Finding]:
    settings, defaults = app.extensions["airlock"], get_configuration()
    for name, if_unset in (("policy", "none"), ("executor", "inline")):
        value = getattr(settings, name)
        if value is None:
            value = defaults[name]
        description = getattr(value, "__name__", type(value).__name__)
        is_unset = value is None or description == "run_inline"
        yield Finding(name, "ok", if_unset if is_unset else description)


def _engines_of(app: Flask) -> list[Engine]:
    engines = list(engines_of(extension_of(app)).values())
    get_session = app.extensions["airlock"].session
    # The app's function may have a session only in a request, as ``lambda: g.db`` does.
    with suppress(RuntimeError, AttributeError, LookupError):
        if get_session is not None and get_session().bind is not None:
            engines.append(get_session().bind.engine)
    return engines


def _check_drivers(engines: list[Engine]) -> Iterator[Finding]:
    # Engines that `execution_options()` made from one another share their dialect.
    for engine in {engine.dialect: engine for engine in engines}.values():
        from ..db._writes import how_it_blocks  # Not above: it needs SQLAlchemy.

        problem = how_it_blocks(engine)
        if problem is None:
            yield Finding("database", "ok", f"{engine.url!r}: nothing is known to block the hub")
        else:
            message, fix = problem
            yield Finding("database", "fault", f"{engine.url!r}: {message}", fix)


def _check_brokers() -> Iterator[Finding]:
    """It reads the settings of the queues that the app has imported, and connects to nothing."""
    from ..executors._queues import unconfirmed_brokers

    for problem, fix in unconfirmed_brokers():
        yield Finding("broker", "warning", problem, fix)


# An outbox: its effects, its relays and its database.


def check_outbox(outbox: Outbox) -> list[Finding]:
    from sqlalchemy.exc import DBAPIError

    try:
        status = outbox.status()
        return [
            _check_effects(status),
            _check_relays(outbox, status),
            *_check_pauses(outbox),
            *_check_database(outbox),
        ]
    except UsageError as error:  # The table is missing.
        message, _, fix = str(error).partition(". ")
        return [Finding("outbox", "fault", message, fix)]
    except DBAPIError as error:
        fix = "Check the database's URL, that it is running, and the table's columns."
        return [Finding("outbox", "fault", f"cannot be read: {str(error.orig).strip()}", fix)]


def _check_effects(status: Status) -> Finding:
    message, fixes = f"{status.pending} pending, {status.dead} dead", []
    if status.scheduled:
        message += f", {status.scheduled} scheduled"
    if status.retrying:
        message += f"; {status.retrying} of the pending are being retried"
    age = status.oldest_age or 0
    if age > LATE_SECONDS:
        message += f"; the oldest has been pending for {age / 60:,.0f} minutes"
        fixes.append("Check that a relay is running, and see `waiting` for errors.")
    if status.dead:
        fixes.append("See `status`, then `retry` or `purge`.")
    return Finding("outbox", "warning" if fixes else "ok", message, " ".join(fixes) or None)


def _check_relays(outbox: Outbox, status: Status) -> Finding:
    if status.relays is None:
        message = "unknown: the table of relays is missing or not granted; `create-table` adds it"
        return Finding("relays", "ok", message)
    if outbox._lacks_a_relay_():
        fix = "Run `flask airlock relay`, or set AIRLOCK_RELAY to run one in each web worker."
        return Finding("relays", "warning", "effects are due, and no relay is alive", fix)
    return Finding("relays", "ok", f"{status.relays} alive")


def _check_pauses(outbox: Outbox) -> Iterator[Finding]:
    paused = outbox.paused()
    if paused:
        fix = "Run `resume TASK` when its effects may run again."
        yield Finding("paused", "warning", ", ".join(paused), fix)


def _check_database(outbox: Outbox) -> Iterator[Finding]:
    from ..outbox._sql.status import old_transaction, why_not_writable

    database = outbox._database_
    refusal = why_not_writable(database)
    if refusal is not None:
        yield Finding(
            "writes",
            "warning",
            f"the outbox's database is read-only, so no effect is stored or delivered: {refusal}",
            "Give the app the primary's URL, and a user that may write to the outbox's table.",
        )
    old = old_transaction(database)
    if old is not None:
        duration = "" if old.seconds is None else f" for {old.seconds / 60:,.0f} minutes,"
        yield Finding(
            "vacuum",
            "warning",
            f"a transaction of PostgreSQL's process {old.pid} has been open{duration} while "
            f"{old.transactions:,} others wrote. Until it ends, each claim reads past all the "
            f"rows that were delivered meanwhile",
            "Find it in pg_stat_activity and end it. idle_in_transaction_session_timeout ends "
            "forgotten ones.",
        )
