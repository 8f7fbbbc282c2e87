"""Where effects run. The queues' executors are in the submodules named after them."""

from .._core import run_inline as inline_executor
from ._background import BackgroundExecutor

__all__ = ["BackgroundExecutor", "inline_executor"]
