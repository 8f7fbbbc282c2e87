"""Has this session written? The session knows a part of the answer, and its driver the rest.

Other packages import the names below from here, and nothing from the files of this folder.
"""

from .._compat import binds_of, connected, driver_of, unpooled
from .._drivers import begin_before_savepoint, how_it_blocks, is_in_memory, warn_if_blocking
from .connection_tracker import holds_sqlite_lock
from .driver_state import is_aborted
from .session_tracker import Work, WriteTracker, tracker_of

__all__ = [  # noqa: RUF022 - The names are grouped by their use.
    # What a session has written, and where.
    "Work",
    "WriteTracker",
    "binds_of",
    "holds_sqlite_lock",
    "tracker_of",
    # The driver behind an engine or a connection.
    "begin_before_savepoint",
    "connected",
    "driver_of",
    "how_it_blocks",
    "is_aborted",
    "is_in_memory",
    "unpooled",
    "warn_if_blocking",
]
