"""What the stack says about a call: which lines made it, and on whose behalf."""

from __future__ import annotations

import inspect
import os
import sys
from dataclasses import dataclass, field
from functools import lru_cache
from types import FrameType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, cast

if TYPE_CHECKING:
    from flask import Flask, Request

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

_Start: TypeAlias = Literal["request", "middleware", "effect", "test", "task"]
#: What a frame starts, by its module and its function. All but a task end the reading of the stack.
_STARTS: dict[tuple[str, str], _Start] = {
    ("flask.app", "full_dispatch_request"): "request",
    ("flask.app", "wsgi_app"): "request",
    ("flask.app", "__call__"): "middleware",
    ("airlock_green._core.dispatch", "*"): "effect",
    ("airlock_green._core.executor", "run_effect"): "effect",
    # A decorated call that is made at once, as in a test, counts as an effect too.
    ("flask_ext._sends", "*"): "effect",
    ("_pytest.runner", "*"): "test",
    ("celery.app.trace", "trace_task_ret"): "task",
    ("celery.app.trace", "fast_trace_task"): "task",
    ("dramatiq.worker", "process_message"): "task",
    ("huey.api", "_execute"): "task",
    ("rq.job", "perform"): "task",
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
    #: In a task that a queue's worker runs, unless it is a request that runs this worker.
    in_task: bool = False
    #: Where the reading ended. Middleware runs before or after Flask's own work on the request.
    start: _Start | None = None

    @property
    def is_apps_work(self) -> bool:
        """Whether the call is one that the app makes directly, and so may be a leak."""
        return not (self.is_housekeeping or self.start == "effect" or self.in_task)


class _Role(NamedTuple):
    """What a function's frames mean to `read_stack`. It is worked out once for each function."""

    package: str
    starts: _Start | None
    is_app: bool
    is_third_party: bool
    is_housekeeping: bool


def read_stack() -> Stack:
    """Read the stack of the calling line."""
    stack, last_frame, library_frame = Stack(), None, None
    app, request = flask_context()
    app_package, view_package = _app_package(app), _view_package(app, request)
    # Not this frame, which would then hold itself.
    frame = cast(FrameType, inspect.currentframe()).f_back
    while frame is not None:
        role = _role_of(frame, app_package)
        if role.starts == "task":
            stack.in_task = True
        elif role.starts is not None:
            stack.start = role.starts
            stack.in_task &= role.starts != "request"
            break
        # What any log handler sends is an error report, even if the app has written that handler.
        stack.is_housekeeping |= role.package == "logging"

        if role.package in _MAIL_EXTENSIONS:
            stack.mail_extension = role.package
        elif role.is_app or role.is_third_party:
            is_own = role.is_app or role.package == view_package
            stack.lines.append(Line(frame.f_code.co_filename, frame.f_lineno, role.package, is_own))
        if stack.app_line is None and role.is_app:
            stack.app_line, stack.call = _place_of(frame), last_frame
        elif stack.app_line is None:
            stack.is_housekeeping |= role.is_housekeeping
            if role.package not in _OURS and not stack.via_third_party:
                library_frame, stack.via_third_party = frame, role.is_third_party
        last_frame, frame = frame, frame.f_back
    if library_frame is not None:
        stack.library_line = _place_of(library_frame)
    return stack


def _place_of(frame: FrameType) -> SourcePlace:
    return SourcePlace(frame.f_code.co_filename, frame.f_lineno)


def _role_of(frame: FrameType, app_package: str | None) -> _Role:
    names, code = frame.f_globals, frame.f_code
    return _role(
        _module_of(names), code.co_name, names.get("__file__") or code.co_filename, app_package
    )


@lru_cache(maxsize=4096)
def _role(module: str, function: str, filename: str, app_package: str | None) -> _Role:
    package = module.partition(".")[0]
    is_known = package in _OURS or package in _CLIENTS or package in sys.stdlib_module_names
    return _Role(
        package=package,
        starts=_STARTS.get((module, function)) or _STARTS.get((module, "*")),
        is_app=_is_app(package, filename, app_package),
        is_third_party=not is_known,
        is_housekeeping=package in _HOUSEKEEPING or module.startswith(_RELAY),
    )


def _module_of(names: dict[str, Any]) -> str:
    """A template counts as Jinja's, since its lines are not those of its file."""
    return "jinja2" if "__jinja_template__" in names else names.get("__name__") or ""


def is_apps(function: Any) -> bool:
    """Whether the app, and not a library, defines `function`."""
    names = getattr(function, "__globals__", None)
    if names is None:
        return False
    app, _ = flask_context()
    package = _module_of(names).partition(".")[0]
    return _is_app(package, names.get("__file__") or "", _app_package(app))


@lru_cache(maxsize=4096)
def is_installed(filename: str) -> bool:
    """Whether the file is in the standard library or among the installed packages."""
    folders = filename.split(os.sep)
    return filename.startswith(_STANDARD_LIBRARY) or not _PACKAGE_FOLDERS.isdisjoint(folders)


def _is_app(package: str, filename: str, app_package: str | None) -> bool:
    if package in _OURS or package == "jinja2":
        return False
    if filename.startswith("<"):  # Code that a library has generated, or `python -c`.
        return package == "__main__"
    return package == app_package or not is_installed(filename)


def flask_context() -> tuple[Flask | None, Request | None]:
    """The current app and request, each None if there is none.

    They are not taken from ``flask`` itself, where a test may have put mocks in their place.
    """
    contexts, proxies = sys.modules.get("flask.ctx"), sys.modules.get("flask.globals")
    if contexts is None or proxies is None or not contexts.has_app_context():
        return None, None
    request = proxies.request if contexts.has_request_context() else None
    return proxies.current_app._get_current_object(), request  # noqa: SLF001 - It is documented.


def _app_package(app: Flask | None) -> str | None:
    """The package of a Flask app, which may be installed among the libraries."""
    return None if app is None else str(app.import_name).partition(".")[0]


def _view_package(app: Flask | None, request: Request | None) -> str | None:
    """The package of a request's view, such as ``flask_security``."""
    if app is None or request is None:
        return None
    view = app.view_functions.get(request.endpoint or "")
    module = getattr(getattr(view, "view_class", view), "__module__", None) or ""
    package = module.partition(".")[0]
    return None if package in ("", "flask") else package
