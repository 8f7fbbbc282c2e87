"""What the outbox needs from an app. The adapter of a web framework provides it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol
from weakref import WeakSet

from sqlalchemy.engine import Engine
from sqlalchemy.orm import Mapper, Session

from .._core import Host
from .._effect_run import EffectRun


class OutboxHost(Host, Protocol):
    """An app, as the outbox and its relays see it."""

    @property
    def name(self) -> str:
        """Tells the apps of one database apart. A row holds the name of the one that wrote it."""

    def is_current(self) -> bool:
        """Whether this line runs in a context of this app."""

    def new_context(self) -> AbstractContextManager[Any]:
        """A context of this app that has no request and no tenant."""

    def own_context(self) -> AbstractContextManager[Any]:
        """A new context of this app, whose session nothing else uses."""

    def binds(self) -> Mapping[str | None, Engine]:
        """Its engines by their keys, with None for the default. It works outside its context."""

    def engines(self) -> list[Engine]:
        """All the engines that its requests are known to use."""

    @property
    def has_session(self) -> bool:
        """Whether `session` can be called."""

    def session(self) -> Session:
        """The session of the current context."""

    def mappers(self) -> list[Mapper[Any]]:
        """Those of its own models, as far as it knows them."""

    def start(self, run: EffectRun) -> None:
        """Run an effect with all that this app's effects find."""

    def restore_carried(self, name: str, value: Any) -> None:
        """Give the running effect a carried value that had to be loaded in its session first."""


#: Every host that an outbox has been told of.
all_hosts: WeakSet[OutboxHost] = WeakSet()


def current_host() -> OutboxHost | None:
    """The host in whose context this line runs, if an outbox knows it."""
    return next((host for host in list(all_hosts) if host.is_current()), None)
