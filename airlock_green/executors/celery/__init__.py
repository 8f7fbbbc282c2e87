"""Celery: an executor, and an app and a task class for code that calls ``.delay()``."""

from ..._validation import needs_extra

with needs_extra("celery"):
    from ._classes import AirlockCelery, AirlockTask
    from ._executor import celery_executor
    from ._queue import CeleryQueue

__all__ = ["AirlockCelery", "AirlockTask", "celery_executor"]

QUEUE = CeleryQueue()
