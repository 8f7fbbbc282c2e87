"""The library's own senders, whose sends wait for their scope and so are no leaks."""

from __future__ import annotations

import inspect

from .._core import Surroundings

#: By name, since importing them would import their queues.
_QUEUE_CLASSES = ("AirlockTask", "AirlockCelery", "AirlockQueue")


def would_wait(sender: object) -> bool:
    """Whether this object, or one of this class, would hold back a send made at this line."""
    if not Surroundings().holds_back:
        return False
    classes = sender.__mro__ if isinstance(sender, type) else type(sender).__mro__
    return bool(inspect.getattr_static(sender, "_airlock_holds_mail", False)) or any(
        each.__name__ in _QUEUE_CLASSES and each.__module__.startswith("airlock_green.")
        for each in classes
    )
