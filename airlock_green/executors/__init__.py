"""Where effects run. The queues' executors are in the submodules named after them."""

from .._core.executor import run_inline as inline_executor

__all__ = ["inline_executor"]
