"""What the page shows, and the two changes that it can make."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
from flask import Blueprint, abort, current_app, redirect, request, url_for
from werkzeug import Response

from airlock_green import UsageError

from .._outbox import as_outbox
from . import csrf

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox

PAGE_SIZE = 25
_BATCH = 10_000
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
    """A blueprint that shows an outbox's effects by task, and retries or purges dead letters.

    ``authorize()`` is asked on every request. A false result answers 403, and a response, such as
    a redirect to the login, is sent in place of the page.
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
        try:
            return _show(outbox, show_arguments)
        except UsageError as error:  # No table, as a rule.
            abort(503, str(error))

    @page.post("/<any(retry, purge):action>")
    def change(action: str) -> Response:
        return _change(outbox, action)

    @page.get("/style.css")
    def style() -> Response:  # A file, since an app's own policy may forbid styles in line.
        return Response(_read("style.css"), mimetype="text/css")

    return page


def _show(outbox: Outbox, show_arguments: bool) -> Response:
    task, after = request.args.get("task"), request.args.get("after")
    tasks = outbox.status_by_task()
    dead = sum(status.dead for name, status in tasks.items() if task in (None, name))
    letters = []
    if dead:
        try:
            letters = outbox.dead_letters(
                PAGE_SIZE + 1, after=after, task=task, arguments=show_arguments
            )
        except ValueError:
            abort(400, "That is no page of dead letters.")
    html = _template().render(
        url_for=url_for,
        app=current_app.name,
        tasks=tasks,
        task=task,
        after=after,
        dead=dead,
        letters=letters[:PAGE_SIZE],
        has_more=len(letters) > PAGE_SIZE,
        tokens=csrf.fields() if csrf.is_possible() else None,
        done=request.args.get("done"),
        count=request.args.get("count", 0, type=int),
    )
    return Response(html.encode(errors="replace"), mimetype="text/html")


def _change(outbox: Outbox, action: str) -> Response:
    if not csrf.is_valid():
        abort(403, "This form did not come from the outbox's page, or is too old. Reload the page.")
    task, after = request.form.get("task"), request.form.get("after")
    ids: list[str] | None = request.form.getlist("id")
    if not ids:
        if request.form.get("all") != "yes":
            abort(400, "No dead letter was chosen.")
        ids, after = None if task is None else _ids_of(outbox, task), None
    try:
        count = outbox.retry(ids) if action == "retry" else outbox.purge(ids)
    except LookupError:
        action, count = "gone", None
    return redirect(url_for(".index", task=task, after=after, done=action, count=count), 303)


def _ids_of(outbox: Outbox, task: str) -> list[str]:
    ids: list[str] = []
    after = None
    while letters := outbox.dead_letters(_BATCH, after=after, task=task):
        ids += [letter.id for letter in letters]
        after = letters[-1].cursor
    return ids


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


@cache
def _template() -> jinja2.Template:
    # Not the app's environment, whose delimiters, escaping and context processors are its own.
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    filters: dict[str, Any] = {"age": _age, "number": "{:,}".format}
    environment.filters.update(filters)
    return environment.from_string(_read("page.html"))


def _age(seconds: float | None) -> str:
    if seconds is None:
        return "none"
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{seconds:.0f} s"
