"""Checking a region's policy, which is its start task's ``scope_start``."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from .._validation import check_count
from ._conditions import check_condition
from ._names import suggestion

_POLICY_KEYS = {
    "retry_policy": ("retries", "on_failure", "backoff"),
    "while_policy": ("condition", "max_iterations"),
}


def _section(name: str, value: object, known: Collection[str]) -> dict[str, Any]:
    """A part of a policy, where every key must be known. A null stands for a key left out."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{name!r} must be an object")
    for key in value.keys() - {*known, "name", "description"}:
        hint = suggestion(key, known) or f" The keys are {', '.join(known)}."
        raise ValueError(f"unknown key {key!r} in {name!r}.{hint}")
    section = {key: item for key, item in value.items() if item is not None}
    for key in section.keys() & {"retries", "max_iterations"}:
        if isinstance(section[key], float) and section[key].is_integer():
            section[key] = int(section[key])  # To JSON, 3.0 is 3.
    return section


def read_policy(value: object) -> dict[str, Any]:
    policy = _section("scope_start", value, _POLICY_KEYS)
    if _POLICY_KEYS.keys() <= policy.keys():
        raise ValueError("a region has a retry_policy or a while_policy; nest two to have both")
    for name in _POLICY_KEYS.keys() & policy.keys():
        policy[name] = _section(name, policy[name], _POLICY_KEYS[name])
    if (retry := policy.get("retry_policy")) is not None:
        check_count("retries", retry.get("retries"), minimum=0)
        if not isinstance(retry.get("on_failure", False), bool):
            raise ValueError("on_failure must be true or false")
        if "backoff" in retry:
            retry["backoff"] = _section("backoff", retry["backoff"], ("constant_ms",))
            wait = retry["backoff"].get("constant_ms")
            if not (type(wait) in (int, float) and 0 <= wait < math.inf):
                raise ValueError(f"constant_ms must be a number, 0 or more, not {wait!r}")
    if (loop := policy.get("while_policy")) is not None:
        check_condition(loop.get("condition"))
        check_count("max_iterations", loop.get("max_iterations", 1))
    return policy
