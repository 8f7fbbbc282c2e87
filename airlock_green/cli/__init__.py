"""The ``airlock-green`` command, and the parts of it that a framework's own CLI can adopt."""

from ._main import main
from ._outbox import outbox_commands

__all__ = ["main", "outbox_commands"]
