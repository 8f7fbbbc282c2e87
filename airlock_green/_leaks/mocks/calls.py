"""The calls that send, as a test would mock them.

`clients` wraps each client at one or two places that all its calls go through. A mock may stand
anywhere above those, so this table names each public way in.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from ..exemptions import would_wait
from ..findings import Kind
from ..mock_internals import is_mock
from ..stack import flask_context
from ..targets import WRITING_METHODS, http_target, mail_server, program


class Arguments(NamedTuple):
    #: The object whose method is called, or else its class. For an object that a mocked class has
    #: made, it is the target of that constructor's call.
    subject: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def get(self, position: int, name: str) -> Any:
        """None if it was not given, or is itself a mock."""
        value = self.args[position] if position < len(self.args) else self.kwargs.get(name)
        return None if is_mock(value) else value

    def text(self, position: int, name: str) -> str:
        value = self.get(position, name)
        return value if type(value) is str else ""

    def of_subject(self, name: str) -> str:
        """An attribute of the subject that is plain text, or else an empty string."""
        value = inspect.getattr_static(self.subject, name, None)
        return value if type(value) is str else ""


class CannotTellError(Exception):
    """The arguments do not show whether the call would have sent anything."""


class ClientCall(NamedTuple):
    #: None for a call that only makes something to send with.
    kind: Kind | None = None
    #: Gives the call's target, or None if this call would have sent nothing.
    describe: Callable[[Arguments], str | None] = lambda call: None
    #: Whether it only leads up to a send, and so counts only when it fails.
    only_if_it_fails: bool = False
    #: The class of its result, as ``module:Class``, if that can send.
    returns: str = ""


#: By top-level package, class and name. The class is empty for a function.
CALLS: dict[tuple[str, str], dict[str, ClientCall]] = {}


def _add(owners: str, names: str, call: ClientCall) -> None:
    for owner in owners.split():
        package, _, class_name = owner.partition(":")
        CALLS.setdefault((package, class_name), {}).update(dict.fromkeys(names.split(), call))


# Mail


def _smtp_connect(call: Arguments) -> str:
    return mail_server(call.text(0, "host") or "localhost", call.get(1, "port"))


def _smtp(call: Arguments) -> str:
    return call.subject if type(call.subject) is str else call.of_subject("_host") or "smtplib"


def _mail_extension(key: str) -> Callable[[Arguments], str | None]:
    def describe(call: Arguments) -> str | None:
        app, _ = flask_context()
        settings = None if app is None else app.extensions.get(key)
        if would_wait(call.subject) or would_wait(settings):
            return None
        names = getattr(settings, "__dict__", {})
        server = names.get("server")
        return mail_server(server, names.get("port")) if type(server) is str else key

    return describe


_add("smtplib:SMTP", "sendmail send_message data", ClientCall("smtp", _smtp))
_add("smtplib:SMTP", "__init__ connect", ClientCall("smtp", _smtp_connect, only_if_it_fails=True))
_add("smtplib:SMTP", "starttls login", ClientCall("smtp", _smtp, only_if_it_fails=True))
_add(
    "flask_mail:_MailMixin flask_mail:Connection flask_mail:Message",
    "send send_message",
    ClientCall("smtp", _mail_extension("mail")),
)
_add("flask_mail:_MailMixin", "connect", ClientCall(returns="flask_mail:Connection"))
_MAILMAN_SEND = ClientCall("smtp", _mail_extension("mailman"))
_add("flask_mailman:_MailMixin", "send_mail send_mass_mail", _MAILMAN_SEND)
_add("flask_mailman:EmailMessage", "send", _MAILMAN_SEND)
_add("flask_mailman:BaseEmailBackend", "send_messages", _MAILMAN_SEND)
_add(
    "flask_mailman:_MailMixin",
    "get_connection",
    ClientCall(returns="flask_mailman.backends.base:BaseEmailBackend"),
)


# HTTP


def _http(method: str, url: Any) -> str | None:
    if not method:
        raise CannotTellError
    if method.upper() not in WRITING_METHODS:
        return None
    return http_target(method, url or "") or method.upper()  # A client may have a base URL.


def _verb(method: str) -> Callable[[Arguments], str | None]:
    return lambda call: _http(method, call.get(0, "url"))


def _method_and_url(call: Arguments) -> str | None:
    return _http(call.text(0, "method"), call.get(1, "url"))


def _prepared(call: Arguments) -> str | None:
    request = call.get(0, "request")
    return _http(request.method, request.url)


def _urlopen(call: Arguments) -> str | None:
    request, has_data = call.get(0, "url"), call.get(1, "data") is not None
    if type(request) is str:
        return _http("POST" if has_data else "GET", request)
    method = getattr(request, "method", None) or ("POST" if has_data else request.get_method())
    return _http(method, request.full_url)


_WITH_VERBS = "requests requests:Session httpx httpx:Client httpx:AsyncClient"
for _method in WRITING_METHODS:
    _add(_WITH_VERBS, _method.lower(), ClientCall("http", _verb(_method)))
_add(_WITH_VERBS, "request stream", ClientCall("http", _method_and_url))
_add("requests:Session httpx:Client httpx:AsyncClient", "send", ClientCall("http", _prepared))
_add("requests", "session", ClientCall(returns="requests:Session"))
_add("urllib", "urlopen", ClientCall("http", _urlopen))
_add("urllib:OpenerDirector", "open", ClientCall("http", _urlopen))
_add("urllib3 urllib3:RequestMethods", "request urlopen", ClientCall("http", _method_and_url))
_add("http:HTTPConnection", "request putrequest", ClientCall("http", _method_and_url))


# Queues


def _publish(queue: str, name: Callable[[Arguments], str]) -> ClientCall:
    def describe(call: Arguments) -> str | None:
        if would_wait(call.subject) or would_wait(_broker_of(call.subject)):
            return None
        if isinstance(call.subject, type) and _may_wait(call.subject):
            raise CannotTellError  # A mock on a class is not told which object it is called for.
        return f"{queue} {name(call)}".strip()

    return ClientCall("queue", describe)


def _broker_of(actor: object) -> object:
    """The broker of a Dramatiq actor, or of the actor inside one of Flask-Dramatiq's. Else None."""
    return inspect.getattr_static(inspect.getattr_static(actor, "actor", actor), "broker", None)


def _may_wait(sender: type) -> bool:
    if sender.__module__ in ("dramatiq.actor", "flask_dramatiq"):
        return would_wait(sys.modules["dramatiq.broker"].global_broker)
    if sender.__module__ == "celery.canvas":
        sender = sys.modules["celery.app.task"].Task
    return any(map(would_wait, type.__subclasses__(sender)))


def _rq_function(position: int) -> Callable[[Arguments], str]:
    def name(call: Arguments) -> str:
        function = call.get(position, "f") or call.get(position, "func")
        if inspect.isfunction(function):
            return f"{function.__module__}.{function.__qualname__}"
        return function if type(function) is str else ""

    return name


def _name_in(attribute: str) -> Callable[[Arguments], str]:
    """For an object that keeps its task's function, or its task's class, in `attribute`."""
    return lambda call: str(getattr(vars(call.subject).get(attribute), "__name__", ""))


_add(
    "celery:Task celery:Signature",
    "delay apply_async",
    _publish("celery", lambda call: call.of_subject("name")),
)
_add("celery:Task", "s si signature subtask", ClientCall(returns="celery.canvas:Signature"))
_add("celery:Signature", "set on_error", ClientCall(returns="celery.canvas:Signature"))
_add("celery:Celery", "send_task", _publish("celery", lambda call: call.text(0, "name")))
_add(
    "dramatiq:Actor",
    "send send_with_options",
    _publish("dramatiq", lambda call: call.of_subject("actor_name")),
)
_add("dramatiq:Broker", "enqueue", _publish("dramatiq", lambda call: ""))
_add("huey:TaskWrapper", "__call__ schedule map", _publish("huey", _name_in("task_class")))
_add("huey:Huey", "enqueue", _publish("huey", lambda call: ""))
_add("rq:Queue", "enqueue enqueue_call enqueue_job enqueue_many", _publish("rq", _rq_function(0)))
_add("rq:Queue", "enqueue_at enqueue_in", _publish("rq", _rq_function(1)))
_add("rq:job", "delay", _publish("rq", lambda call: ""))
# These extensions give the app objects of their own, which do not inherit from the queue's.
_add("flask_dramatiq:LazyActor", "send send_with_options", _publish("dramatiq", _name_in("fn")))
_add("flask_rq2:JobFunctions", "queue schedule", _publish("rq", _name_in("wrapped")))


# Processes


def _process(call: Arguments) -> str:
    command = call.get(0, "args") or call.get(0, "command") or call.get(0, "cmd")
    if type(command) in (list, tuple) and is_mock(command[0]):
        command = None
    return program(command or "", shell=call.kwargs.get("shell") is True)


_PROCESS = ClientCall("process", _process)
_add("subprocess gevent", "run call check_call check_output getoutput getstatusoutput", _PROCESS)
_add("subprocess:Popen gevent:Popen", "__init__", _PROCESS)
_add("os posix nt", "system popen", _PROCESS)
_add("multiprocessing:BaseProcess", "start", ClientCall("process", lambda call: "multiprocessing"))
