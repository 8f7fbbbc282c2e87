"""What the stack says about a call: which lines made it, and on whose behalf."""

from __future__ import annotations

import inspect
import os
import sys
from dataclasses import dataclass, field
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
_MAIL_EXTENSIONS = ("flask_mail", "flask_mailman")
#: What these send or run is not the app's doing: a look at the machine, or an import's business.
_HOUSEKEEPING = ("platform", "uuid", "ctypes", "importlib")
#: A request may start a relay, whose greenlets then do nothing on that request's behalf.
_RELAY = "airlock_green.outbox."

# Each of these names frames by their module and their function.
_REQUEST_STARTS = {("flask.app", "full_dispatch_request"), ("flask.app", "wsgi_app")}
_MIDDLEWARE_STARTS = ("flask.app", "__call__")
_TASK_STARTS = {
    ("celery.app.trace", "trace_task_ret"),
    ("celery.app.trace", "fast_trace_task"),
    ("dramatiq.worker", "process_message"),
    ("huey.api", "_execute"),
    ("rq.job", "perform"),
}


class SourcePlace(NamedTuple):
    filename: str
    lineno: int


class Line(NamedTuple):
    """One of the lines that lead to a call."""

    filename: str
    lineno: int
    package: str
    #: Whether it is in the app, or in the library that the request's view comes from.
    is_own: bool


@dataclass(slots=True)
class Stack:
    """The stack, up to the start of the request, the effect or the test that it is in."""

    #: The app's innermost line. None where a library's view or thread does all the work.
    app_line: SourcePlace | None = None
    #: The next best: the innermost line of a library that is no client, else the outermost.
    library_line: SourcePlace = SourcePlace("<unknown>", 0)  # noqa: RUF009 - It cannot be changed.
    #: Innermost first, the lines of the app and of the libraries that are no clients.
    lines: list[Line] = field(default_factory=list)
    #: The call that the app's line is making.
    call: FrameType | None = None
    #: Whether that call leads through a library that may catch errors.
    via_third_party: bool = False
    #: The Flask extension for mail that the call goes through, if any.
    mail_extension: str = ""
    is_housekeeping: bool = False
    in_effect: bool = False
    #: In a task that a queue's worker runs, unless it is a request that runs this worker.
    in_task: bool = False
    #: In WSGI middleware, before or after Flask's own work on the request.
    in_middleware: bool = False


def read_stack() -> Stack:
    """Read the stack of the calling line."""
    stack, last_frame = Stack(), None
    app, request = flask_context()
    app_package, view_package = _app_package(app), _view_package(app, request)
    # Not this frame, which would then hold itself.
    frame = cast(FrameType, inspect.currentframe()).f_back
    while frame is not None:
        module, function = frame.f_globals.get("__name__") or "", frame.f_code.co_name
        package = module.partition(".")[0]
        if (module, function) in _REQUEST_STARTS or (module, function) == _MIDDLEWARE_STARTS:
            stack.in_task, stack.in_middleware = False, function == "__call__"
            break
        stack.in_effect = _runs_effects(module, function)
        if stack.in_effect or package == "_pytest":
            break
        stack.in_task |= (module, function) in _TASK_STARTS
        stack.is_housekeeping |= package == "logging"  # An error report, by any handler.

        place = SourcePlace(frame.f_code.co_filename, frame.f_lineno)
        is_app = _is_app(frame.f_globals, place.filename, app_package)
        if package in _MAIL_EXTENSIONS:
            stack.mail_extension = package
        elif is_app or _is_third_party(package):
            is_view = package == view_package and "__jinja_template__" not in frame.f_globals
            stack.lines.append(Line(*place, package, is_own=is_app or is_view))
        if stack.app_line is None and is_app:
            stack.app_line, stack.call = place, last_frame
        elif stack.app_line is None:
            stack.is_housekeeping |= package in _HOUSEKEEPING or module.startswith(_RELAY)
            if package not in _OURS and not stack.via_third_party:
                stack.library_line, stack.via_third_party = place, _is_third_party(package)
        last_frame, frame = frame, frame.f_back
    return stack


def is_apps(function: Any) -> bool:
    """Whether the app, and not a library, defines `function`."""
    names = getattr(function, "__globals__", None)
    return names is not None and _is_app(names, "", _app_package(flask_context()[0]))


@lru_cache(maxsize=4096)
def is_installed(filename: str) -> bool:
    """Whether the file is in the standard library or among the installed packages."""
    folders = filename.split(os.sep)
    return filename.startswith(_STANDARD_LIBRARY) or not _PACKAGE_FOLDERS.isdisjoint(folders)


def _runs_effects(module: str, function: str) -> bool:
    return module == "airlock_green._core.dispatch" or (
        module == "airlock_green._core.executor" and function == "run_effect"
    )


def _is_third_party(package: str) -> bool:
    return not (package in _OURS or package in _CLIENTS or package in sys.stdlib_module_names)


def _is_app(names: dict[str, Any], filename: str, app_package: str | None) -> bool:
    package = (names.get("__name__") or "").partition(".")[0]
    if package in _OURS or "__jinja_template__" in names:  # A template's lines are not its file's.
        return False
    filename = names.get("__file__") or filename
    if filename.startswith("<"):  # Code that a library has generated, or `python -c`.
        return package == "__main__"
    return package == app_package or not is_installed(filename)


def flask_context() -> tuple[Any, Any]:
    """The current app and request, each None if there is none.

    They are not taken from ``flask`` itself, where a test may have put mocks in their place.
    """
    contexts, proxies = sys.modules.get("flask.ctx"), sys.modules.get("flask.globals")
    if contexts is None or proxies is None or not contexts.has_app_context():
        return None, None
    request = proxies.request if contexts.has_request_context() else None
    return proxies.current_app._get_current_object(), request  # noqa: SLF001 - It is documented.


def _app_package(app: Any) -> str | None:
    """The package of a Flask app, which may be installed among the libraries."""
    return None if app is None else str(app.import_name).partition(".")[0]


def _view_package(app: Any, request: Any) -> str | None:
    """The package of a request's view, such as ``flask_security``."""
    view = None if request is None else app.view_functions.get(request.endpoint)
    module = getattr(getattr(view, "view_class", view), "__module__", None) or ""
    package = module.partition(".")[0]
    return None if package in ("", "flask") else package
