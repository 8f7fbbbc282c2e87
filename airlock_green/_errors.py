"""The library's exceptions."""

#: The exceptions that end the process. Nothing more is started once one has been raised.
FATAL = (KeyboardInterrupt, SystemExit)


class AirlockError(Exception):
    """The base class of the library's errors."""


class UsageError(AirlockError):
    """The library was called from a place, or in a way, that it cannot serve.

    The message names the cause and what to do instead.
    """


class NoScopeError(UsageError):
    """``enqueue`` was called where there is no scope to hold the effect.

    Open one with ``with scope():``, or with ``with airlock.unit():`` in a Flask app. A plain
    greenlet or thread has no scope, even if the code that started it has one.

    Example:
        >>> from airlock_green import NoScopeError, enqueue
        >>> try:
        ...     enqueue(print, "hello")
        ... except NoScopeError:
        ...     print("refused")
        refused
    """


class PolicyEnqueueError(UsageError):
    """``enqueue`` was called from a policy. A policy may judge effects, but may not add any."""


class Refusal(UsageError):
    """An executor cannot take an intent."""


class ScopeStateError(AirlockError):
    """A scope was asked for something that its state does not allow.

    Examples are entering a scope twice, flushing one that is still active, and enqueuing in one
    that has ended.
    """


class PolicyViolation(AirlockError):
    """A policy refused an effect at its ``enqueue`` line, so the scope does not hold it.

    Raise it from the ``on_enqueue`` method of a policy of your own.
    """


class BufferLimitError(AirlockError):
    """A scope would hold more effects than its ``max_intents`` allows.

    ``enqueue`` raises it, and so does the end of a nested scope whose effects do not fit. Raise
    the limit, or divide the work among several scopes.
    """
