from pathlib import Path
from typing import get_args

import click

from flowmod.base.units import FlowUnit, PressureUnit
from flowmod.cli.plan_option import plan_option
from flowmod.output.console import emit_json, json_option, out_option, say, show_table, site_argument

_DECIMALS = click.IntRange(0, 6)


@click.command()
@site_argument
@plan_option("A folder from optimize.", required=True)
@out_option
@click.option(
    "--points", type=click.IntRange(2, 200), metavar="N", help="Points in each table. Default: the plan's."
)
@click.option("--flow-unit", type=click.Choice(get_args(FlowUnit)), default="L/s", show_default=True)
@click.option("--pressure-unit", type=click.Choice(get_args(PressureUnit)), default="m", show_default=True)
@click.option("--flow-decimals", type=_DECIMALS, metavar="N", help="Default: about 0.01 L/s.")
@click.option("--pressure-decimals", type=_DECIMALS, metavar="N", help="Default: about 0.1 m.")
@json_option
def command(
    site_path: Path,
    plan: Path,
    out: Path,
    points: int | None,
    flow_unit: str,
    pressure_unit: str,
    flow_decimals: int | None,
    pressure_decimals: int | None,
    as_json: bool,
) -> None:
    """Write a plan's curves for a valve controller or a PLC.

    The tables are shortened, rounded up and proven again in closed loop. They go to curves.csv, and as
    IEC 61131-3 structured text to curves.st.

    \b
    Example:
      flowmod export town.toml --plan plan --out tables --points 8 --pressure-unit bar
    """
    from flowmod.plan.export.notation import notation
    from flowmod.site.model import load_site

    flow, pressure = notation(flow_unit, flow_decimals), notation(pressure_unit, pressure_decimals)
    site = load_site(site_path)
    if not site.has_model:  # before the solvers are imported: a controller-only install has none
        from flowmod.logged_zone.commands import export_zone

        export_zone(site, plan, out, points, flow, pressure, as_json)
        return
    from flowmod.calibration.planned import site_as_planned
    from flowmod.plan.export.run import export_plan

    tables, plan_azp_m = export_plan(site_as_planned(site, plan), plan, out, points, flow, pressure)
    for caution in tables.cautions:
        say(f"Caution: {caution}")
    if remote := dict.fromkeys(c.device for c in tables.curves if c.input != (c.device,)):
        say(
            f"The tables of {', '.join(remote)} read other flows than the device's own. For a controller "
            'that has only its own meter, optimize with input = "own" in [curves].'
        )
    if as_json:
        emit_json(tables.summary() | {"plan_azp_m": plan_azp_m})
        return
    show_table(["", "AZP, m"], [["the plan", plan_azp_m], ["the exported tables", tables.azp_m]])
    say(f"The tables passed the gate. Wrote curves.csv and curves.st in {out}")
