"""Reading and checking an app's ``AIRLOCK_*`` keys."""

from __future__ import annotations

import difflib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from werkzeug.utils import import_string

from airlock_green import Executor, Policy, Scope, executors, get_configuration

from ._outbox import as_outbox

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox


@dataclass(frozen=True)
class Settings:
    """An app's state, as ``app.extensions["airlock"]``."""

    policy: Policy | None = None
    executor: Executor | None = None
    on_error: Any = "log"
    max_intents: int | None = None
    #: The options of the relay in each worker; None for no relay.
    relay: Mapping[str, Any] | None = None
    #: The names of `g` that effects get.
    carry: tuple[str, ...] = ()
    #: "warn" or "raise"; None where leaks are not watched.
    leaks: str | None = None
    #: Returns the request's session. From the extension, not from the config.
    session: Callable[[], Any] | None = None

    @property
    def outbox(self) -> Outbox | None:
        executor = self.executor
        return as_outbox(get_configuration()["executor"] if executor is None else executor)


def _load(value: Any) -> Any:
    """An object, an import string for one, or a class that takes no arguments."""
    if isinstance(value, str):
        value = import_string(value)
    return value() if isinstance(value, type) else value


def _policy(value: Any) -> Any:
    Scope(policy=(policy := _load(value)))
    return policy


def _executor(value: Any) -> Any:
    if isinstance(value, str) and not {".", ":"} & set(value):
        if value.lower() == "inline":
            return executors.inline_executor
        if value.lower() == "background":
            return executors.BackgroundExecutor()
        raise ValueError(f"expected 'inline', 'background' or an import string, not {value!r}")
    Scope(executor=(executor := _load(value)))
    return executor


def _on_error(value: Any) -> Any:
    mode: Any = str(value).lower()
    Scope(on_error=mode)
    return mode


def _max_intents(value: Any) -> Any:
    Scope(max_intents=(limit := int(value) if isinstance(value, str) else value))
    return limit


def _relay(value: Any) -> Any:
    if isinstance(value, str) and value.startswith("{"):
        value = json.loads(value)
    if isinstance(value, Mapping):
        from airlock_green.outbox import RelayOptions

        RelayOptions(**value)
        return dict(value)
    if str(value).lower() in ("true", "1", "yes", "on"):
        return {}
    if str(value).lower() in ("false", "0", "no", "off"):
        return None
    raise ValueError(f"expected true, false or a mapping of relay options, not {value!r}")


def _carry(value: Any) -> Any:
    if isinstance(value, str):
        value = json.loads(value) if value.startswith("[") else value.replace(",", " ").split()
    names = tuple(value)
    if isinstance(value, Mapping) or not all(
        isinstance(n, str) and n.isidentifier() for n in names
    ):
        raise ValueError(f"expected a list of names of `g`, not {value!r}")
    return names


def _leaks(value: Any) -> Any:
    if (mode := str(value).lower()) in ("warn", "raise"):
        return mode
    if mode in ("off", "false", "0", "no"):
        return None
    raise ValueError(f"expected 'warn', 'raise' or 'off', not {value!r}")


_READERS: dict[str, Callable[[Any], Any]] = {
    "AIRLOCK_POLICY": _policy,
    "AIRLOCK_EXECUTOR": _executor,
    "AIRLOCK_ON_ERROR": _on_error,
    "AIRLOCK_MAX_INTENTS": _max_intents,
    "AIRLOCK_RELAY": _relay,
    "AIRLOCK_CARRY": _carry,
    "AIRLOCK_LEAKS": _leaks,
}


def read_settings(config: Mapping[str, Any]) -> Settings:
    values = {}
    for key, value in config.items():
        if not (isinstance(key, str) and key.startswith("AIRLOCK_")):
            continue
        if key == "AIRLOCK_GREENLET_CHECK" and key in os.environ:
            continue  # An app that copies its environment into its config.
        if key not in _READERS:
            close = difflib.get_close_matches(key, _READERS, n=1, cutoff=0.8)
            hint = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(_READERS)}."
            raise ValueError(f"Unknown config key {key}. {hint}")
        if isinstance(value, str):
            value = value.strip() or None
        if value is not None:
            try:
                values[key.removeprefix("AIRLOCK_").lower()] = _READERS[key](value)
            except (ImportError, TypeError, ValueError) as error:
                raise ValueError(f"Bad value for {key}: {error}") from error
    settings = Settings(**values)
    if settings.relay is not None and settings.outbox is None:
        raise ValueError("AIRLOCK_RELAY needs AIRLOCK_EXECUTOR to be an Outbox.")
    return settings


def check_session(source: Any, commit: object) -> None:
    if not isinstance(commit, bool):
        raise TypeError(f"commit must be True or False, not {commit!r}")
    if source is None:
        if not commit:
            raise TypeError("commit=False needs the session to follow: pass session=db.session")
        return
    import airlock_green.db  # noqa: F401 - It names the extra, if that is missing.

    # isort: split
    from sqlalchemy.orm import sessionmaker

    # One Session would be shared by all requests; a sessionmaker's would be seen by no view.
    if isinstance(source, sessionmaker) or not callable(source):
        raise TypeError(
            f"session must give each request its own Session, and the same one that its view "
            f"uses: pass db.session, a scoped_session or a function, not a {type(source).__name__}"
        )
