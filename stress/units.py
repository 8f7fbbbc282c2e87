"""Units of a Flask app that write to a real database, in both commit modes."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import greenlet
import sqlalchemy as sa
from flask import Flask
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from flask_ext import Airlock

_orders = sa.Table("orders", sa.MetaData(), sa.Column("id", sa.Integer, primary_key=True))


@functools.cache
def _shop(library_commits: bool) -> tuple[Flask, Airlock, scoped_session[Session]]:
    # Each connection is a database of its own, so that thousands of units never wait for a lock.
    engine = sa.create_engine("sqlite://", poolclass=sa.pool.NullPool)

    @sa.event.listens_for(engine, "connect")
    def create_table(connection: Any, record: object) -> None:
        connection.execute("CREATE TABLE orders (id INTEGER PRIMARY KEY)")

    session = scoped_session(sessionmaker(engine), greenlet.getcurrent)
    app = Flask("units")
    app.teardown_appcontext(lambda error: session.remove())
    return app, Airlock(app, session=session, commit=library_commits), session


@contextmanager
def committing_unit(library_commits: bool, writes: bool) -> Iterator[None]:
    """A unit that commits at its end. If it `writes`, it stores a row first."""
    app, airlock, session = _shop(library_commits)
    with airlock.unit(app):
        if writes:
            session.execute(_orders.insert())
        yield
        if not library_commits:
            session.commit()
