"""`flowmod schedule` on the public cases, judged by the schedule referee, and the time to plan again.

    python -m benchmarks.schedule [CASE ...]

Each case is planned, and then planned again from the afternoon with every tank under its planned level.
For the ratio without reports, the time that --no-report saves there is taken off the first plan too.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from benchmarks import JUDGES, SHARED
from benchmarks.schedule_cases import copy_case
from flowmod.base.daytime import parse_clock
from flowmod.controller.pump_schedule import FILE_NAME, read_schedule
from flowmod.output.console import show_table

TARGETS = {
    "faults/models/pump-seven": 59.5,
    "cases/van-zyl": 323,
    "cases/van-zyl-peak": 524,
    "cases/net3": 176,
    "cases/richmond-skeleton": 11160,
    "cases/c-town": 575,
}
AGAIN_AT, DOWN_M = "14:30", 0.3
TOLERANCE_M = 0.05


def timed(*arguments: object) -> float:
    """Run `flowmod schedule`, and return its CPU seconds. A schedule that breaks a limit is judged later."""
    before = os.times()
    command = [sys.executable, "-m", "flowmod", "schedule", *map(str, arguments)]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode > 1:
        sys.exit(done.stderr)
    return sum(os.times()[2:4]) - sum(before[2:4])


def keeps_limits(judged: dict[str, float], limits: dict[str, int]) -> bool:
    return (
        max(judged["worst_shortfall_m"], judged["worst_level_deficit_m"]) <= TOLERANCE_M
        and judged["shortest_run_min"] >= limits.get("min_run_minutes", 0)
        and judged["shortest_rest_min"] >= limits.get("min_rest_minutes", 0)
        and judged["most_starts"] <= limits.get("max_starts", judged["most_starts"])
        and not judged["tanks_emptied"]
    )


def measure(case: str, folder: Path) -> list[object]:
    site, out = SHARED / f"{case}.toml", folder / Path(case).name
    copy = copy_case(site, folder)
    first_s = timed(copy, "--out", out)
    referee = [sys.executable, "-B", str(JUDGES / "schedule_referee.py"), str(site), str(out)]
    verdict = json.loads(subprocess.run(referee, capture_output=True, check=True).stdout)
    kept = keeps_limits(verdict["schedule"], tomllib.loads(site.read_text("utf-8")).get("schedule", {}))
    first = json.loads((out / "summary.json").read_bytes())
    schedule = read_schedule(out / FILE_NAME)
    levels = [
        f"--level={tank}={max(schedule.level_m(tank, parse_clock(AGAIN_AT)) - DOWN_M, least_m + DOWN_M):.2f}"
        for tank, least_m in schedule.reserves_m.items()
    ]
    options = ["--from", AGAIN_AT, *levels, "--earlier", out]
    bare_s = timed(copy, "--out", folder / f"{out.name}-bare", *options, "--no-report")
    again_s = timed(copy, "--out", out, *options)
    again = json.loads((out / "summary.json").read_bytes())
    costs = [verdict["today"]["cost"], verdict["schedule"]["cost"], TARGETS[case]]
    limits = ["kept" if held else "BROKEN" for held in (kept, again["feasible"])]
    ratios = [again["solve_s"] / first["solve_s"], again_s / first_s, bare_s / (first_s - (again_s - bare_s))]
    return [out.name, *costs, limits[0], first_s, again_s, *ratios, limits[1]]


def main() -> None:
    cases = [case for case in TARGETS if Path(case).name in (sys.argv[1:] or [Path(case).name])]
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        rows = [measure(case, Path(scratch)) for case in cases]
    again = ["again, s", "ratio of searches", "of commands", "without reports", "limits"]
    show_table(["case", "today", "cost", "target", "limits", "CPU s", *again], rows)


if __name__ == "__main__":
    main()
