"""The command ``doctor``, which runs the checks and prints what they found."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from ._checks import Finding, check_app, check_isolation, check_patching, check_preloading, versions

if TYPE_CHECKING:
    from flask import Flask

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
preload_option = click.option("--preload", is_flag=True, help="Check for gunicorn's --preload.")


def doctor_command(app: Flask) -> click.Command:
    """Make the command ``doctor`` for an app that is loaded already.

    ``Airlock`` adds it as ``flask airlock doctor``. Call this to add it to another group.

    Args:
        app: The Flask app to check.

    Returns:
        A click command. It exits with 1 if it finds a fault.

    Example:
        >>> import click, flask
        >>> from airlock_green.cli import doctor_command
        >>> manage = click.Group("manage")
        >>> manage.add_command(doctor_command(flask.Flask("shop")))
    """

    @click.command()
    @preload_option
    @json_option
    def doctor(preload: bool, as_json: bool) -> None:
        """Check this app's deployment. Exits with 1 on a fault."""
        patching = check_preloading() if preload else [check_patching("while the app was loaded")]
        report([*patching, check_isolation(), *check_app(app)], as_json)

    return doctor


def report(findings: Sequence[Finding], as_json: bool) -> None:
    """Print the findings, and exit."""
    is_healthy = all(finding.status != "fault" for finding in findings)
    if as_json:
        listed = [finding._asdict() for finding in findings]
        whole = {"ok": is_healthy, "versions": versions(), "findings": listed}
        click.echo(json.dumps(whole, indent=2))
    else:
        click.echo(", ".join(f"{name} {version}" for name, version in versions().items()) + "\n")
        for finding in findings:
            click.echo(f"{finding.status:8}{finding.check:11}{finding.message}")
            if finding.fix:
                click.echo(f"{'':19}Fix: {finding.fix}")
    click.get_current_context().exit(0 if is_healthy else 1)
