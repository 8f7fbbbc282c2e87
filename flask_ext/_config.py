"""Reading and checking an app's ``AIRLOCK_*`` keys."""

from __future__ import annotations

import difflib
import json
import logging
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from flask import Flask
from werkzeug.utils import import_string

from airlock_green import Executor, Policy, Scope, executors, get_configuration
from airlock_green._reporting import AppLog, log
from airlock_green._validation import check_count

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
    #: The keys that encrypt the outbox's rows; None where the config has none.
    outbox_keys: tuple[str | bytes, ...] | None = field(default=None, repr=False)
    #: How many connections a relay may open to one mail server.
    mail_connections: int = 10
    #: Returns the request's session. From the extension, not from the config.
    session: Callable[[], Any] | None = None
    #: The outbox of ``Airlock(outbox=...)``. From the extension, not from the config.
    given_outbox: Outbox | None = None

    @property
    def outbox(self) -> Outbox | None:
        """The outbox that the app's relay and commands work on."""
        return self.storing_outbox or self.given_outbox

    @property
    def storing_outbox(self) -> Outbox | None:
        """The app's executor, if that is an outbox."""
        executor = get_configuration()["executor"] if self.executor is None else self.executor
        return as_outbox(executor)


def as_outbox(executor: Any) -> Outbox | None:
    """Return `executor` if it is an outbox. That package needs an extra, so it is not imported."""
    module = sys.modules.get("airlock_green.outbox")
    outbox: Outbox | None = executor if module and isinstance(executor, module.Outbox) else None
    return outbox


def _load(value: Any) -> Any:
    """An object, an import string for one, or a class that takes no arguments."""
    if isinstance(value, str):
        value = import_string(value)
    return value() if isinstance(value, type) else value


def _as_list(value: Any) -> Any:
    """The environment gives a list as JSON, or as words with commas or spaces between them."""
    if not isinstance(value, str):
        return value
    return json.loads(value) if value.startswith("[") else value.replace(",", " ").split()


# Each reader below checks its value by making what will later be made with it, such as a Scope.


def _policy(value: Any) -> Any:
    policy = _load(value)
    Scope(policy=policy)
    return policy


def _executor(value: Any) -> Any:
    if isinstance(value, str) and not {".", ":"} & set(value):
        if value.lower() == "inline":
            return executors.inline_executor
        if value.lower() == "background":
            return executors.BackgroundExecutor()
        raise ValueError(f"expected 'inline', 'background' or an import string, not {value!r}")
    executor = _load(value)
    Scope(executor=executor)
    return executor


def _on_error(value: Any) -> Any:
    mode: Any = str(value).lower()
    Scope(on_error=mode)
    return mode


def _max_intents(value: Any) -> Any:
    limit = int(value) if isinstance(value, str) else value
    Scope(max_intents=limit)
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
    value = _as_list(value)
    names = tuple(value)
    are_names = all(isinstance(name, str) and name.isidentifier() for name in names)
    if isinstance(value, Mapping) or not are_names:
        raise ValueError(f"expected a list of names of `g`, not {value!r}")
    return names


def _leaks(value: Any) -> Any:
    mode = str(value).lower()
    if mode in ("warn", "raise"):
        return mode
    if mode in ("off", "false", "0", "no"):
        return None
    raise ValueError(f"expected 'warn', 'raise' or 'off', not {value!r}")


def _mail_connections(value: Any) -> Any:
    count = int(value) if isinstance(value, str) else value
    check_count("the number of connections", count)
    return count


def _outbox_keys(value: Any) -> Any:
    keys = [value] if isinstance(value, bytes) else _as_list(value)
    if not isinstance(keys, list | tuple):  # The value is a secret, so the error does not show it.
        raise TypeError(f"expected a list of Fernet keys, not a {type(keys).__name__}")
    return tuple(keys)


_READERS: dict[str, Callable[[Any], Any]] = {
    "AIRLOCK_POLICY": _policy,
    "AIRLOCK_EXECUTOR": _executor,
    "AIRLOCK_ON_ERROR": _on_error,
    "AIRLOCK_MAX_INTENTS": _max_intents,
    "AIRLOCK_RELAY": _relay,
    "AIRLOCK_CARRY": _carry,
    "AIRLOCK_LEAKS": _leaks,
    "AIRLOCK_OUTBOX_KEYS": _outbox_keys,
    "AIRLOCK_MAIL_CONNECTIONS": _mail_connections,
}


def read_settings(
    config: Mapping[str, Any], session: Callable[[], Any] | None, given_outbox: Outbox | None
) -> Settings:
    """Combine an app's config with what the extension was given."""
    values = _read_keys(config)
    if given_outbox is not None:
        executor = values.setdefault("executor", given_outbox)
        if as_outbox(executor) is not None:
            values.setdefault("relay", {})
    settings = Settings(**values, session=session, given_outbox=given_outbox)
    if settings.outbox is None:
        for name in ("relay", "outbox_keys"):
            if getattr(settings, name) is not None:
                raise ValueError(
                    f"AIRLOCK_{name.upper()} needs AIRLOCK_EXECUTOR to be an Outbox, or the "
                    f"extension to have one: Airlock(db=db, outbox=True)."
                )
    return settings


def _read_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each key that is set, by the name of its field in `Settings`."""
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
        value = _without_padding(value)
        if value is not None:
            try:
                values[key.removeprefix("AIRLOCK_").lower()] = _READERS[key](value)
            except (ImportError, TypeError, ValueError) as error:
                raise ValueError(f"Bad value for {key}: {error}") from error
    return values


def names_an_executor(config: Mapping[str, Any]) -> bool:
    return _without_padding(config.get("AIRLOCK_EXECUTOR")) is not None


def _without_padding(value: Any) -> Any:
    """A variable of the environment that is empty counts as one that is not set."""
    if isinstance(value, str):
        return value.strip() or None
    return value


def apply_outbox_keys(outbox: Outbox, settings: Settings, app: Flask, host: AppLog) -> None:
    """Give the app's outbox the keys of ``AIRLOCK_OUTBOX_KEYS``, if there are any."""
    if settings.outbox_keys is not None:
        try:
            outbox._use_keys_(settings.outbox_keys)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Bad value for AIRLOCK_OUTBOX_KEYS: {error}") from error
    elif app.config.get("AIRLOCK_OUTBOX_KEYS") is not None and not outbox._is_encrypted_:
        message = (
            "AIRLOCK_OUTBOX_KEYS is empty, so nothing in the outbox is encrypted. Is its variable "
            "set? To run without encryption, leave the key out or set it to None."
        )
        log(host, logging.WARNING, message)
