"""From a site to the folder of its pump schedule."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from controller.handover_plan import FILE_NAME, write_timetable
from flowmod.console import Progress
from flowmod.outputs import staged
from flowmod.report.units import UNITS
from flowmod.scheduling.files import timetable, write_files
from flowmod.scheduling.report import write_report
from flowmod.site import Site
from optimizer.schedule.breaches import Breach, listed
from optimizer.schedule.day import SchedulePlan, plan_schedule
from optimizer.schedule.settings import ScheduleSettings
from optimizer.schedule.works import Outset


def make_schedule(
    site: Site, out: Path, outset: Outset, *, units: str = "si", progress: Progress | None = None
) -> dict[str, Any]:
    """Plan, and write the folder or leave it as it was. Returns the summary.

    Where the limits cannot be kept, the closest schedule is written, but no file for a controller.
    """
    with staged(out) as folder:
        plan = plan_schedule(site, site.schedule or ScheduleSettings(), outset, progress)
        if not plan.breaches:
            write_timetable(folder / FILE_NAME, timetable(plan))
        return write_folder(site, plan, folder, units)


def write_folder(site: Site, plan: SchedulePlan, folder: Path, units: str = "si") -> dict[str, Any]:
    summary = write_files(site, plan, folder)
    write_report(plan, summary, site.path.stem, UNITS[units], folder / "report.html")
    return summary


def obstacles(site: Site, breaches: Sequence[Breach]) -> str:
    """Why no schedule was found, for an error."""
    return f"{site.path}: no schedule was found that keeps the limits. In the closest, {listed(breaches)}"
