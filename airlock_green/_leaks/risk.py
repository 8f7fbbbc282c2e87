"""How risky a request's sends are. A write or a commit raises the risk of those before it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .findings import LeakListener, Risk, Send


class WatchedRequest:
    """One Flask request, and what it has sent and written so far."""

    def __init__(self, app: Any, has_changes: Callable[[], bool | None]) -> None:
        self.app = app
        #: Whether its app has the extension. The request's scope then says what is watched.
        self.has_scope = "airlock" in app.extensions
        self._has_changes = has_changes
        #: By the id of a connection, the latest transaction in which it has written there.
        self.transactions: dict[int, Any] = {}
        #: The lines at which it has sent something, or started a thread that may.
        self.moments: list[Moment] = []

    def holds_writes(self) -> bool | None:
        """None if it has written nothing, and its app has no session that can be asked."""
        is_open = any(each and each.is_active for each in list(self.transactions.values()))
        return is_open or self._has_changes()

    def raise_risk(self, risk: Risk) -> None:
        """The request writes or commits, after all that it has sent so far."""
        for moment in self.moments:
            moment.raise_risk(risk)
        if risk is Risk.BEFORE_A_WRITE:
            self.moments = []


class Moment:
    """The risk of sending at one point of a request. What the request does later may raise it."""

    def __init__(self, risk: Risk) -> None:
        self.risk = risk
        self._told: list[tuple[LeakListener, Send]] = []

    def tell(self, listener: LeakListener, send: Send) -> None:
        """Tell `listener` of a send now, and again whenever its risk rises."""
        self._told.append((listener, send))
        listener.found(send)

    def raise_risk(self, risk: Risk) -> None:
        if risk > self.risk:
            self.risk = risk
            for listener, send in self._told:
                listener.found_riskier(send._replace(risk=risk))
