"""The doctor's checks of this process: its versions, gevent's patching, and its greenlets."""

from __future__ import annotations

import inspect
import platform
import sys
from contextlib import suppress
from importlib import metadata
from types import ModuleType

from packaging.version import Version

from .. import Scope, enqueue
from ._findings import Finding
from ._patching import is_patched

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
    from gevent import monkey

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
    from gevent import monkey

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
    from gevent import monkey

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
