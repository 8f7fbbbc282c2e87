"""The sizes of a run. Each is also an option of the command, with its help text."""

from dataclasses import dataclass, field
from typing import Any

#: The environment variable that names the file to which a scenario writes its progress.
PROGRESS_FILE = "STRESS_PROGRESS"
#: The seconds for a timeout that must be set, and must never be what ends a scenario.
NO_LIMIT = 86_400


def _size(default: int, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Options:
    seed: int
    greenlets: int = _size(10_000, "how many scopes are open at once in the isolation scenarios")
    connections: int = _size(1_000, "how many connections the keepalive scenarios hold open")
    orders: int = _size(5_000, "how many requests the outbox and backlog scenarios send")
    kills: int = _size(50, "how many kills or other faults hit each scenario that has them")
    patience: int = _size(
        60, "how many seconds without progress mean a hang; a busy machine gets more"
    )
