"""What the doctor looks at."""

from __future__ import annotations

import inspect
import platform
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from .._core.enqueue import enqueue
from .._core.errors import UsageError
from .._core.factory import get_configuration
from .._core.scope import Scope

if TYPE_CHECKING:
    from flask import Flask
    from sqlalchemy import Engine

    from ..outbox import Outbox

GREENLETS = 3000
#: An effect that is pending for longer than this is late.
LATE_SECONDS = 300
_PATCH_FIRST = "Drop --preload, or call gevent.monkey.patch_all() before any other import."
_PACKAGES = (
    *("airlock-green", "gevent", "greenlet", "Flask", "gunicorn"),
    *("SQLAlchemy", "psycopg", "celery", "rq", "huey", "dramatiq"),
)


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "warning", "fault"]
    message: str
    fix: str | None = None


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def patching(when: str) -> Finding:
    from gevent import monkey

    if not monkey.is_module_patched("socket"):
        message = "gevent has not patched this process; gunicorn's gevent worker does as it starts"
        return Finding("patching", "ok", message)
    if stale := _holders_of_unpatched_objects(monkey):
        return Finding(
            "patching",
            "warning",
            f"gevent patched {when}, after these had taken blocking sockets, sleeps or "
            f"thread-locals: {', '.join(stale)}",
            _PATCH_FIRST,
        )
    return Finding("patching", "ok", f"gevent patched {when}, and no module holds what it replaced")


def failed_patching(error: Exception) -> Finding:
    message = "gevent cannot patch once the app is loaded, so no worker would start"
    return Finding("patching", "fault", f"{message}: {type(error).__name__}: {error}", _PATCH_FIRST)


def _holders_of_unpatched_objects(monkey: Any) -> list[str]:
    names = (("socket", "socket"), ("ssl", "SSLContext"), ("time", "sleep"))
    originals = {
        id(monkey.get_original(*name)) for name in names if monkey.is_module_patched(name[0])
    }
    native_local = monkey.get_original("_thread", "_local")
    # click's thread-local is this command's own.
    harmless = {*sys.stdlib_module_names, "gevent", "click"}
    return sorted(
        name
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in harmless
        and any(
            id(value) in originals or issubclass(type(value), native_local)
            for value in list(getattr(module, "__dict__", {}).values())
        )
        and not _asks_for_originals(module)
    )


def _asks_for_originals(module: ModuleType) -> bool:
    """As Sentry's profiler does, whenever it is imported, for a thread that must be a real one."""
    try:
        return "get_original(" in inspect.getsource(module)
    except (OSError, TypeError):
        return False


def isolation() -> Finding:
    import gevent

    from .._greenlets import spawn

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
    if wrong := sum(not greenlet.value for greenlet in greenlets):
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


def _describe(value: object, default: str) -> str:
    if value is None or getattr(value, "__name__", None) == "run_inline":
        return default
    return str(getattr(value, "__name__", type(value).__name__))


def app_findings(app: Flask) -> Iterator[Finding]:
    settings = app.extensions.get("airlock")
    if settings is None:
        fix = "Call flask_ext.Airlock(app), or init_app(app) in the app's factory."
        yield Finding("app", "fault", f"{app.name} does not use the Airlock extension", fix)
        return
    defaults = get_configuration()
    for name, unset in (("policy", "none"), ("executor", "inline")):
        value = getattr(settings, name)
        yield Finding(name, "ok", _describe(defaults[name] if value is None else value, unset))
    engines: list[Engine] = []
    with app.app_context():
        engines += _engines_of(app)
        if settings.session is not None and (bind := settings.session().bind) is not None:
            engines.append(bind.engine)
        findings = list(database_findings(engines, settings.outbox))
    yield from findings


def _engines_of(app: Flask) -> list[Engine]:
    if "sqlalchemy" not in app.extensions:
        return []
    from ..outbox._flask import engines_of, extension_of

    return list(engines_of(extension_of(app), app).values())


def database_findings(engines: Iterable[Engine], outbox: Outbox | None) -> Iterator[Finding]:
    engines = list(engines)
    if outbox is not None:
        try:
            engines.append(outbox.engine)
        except UsageError as error:  # `Outbox(db)`, and no app that has an engine for it.
            fix = "Name an app with --app, and check that it calls db.init_app()."
            yield Finding("outbox", "fault", str(error).partition(". ")[0], fix)
            outbox = None
    if not engines:
        return
    from ..db._drivers import how_it_blocks

    for engine in {engine.dialect: engine for engine in engines}.values():
        if problem := how_it_blocks(engine):
            yield Finding("database", "fault", f"{engine.url!r}: {problem[0]}", problem[1])
        else:
            yield Finding("database", "ok", f"{engine.url!r}: nothing is known to block the hub")
    if outbox is not None:
        yield _outbox_finding(outbox)


def _outbox_finding(outbox: Outbox) -> Finding:
    from sqlalchemy.exc import DBAPIError

    try:
        status = outbox.status()
    except UsageError as error:
        message, _, fix = str(error).partition(". ")
        return Finding("outbox", "fault", message, fix)
    except DBAPIError as error:
        fix = "Check the database's URL, that it is running, and the table's columns."
        return Finding("outbox", "fault", f"cannot be read: {str(error.orig).strip()}", fix)
    message, fixes = f"{status.pending} pending, {status.dead} dead", []
    if status.scheduled:
        message += f", {status.scheduled} scheduled"
    if (age := status.oldest_age or 0) > LATE_SECONDS:
        message += f"; the oldest has been pending for {age / 60:,.0f} minutes"
        fixes.append("Check that a relay is running, and whether its log shows retries.")
    if status.dead:
        fixes.append("See `status`, then `retry` or `purge`.")
    return Finding("outbox", "warning" if fixes else "ok", message, " ".join(fixes) or None)
