"""What differs between the versions of Celery, or is private in all of them."""
# ruff: noqa: SLF001

from __future__ import annotations

from typing import Any

import celery
from celery import _state
from celery.result import AsyncResult

_VERSION = tuple(celery.version_info[:2])


def check_time_limits(task: Any) -> None:
    soft, hard = task.soft_time_limit, task.time_limit
    if _VERSION >= (5, 5) and soft and hard and soft > hard:
        raise ValueError("soft_time_limit must be less than or equal to time_limit")


def dump_models(task: Any, args: Any, kwargs: Any, serializer: str | None) -> tuple[Any, Any]:
    """Newer versions take models as the arguments of a task that has ``pydantic=True``."""
    dump = getattr(task, "_dump_pydantic_arguments", None)
    if dump is not None and serializer != "pickle":
        args, kwargs = dump(args, kwargs)
    return args, kwargs


def throw_away(result: object) -> None:
    """Before 5.7, a result that is collected ends every wait on its id, such as a group's."""
    if _VERSION < (5, 7) and isinstance(result, AsyncResult):
        result.backend = None


def live_apps() -> list[Any]:
    """Every Celery app of this process, with the current one first."""
    current = _state.get_current_app()
    return sorted(_state._get_active_apps(), key=lambda app: app is not current)
