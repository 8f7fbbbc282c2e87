"""The calls that can leak, client by client.

Each is wrapped as high up as its client allows: above its retries, and above where test doubles
such as ``responses`` and botocore's ``Stubber`` step in. The queues are the exception. They are
wrapped where they publish, below the classes of ours that hold a message back.

A describing function takes the arguments of its call, and returns the target, or None if the call
changes nothing.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from .exemptions import would_wait
from .findings import Kind
from .mock_internals import is_mock
from .patches import Function, Patch, wrapping
from .stack import flask_context
from .targets import absolute, http_target, mail_server, program
from .watch import Evidence, InState, State, may_be_watched, report, state_here, watched

Describe: TypeAlias = Callable[..., str | None]
#: As a target: no leak, whatever the layers below would make of it.
_HARMLESS = ""
_AWS_READ = re.compile(
    r"(Batch|Transact|Admin)?(Get|List|Describe|Head|Query|Scan|Search|Select|Lookup)(?![a-z])"
)

PATCHES: list[Patch] = []


class _WatchedCall(NamedTuple):
    kind: Kind
    client: str
    evidence: Evidence
    describe: Describe

    def wrap(self, original: Function) -> Function:
        def call(*args: Any, **kwargs: Any) -> Any:
            if not self.judge(args, kwargs):
                return original(*args, **kwargs)
            with InState(State(quiet=True, in_task=self.kind == "queue")):
                return original(*args, **kwargs)

        # Never quiet: other tasks run on this greenlet while it waits.
        async def call_async(*args: Any, **kwargs: Any) -> Any:
            self.judge(args, kwargs)
            return await original(*args, **kwargs)

        return call_async if inspect.iscoroutinefunction(original) else call

    def wrap_for_failure(self, original: Function) -> Function:
        def call(*args: Any, **kwargs: Any) -> Any:
            reports = state_here().reports
            try:
                return original(*args, **kwargs)
            except OSError:  # smtplib's own errors are among these.
                if state_here().reports == reports:
                    self.judge(args, kwargs)
                raise

        return call

    def judge(self, args: Any, kwargs: Any) -> bool:
        """Report the call if it is a leak. True if nothing inside it can be another."""
        if state_here().quiet:
            return False
        try:
            target = self.describe(*args, **kwargs)
        except Exception:  # Arguments that the client is about to refuse, in its own words.
            return False
        if target is None:
            return False
        found = watched()
        if found is None:
            return self.kind == "queue"  # An eager task's body stands for a worker.
        if target != _HARMLESS:
            report(self.kind, target, self.client, self.evidence, *found)
        return True


def _watch(
    kind: Kind, *paths: str, evidence: Evidence = "call", only_if_it_fails: bool = False
) -> Callable[[Describe], Describe]:
    def register(describe: Describe) -> Describe:
        for path in paths:
            sender = _WatchedCall(kind, re.split("[.:]", path)[0], evidence, describe)
            wrap = sender.wrap_for_failure if only_if_it_fails else sender.wrap
            PATCHES.append(wrapping(path, wrap))
        return describe

    return register


@_watch("smtp", "smtplib:SMTP.sendmail", "smtplib:SMTP.data")
@_watch(
    "smtp", "smtplib:SMTP.starttls", "smtplib:SMTP.login", evidence="attempt", only_if_it_fails=True
)
def _smtplib(self: Any, *args: Any, **kwargs: Any) -> str:
    host, port = getattr(self, "_host", ""), None
    if not is_mock(self.sock):  # A mock would record the question.
        with suppress(AttributeError, OSError, ValueError):
            address, port = self.sock.getpeername()[:2]
            host = host or address
    return mail_server(host, port)


@_watch(
    "smtp",
    *("smtplib:SMTP.__init__", "smtplib:SMTP.connect"),
    evidence="attempt",
    only_if_it_fails=True,
)
def _smtplib_connect(self: Any, host: str = "localhost", port: int = 0, *_: Any, **__: Any) -> str:
    return mail_server(host, port or self.default_port)


@_watch("smtp", "flask_mail:Connection.send")
def _flask_mail_connection(self: Any, *args: Any, **kwargs: Any) -> str:
    return f"{self.mail.server}:{self.mail.port}"


@_watch("smtp", "flask_mail:_MailMixin.send")
def _flask_mail(self: Any, *args: Any, **kwargs: Any) -> str | None:
    app: Any = getattr(self, "app", None) or flask_context()[0]
    settings = app.extensions["mail"]
    return None if would_wait(settings) else f"{settings.server}:{settings.port}"


# The backends that tests use. The one for SMTP is seen through smtplib.
@_watch(
    "smtp",
    "flask_mailman.backends.console:EmailBackend.send_messages",
    "flask_mailman.backends.dummy:EmailBackend.send_messages",
    "flask_mailman.backends.locmem:EmailBackend.send_messages",
    evidence="attempt",
)
def _flask_mailman(self: Any, *args: Any, **kwargs: Any) -> str | None:
    [messages] = [*args, *kwargs.values()]
    return f"{self.mailman.server}:{self.mailman.port}" if messages else None


@_watch("http", "http.client:HTTPConnection.putrequest")
def _http_client(self: Any, method: Any, url: Any, *args: Any, **kwargs: Any) -> str | None:
    tunnel = getattr(self, "_tunnel_host", None)
    host, port = (tunnel, self._tunnel_port) if tunnel else (self.host, self.port)
    return http_target(method, absolute(url, self.default_port == 443, host, port))


@_watch("http", "urllib3.connectionpool:HTTPConnectionPool.urlopen")
def _urllib3(self: Any, method: Any, url: Any, *args: Any, **kwargs: Any) -> str | None:
    return http_target(method, absolute(url, self.scheme == "https", self.host, self.port))


@_watch("http", "requests.sessions:Session.request")
def _requests(self: Any, method: Any, url: Any, *args: Any, **kwargs: Any) -> str | None:
    return http_target(method, url)


@_watch(
    "http",
    *("requests.sessions:Session.send", "httpx:Client.send", "httpx:AsyncClient.send"),
)
def _prepared(self: Any, request: Any, *args: Any, **kwargs: Any) -> str | None:
    return http_target(request.method, request.url)


@_watch("http", "botocore.client:BaseClient._make_api_call")
def _botocore(self: Any, operation_name: str, *args: Any, **kwargs: Any) -> str:
    service = self.meta.service_model
    target = http_target(service.operation_model(operation_name).http["method"], _endpoint(self))
    if target is None or _AWS_READ.match(operation_name):  # Most of AWS reads by POST.
        return _HARMLESS
    return f"{target} {service.service_name}.{operation_name}"


@_watch("http", "s3transfer.manager:TransferManager.upload")
def _s3_upload(self: Any, *args: Any, **kwargs: Any) -> str:
    return f"{http_target('PUT', _endpoint(self.client))} s3.upload"


@_watch("http", "s3transfer.manager:TransferManager.copy")
def _s3_copy(self: Any, *args: Any, **kwargs: Any) -> str:
    return f"{http_target('PUT', _endpoint(self.client))} s3.copy"


def _endpoint(client: Any) -> str:
    return str(client.meta.endpoint_url).rstrip("/")


@_watch("queue", "celery.app.base:Celery.send_task")
def _celery(self: Any, name: str, *args: Any, **kwargs: Any) -> str:
    return f"celery {name}"


@_watch("queue", "celery.app.task:Task.apply")
def _celery_eager(self: Any, *args: Any, **kwargs: Any) -> str | None:
    """`apply` stands for a publish where Celery calls it for ``apply_async``."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("celery.", "airlock_green.")):
        if frame.f_code.co_name == "apply_async":
            # An eager canvas runs at once what would wait for the flush in production.
            return _HARMLESS if would_wait(self) else f"celery {self.name}"
        frame = frame.f_back
    # Inside a request it is a plain call. Anywhere else, it runs the body as a worker would.
    return None if may_be_watched() else _HARMLESS


@_watch("queue", "rq.queue:Queue.enqueue_job", "rq.queue:Queue.schedule_job")
def _rq(self: Any, job: Any, *args: Any, **kwargs: Any) -> str:
    return f"rq {job.func_name}"


@_watch("queue", "rq.queue:Queue.enqueue_many")
def _rq_many(self: Any, job_datas: Any, *args: Any, **kwargs: Any) -> str | None:
    return f"rq queue {self.name}" if job_datas else None


@_watch("queue", "huey.api:Huey.enqueue")
def _huey(self: Any, task: Any, *args: Any, **kwargs: Any) -> str:
    return f"huey {getattr(task, 'name', type(task).__name__)}"


@_watch("queue", "dramatiq.actor:Actor.send_with_options")
def _dramatiq_actor(self: Any, *args: Any, **kwargs: Any) -> str | None:
    return None if would_wait(self.broker) else f"dramatiq {self.actor_name}"


@_watch(
    "queue",
    "dramatiq.brokers.redis:RedisBroker.enqueue",
    "dramatiq.brokers.rabbitmq:RabbitmqBroker.enqueue",
    "dramatiq.brokers.stub:StubBroker.enqueue",
)
def _dramatiq(self: Any, message: Any, *args: Any, **kwargs: Any) -> str:
    return f"dramatiq {message.actor_name}"


@_watch("process", "subprocess:Popen.__init__", "gevent.subprocess:Popen.__init__")
def _subprocess(self: Any, args: Any, *more: Any, shell: bool = False, **kwargs: Any) -> str:
    return program(args, shell)


@_watch("process", "os:system")
def _system(command: Any) -> str:
    return program(command, shell=True)


@_watch("process", "os:posix_spawn", "os:posix_spawnp")
def _posix_spawn(path: Any, *args: Any, **kwargs: Any) -> str:
    return program(path)


@_watch("process", "os:_spawnvef")  # All of os.spawnl to os.spawnvpe.
def _spawn(mode: int, file: Any, *args: Any) -> str:
    return program(file)


@_watch("process", "multiprocessing.process:BaseProcess.start")
def _multiprocessing(self: Any) -> str:
    return "multiprocessing"
