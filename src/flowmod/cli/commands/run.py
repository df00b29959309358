import sys
from pathlib import Path

import click

from flowmod.cli.plan_option import plan_option
from flowmod.output.console import site_argument
from flowmod.site.state import state_folder, state_option


@click.command()
@site_argument
@plan_option("Follow this plan. Default: make one, and renew it every night.")
@state_option
def command(site_path: Path, plan: Path | None, state: Path | None) -> None:
    """Control the site over OPC UA or Modbus, until stopped.

    Nothing is written unless the site has mode = "live" under [control]. At SIGTERM or Ctrl-C, a device
    with a heartbeat is left to the PLC's watchdog, and any other ramps to safe_m first. A second signal
    leaves at once.

    \b
    Examples:
      flowmod run town.toml --plan plan
      flowmod run town.toml --state /var/lib/flowmod/town
    """
    from flowmod.base.heap import share_one_heap
    from flowmod.controller.journal import logging_to
    from flowmod.live.service import run_site
    from flowmod.site.model import load_site

    share_one_heap()
    site = load_site(site_path)
    with logging_to(sys.stderr):
        run_site(site, plan, state_folder(site_path, state))
