"""What the watch finds, how risky each send is, and the listeners that it tells."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple, TypeAlias

from .stack import Line

Kind: TypeAlias = Literal["smtp", "http", "queue", "process"]


class Leak(NamedTuple):
    """A side effect that was made directly, inside a scope or a request.

    `find_leaks()` gives a list of these. ``str(leak)`` describes one in a line.

    Example:
        >>> from airlock_green.testing import Leak
        >>> print(Leak("smtp", "mail.example:587", "shop.py", 12, uncommitted=True))
        shop.py:12: smtp (mail.example:587), with writes not yet committed
    """

    #: ``"smtp"``, ``"http"``, ``"queue"`` or ``"process"``.
    kind: Kind
    #: Where the call went, with no headers, query string, body, recipients or credentials.
    target: str
    #: The file of the app's innermost line. For a thread or a greenlet, the line that started it.
    filename: str
    #: The number of that line.
    lineno: int
    #: Whether the session held writes that were not committed, or None if no session is known.
    uncommitted: bool | None

    def __str__(self) -> str:
        writes = ", with writes not yet committed" if self.uncommitted else ""
        return f"{self.filename}:{self.lineno}: {self.kind} ({self.target}){writes}"


class Risk(IntEnum):
    """How likely a send is to tell of work that the database then does not keep."""

    NO_DATABASE = 0
    LOW = 1
    #: A commit followed, though the request was not seen to write.
    BEFORE_A_COMMIT = 2
    #: The request held uncommitted writes, or wrote afterwards.
    BEFORE_A_WRITE = 3


class Send(NamedTuple):
    """A leak, with all else that the report says about it."""

    leak: Leak
    #: The lines that led to it, innermost first.
    lines: tuple[Line, ...]
    risk: Risk
    #: The package that sent it, such as ``flask_mail``.
    client: str
    #: Whether the first of `lines` only started the thread or the greenlet that sent it.
    is_from_child: bool
    #: Whether the release that wrote format 1 of the file of known leaks would have seen it.
    is_in_format_1: bool


class LeakListener:
    """Hears of what happens in the whole process, while it is in `listeners`."""

    #: Whether a call of a mock counts as the call that the mock replaced.
    counts_mocks = False

    def at_this_moment(self) -> LeakListener:
        """The listener to tell about the present line, and about a thread that starts there."""
        return self

    def found(self, send: Send) -> None:
        """A leak is about to happen."""

    def found_riskier(self, send: Send) -> None:
        """The request has written or committed after a send, which `found` was told of."""

    def request_started(self) -> None:
        """A Flask request has begun."""

    def met_unknown_mock(self, name: str) -> None:
        """Watched code has a mock in the place of something that may or may not send."""


listeners: list[LeakListener] = []


@dataclass
class Moment:
    """The risk of sending at one point of a request. What the request does later may raise it."""

    risk: Risk
    _told: list[tuple[LeakListener, Send]] = field(default_factory=list)

    def tell(self, listener: LeakListener, send: Send) -> None:
        """Tell `listener` of a send now, and again whenever its risk rises."""
        self._told.append((listener, send))
        listener.found(send)

    def raise_risk(self, risk: Risk) -> None:
        if risk > self.risk:
            self.risk = risk
            for listener, send in self._told:
                listener.found_riskier(send._replace(risk=risk))
