"""``Airlock(app, session=...)``: a database transaction for each request."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, request, request_started

from airlock_green.db import Transaction

# isort: split
from sqlalchemy.orm import scoped_session, sessionmaker

_KEY = "airlock.transaction"


class RequestTransactions:
    def __init__(self, source: Any) -> None:
        # One Session would be shared by all requests; a sessionmaker's would be seen by no view.
        if isinstance(source, sessionmaker) or not callable(source):
            raise TypeError(
                f"session must give each request its own Session, and the same one that its view "
                f"uses: pass db.session, a scoped_session or a function, not a "
                f"{type(source).__name__}"
            )
        self._source = source

    def install(self, app: Flask, inner: WSGIApplication) -> WSGIApplication:
        request_started.connect(self._begin, app)

        def wsgi_app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
            outer = environ.pop(_KEY, None)  # Another app's, if this one is mounted inside it.
            try:
                return inner(environ, start_response)
            finally:
                self.end(environ, commit=False)  # If no response was finalized.
                environ[_KEY] = outer

        return wsgi_app

    def _begin(self, app: Flask, **_: object) -> None:
        if exchange := request.environ.get("airlock.exchange"):
            source = self._source
            session = source if isinstance(source, scoped_session) else source()
            request.environ[_KEY] = Transaction(exchange.scope, session)

    def end(self, environ: WSGIEnvironment, *, commit: bool) -> None:
        if transaction := environ.pop(_KEY, None):
            if commit:
                transaction.commit()
            else:
                transaction.rollback()
