"""In which schema a connection finds a table, and for how long that answer holds.

On PostgreSQL the ``search_path`` decides, and on MySQL the latest ``USE``. Only the database can
name the schema, but a statement that may choose another one can be told from its text.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any
from weakref import WeakSet

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Dialect, Engine

from .._compat import all_mappers
from .._writes.driver_state import ask, is_aborted, is_busy
from .._writes.sql_classifier import MYSQL

_CHOOSING = re.compile(
    r"""
    (?: ^ | ; | \*/ | --[^\n]*\n ) \s*
    (?: (?:re)?set \s+ (?:(?:local|session)\s+)*
        "? (?P<setting>search_path|schema|role|authorization)
      | (?:reset|discard) \s+ all
      | use
    ) \b
    | \b (?P<function>set_config) \s* \(
    """,
    re.IGNORECASE | re.VERBOSE,
)
_START_OF_A_STATEMENT = 300

_SCHEMA_OF_TABLE = """
SELECT nspname FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = to_regclass(%s)
"""
_SCHEMAS_OF_TABLES = f"""
SELECT ({_SCHEMA_OF_TABLE % "name"})
FROM unnest(CAST(%s AS text[])) WITH ORDINALITY AS tables (name, place) ORDER BY place
"""
_POSTGRESQL_COLUMNS = sa.text("""
SELECT c.oid, attname FROM pg_catalog.pg_class c JOIN pg_catalog.pg_attribute ON attrelid = c.oid
WHERE relname = :name AND relkind IN ('r', 'p', 'v', 'm', 'f')
""")
_MYSQL_COLUMNS = sa.text(
    "SELECT table_schema, column_name FROM information_schema.columns WHERE table_name = :name"
)

#: The dialect of each engine on which a statement has chosen a schema.
_seen_choosing: WeakSet[Dialect] = WeakSet()


def has_current_schema(dialect: Dialect) -> bool:
    """Whether it depends on the connection which table a name without a schema stands for."""
    return dialect.name == "postgresql" or dialect.name in MYSQL


def may_have_tenants(engine: Engine) -> bool:
    """Whether the app chooses schemas on this engine, or has listeners that could do it unseen."""
    events = engine.dispatch
    has_listeners = engine.pool.dispatch.checkout or events.engine_connect or events.begin
    return bool(has_listeners) or engine.dialect in _seen_choosing


class SchemaChoice:
    """A stretch of one transaction in which each table's name stands for one table.

    A new one begins with each statement that may choose another schema.
    """

    def __init__(self, statements: dict[str, object]) -> None:
        #: The transaction's latest statement, with its parameters, for each setting that it chose.
        self._statements = statements
        #: What the database has said about each table's name.
        self.schemas: dict[str, str | None] = {}
        self._was_asked_in_time = False

    def after(self, sql: str, parameters: object, dialect: Dialect) -> SchemaChoice:
        """The choice that holds once `sql` has run. For most statements that is this one."""
        setting = _setting_chosen_by(sql[:_START_OF_A_STATEMENT])
        if setting is None:
            return self
        statement = f"{sql} {parameters!r}"
        if setting == "set_config" and "search_path" not in statement:
            return self
        if not sql.upper().endswith(" TO DEFAULT"):  # The outbox does this to find its table.
            _seen_choosing.add(dialect)
        if self._statements.get(setting) == statement:
            return self
        return SchemaChoice({**self._statements, setting: statement})

    def is_same_as(self, other: SchemaChoice, engine: Engine) -> bool:
        """Whether both are known to lead to the same schemas."""
        if self._statements or other._statements:
            return self._statements == other._statements
        # A connection keeps the schema that a listener, or an earlier transaction, has left on it.
        return self is other or not may_have_tenants(engine)

    def ask_in_time(self, connection: Connection) -> None:
        """Ask about every mapped table at once, since that cannot be done after the commit."""
        if self._was_asked_in_time or is_aborted(connection) or is_busy(connection):
            return
        self._was_asked_in_time = True
        tables: Iterable[Any] = (table for each in all_mappers() for table in each.tables[:1])
        names = list({table.name for table in tables})
        # On the driver's cursor, so that the app's listeners and its log of SQL see nothing.
        answers = ask(connection, *_question_about(connection, names))
        self.schemas = _schemas_from(connection, names, answers) | self.schemas


@lru_cache(maxsize=1024)
def _setting_chosen_by(sql: str) -> str | None:
    found = _CHOOSING.search(sql)
    if found is None:
        return None
    setting = (found["setting"] or found["function"] or "search_path").lower()
    return "search_path" if setting == "schema" else setting


def current_schema(connection: Connection, table: Any) -> str | None:
    """The schema in which `connection` finds `table`, or None if it finds no such table."""
    sql, *parameters = _question_about(connection, [table.name])
    answers = connection.exec_driver_sql(sql, tuple(parameters)).scalars().all()
    return _schemas_from(connection, [table.name], list(answers)).get(table.name)


def _question_about(connection: Connection, names: list[str]) -> tuple[Any, ...]:
    if connection.dialect.name in MYSQL:
        return ("SELECT DATABASE()",)
    quoted = list(map(connection.dialect.identifier_preparer.quote, names))
    return (_SCHEMA_OF_TABLE, quoted[0]) if len(quoted) == 1 else (_SCHEMAS_OF_TABLES, quoted)


def _schemas_from(
    connection: Connection, names: list[str], answers: list[Any]
) -> dict[str, str | None]:
    if connection.dialect.name in MYSQL and answers:
        is_that_of_the_url = answers[0] == connection.engine.url.database
        return dict.fromkeys(names, "" if is_that_of_the_url else answers[0])
    return dict(zip(names, answers, strict=False))


def is_in_several_schemas(connection: Connection, table: Any) -> bool:
    """Whether more than one table has the name of `table`, and all its columns."""
    question = _MYSQL_COLUMNS if connection.dialect.name in MYSQL else _POSTGRESQL_COLUMNS
    namesakes: dict[object, set[str]] = {}
    for namesake, column in connection.execute(question, {"name": table.name}):
        namesakes.setdefault(namesake, set()).add(column.lower())
    needed = {column.name.lower() for column in table.columns}
    return sum(needed <= columns for columns in namesakes.values()) > 1
