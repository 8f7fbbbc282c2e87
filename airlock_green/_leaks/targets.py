"""Saying where a call goes without giving a secret away."""

from __future__ import annotations

import re
import shlex
from os import PathLike, fsdecode
from os.path import basename, exists  # By name, since tests mock these where they mock a process.
from typing import Any
from urllib.parse import urlsplit

WRITING_METHODS = ("POST", "PUT", "PATCH", "DELETE")
#: Slack, Discord and Telegram put the credential in the path. Words have no digits, and no
#: capital after another.
_TOKEN = re.compile(r"(?=.*(\d|[A-Z]{2})).{20,}")
_ASSIGNMENT = re.compile(r"\w+=")


def http_target(method: Any, url: Any) -> str | None:
    """None for a read, and for a URL that no client would send to."""
    method = text(method).upper()
    if method not in WRITING_METHODS:
        return None
    parts = urlsplit(text(url))
    if not parts.netloc:
        return None
    segments = [each.partition(";")[0] for each in parts.path.split("/")]
    path = "/".join("*" if _TOKEN.match(each) else each for each in segments)
    return f"{method} {parts.scheme}://{parts.netloc.rpartition('@')[2]}{path}"


def absolute(url: Any, secure: bool, host: str, port: int | None) -> str:
    """The URL of a request on a connection. One that goes to a proxy is absolute already."""
    url = text(url)
    if not url.startswith("/") and "://" in url:
        return str(url)
    host = f"[{host}]" if ":" in host and not host.startswith("[") else host
    suffix = "" if port in (None, 443 if secure else 80) else f":{port}"
    return f"{'https' if secure else 'http'}://{host}{suffix}/{url.removeprefix('/')}"


def mail_server(host: str, port: object) -> str:
    """A host may have its port in it already, as smtplib allows."""
    return host if not port or host.count(":") == 1 else f"{host}:{port}"


def program(command: Any, shell: bool = False) -> str:
    """The program's name alone: its arguments and its environment may hold anything."""
    if not isinstance(command, str | bytes | PathLike):
        command = command[0]
    name = fsdecode(command)
    if shell or (" " in name and not exists(name)):
        words = shlex.shlex(name, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        try:
            name = next(word for word in words if not _ASSIGNMENT.match(word))
        except (ValueError, StopIteration):
            name = "sh"
    return basename(name) if re.search(r"\w", name) else "sh"


def text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
