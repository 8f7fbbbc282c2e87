"""The former home of these names, until the other packages import them from the new one."""

from .._naming import *  # noqa: F403
