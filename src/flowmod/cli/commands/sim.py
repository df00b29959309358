"""flowmod sim"""

from pathlib import Path

import click

from flowmod.cli.plant_options import plant_option
from flowmod.output.console import say, site_argument


@click.command()
@site_argument
@plant_option
@click.option("--scenario", metavar="NAME|FILE", help="Faults and a demand unlike the model's.")
@click.option(
    "--speed",
    type=click.FloatRange(0.01, 100_000),
    default=1.0,
    metavar="X",
    help="Times real time. Default: 1.",
)
@click.option("--start", metavar="HH:MM", help="The plant's time of day. Default: the scenario's, else now.")
@click.option(
    "--listen", metavar="HOST", help="The address to serve on. Default: the endpoint's, if loopback."
)
def command(
    site_path: Path,
    plant: Path | None,
    scenario: str | None,
    speed: float,
    start: str | None,
    listen: str | None,
) -> None:
    """Serve the simulated plant over OPC UA or Modbus TCP.

    The site's network runs in EPANET behind the site's own endpoints, tags and security, until Ctrl-C.
    Any client can drive it.

    \b
    Examples:
      flowmod sim town.toml
      flowmod sim town.toml --scenario burst --speed 10
    """
    from flowmod.base.daytime import format_clock, parse_clock
    from flowmod.replay.plant import load_scenario
    from flowmod.replay.server import serve
    from flowmod.site.model import load_site

    site = load_site(site_path)
    chosen = load_scenario(scenario, plant, site.network.code_page)
    if start is not None:
        try:
            chosen = chosen.model_copy(update={"start": format_clock(parse_clock(start))})
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--start") from None
    serve(site, chosen, speed, listen, say)
