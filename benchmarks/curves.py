"""Each public case's curves for a trusted model, in closed loop as the referee judges them."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import JUDGES, SHARED
from flowmod.network.day import run_day
from flowmod.network.model import Ints
from flowmod.network.project import Floats
from flowmod.network.regulators import WIDE_OPEN_M
from flowmod.optimizer.day import optimize_day
from flowmod.optimizer.floors import SHORT_M, floors_m
from flowmod.output.console import show_table
from flowmod.plan.build import find_plan, write_plan
from flowmod.site.model import Site, load_site

AIMS_M = {
    "bwfl": 33.3,
    "bwfl-pumped": 33.2,
    "exnet": 46.5,
    "l-town": 38.3,
    "modena": 22.75,
    "net25": 32.6,
    "pa2": 46.3,
    "pescara": 29.15,
}
DEMANDS = (1, 0.85, 1.15)
UNSEEN_DEMANDS = (0.885, 0.96, 1.035, 1.11)  # between the gate's levels
BISECTIONS, HIGHEST_M = 10, 100.0


def referee(case: Path, plan: Path, demand: float) -> dict[str, Any]:
    command = [sys.executable, "-B", JUDGES / "referee.py", case, plan, "--demand", demand]
    return dict(
        json.loads(subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout)
    )


def measure(name: str, keys: dict[str, Any], workers: int | None) -> list[object]:
    site = load_site(case := SHARED / "cases" / f"{name}.toml")
    site = site.model_copy(update={"curves": type(site.curves)(trust_model=True, **keys)})
    plan = find_plan(site, workers=workers)
    assert plan.design
    with tempfile.TemporaryDirectory() as folder:
        write_plan(plan, Path(folder))
        judged = {demand: referee(case, Path(folder), demand) for demand in (*DEMANDS, *UNSEEN_DEMANDS)}
    today_m, best_m, azp_m = (judged[1][key]["azp_m"] for key in ("today", "setpoints", "closed_loop"))
    loops = {demand: verdict["closed_loop"] for demand, verdict in judged.items()}
    bad = sum(loops[d][f"steps_{key}"] for d in DEMANDS for key in ("short", "restless", "unbalanced"))
    return [
        *(name, best_m, azp_m, AIMS_M[name], f"{(today_m - azp_m) / (today_m - best_m):.1%}", bad),
        max(loops[demand]["worst_shortfall_m"] for demand in UNSEEN_DEMANDS),
        plan.design.paper.verdicts[0].worst_shortfall_m,
    ]


def least_m(site: Site, name: str, others_m: Mapping[str, float], steps: Ints) -> tuple[float, bool]:
    """On the low day, the least setpoint that holds all that a PRV can; and whether that is every floor."""
    demand = 1 - site.curves.demand_range

    def pressure_m(metres: float) -> Floats:
        setpoints = {d: np.full(len(site.times_s), m) for d, m in {**others_m, name: metres}.items()}
        return run_day(site, setpoints, demand).pressure_m[steps]

    floor_m = floors_m(site.limits, run_day(site, demand=demand))[steps] - SHORT_M
    low_m, high_m = 0.0, HIGHEST_M
    within_reach = pressure_m(high_m) > floor_m
    for _ in range(BISECTIONS):
        middle_m = (low_m + high_m) / 2
        holds = (pressure_m(middle_m) > floor_m)[within_reach].all()
        low_m, high_m = (low_m, middle_m) if holds else (middle_m, high_m)
    return low_m, bool(within_reach.all())


def rising_limit(name: str, workers: int | None) -> Iterator[list[object]]:
    """A rising curve never comes under what it needed at a lower demand. So optimise with that as min_m.

    There is a row for each PRV that can serve the least demand while the others stay at their needs.
    """
    site = load_site(SHARED / "cases" / f"{name}.toml")
    free, wide_open = optimize_day(site, workers=workers), {prv.name: WIDE_OPEN_M for prv in site.prv}
    today_m, best_m = float(free.today.azp_m.mean()), float(free.day.azp_m.mean())
    by_demand = np.argsort(free.today.demand_lps)
    needs_m = {prv: least_m(site, prv, wide_open, by_demand[: len(by_demand) // 3])[0] for prv in wide_open}
    for lead in needs_m:
        lead_m, is_enough = least_m(site, lead, {d: m + 1 for d, m in needs_m.items()}, by_demand[:1])
        if is_enough:
            held_m = needs_m | {lead: max(lead_m, needs_m[lead])}
            prvs = [prv.model_copy(update={"min_m": held_m[prv.name]}) for prv in site.prv]
            azp_m = float(
                optimize_day(site.model_copy(update={"prv": prvs}), workers=workers).day.azp_m.mean()
            )
            held = ", ".join(f"{device} {metres:.1f}" for device, metres in held_m.items() if metres)
            yield [name, lead, held, azp_m, f"{(today_m - azp_m) / (today_m - best_m):.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(AIMS_M), help="default: all")
    parser.add_argument("--curves", type=json.loads, default={}, help="keys of [curves], as a JSON object")
    parser.add_argument("--rising-limit", action="store_true", help="only what no rising curves can beat")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    if arguments.rising_limit:
        header = ["case", "serves the night", "never under, m", "best AZP, m", "gain kept"]
        show_table(header, [row for name in arguments.cases for row in rising_limit(name, arguments.workers)])
        return
    header = [
        *("case", "setpoints, m", "curves, m", "aim, m", "gain kept", "bad steps"),
        *("short at unseen demand, m", "paper short, m"),
    ]
    for name in arguments.cases:
        show_table(header, [measure(name, arguments.curves, arguments.workers)])


if __name__ == "__main__":
    main()
