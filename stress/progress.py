"""How far a scenario has come. Its process writes that to a file, and the runner shows it."""

import os
import time
from pathlib import Path

#: The environment variable that names the file. It is set only when a terminal is watching.
VARIABLE = "STRESS_PROGRESS"
_SECONDS_BETWEEN_WRITES = 0.2
_next_write = 0.0


def report_progress(text: str) -> None:
    """Say, in a few words, how far the scenario is. This is cheap enough to call in a loop."""
    global _next_write
    if VARIABLE in os.environ and time.monotonic() >= _next_write:
        _next_write = time.monotonic() + _SECONDS_BETWEEN_WRITES
        Path(os.environ[VARIABLE]).write_text(text)
