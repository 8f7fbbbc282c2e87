"""How far a scenario has come. It counts as hung only when that has stopped changing.

The scenario's process writes its progress to a file. The runner shows it, and interrupts a scenario
that is stuck anywhere else than in `wait_for_none_left`.
"""

import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gevent
import sqlalchemy as sa

from tests.support.patience import Patience, slowdown

from .options import PROGRESS_FILE, Options

_SECONDS_BETWEEN_WRITES = 0.2
_next_write, _written = 0.0, ""


def report_progress(text: str) -> None:
    """Say, in a few words, how far the scenario is. This is cheap enough to call in a loop.

    Any new text counts as progress, so it must not change while nothing gets done.
    """
    global _next_write, _written
    if PROGRESS_FILE in os.environ and text != _written and time.monotonic() >= _next_write:
        _next_write, _written = time.monotonic() + _SECONDS_BETWEEN_WRITES, text
        Path(os.environ[PROGRESS_FILE]).write_text(text)


def wait_for_none_left(count_left: Callable[[], int], what: str, options: Options) -> int:
    """Wait for as long as the count keeps falling, and return what is left: 0 unless work hangs."""
    patience, fewest = Patience(options.patience), math.inf
    while left := count_left():
        if left < fewest:
            fewest = left
            patience.renew()
        elif patience.has_run_out():
            break
        report_progress(f"{fewest:,} {what} left")
        gevent.sleep(0.1)
    return left


def wait_for_empty_outbox(engine: sa.engine.Engine, options: Options) -> list[dict[str, Any]]:
    """Wait while the relays make progress. Returns the payloads of the rows that they leave."""

    def select(what: str) -> list[Any]:
        with engine.connect() as connection:
            return list(connection.execute(sa.text(f"SELECT {what} FROM airlock_outbox")).scalars())

    wait_for_none_left(lambda: select("count(*)")[0], "effects", options)
    return [json.loads(payload) for payload in select("payload")]


def time_stretch() -> float:
    """The factor for a scenario's leases and pauses, which suit a process with half a core."""
    return max(1, slowdown() / 2)
