from pathlib import Path

import click

from flowmod.console import emit_json, json_option, say, site_argument
from flowmod.errors import InputError


@click.command()
@site_argument
@json_option
def command(site_path: Path, as_json: bool) -> None:
    """List everything that is wrong with a site.

    Warnings name what would spoil a result; they do not change the exit status.

    \b
    Examples:
      flowmod check town.toml
      flowmod check town.toml --connect
    """
    from flowmod.checks import check_site

    findings = check_site(site_path)
    if as_json:
        emit_json({"errors": findings.errors, "warnings": findings.warnings})
    if findings.errors:
        raise InputError("\n".join(findings.errors))
    for warning in findings.warnings:
        say(f"warning: {warning}")
    if findings.site and findings.today and not as_json:
        today = findings.today
        click.echo(
            f"{site_path} is sound: {len(today.junction_ids):,} junctions, {len(findings.site.devices)} devices. "
            f"Today's AZP is {today.azp_m.mean():.2f} m, the lowest customer {today.lowest_customer_m.min():.2f} m."
        )
