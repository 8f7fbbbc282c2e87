"""Which commit does this effect wait for?

Other packages import the names below from here, and nothing from the files of this folder.
"""

from .binding import (
    AppCommitBinding,
    LibraryCommitBinding,
    app_bindings_of,
    bindings_of,
    holds_writes,
)
from .outbox_rows import Stored, TransactionalExecutor, outer_connection_of
from .session_source import SessionOfExtension, SessionSource

__all__ = [  # noqa: RUF022 - The names are grouped by their use.
    # To follow an app's sessions.
    "AppCommitBinding",
    "LibraryCommitBinding",
    "SessionOfExtension",
    "SessionSource",
    "app_bindings_of",
    "bindings_of",
    "holds_writes",
    # To store effects in a commit.
    "Stored",
    "TransactionalExecutor",
    "outer_connection_of",
]
