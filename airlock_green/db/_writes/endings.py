"""Finding out whether a statement has ended its transaction, which SQLAlchemy does not notice."""

from __future__ import annotations

from contextlib import suppress
from typing import Literal

from sqlalchemy.engine import Connection

from . import driver_state
from .sql_classifier import MYSQL, Statement

#: "rollback" is one that the app asked for, and "loss" one that it may know nothing of.
Ending = Literal["commit", "rollback", "loss"]

_NO_SUCH_SAVEPOINT = 1305


class PossibleEnding:
    """A statement that may end its transaction. Make this before it runs, and ask afterwards.

    The driver usually knows. But in MySQL many statements commit without saying so, a procedure can
    commit or roll back, and either may begin another transaction at once. If `is_worth_asking`, a
    savepoint is set there as a marker, since it goes with its transaction.
    """

    def __init__(self, connection: Connection, statement: Statement, is_worth_asking: bool) -> None:
        self.connection = connection
        self.statement = statement
        self._was_aborted = driver_state.is_aborted(connection)
        #: How many rollbacks the connection had seen when the marker was set, if it was.
        self._rollbacks: int | None = None
        is_silent = statement.may_end and statement.ends_with is None
        if is_worth_asking and is_silent and connection.dialect.name in MYSQL:
            self._set_marker()

    @property
    def has_marker(self) -> bool:
        return self._rollbacks is not None

    def ending(self) -> Ending | None:
        """How the transaction has ended. None if it goes on."""
        if self._rollbacks is not None:
            return self._ask_marker(self._rollbacks)
        if not self._has_ended():
            return None
        if self.statement.ends_with == "rollback":
            return "rollback"
        return "loss" if self._was_aborted else "commit"

    def _has_ended(self) -> bool:
        if self.statement.ends_with and self.statement.writes == "no":
            return True  # It is a plain COMMIT or ROLLBACK.
        is_open = driver_state.is_in_transaction(self.connection)
        return driver_state.is_autocommit(self.connection) if is_open is None else not is_open

    def _set_marker(self) -> None:
        if not driver_state.is_busy(self.connection):
            with suppress(Exception):  # The app's own statement will meet the same error.
                rollbacks = self._count_rollbacks()
                driver_state.ask(self.connection, "SAVEPOINT airlock_marker")
                self._rollbacks = rollbacks

    def _ask_marker(self, rollbacks_before: int) -> Ending | None:
        with suppress(Exception):  # A connection that is broken can commit nothing.
            if self._is_marker_gone():
                return "loss" if self._count_rollbacks() > rollbacks_before else "commit"
        return None

    def _is_marker_gone(self) -> bool:
        try:
            driver_state.ask(self.connection, "RELEASE SAVEPOINT airlock_marker")
        except Exception as error:
            return error.args[:1] == (_NO_SUCH_SAVEPOINT,)
        return False

    def _count_rollbacks(self) -> int:
        return int(driver_state.ask(self.connection, "SHOW SESSION STATUS LIKE 'Com_rollback'")[0])
