from pathlib import Path

import click

from flowmod.cli.import_options import history_option, import_options
from flowmod.errors import InputError
from flowmod.history.scada.options import ImportOptions
from flowmod.output.console import (
    emit_json,
    json_option,
    out_option,
    progress,
    say,
    show_table,
    site_argument,
)

_COLUMNS = {"within_half_m": "within 0.5 m", "within_three_quarters_m": "0.75 m", "within_2_m": "2 m"}


@click.command()
@site_argument
@history_option("A SCADA export of flows and pressures.", required=True)
@click.argument("more", nargs=-1, type=click.Path(path_type=Path), metavar="[FILE]...")
@out_option
@click.option("--units", type=click.Choice(["si", "us"]), default="si", help="The report's units.")
@import_options
@json_option
def command(
    site_path: Path,
    history: tuple[Path, ...],
    more: tuple[Path, ...],
    out: Path,
    units: str,
    options: ImportOptions,
    as_json: bool,
) -> None:
    """Fit the network model to its meters and loggers.

    \b
    Examples:
      flowmod calibrate town.toml --history scada.csv --out fitted
      flowmod calibrate town.toml --history flows.csv loggers.xlsx --out fitted
    """
    from flowmod.calibration.calibrate import NETWORK_FILE, calibrate_exports, write_results
    from flowmod.output.files import staged
    from flowmod.site.model import load_site

    site = load_site(site_path)
    if not site.has_model:
        raise InputError(f"{site.path}: there is no [network] to calibrate; use flowmod optimize --history")
    with progress("Calibrating") as bar, staged(out, "calibration") as folder:
        calibration = calibrate_exports(site, [*history, *more], folder, bar, options)
        summary = write_results(site, calibration, folder, out, units)
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if as_json:
        emit_json(summary)
        return
    if summary["after"]:
        rows = [
            [label, figures["rmse_m"], figures["median_m"], *(f"{figures[key]:.0%}" for key in _COLUMNS)]
            for label, figures in (("as filed", summary["before"]), ("calibrated", summary["after"]))
        ]
        title = "Error at the loggers" + " on days that were not fitted" * summary["held_out"]
        show_table(["", "RMSE, m", "median, m", *_COLUMNS.values()], rows, title)
    for sentence in (*(finding["message"] for finding in summary["findings"]), *summary["notes"]):
        if sentence not in summary["warnings"]:
            click.echo(f"- {sentence}")
    click.echo(f"Wrote {out / NETWORK_FILE} and {out / 'report.html'}")
