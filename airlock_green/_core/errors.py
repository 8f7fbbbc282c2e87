"""The library's exceptions, and the argument checks that its parts share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class AirlockError(Exception):
    """Base class of the library's errors."""


class UsageError(AirlockError):
    """The library was called from a place, or in a way, that it cannot serve."""


class NoScopeError(UsageError):
    """``enqueue`` was called outside any scope."""


class PolicyEnqueueError(UsageError):
    """``enqueue`` was called from a policy."""


class Refusal(UsageError):
    """An executor cannot take an intent."""


class ScopeStateError(AirlockError):
    """A scope was asked for something that its state does not allow."""


class PolicyViolation(AirlockError):
    """A policy refused an intent at ``enqueue``."""


class BufferLimitError(AirlockError):
    """A scope would hold more than its ``max_intents``."""


def add_note(error: BaseException, note: str) -> None:
    with suppress(Exception):  # A frozen dataclass takes none.
        error.add_note(note)


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if not isinstance(value, int) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")


def check_seconds(name: str, value: object, *, allow_zero: bool = True) -> None:
    if not isinstance(value, int | float) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number of seconds, not {value!r}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        bound = "0 or more" if allow_zero else "above 0"
        raise ValueError(f"{name} must be a finite number of seconds, {bound}, not {value}")


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a missing import into the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error}. This part of airlock-green needs an extra: "
            f"pip install 'airlock-green[{extra}]'",
            name=error.name,
        ) from error
