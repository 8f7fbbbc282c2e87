"""The one place that finds the engines and sessions of Flask-SQLAlchemy 2 and 3, and of its Lite.

It imports none of them, nor Flask or SQLAlchemy. Each of those extensions knows the current app by
itself, so these functions only ask the object that they are given.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sqlalchemy.engine import Engine
    from sqlalchemy.orm import Session

_FULL, _LITE = "flask_sqlalchemy", "flask_sqlalchemy_lite"


def _package_of(db: object) -> str | None:
    """Which of the two extensions `db` is. An app may have made a subclass."""
    for cls in type(db).__mro__:
        package = cls.__module__.partition(".")[0]
        if cls.__name__ == "SQLAlchemy" and package in (_FULL, _LITE):
            return package
    return None


def is_extension(value: object) -> bool:
    """Whether it is the ``SQLAlchemy`` object of either extension."""
    return _package_of(value) is not None


def extension_of(app: Any) -> Any:
    """The app's ``SQLAlchemy`` object, or None."""
    state = app.extensions.get("sqlalchemy")
    if is_extension(state):
        return state
    return getattr(state, "db", None)  # Flask-SQLAlchemy 2 keeps a record there.


def engines_of(db: Any) -> dict[str | None, Engine]:
    """The current app's engines by bind key, with None for the default.

    It is empty if `db` is None, if there is no current app, or if `db` is not set up on that app.
    """
    if db is None:
        return {}
    try:
        engines = db.engines if hasattr(type(db), "engines") else _engines_of_version_2(db)
    except (KeyError, RuntimeError):
        return {}
    default = "default" if _package_of(db) == _LITE else None
    # A test fixture may have put a Connection in an engine's place.
    return {None if key == default else key: each.engine for key, each in engines.items()}


def _engines_of_version_2(db: Any) -> dict[str | None, Engine]:
    from .db._writes import is_in_memory

    app = db.get_app()
    if "sqlalchemy" not in app.extensions:
        return {}
    named = {key: db.get_engine(app, key) for key in app.config["SQLALCHEMY_BINDS"] or ()}
    default = db.get_engine(app)
    # To an app with named binds only, it gives a default engine in memory.
    is_made_up = is_in_memory(default) and not all(map(is_in_memory, named.values()))
    return named if is_made_up else {None: default, **named}


def engines_known_to(session: Session) -> list[Engine]:
    """The engines of the extension that made `session`, if it is one of Flask-SQLAlchemy's."""
    db, app = vars(session).get("_db"), vars(session).get("app")
    if hasattr(app, "extensions"):  # A session of Flask-SQLAlchemy 2 knows only its app.
        db = extension_of(app)
    return list(engines_of(db).values()) if is_extension(db) else []


def session_of(db: Any) -> Session:
    """The session of the current app context. It is made if there is none yet."""
    session: Session = db.session() if hasattr(db.session, "registry") else db.session
    return session


def sessions_in_use(db: Any, g: Any) -> list[Session] | None:
    """The sessions that the current app context has, without making one. None if unknown."""
    if _package_of(db) == _LITE:
        return list(g.get("_sqlalchemy_sessions", {}).values())
    session = db.session
    if hasattr(session, "registry"):
        return [session()] if session.registry.has() else []
    # Tests often put a plain session there, or a mock.
    return [session] if hasattr(session, "identity_map") else None


def mappers_of(db: Any) -> list[Any]:
    """Those of the models that are declared on ``db.Model``, which the Lite extension lacks."""
    registry = getattr(getattr(db, "Model", None), "registry", None)
    return [] if registry is None else list(registry.mappers)
