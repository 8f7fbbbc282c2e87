"""A scope's life: new, active, exited, and then flushed or discarded.

Constants, compared by identity: reading an Enum member costs several times more.
"""

from typing import Final

NEW: Final = "new"
ACTIVE: Final = "active"
EXITED: Final = "exited"
FLUSHED: Final = "flushed"
DISCARDED: Final = "discarded"
