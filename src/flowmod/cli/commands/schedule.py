import tempfile
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from flowmod.base.daytime import DAY_S, parse_clock
from flowmod.cli.import_options import history_option, import_options
from flowmod.cli.levels_option import levels_option
from flowmod.errors import InputError, JobError
from flowmod.output.console import (
    emit_json,
    json_option,
    out_option,
    progress,
    say,
    show_table,
    site_argument,
    workers_option,
)

if TYPE_CHECKING:
    from flowmod.controller.pump_schedule import PumpSchedule
    from flowmod.history.scada.options import ImportOptions
    from flowmod.pump_schedule.build import ScheduleInputs
    from flowmod.site.model import Site

_ROWS = {
    "cost": "cost",
    "demand_cost": "of which demand charges",
    "water_cost": "of which water",
    "energy_kwh": "energy, kWh",
    "peak_kw": "peak, kW",
    "worst_level_deficit_m": "worst end level down, m",
    "tanks_emptied": "tanks emptied",
}


@click.command()
@site_argument
@out_option
@click.option("--with-curves", is_flag=True, help="Also make the devices' curves, and prove both together.")
@levels_option
@click.option("--from", "start", metavar="HH:MM", help="When the 24 hours start. Default: the model's start.")
@click.option(
    "--earlier",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Adapt the schedule in this folder, which is quicker. With --from and --levels: the one in --out.",
)
@click.option(
    "--date",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="The day on which they start, for tariff.prices_csv and for patterns of several days. "
    "Default: today's prices, and the patterns' first day.",
)
@click.option(
    "--peak-kw",
    "peaks",
    multiple=True,
    metavar="[STATION=]KW",
    help="The peak that the billing month has reached already.",
)
@click.option(
    "--trust-model", is_flag=True, help="Plan for the model's own day alone, not for days that vary."
)
@history_option()
@import_options
@click.option("--units", type=click.Choice(["si", "us"]), default="si", help="The report's units.")
@click.option("--no-report", is_flag=True, help="Leave out report.html, which is quicker.")
@workers_option
@json_option
def command(
    site_path: Path,
    out: Path,
    with_curves: bool,
    levels: tuple[str, ...],
    start: str | None,
    earlier: Path | None,
    date: datetime | None,
    peaks: tuple[str, ...],
    trust_model: bool,
    history: tuple[Path, ...],
    options: "ImportOptions",
    units: str,
    no_report: bool,
    workers: int | None,
    as_json: bool,
) -> None:
    """Plan a day of pumping for a network with tanks, at least cost.

    Where no schedule keeps the limits, the closest is written and marked, and the exit status is 1.

    \b
    Examples:
      flowmod schedule hilltop.toml --out plan
      flowmod schedule hilltop.toml --out plan --from 14:30 --levels low=2.1,tower=3.4
      flowmod schedule valley.toml --out plan --with-curves
    """
    from flowmod.optimizer.schedule.breaches import Breach
    from flowmod.pump_schedule.build import make_schedule, obstacles, resumed
    from flowmod.site.model import load_site

    if no_report and with_curves:
        raise InputError("--no-report: a plan with curves always has its reports; leave it out")
    site = load_site(site_path)
    if trust_model:
        from flowmod.plan.build import trusting_model

        site = trusting_model(site)
    inputs = _inputs(site, levels, start, date, peaks)
    if adapted := _earlier(earlier, out if levels and start else None):
        inputs = replace(inputs, earlier=resumed(adapted), keeps_buffers=bool(start) and not history)
        inputs = _taking_over(inputs, adapted, None if with_curves else out) if levels and start else inputs
    with progress("Scheduling") as bar, tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        evidence = None
        if history:
            from flowmod.calibration.calibrate import calibrate_exports

            fit = calibrate_exports(inputs.site, history, Path(scratch), bar, options)
            evidence, notes = fit.evidence(units=units), [*inputs.notes, *fit.warnings]
            inputs = replace(inputs, site=fit.site, ensemble=evidence.ensemble, notes=notes)
        if with_curves:
            from flowmod.pump_schedule.joint import make_joint_plan

            summary = make_joint_plan(
                site, out, inputs, evidence=evidence, workers=workers, units=units, progress=bar
            )
        else:
            summary = make_schedule(site, out, inputs, units=units, report=not no_report, progress=bar)
    if as_json:
        emit_json(summary)
    else:
        _show(summary)
        work = "Adapting the earlier schedule" if summary["adapted"] else "The search"
        click.echo(
            f"\n{work} took {summary['solve_s']:.1f} s. Wrote {out if no_report else out / 'report.html'}"
        )
    if (levels or start) and (
        unmeasured := [t for t in summary["tanks"] if t not in inputs.initial.levels_m]
    ):
        say(f"warning: no level was given for {', '.join(unmeasured)}, so the network file's was taken")
    if site.prv and not summary["with_curves"]:
        say("warning: the PRVs were taken at today's setpoints; if they follow curves, add --with-curves")
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if not summary["feasible"]:
        why = obstacles(site, [Breach(**breach) for breach in summary["breaches"]])
        raise JobError(f"{why}. It is in {out}, marked as such; ease a limit, or add pumps or storage")


def _inputs(
    site: "Site", levels: tuple[str, ...], start: str | None, date: datetime | None, peaks: tuple[str, ...]
) -> "ScheduleInputs":
    from datetime import time, timedelta
    from zoneinfo import ZoneInfo

    from flowmod.network.periods import read_periods
    from flowmod.network.standalone import STEP_S
    from flowmod.optimizer.schedule.problem import InitialState
    from flowmod.pump_schedule.billing import parse_peaks, with_peaks
    from flowmod.pump_schedule.build import ScheduleInputs
    from flowmod.pump_schedule.levels import parse_levels
    from flowmod.pump_schedule.pattern_days import pattern_day_at
    from flowmod.pump_schedule.prices import with_dated_prices

    try:
        given_s = None if start is None else parse_clock(start) % DAY_S // STEP_S * STEP_S
    except ValueError as error:
        raise InputError(f"--from: {error}") from None
    start_s, zone = (
        read_periods(site).start_s if given_s is None else given_s,
        ZoneInfo(site.control.timezone),
    )
    begins = datetime.combine(date or datetime.now(zone), time(), zone) + timedelta(seconds=start_s)
    pattern_day = pattern_day_at(site, begins) if date else None
    if date and pattern_day is None and not site.tariff.prices_csv:
        raise InputError(
            f"--date: {site.path.name} has no dated prices and no patterns of several days; "
            "add tariff.prices_csv, or leave it out"
        )
    priced, notes = with_dated_prices(with_peaks(site, parse_peaks(site, peaks)), begins)
    initial = InitialState(start_s, parse_levels(levels), pattern_day=pattern_day)
    return ScheduleInputs(priced, initial, notes=notes)


def _earlier(given: Path | None, default: Path | None) -> "PumpSchedule | None":
    from contextlib import suppress

    from flowmod.controller.pump_schedule import FILE_NAME, PumpScheduleError, read_schedule

    if given:
        return read_schedule(given / FILE_NAME if given.is_dir() else given)
    with suppress(PumpScheduleError):
        return read_schedule(default / FILE_NAME) if default else None
    return None


def _taking_over(inputs: "ScheduleInputs", earlier: "PumpSchedule", plan: Path | None) -> "ScheduleInputs":
    """The earlier schedule has been followed until the new one starts. Any curves in `plan` stay in force."""
    from flowmod.controller.store import CURVES
    from flowmod.curves.curve import CurveError, check_curves, read_curves
    from flowmod.pump_schedule.present import planned_states

    site, start_s = inputs.site, inputs.initial.start_s or 0
    if plan and site.devices and (path := plan / CURVES).exists():
        inputs = replace(inputs, curves=read_curves(path))
        try:
            check_curves(inputs.curves, [d.name for d in site.devices], [meter.name for meter in site.meter])
        except CurveError as error:
            raise InputError(f"{path}: {error}") from None
    links = planned_states(earlier, start_s, is_same_day=earlier.start_s <= start_s)
    return replace(inputs, initial=replace(inputs.initial, links=links))


def _show(summary: dict[str, Any]) -> None:
    rows = [
        (label, summary[f"today_{key}"], summary[key])
        for key, label in _ROWS.items()
        if key == "cost" or summary[key] or summary[f"today_{key}"]
    ]
    show_table(["", "today", "planned" if summary["feasible"] else "closest"], rows)
    if joint := summary.get("joint"):
        click.echo(
            f"\nWith both, the AZP is {joint['azp_m']:.2f} m, against {summary['today_azp_m']:.2f} m today. "
            f"The curves hold in each of {joint['pump_states_tried']} states of the pumps."
        )
    click.echo()
    keys = ("hours", "starts", "energy_kwh", "cost")
    links = [(name, *map(link.get, keys)) for name, link in summary["links"].items()]
    show_table(["link", "hours", "starts", "kWh", "cost"], links)
