"""Flask and both kinds of Flask-SQLAlchemy, in each version. It imports none of them."""

from __future__ import annotations

import sys
from typing import Any

from sqlalchemy.engine import Engine

from ..db._sqlite import is_in_memory


def current_app() -> Any:
    flask = sys.modules.get("flask")
    if flask is None or not flask.has_app_context():
        return None
    return flask.current_app._get_current_object()  # noqa: SLF001


def is_extension(source: object) -> bool:
    modules = map(sys.modules.get, ("flask_sqlalchemy", "flask_sqlalchemy_lite"))
    return any(module and isinstance(source, module.SQLAlchemy) for module in modules)


def extension_of(app: Any) -> Any:
    """The app's Flask-SQLAlchemy object, of either kind, or None."""
    state = app.extensions.get("sqlalchemy")
    return getattr(state, "db", state)  # Flask-SQLAlchemy 2 keeps a record there.


def engines_of(db: Any, app: Any) -> dict[str | None, Engine]:
    """By bind key, with None for the default. Empty if `db` is not set up on `app`."""
    if db is None or "sqlalchemy" not in app.extensions:
        return {}
    if not hasattr(type(db), "engines"):
        return _engines_of_version_2(db, app)
    if current_app() is not app:
        with app.app_context():
            return engines_of(db, app)
    try:
        engines = db.engines
    except (KeyError, RuntimeError):
        return {}
    default = None if hasattr(db, "metadata") else "default"  # Lite's key for it.
    # A test fixture may have put a Connection in an engine's place.
    return {None if key == default else key: each.engine for key, each in engines.items()}


def _engines_of_version_2(db: Any, app: Any) -> dict[str | None, Engine]:
    named = {key: db.get_engine(app, key) for key in app.config["SQLALCHEMY_BINDS"] or ()}
    default = db.get_engine(app)
    # To an app with named binds only, it gives a default engine in memory.
    is_made_up = is_in_memory(default) and not all(map(is_in_memory, named.values()))
    return named if is_made_up else {None: default, **named}
