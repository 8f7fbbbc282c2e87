"""Tokens that prove a form came from the page, in this browser's session."""

from __future__ import annotations

import hmac
import secrets

from flask import current_app, request, session

_KEY = "airlock_outbox_token"


def is_possible() -> bool:
    """False for an app with no ``SECRET_KEY``, which has no sessions."""
    return not current_app.session_interface.is_null_session(session)


def fields() -> dict[str, str]:
    """The hidden fields of a form."""
    if _KEY not in session:
        session[_KEY] = secrets.token_hex()
    # New in each response, so that compression gives nothing away.
    found = {_KEY: _token(secrets.token_hex(8))}
    # Flask-WTF's CSRFProtect checks every POST of the app for a token of its own.
    theirs = current_app.jinja_env.globals.get("csrf_token")
    if "csrf" in current_app.extensions and callable(theirs):
        found[current_app.config.get("WTF_CSRF_FIELD_NAME", "csrf_token")] = theirs()
    return found


def is_valid() -> bool:
    given = request.form.get(_KEY, "")
    if _KEY not in session or not given.isascii():
        return False
    return hmac.compare_digest(given, _token(given.partition(".")[0]))


def _token(salt: str) -> str:
    return f"{salt}.{hmac.new(session[_KEY].encode(), salt.encode(), 'sha256').hexdigest()}"
