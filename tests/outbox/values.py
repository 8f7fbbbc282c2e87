"""A value of every kind that format 1 stores. The dumps hold these, so only add to a copy."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

VALUES = [
    *[None, True, 0, -(2**63), 10**40, 1.5, -0.0, float("nan"), float("-inf")],
    *["", "Zoë 注文 🎉", "nul\0here", "'\"\\;--%s:name", b"\0\xff"],
    *[(), (1, (2, [3])), {1: "a", "1": "b", (2, 3): None}, {"$": "tuple", "v": []}],
    *[Decimal("19.990"), UUID(int=7), date(2024, 2, 29), time(1, 2, 3), timedelta(-1, 2, 3)],
    datetime(2024, 1, 2, 3, 4, 5, 6),
    datetime(2024, 1, 2, tzinfo=UTC),
    datetime(2024, 1, 2, tzinfo=timezone(timedelta(hours=5, minutes=30))),
    datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin")),
]
