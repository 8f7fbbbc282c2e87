"""The ``airlock-green`` command, and the parts of it that a framework's own CLI can adopt."""

from ._commands import outbox_commands
from ._doctor import doctor_command
from ._main import main

__all__ = ["doctor_command", "main", "outbox_commands"]
