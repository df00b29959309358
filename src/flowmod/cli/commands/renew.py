import faulthandler
import os
import sys
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from flowmod.cli.levels_option import levels_option
from flowmod.output.console import emit_json, json_option, progress, say, site_argument, workers_option
from flowmod.site.state import state_folder, state_option

if TYPE_CHECKING:
    from flowmod.site.model import Site

NICENESS = 10
GRACE_S = 60


@click.command()
@site_argument
@state_option
@levels_option
@click.option(
    "--schedule-only",
    is_flag=True,
    help="Only adapt the live pump schedule to these levels, as for a tank that drifts.",
)
@click.option("--background", is_flag=True, help="As at night: low priority, one process, the time limit.")
@workers_option
@json_option
def command(
    site_path: Path,
    state: Path | None,
    levels: tuple[str, ...],
    schedule_only: bool,
    background: bool,
    workers: int | None,
    as_json: bool,
) -> None:
    """Do the nightly job now: learn from the history, make a plan, and store it.

    A running controller takes the plan over, unless it has to wait for approval.

    \b
    Examples:
      flowmod renew town.toml
      flowmod renew hilltop.toml --schedule-only --level low=2.1 --level tower=3.4
    """
    from flowmod.site.model import load_site

    site = load_site(site_path)
    if background:
        _yield_to_the_controller(site.nightly.time_limit_minutes * 60)
    from flowmod.nightly.job import renew
    from flowmod.pump_schedule.levels import parse_levels
    from flowmod.site.fingerprint import open_store

    folder, workers = state_folder(site_path, state), workers or (1 if background else None)
    levels_m = parse_levels(levels)
    if schedule_only:
        _replan(site, folder, levels_m, as_json=as_json)
        return
    with progress("Renewing") as advance:
        record = renew(site, folder, datetime.now(UTC), levels_m=levels_m, workers=workers, progress=advance)
    index = open_store(site, folder).active_plan().index
    waits = index.reason if index.waiting == record.version else None
    if as_json:
        emit_json(asdict(record) | {"started": record.started.isoformat(), "waits": waits})
        return
    for note in record.notes:
        click.echo(note)
    for message in record.alarms.values():
        say(f"Alarm: {message}.")
    click.echo(f"Plan {record.version} " + (f"waits for approval: {waits}." if waits else "is live."))


def _replan(site: "Site", state: Path, levels_m: dict[str, float], *, as_json: bool) -> None:
    from flowmod.nightly.pump_schedule import replan
    from flowmod.pump_schedule.summary import summarise

    summary = summarise(replan(site, state, levels_m, datetime.now(UTC)))
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if as_json:
        emit_json(summary)
    else:
        click.echo(
            f"The new schedule is live from {summary['start']}, and costs {summary['cost']:,.2f} a day."
        )


def _yield_to_the_controller(limit_s: float) -> None:
    if sys.platform == "win32":
        import ctypes
        import subprocess

        this_process = ctypes.c_void_p(-1)
        ctypes.windll.kernel32.SetPriorityClass(this_process, subprocess.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(NICENESS)
        with suppress(OSError):  # when memory runs out, Linux ends this process first
            Path("/proc/self/oom_score_adj").write_text("1000", encoding="ascii")
    # The controller enforces the limit. This ends a hung job whose controller was killed.
    faulthandler.dump_traceback_later(limit_s + GRACE_S, file=sys.stderr.fileno(), exit=True)
