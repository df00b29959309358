"""`flowmod savings`: what was achieved in a period of the history."""

from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click

from flowmod.cli.import_options import CLOCK_TIME, history_option, import_options
from flowmod.errors import InputError
from flowmod.history.scada.options import ImportOptions
from flowmod.output.console import emit_json, json_option, say, show_table, site_argument
from flowmod.site.state import state_folder, state_option


@click.command()
@site_argument
@state_option
@click.option(
    "--since",
    type=CLOCK_TIME,
    metavar="TIME",
    help="From this date or time, in the site's time zone. Default: the last 30 days of control.",
)
@click.option("--until", type=CLOCK_TIME, metavar="TIME", help="Up to, and without, this date or time.")
@click.option(
    "--before",
    type=CLOCK_TIME,
    nargs=2,
    metavar="SINCE UNTIL",
    help="The period to compare with. Default: the four weeks before control began.",
)
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write the page there, with the figures as CSV, Excel and JSON.",
)
@click.option("--units", type=click.Choice(["si", "us"]), default="si", help="The page's units.")
@history_option("Read this SCADA export in place of the state folder.")
@import_options
@json_option
def command(
    site_path: Path,
    state: Path | None,
    since: datetime | None,
    until: datetime | None,
    before: tuple[datetime, datetime] | None,
    out: Path | None,
    units: str,
    history: tuple[Path, ...],
    options: ImportOptions,
    as_json: bool,
) -> None:
    """Show what was achieved: the minimums held, and the water and energy saved.

    The controller may be running.

    \b
    Examples:
      flowmod savings town.toml --out savings
      flowmod savings town.toml --since 2025-04-01 --until 2025-07-01
      flowmod savings town.toml --history scada.csv --before 2025-02-01 2025-03-01
    """
    from flowmod.savings.achieved import find_achieved
    from flowmod.savings.files import write_achieved
    from flowmod.savings.periods import Period, choose_periods, export_source, state_source
    from flowmod.site.model import load_site

    for flags, (first, last) in (
        ("--since and --until", (since, until)),
        ("--before", before or (None, None)),
    ):
        if first and last and first >= last:
            raise InputError(f"{flags}: the period must end after it begins; it does not include its end")
    site = load_site(site_path)

    def unix_s(time: datetime) -> float:
        return time.replace(tzinfo=ZoneInfo(site.control.timezone)).timestamp()

    source = (
        export_source(history, site, options) if history else state_source(state_folder(site_path, state))
    )
    periods = choose_periods(
        source,
        unix_s(since) if since else None,
        unix_s(until) if until else None,
        Period(*map(unix_s, before)) if before else None,
    )
    achieved = find_achieved(site, source, periods)
    summary = achieved.summary()
    written = write_achieved(achieved, summary, out, units) if out else []
    if as_json:
        emit_json(summary)
    else:
        _show(summary)
        for note in summary["notes"]:
            say(note)
        for caution in summary["cautions"]:
            say(f"warning: {caution}")
    if written:
        say(f"Wrote {', '.join(written)} in {out}")


def _show(summary: dict[str, Any]) -> None:
    from flowmod.savings.points import share_text

    period, before = summary["period"], summary["before"]
    against = f", compared with {before['since']} to {before['until']}" if before else ""
    click.echo(f"{period['since']} to {period['until']} ({period['days']:.3g} days){against}\n")
    rows = [("mean pressure, m", summary["before_m"], summary["mean_m"])]
    rows += [
        (f"night flow of {z['name']}, L/s", z["night_before_lps"], z["night_lps"]) for z in summary["zones"]
    ]
    show_table(("", "before", "now"), rows)
    if loggers := [point for point in summary["points"] if point["kind"] == "logger"]:
        click.echo()
        show_table(
            (
                "logger",
                "held",
                "held before",
                "hours read",
                "minimum, m",
                "lowest, m",
                "mean, m",
                "mean before, m",
            ),
            [
                (
                    x["name"],
                    share_text(x["held_share"]),
                    share_text(x["held_before_share"]),
                    share_text(x["read_share"]),
                    x["min_m"],
                    x["lowest_m"],
                    x["mean_m"],
                    x["before_m"],
                )
                for x in loggers
            ],
        )
    click.echo()
    for what, key, unit, basis in (
        ("Water", "water_m3", "m3", summary["water_basis"]),
        ("Energy", "energy_kwh", "kWh", "computed from flows and pressures"),
    ):
        if found := summary[key]:
            interval = f"{summary['confidence']:.0%} interval {found['low']:z,.0f} to {found['high']:z,.0f}"
            click.echo(f"{what} saved: {found['value']:z,.0f} {unit} ({interval}; {basis})")
