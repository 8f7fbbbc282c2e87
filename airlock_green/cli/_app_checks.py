"""The doctor's checks of an app: its settings, its database drivers and its brokers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING

from .. import UsageError, get_configuration
from .._flask_sqlalchemy import engines_of, extension_of
from ._findings import Finding
from ._outbox_checks import check_outbox

if TYPE_CHECKING:
    from flask import Flask
    from sqlalchemy import Engine

    from ..outbox import Outbox


def check_app(app: Flask | None, named_outbox: Outbox | None = None) -> list[Finding]:
    """Check an app with its outbox, an outbox that was named by itself, or both."""
    findings: list[Finding] = []
    engines: list[Engine] = []
    outboxes = [] if named_outbox is None else [named_outbox]
    with nullcontext() if app is None else app.app_context():  # `Outbox(db)` uses the app's engine.
        if app is not None and "airlock" not in app.extensions:
            fix = "Call flask_ext.Airlock(app), or init_app(app) in the app's factory."
            message = f"{app.name} does not use the Airlock extension"
            findings.append(Finding("app", "fault", message, fix))
        elif app is not None:
            findings += _report_settings(app)
            engines += _engines_of(app)
            if app.extensions["airlock"].outbox not in (None, named_outbox):
                outboxes.insert(0, app.extensions["airlock"].outbox)
        of_outboxes: list[Finding] = []
        for outbox in outboxes:
            try:
                engines.append(outbox.engine)
            except UsageError as error:  # It is `Outbox(db)`, and no app has an engine for it.
                fix = "Name an app with --app, and check that it calls db.init_app()."
                of_outboxes.append(Finding("outbox", "fault", str(error).partition(". ")[0], fix))
            else:
                of_outboxes += check_outbox(outbox)
    return [*findings, *_check_drivers(engines), *of_outboxes, *_check_brokers()]


def _report_settings(app: Flask) -> Iterator[Finding]:
    settings, defaults = app.extensions["airlock"], get_configuration()
    for name, if_unset in (("policy", "none"), ("executor", "inline")):
        value = getattr(settings, name)
        if value is None:
            value = defaults[name]
        description = getattr(value, "__name__", type(value).__name__)
        is_unset = value is None or description == "run_inline"
        yield Finding(name, "ok", if_unset if is_unset else description)


def _engines_of(app: Flask) -> list[Engine]:
    engines = list(engines_of(extension_of(app)).values())
    get_session = app.extensions["airlock"].session
    if get_session is not None and get_session().bind is not None:
        engines.append(get_session().bind.engine)
    return engines


def _check_drivers(engines: list[Engine]) -> Iterator[Finding]:
    # Engines that `execution_options()` made from one another share their dialect.
    for engine in {engine.dialect: engine for engine in engines}.values():
        from ..db._writes import how_it_blocks  # Not above: it needs SQLAlchemy.

        problem = how_it_blocks(engine)
        if problem is None:
            yield Finding("database", "ok", f"{engine.url!r}: nothing is known to block the hub")
        else:
            message, fix = problem
            yield Finding("database", "fault", f"{engine.url!r}: {message}", fix)


def _check_brokers() -> Iterator[Finding]:
    """It reads the settings of the queues that the app has imported, and connects to nothing."""
    from ..executors._queues import unconfirmed_brokers

    for problem, fix in unconfirmed_brokers():
        yield Finding("broker", "warning", problem, fix)
