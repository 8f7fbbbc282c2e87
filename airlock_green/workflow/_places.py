"""Places for jobs: all that workflows use of the core beyond its public names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._core import jobs
from .._core.frames import current


class Place(NamedTuple):
    origin: Any
    slot: Any

    def divide(self) -> Place:
        return Place(self.origin, None if self.slot is None else self.slot.divide())


def reserve() -> Place:
    return Place(current(), jobs.reserve(current()))


def run_job(place: Place, fn: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return jobs.run_job(fn, args, kwargs, *place)
