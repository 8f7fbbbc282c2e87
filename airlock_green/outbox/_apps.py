"""The Flask apps that use one outbox, and the database of each."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from sqlalchemy.engine import URL, Engine
from sqlalchemy.orm import Session

from .._core import Host
from .._core.errors import UsageError
from ._flask import current_app, engines_of, extension_of, is_extension
from ._sql.database import Database, is_same, open_engine
from ._sql.inserting import Writer
from ._sql.notifying import Waker
from ._sql.table import NAME, make_table

_numbers = itertools.count(1)


class Store:
    """A database, with what writes to it."""

    def __init__(self, engine: Engine, schema: str | None) -> None:
        self.database = Database(engine, schema)
        self.waker = Waker(self.database)
        self._writer: Writer | None = None

    @property
    def writer(self) -> Writer:
        table = self.database.table
        if self._writer is None or self._writer.table is not table:
            self._writer = Writer(self.database, table)
        return self._writer


@dataclass(frozen=True)
class App:
    flask: Any
    host: Host
    #: Returns the session of the current app context, where `session=` was given.
    own_session: Callable[[], Session] | None

    @property
    def has_session(self) -> bool:
        return self.own_session is not None or extension_of(self.flask) is not None

    def session(self) -> Session:
        return self.own_session() if self.own_session else extension_of(self.flask).session

    @property
    def registry(self) -> Any:
        return getattr(getattr(extension_of(self.flask), "Model", None), "registry", None)

    def engines(self) -> list[Engine]:
        """Those that its requests are known to use."""
        with self.flask.app_context():
            found = list(engines_of(extension_of(self.flask), self.flask).values())
            bind = self.own_session().bind if self.own_session else None
        return found if bind is None else [*found, bind.engine]


class Apps:
    def __init__(self, source: Any, schema: str | None) -> None:
        self._db: Any = None
        self._fixed: Store | None = None
        #: Each app keeps its own state, so that one which a test has made can be collected.
        self._apps: WeakKeyDictionary[Any, None] = WeakKeyDictionary()
        self._app_key = f"airlock.outbox.{next(_numbers)}"
        self._store_key = f"{self._app_key}.store"
        metadata = sa.MetaData()
        if isinstance(source, Engine | URL | str):
            engine = source if isinstance(source, Engine) else open_engine(source)
            self._fixed = Store(engine, schema)
        elif is_extension(source):
            self._db = source
            metadata = getattr(source, "metadata", metadata)  # Flask-SQLAlchemy-Lite has none.
        else:
            raise TypeError(
                f"Outbox takes a SQLAlchemy Engine or a URL, or a Flask-SQLAlchemy object, not "
                f"{type(source).__name__}"
            )
        self._schema = schema = schema or metadata.schema
        known = metadata.tables.get(f"{schema}.{NAME}" if schema else NAME)
        self.table = make_table(metadata, schema) if known is None else known

    def add(self, app: App) -> None:
        self._apps[app.flask] = None
        app.flask.extensions[self._app_key] = app

    def _all(self) -> list[App]:
        """The newest first, but the current one before all."""
        current = current_app()
        ordered = sorted(self._apps, key=lambda each: each is current)
        return [each.extensions[self._app_key] for each in reversed(ordered)]

    def using(self, store: Store) -> list[App]:
        """Those whose rows are in the table of `store`."""
        found = []
        for app in self._all():
            with suppress(UsageError):
                if is_same(self._store_of(app.flask).database.engine, store.database.engine):
                    found.append(app)
        return found

    def of(self, host: Host | None) -> App | None:
        flask = getattr(host, "app", None)
        return None if flask is None else flask.extensions.get(self._app_key)

    def store(self, host: Host | None = None) -> Store:
        """That of `host`'s app, else of the current app, else of the only one."""
        if self._fixed is not None:
            return self._fixed
        flask = getattr(host, "app", None) or current_app()
        if flask is None:
            if len(apps := self._all()) != 1:
                raise UsageError(
                    "This outbox uses the engine of the current app, and there is none. Is this "
                    "inside `with app.app_context():`? For a command, use `flask airlock`."
                )
            flask = apps[0].flask
        return self._store_of(flask)

    def _store_of(self, flask: Any) -> Store:
        if self._fixed is not None:
            return self._fixed
        store: Store | None = flask.extensions.get(self._store_key)
        # Tests give an app another engine. Outside its context, a look would run its teardowns.
        if store is None or current_app() is flask:
            engine = self._engine_of(flask)
            if store is None or store.database.engine is not engine:
                store = flask.extensions[self._store_key] = Store(engine, self._schema)
        return store

    def _engine_of(self, flask: Any) -> Engine:
        engines = engines_of(self._db, flask)
        if None in engines:
            return engines[None]
        if not engines:
            raise UsageError(
                f"The outbox finds no engine in the app {flask.name!r}. Was db.init_app() called?"
            )
        first, *others = engines.values()
        if not all(is_same(first, each) for each in others):
            raise UsageError(
                f"The app {flask.name!r} has several named binds and no default one, so the outbox "
                f"cannot tell where its table is. Give the URL of one of them as the default, too."
            )
        return first
