"""gevent's tools for concurrency, with a scope for each job."""

from .pool import Pool, spawn
from .task_group import TaskGroup

__all__ = ["Pool", "TaskGroup", "spawn"]
