"""The ``effects`` fixture. pytest loads this in every run, so it imports little."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from .testing import Effects


@pytest.fixture
def effects() -> Iterator[Effects]:
    """Records what would have been dispatched, and runs none of it."""
    from .testing import capture

    with capture() as recorded:
        yield recorded
