from pathlib import Path

import click

from flowmod.base.install import is_full_install
from flowmod.cli.plan_option import plan_option
from flowmod.errors import InputError
from flowmod.output.console import emit_json, json_option, say, site_argument
from flowmod.site.state import state_option


@click.command()
@site_argument
@click.option("--connect", is_flag=True, help="Also show each tag as its server has it. Writes nothing.")
@plan_option("With --connect, judge the readings by this plan. Default: the live plan, else the model.")
@state_option
@json_option
def command(site_path: Path, connect: bool, plan: Path | None, state: Path | None, as_json: bool) -> None:
    """List everything that is wrong with a site.

    Warnings name what would spoil a result; they do not change the exit status.

    \b
    Examples:
      flowmod check town.toml
      flowmod check town.toml --connect
    """
    from flowmod.controller.notify.sender import setup_warnings
    from flowmod.live.tags import wiring_problems
    from flowmod.site.model import load_site

    if plan and not connect:
        raise InputError("--plan says what the servers' tags should read; add --connect")
    if is_full_install():
        from flowmod.site.checks import check_site

        findings = check_site(site_path)
        site, errors, warnings, verdict = findings.site, findings.errors, findings.warnings, findings.verdict
    else:
        site, errors, warnings = load_site(site_path), [], []
        verdict = "Its keys are right. This install has no EPANET, so the network was not checked."
    if site and not site.has_model:
        from flowmod.logged_zone.commands import check_zone

        zone_errors, warnings, verdict = check_zone(site)
        errors = errors or zone_errors  # an entry that was dropped for a wrong key would look missing
    errors += wiring_problems(site) if site else []
    warnings += setup_warnings(site.alarms) if site else []
    if as_json and (errors or not connect):
        emit_json({"errors": errors, "warnings": warnings})
    if errors or not site:
        raise InputError("\n".join(errors))
    if not as_json:
        for warning in warnings:
            say(f"warning: {warning}")
        click.echo(f"{site_path}: {verdict}")
    if connect:
        from flowmod.live.connection_check import check_connection

        check_connection(site, state, plan, as_json, {"errors": errors, "warnings": warnings})
