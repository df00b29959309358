"""flowmod drill"""

from pathlib import Path

import click

from flowmod.cli.plan_option import plan_option
from flowmod.cli.plant_options import plant_option
from flowmod.errors import JobError
from flowmod.output.console import (
    emit_json,
    json_option,
    progress,
    say,
    show_table,
    site_argument,
    workers_option,
)
from flowmod.site.state import state_folder, state_option


@click.command()
@site_argument
@plan_option("The plan to drill. Default: the site's live plan, else a new one.")
@plant_option
@click.option(
    "--scenario", "names", multiple=True, metavar="NAME|FILE", help="Run only this one. May be repeated."
)
@click.option(
    "--out",
    default="drill",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where to write. Default: drill.",
)
@state_option
@workers_option
@json_option
def command(
    site_path: Path,
    plant: Path | None,
    plan: Path | None,
    names: tuple[str, ...],
    out: Path,
    state: Path | None,
    workers: int | None,
    as_json: bool,
) -> None:
    """Put a site and its plan through every fault, and write an acceptance report.

    The real controller runs against the simulated plant. The site's endpoints are never contacted.
    Exit status 1 means that something did not hold.

    \b
    Examples:
      flowmod drill town.toml --plan plan
      flowmod drill town.toml --plan plan --scenario fire --scenario ours.toml
    """
    from flowmod.drill.report import drill_summary, outcome, remark, write_drill
    from flowmod.drill.run import drill, live_plan, scenarios_for
    from flowmod.output.files import staged
    from flowmod.replay.planning import plan_whole_site
    from flowmod.replay.plant import load_scenario, plant_site
    from flowmod.replay.run import check_plan
    from flowmod.site.model import load_site

    site = load_site(site_path)
    scenarios = [load_scenario(name, plant, site.network.code_page) for name in names]
    scenarios = scenarios or scenarios_for(site, plant)
    plant_site(site, scenarios[0])  # refuses a site with no model before any planning
    with staged(out, "drill") as folder:
        if plan is None and (plan := live_plan(site, state_folder(site_path, state))):
            say(f"Drilling the live plan, {plan}.")
        if plan is None:
            say(f"The site has no live plan, so one is made in {out / 'drilled-plan'}.")
            with progress("Planning") as advance:
                plan_whole_site(site, plan := folder / "drilled-plan", workers, advance)
        for warning in check_plan(site, plan):
            say(f"warning: {warning}")
        with progress("Drilling") as advance:
            results = drill(site, plan, scenarios, workers=workers, progress=advance)
        write_drill(site, plan, results, folder)
    if as_json:
        emit_json(drill_summary(results))
    else:
        show_table(
            ["Scenario", "Result", ""], [(r.trace.scenario.title, outcome(r), remark(r)) for r in results]
        )
    if failed := sum(bool(result.failures) for result in results):
        raise JobError(f"{failed} of {len(results)} scenarios did not hold; see {out / 'drill.html'}")
    say(f"Report: {out / 'drill.html'}")
