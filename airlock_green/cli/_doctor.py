"""The command doctor."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from . import _checks

if TYPE_CHECKING:
    from flask import Flask

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def doctor_command(app: Flask) -> click.Command:
    """The doctor for an app that is loaded already."""

    @click.command()
    @json_option
    def doctor(as_json: bool) -> None:
        """Check this app's deployment. Exits with 1 on a fault."""
        report(_checks.patching("while the app was loaded"), _checks.app_findings(app), as_json)

    return doctor


def report(patching: _checks.Finding, more: Iterable[_checks.Finding], as_json: bool) -> None:
    versions = _checks.versions()
    findings = [patching, _checks.isolation(), *more]
    healthy = all(finding.status != "fault" for finding in findings)
    if as_json:
        listed = [finding._asdict() for finding in findings]
        click.echo(json.dumps({"ok": healthy, "versions": versions, "findings": listed}, indent=2))
    else:
        click.echo(", ".join(f"{name} {version}" for name, version in versions.items()) + "\n")
        for finding in findings:
            click.echo(f"{finding.status:8}{finding.check:11}{finding.message}")
            if finding.fix:
                click.echo(f"{'':19}Fix: {finding.fix}")
    click.get_current_context().exit(0 if healthy else 1)
