"""The page's blueprint: who may enter, and the changes that its forms make."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from flask import Blueprint, abort, current_app, redirect, request, url_for
from werkzeug import Response

from airlock_green import UsageError

from .._config import as_outbox
from . import csrf
from .rendering import WAITING_STATES, read_file, render

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def outbox_page(
    outbox: Outbox, authorize: Callable[[], object], *, show_arguments: bool = False
) -> Blueprint:
    """Make a blueprint on which an operator sees what is in an outbox, and acts on it.

    The page shows the counts by task, the waiting effects, the dead letters and the relays. Its
    buttons pause and resume a task, run or cancel a waiting effect, and retry or purge a dead
    letter. They need the app to have a ``SECRET_KEY``; without one the page only shows.

    Args:
        outbox: The outbox to show.
        authorize: Says who may enter, and is called on every request. A false result answers 403.
            A response, such as a redirect to the login, is sent in place of the page.
        show_arguments: Whether to show each effect's arguments, which may hold personal data.
            Encrypted arguments are shown decrypted.

    Returns:
        A blueprint named ``airlock_outbox``. Register it with a ``url_prefix``.

    Raises:
        TypeError: If an argument is of the wrong type.

    Example:
        >>> from flask import Flask, session
        >>> from airlock_green.outbox import Outbox
        >>> from flask_ext import outbox_page
        >>> app, outbox = Flask("shop"), Outbox("sqlite://")
        >>> page = outbox_page(outbox, lambda: session.get("role") == "operator")
        >>> app.register_blueprint(page, url_prefix="/outbox")
        >>> app.test_client().get("/outbox/").status_code
        403
    """
    if as_outbox(outbox) is None:
        raise TypeError(f"outbox_page needs an Outbox, not {type(outbox).__name__}")
    if not callable(authorize):
        raise TypeError(f"authorize must be a function that says who may enter, not {authorize!r}")
    if not isinstance(show_arguments, bool):
        raise TypeError(f"show_arguments must be True or False, not {show_arguments!r}")
    page = Blueprint("airlock_outbox", __name__)

    @page.before_request
    def admit() -> Response | None:
        answer = current_app.ensure_sync(authorize)()
        if isinstance(answer, Response | tuple):
            return current_app.make_response(answer)
        if callable(answer):  # A method that was not called, or `current_user`, is always true.
            raise TypeError(f"authorize() must return true or false, not {type(answer).__name__}")
        return None if answer else abort(403)

    @page.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @page.get("/")
    def index() -> Response:
        with _explaining_a_missing_table():
            html = render(outbox, show_arguments)
        return Response(html.encode(errors="replace"), mimetype="text/html")

    @page.post("/<any(retry, purge, run, cancel, pause, resume):action>")
    def change(action: str) -> Response:
        if not csrf.is_valid():
            abort(403, "This form did not come from the outbox's page, or is too old. Reload it.")
        with _explaining_a_missing_table():
            if action in ("pause", "resume"):
                outcome = _change_task(outbox, action)
            else:
                outcome = _change_effects(outbox, action)
        place: dict[str, Any] = {name: request.form.get(name) for name in ("task", "show", "after")}
        if "all" in request.form:  # The page that the operator was on is gone.
            place["after"] = None
        return redirect(url_for(".index", **place, **outcome), 303)

    @page.get("/style.css")
    def style() -> Response:  # A file, since an app's own policy may forbid styles in line.
        return Response(read_file("style.css"), mimetype="text/css")

    return page


@contextmanager
def _explaining_a_missing_table() -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        abort(503, str(error))


def _change_task(outbox: Outbox, action: str) -> dict[str, Any]:
    """Returns the query arguments with which the page says what was done."""
    name = request.form.get("name", "")
    try:
        if action == "resume":
            outbox.resume(name)
            return {"done": "resume"}
        outbox.pause(name)
    except ValueError:
        abort(400, "That cannot be the name of a task.")
    return {"done": "pause" if outbox._knows_task_(name) else "pause-unknown"}


def _change_effects(outbox: Outbox, action: str) -> dict[str, Any]:
    """Returns the query arguments with which the page says what was done."""
    ids, task = request.form.getlist("id") or None, request.form.get("task")
    # The field `all` is "yes" for the dead letters, and the state for waiting effects.
    all_of: Any = request.form.get("all")
    is_about_dead_letters = action in ("retry", "purge")
    if ids is None and all_of not in (["yes"] if is_about_dead_letters else WAITING_STATES):
        abort(400, "No effect was chosen.")
    state = None if ids else all_of
    try:
        if action == "retry":
            count = outbox.retry(ids, task=task)
        elif action == "purge":
            count = outbox.purge(ids, task=task)
        elif action == "run":
            count = outbox.run_now(ids, state=state, task=task)
        else:
            count = outbox.cancel_waiting(ids, state=state, task=task)
    except LookupError:
        return {"done": "gone"}
    return {"done": action, "count": count}
