"""What one of the doctor's checks has found."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    #: The name of the check, such as "patching".
    check: str
    #: Only a fault makes the doctor exit with 1.
    status: Literal["ok", "warning", "fault"]
    message: str
    #: What to do about a warning or a fault.
    fix: str | None = None
