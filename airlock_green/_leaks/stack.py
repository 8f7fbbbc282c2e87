"""What the stack says about a call: which line of the app made it, and through whose code."""

from __future__ import annotations

import inspect
import os
import sys
from functools import lru_cache
from types import FrameType
from typing import Any, NamedTuple, cast

_OURS = ("airlock_green", "flask_ext")
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_PACKAGE_FOLDERS = frozenset(("site-packages", "dist-packages"))
#: Beside the standard library, the packages that are known to let an error out of a watched call.
_CLIENTS = frozenset(
    (
        *("requests", "urllib3", "httpx", "boto3", "botocore", "s3transfer", "flask_mail"),
        *("celery", "rq", "huey", "dramatiq", "gevent"),
    )
)
#: What these send or run is not the app's doing: an error report, a look at the machine, or an
#: import's own business.
_HOUSEKEEPING = ("logging", "platform", "uuid", "ctypes", "importlib")
#: A request may start a relay, whose greenlets then do nothing on that request's behalf.
_RELAY = "airlock_green.outbox."


class Place(NamedTuple):
    filename: str
    lineno: int


class Stack(NamedTuple):
    """The stack, up to the start of the request or the effect that it is in."""

    #: The app's innermost line. None where a library's view or thread does all the work.
    app_line: Place | None
    #: The next best: the innermost line of a library that is no client, else the outermost.
    library_line: Place
    #: The call that the app's line is making.
    call: FrameType | None
    #: Whether that call leads through a library that may catch errors.
    via_third_party: bool
    is_housekeeping: bool
    in_effect: bool


def read_stack() -> Stack:
    app_package = _app_package()
    app_line = stranger = outermost = call = None
    housekeeping = in_effect = False
    # Not this frame, which would then hold itself.
    frame = cast(FrameType, inspect.currentframe()).f_back
    while frame is not None:
        module, function = frame.f_globals.get("__name__") or "", frame.f_code.co_name
        if module == "flask.app" and function in ("full_dispatch_request", "wsgi_app"):
            break
        if in_effect := _runs_effects(module, function):
            break
        if app_line is None:
            package = module.partition(".")[0]
            if _is_app(frame.f_globals, frame.f_code.co_filename, app_package):
                app_line = _place(frame)
            else:
                call = frame
                housekeeping |= package in _HOUSEKEEPING or module.startswith(_RELAY)
                if package not in _OURS:
                    outermost = frame
                    if package not in _CLIENTS and package not in sys.stdlib_module_names:
                        stranger = stranger or frame
        frame = frame.f_back
    return Stack(
        app_line=app_line,
        library_line=_place(line) if (line := stranger or outermost) else Place("<unknown>", 0),
        call=call if app_line else None,
        via_third_party=stranger is not None,
        is_housekeeping=housekeeping,
        in_effect=in_effect,
    )


def is_apps(function: Any) -> bool:
    """Whether the app, and not a library, defines `function`."""
    names = getattr(function, "__globals__", None)
    return names is not None and _is_app(names, "", _app_package())


def _place(frame: FrameType) -> Place:
    return Place(frame.f_code.co_filename, frame.f_lineno)


def _runs_effects(module: str, function: str) -> bool:
    return module == "airlock_green._core.dispatch" or (
        module == "airlock_green._core.executor" and function == "run_effect"
    )


def _is_app(names: dict[str, Any], filename: str, app_package: str | None) -> bool:
    package = (names.get("__name__") or "").partition(".")[0]
    if package in _OURS or "__jinja_template__" in names:  # A template's lines are not its file's.
        return False
    filename = names.get("__file__") or filename
    if filename.startswith("<"):  # Code that a library has generated, or `python -c`.
        return package == "__main__"
    return package == app_package or not _is_installed(filename)


def _app_package() -> str | None:
    """The current Flask app's package, which may be installed among the libraries."""
    flask = sys.modules.get("flask")
    if flask is None or not flask.has_app_context():
        return None
    return str(flask.current_app.import_name).partition(".")[0]


@lru_cache(maxsize=4096)
def _is_installed(filename: str) -> bool:
    folders = filename.split(os.sep)
    return filename.startswith(_STANDARD_LIBRARY) or not _PACKAGE_FOLDERS.isdisjoint(folders)
