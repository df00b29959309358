"""flowmod replay"""

from pathlib import Path

import click

from flowmod.cli.plan_option import plan_option
from flowmod.cli.plant_options import plant_option
from flowmod.output.console import emit_json, json_option, progress, say, site_argument


@click.command()
@site_argument
@plan_option("The plan to follow.", required=True)
@plant_option
@click.option("--scenario", metavar="NAME|FILE", help="Faults and a demand unlike the model's.")
@click.option(
    "--period",
    "period_s",
    type=click.FloatRange(0.01, 600),
    metavar="SECONDS",
    help="The time between cycles. Longer is faster. Default: control.period_s.",
)
@click.option(
    "--out", metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Write a report and a CSV."
)
@json_option
def command(
    site_path: Path,
    plant: Path | None,
    plan: Path,
    scenario: str | None,
    period_s: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Run the controller against the simulated plant, as fast as it goes.

    It is the real controller, with its filters, ramps and guard. The site's endpoints are never contacted.

    \b
    Examples:
      flowmod replay town.toml --plan plan
      flowmod replay town.toml --plan plan --scenario fire --out fire
    """
    from flowmod.output.files import staged
    from flowmod.replay.plant import load_scenario, plant_site
    from flowmod.replay.report import show_trace, write_replay
    from flowmod.replay.run import as_planned, check_plan, replay
    from flowmod.site.model import load_site

    site = load_site(site_path)
    chosen = load_scenario(scenario, plant, site.network.code_page)
    plant_site(site, chosen)  # a site with no model is refused before its plan is
    for warning in check_plan(site, plan):
        say(f"warning: {warning}")
    with progress("Replaying") as advance:
        trace = replay(site, plan, chosen, period_s=period_s, progress=advance)
    if as_json:
        emit_json(trace.summary())
    else:
        show_trace(trace)
    if out:
        with staged(out, "replay") as folder:
            page = write_replay(as_planned(site, plan, chosen), trace, folder, "replay")
        say(f"Report: {out / page.name}")
