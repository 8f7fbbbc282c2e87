"""The ``airlock-green`` command, and the parts of it that a framework's own CLI can adopt."""

from ._doctor import doctor_command
from ._main import main
from ._outbox import outbox_commands

__all__ = ["doctor_command", "main", "outbox_commands"]
