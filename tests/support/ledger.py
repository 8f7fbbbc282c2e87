"""A file of what really ran, which many processes append to and which survives their deaths."""

import json
import os
from pathlib import Path
from typing import Any


def record(*fields: object) -> None:
    """Append one entry to the file that $LEDGER names, in a single write."""
    descriptor = os.open(os.environ["LEDGER"], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    try:
        os.write(descriptor, json.dumps(fields).encode() + b"\n")
    finally:
        os.close(descriptor)


def entries(path: Path) -> list[list[Any]]:
    if not path.exists():
        return []
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]]
