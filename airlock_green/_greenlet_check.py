"""Refuse, at import, a greenlet under which all requests would share one scope."""

import os
import warnings
from contextvars import Context, ContextVar

import greenlet
from packaging.version import InvalidVersion, Version


class GreenletVersionError(ImportError):
    """The installed greenlet does not give each greenlet its own contextvars."""


def _probe() -> bool:
    """Whether two live greenlets keep their own values of one variable."""
    variable: ContextVar[str] = ContextVar("probe")

    def hold(value: str) -> str:
        variable.set(value)
        caller.switch()
        return variable.get()

    def interleave() -> bool:
        first, second = greenlet.greenlet(hold), greenlet.greenlet(hold)
        first.switch("first")
        second.switch("second")
        return [first.switch(), second.switch()] == ["first", "second"]

    try:
        caller = greenlet.getcurrent()
        return Context().run(interleave)
    except Exception:
        return False


def _is_safe(version: str) -> bool:
    try:
        if Version(version) < Version("1.0"):
            return False
    except InvalidVersion:
        return _probe()
    declared = getattr(greenlet, "GREENLET_USE_CONTEXT_VARS", None)
    return _probe() if declared is None else bool(declared)


def _check() -> None:
    version = str(getattr(greenlet, "__version__", "(unknown version)"))
    if _is_safe(version):
        return
    message = (
        f"airlock-green needs greenlet>=1.0 with per-greenlet contextvars, but found greenlet "
        f"{version}, under which concurrent requests could see one another's effects. "
        f"Upgrade with: pip install --upgrade 'greenlet>=1.0'"
    )
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    if os.environ.get("AIRLOCK_GREENLET_CHECK", "").strip().lower() != "warn":
        raise GreenletVersionError(f"{message} (AIRLOCK_GREENLET_CHECK=warn skips this error)")


_check()
