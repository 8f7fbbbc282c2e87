"""The former home of these names, until the other packages import them from the new one."""

from .._errors import *  # noqa: F403
from .._validation import *  # noqa: F403
