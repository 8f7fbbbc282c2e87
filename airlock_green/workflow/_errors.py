"""What loading and running a workflow raise."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._core.errors import AirlockError

if TYPE_CHECKING:
    from ._run import Run


class WorkflowDefinitionError(AirlockError):
    """A workflow cannot be loaded."""


class WorkflowFailed(AirlockError):
    """A run failed, and its effects were dropped. `errors` includes those of compensations."""

    def __init__(self, message: str, run: Run, errors: list[BaseException]) -> None:
        super().__init__(message)
        self.run = run
        self.errors = errors


class Unrecoverable(AirlockError):
    """A failure that another pass would not mend, such as a condition that cannot be evaluated."""


def closest(word: object, known: Iterable[str]) -> str | None:
    matches = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.75)
    return matches[0] if matches else None


def suggestion(word: object, known: Iterable[str]) -> str:
    match = closest(word, known)
    return f" Did you mean {match!r}?" if match else ""
