"""Which row was passed?

Other packages import the names below from here, and nothing from the files of this folder.
"""

from .._compat import all_mappers, is_uncommitted
from .loader import ModelLoader, OutOfReach, as_plain_collection, bind_at, state_of
from .origin import Binds, Origin, OriginFinder, PassedModel, fingerprint

__all__ = [  # noqa: RUF022 - The names are grouped by their use.
    # At the enqueue line.
    "Binds",
    "Origin",
    "OriginFinder",
    "PassedModel",
    "as_plain_collection",
    "fingerprint",
    "is_uncommitted",
    "state_of",
    # When the effect runs.
    "ModelLoader",
    "OutOfReach",
    "all_mappers",
    "bind_at",
]
