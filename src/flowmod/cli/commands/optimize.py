import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from flowmod.cli.import_options import history_option, import_options
from flowmod.output.console import (
    Progress,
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
    from flowmod.history.scada.options import ImportOptions
    from flowmod.plan.build import Certify, Learn
    from flowmod.plan.evidence import Evidence
    from flowmod.site.model import Site

_ROWS = {
    "azp_m": "AZP, m",
    "lowest_customer_m": "lowest customer, m",
    "leakage_m3": "leakage, m3 a day",
    "energy_kwh": "energy, kWh a day",
    "energy_cost": "energy cost a day",
    "treatment_cost": "treatment cost a day",
}


@click.command()
@site_argument
@out_option
@history_option()
@click.option("--trust-model", is_flag=True, help="Take the model as exact, and allow for no error in it.")
@import_options
@workers_option
@click.option("--setpoints-only", is_flag=True, help="Stop before the curves and the report.")
@click.option("--units", type=click.Choice(["si", "us"]), default="si", help="The report's units.")
@click.option("--certify", is_flag=True, help="Also prove how far from the optimum the setpoints can be.")
@click.option(
    "--time-limit",
    type=click.FloatRange(1),
    default=60,
    metavar="S",
    help="Seconds for --certify. Default: 60.",
)
@json_option
def command(
    site_path: Path,
    out: Path,
    history: tuple[Path, ...],
    trust_model: bool,
    options: "ImportOptions",
    workers: int | None,
    setpoints_only: bool,
    units: str,
    certify: bool,
    time_limit: float,
    as_json: bool,
) -> None:
    """Find a day's best setpoints, and curves that hold with a stated reliability.

    \b
    Examples:
      flowmod optimize town.toml --out plan
      flowmod optimize town.toml --history scada.csv --out plan
      flowmod optimize town.toml --out plan --setpoints-only
    """
    started = time.perf_counter()
    from flowmod.site.model import load_site

    site = load_site(site_path)
    if not site.has_model:  # before the solvers are imported: a controller-only install has none
        from flowmod.logged_zone.commands import optimize_zone

        flags = {"--trust-model": trust_model, "--certify": certify, "--setpoints-only": setpoints_only}
        optimize_zone(site, history, options, out, units, as_json, needs_model=flags)
        return
    from flowmod.plan.build import make_plan, trusting_model

    site = trusting_model(site) if trust_model else site
    with progress("Optimising") as bar:
        summary = make_plan(
            site,
            out,
            workers=workers,
            setpoints_only=setpoints_only,
            progress=bar,
            units=units,
            certify=_certifier(time_limit, workers) if certify else None,
            learn=_learner(site, history, options, units) if history else None,
        )
    for warning in summary.get("calibration", {}).get("warnings", ()):
        say(f"warning: {warning}")
    if as_json:
        emit_json(summary)
        return
    _show(summary)
    if site.curves.trust_model and not setpoints_only:
        click.echo("With a trusted model the curves have no margin, and any other day can be short.")
    taken_s, written = time.perf_counter() - started, "setpoints.csv" if setpoints_only else "report.html"
    click.echo(f"\nTook {taken_s:.1f} s; solving {summary['steps']} steps took {summary['solve_s']:.2f} s.")
    click.echo(f"Wrote {out / written}")
    if site.schedule:
        say("flowmod schedule --with-curves plans the pumps together with such curves.")


def _learner(site: "Site", history: tuple[Path, ...], options: "ImportOptions", units: str) -> "Learn":
    from flowmod.calibration.calibrate import calibrate_exports

    def learn(folder: Path, bar: Progress | None) -> "tuple[Site, Evidence]":
        calibration = calibrate_exports(site, history, folder, bar, options)
        return calibration.site, calibration.evidence(units=units)

    return learn


def _certifier(time_limit_s: float, workers: int | None) -> "Certify":
    from flowmod.studies.bound import certify

    return lambda site, plan, bar: certify(
        site, plan, time_limit_s=time_limit_s, workers=workers, progress=bar
    )


def _show(summary: dict[str, Any]) -> None:
    curves = [summary["curves"]] if "curves" in summary else []
    rows = [
        (label, summary[f"today_{key}"], summary[key], *(figures[key] for figures in curves))
        for key, label in _ROWS.items()
        if summary[key] or summary[f"today_{key}"]
    ]
    show_table(["", "today", "setpoints", *["curves"] * len(curves)], rows)
    if bound := summary.get("bound"):
        click.echo(f"\n{bound['statement']}")
    worst = {(s["limit"], s["place"]): s for s in reversed(summary["shortfalls"])}
    for s in sorted(worst.values(), key=lambda s: -s["amount"])[:5]:
        miss = f"{s['amount']:.2f} {s['unit']}".strip()
        say(f'warning: "{s["place"]}" misses {s["limit"]} by up to {miss}, at {s["time"]}: {s["obstacle"]}')
    if len(worst) > 5:
        say("warning: other places miss a limit too; summary.json lists them")
    for note in summary["notes"]:
        say(f"warning: {note}")
    for figures in curves:
        for caution in (*figures["notes"], *figures["cautions"]):
            say(f"warning: {caution}")
        _show_reliability(figures["reliability"], summary["checked_by"])


def _show_reliability(found: dict[str, Any] | None, loggers: list[str]) -> None:
    click.echo()
    if found:
        basis = (
            "the networks that fit the readings" if found["from_readings"] else "a model that may be wrong"
        )
        click.echo(
            f"The curves hold {found['held']:.1%} of steps, give or take {2 * found['error']:.1%}, "
            f"on days that vary and with {basis}."
        )
        if adds_m := round(found["rough_flow_adds_m"], 1):
            click.echo(
                f"Following the peaks of a rough flow adds about {adds_m} m of AZP (control.noise_band)."
            )
    if not loggers:
        wins_m = round((found and found["logging_wins_m"]) or 0, 1)
        wins = f" A fortnight of logging would win back about {wins_m} m (--history)." if wins_m else ""
        click.echo(f"No logger has checked this plan.{wins}")
    if found and found["falls_short"]:
        say(
            f"warning: curves.reliability asks for {100 * found['target']:g}%; "
            "a device's range or a limit is in the way"
        )
