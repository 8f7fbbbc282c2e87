"""One request: what is known of its response, and whether its effects are to run."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from .._core import AppScopeFactory, DropCause, Scope, SuspendedScope, Watcher, WorkKind
from ._request_log import RequestLog

KEY = "airlock.exchange"


def ends_an_upgrade(environ: WSGIEnvironment, error: BaseException) -> bool:
    """WebSocket libraries raise after a handler that went well, to stop the server's reply."""
    if type(error) is RuntimeError and isinstance(error.__cause__, StopIteration):
        error = error.__cause__  # It has passed through a generator.
    is_a_sign = type(error) in (StopIteration, ConnectionError) and not error.args
    return is_a_sign and "HTTP_UPGRADE" in environ


class Exchange:
    """One request, for a framework that knows more of its outcome than the status says.

    ``AirlockMiddleware`` puts it in ``environ["airlock.exchange"]`` while the app runs.

    Example:
        >>> from airlock_green import enqueue
        >>> from airlock_green.wsgi import AirlockMiddleware
        >>> def login(environ, start_response):
        ...     enqueue(print, "somebody tried your password")
        ...     environ["airlock.exchange"].accept()
        ...     start_response("401 Unauthorized", [])
        ...     return [b"wrong password"]
        >>> body = AirlockMiddleware(login)({}, lambda status, headers: None)
        somebody tried your password
    """

    #: The request's scope.
    scope: Scope
    #: Set this to False if iterating the body runs no application code, to spare it a scope.
    streamed = True
    _accepted = False
    _objection: DropCause | None = None

    @property
    def is_rejected(self) -> bool:
        """Whether ``reject`` has been called."""
        return self._objection is not None

    def accept(self) -> None:
        """Run the request's effects whatever the status, unless it is rejected or raises."""
        self._accepted = True

    def reject(self, why: str) -> None:
        """Drop the request's effects whatever the status. This overrules ``accept``.

        Args:
            why: Becomes part of the reason for each drop. Only the first call's counts.
        """
        self._objection = self._objection or DropCause("discarded", why)


class RequestState(Exchange):
    """The side of an exchange that only the library sees."""

    should_flush: Callable[[int], bool] | None = None
    request_log: RequestLog | None = None
    #: Set while the request's scope waits for an app that runs only once its body is iterated.
    suspended: SuspendedScope | None = None
    #: The bytes of the body so far.
    sent = 0
    #: Why the body failed, for a framework to set where middleware may hide that.
    body_failure: str | None = None
    _status: str | None = None
    _headers: Iterable[tuple[str, str]] = ()
    _file: object = None

    def __init__(self, environ: WSGIEnvironment, start_response: StartResponse) -> None:
        self.environ = environ
        self._server = start_response

    def start_response(self, status: str, headers: Any, exc_info: Any = None) -> Any:
        self._status, self._headers = status, headers
        if exc_info is None:
            self._server_write = self._server(status, headers)
        else:
            self._server_write = self._server(status, headers, exc_info)
        return self._write

    def _write(self, data: bytes) -> object:
        result = self._server_write(data)
        self.sent += len(data)
        return result

    def reject_status(self, code: int) -> None:
        """Do as `reject` does, where the status of the response is the cause."""
        self._objection = self._objection or DropCause.for_status(code)

    @property
    def is_judged(self) -> bool:
        """Whether a framework has accepted or rejected the request."""
        return self._accepted or self._objection is not None

    @property
    def has_answered(self) -> bool:
        return self._status is not None or self.is_judged

    def objection(self) -> DropCause | None:
        """Why the response does not count as a success, if it does not."""
        if self._accepted or self._objection is not None:
            return self._objection
        if self._status is None:  # An upgraded connection has answered on the socket itself.
            return None if "HTTP_UPGRADE" in self.environ else DropCause("discarded", "no response")
        code = self._status[:3]
        succeeded = code < "400" if self.should_flush is None else self.should_flush(int(code))
        return None if succeeded else DropCause.for_status(code)

    def objection_to_body(self) -> DropCause | None:
        return DropCause("discarded", self.body_failure) if self.body_failure else self.objection()

    def failure_in(self, error: BaseException) -> BaseException | None:
        """`error`, unless it only says that an upgraded connection has ended well."""
        return None if ends_an_upgrade(self.environ, error) else error

    def is_whole(self) -> bool:
        """Whether all the bytes that the headers promised were handed to the server."""
        for name, value in self._headers:
            if name.lower() == "content-length" and value.strip().isdecimal():
                return self.sent >= int(value)
        return False

    def note_file(self, wrapper: Callable[..., object], *args: Any, **kwargs: Any) -> object:
        """Call the server's file wrapper, and remember its result so as to recognise it."""
        self._file = wrapper(*args, **kwargs)
        return self._file

    def runs_code(self, body: Iterable[bytes], wrapper: object) -> bool:
        """Whether iterating `body` may run the app's code."""
        # The server takes its fast path for a file only if it gets its own wrapper back.
        is_file = isinstance(body, wrapper) if isinstance(wrapper, type) else body is self._file
        return not (is_file or type(body) in (list, tuple))

    def end_scope(
        self, error: BaseException | None = None, objection: DropCause | None = None
    ) -> None:
        """End the request's scope, unless it has ended."""
        if self.suspended is not None:
            suspended, self.suspended = self.suspended, None
            with suspended:
                self.end_scope(error, objection)
        elif self.scope._is_open_:
            try:
                if error is None:
                    objection = objection or self.objection()
            except BaseException as failure:
                self.scope._abort_(failure)
                raise
            self.scope._end_(error, objection)

    def start_again(self, scope_factory: AppScopeFactory, watchers: tuple[Watcher, ...]) -> None:
        """End one call of the app, before middleware calls it again for the same request."""
        was_waiting = self.suspended is not None
        self.end_scope()
        self._accepted = False
        self._objection = self.body_failure = None
        self.scope = scope_factory.open(watchers, WorkKind.REQUEST, independent=True)
        if self.request_log is not None:
            self.scope._watch_(self.request_log)
        if was_waiting:
            self.suspended = SuspendedScope(self.scope)

    def log(self) -> None:
        if self.request_log is not None:
            self.request_log.write()
