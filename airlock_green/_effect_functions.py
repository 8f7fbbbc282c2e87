"""A function under ``@airlock.effect``, and the task that runs its body."""

from __future__ import annotations

import functools
import inspect
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

from ._core import Surroundings, metadata_of, refuse_unstarted
from ._naming import short_name
from ._reporting import log

_BODY = "_airlock_effect_body"


class EffectBody:
    """The task of a decorated function's effects.

    An executor that called the decorated function itself would only enqueue it again. Policies,
    tests and the outbox know just that function, so this is equal to it, and has its name.

    Args:
        decorated: What the app calls.
        plain: The function as it was written.
        task_name: The name that outbox rows hold, or None for the import path.
        options: Those of ``outbox.task``.
    """

    def __init__(
        self,
        decorated: Callable[..., Any],
        plain: Callable[..., Any],
        task_name: str | None,
        options: Mapping[str, Any],
    ) -> None:
        functools.update_wrapper(self, plain, updated=())
        self.decorated, self.plain = decorated, plain
        self.task_name, self.options = task_name, options
        self._signature: inspect.Signature | None = None
        with suppress(ValueError):  # Some built-in functions have none.
            # A decorator further in may fill in some of the arguments.
            self._signature = inspect.signature(plain, follow_wrapped=False)
        self._has_warned = False
        vars(decorated)[_BODY] = self

    def check_arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
        """Raise the TypeError now that the call would raise later."""
        try:
            if self._signature is not None:
                self._signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{short_name(self)}() {error}") from None

    def __call__(self, /, *args: Any, **kwargs: Any) -> None:
        result = self.plain(*args, **kwargs)
        if result is not None:
            refuse_unstarted(self.plain, result)
            self._warn_of_result(result)

    def _warn_of_result(self, result: object) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        fallback = Surroundings().fallback
        effect = None if fallback is None else fallback.effect
        log(
            None if effect is None else metadata_of(effect).host,
            logging.WARNING,
            "Nobody sees the %s that %s has returned, because the call was made later. It counts "
            "as a success, so the function must raise when it fails.",
            type(result).__name__,
            self.task_name or short_name(self),
        )

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.decorated

    def __hash__(self) -> int:
        return hash(self.decorated)

    def __reduce__(self) -> tuple[Any, ...]:
        """RQ pickles a task that is no function."""
        return body_of, (self.decorated,)


def body_of(function: object) -> EffectBody | None:
    """The body of a function under ``@airlock.effect``, or None for anything else."""
    if type(function) is not FunctionType or _BODY not in function.__dict__:
        return None
    body: EffectBody = function.__dict__[_BODY]
    # `functools.wraps` copies the attribute to the decorators further out.
    return body if body.decorated is function else None
