"""A month of varying demand on c-town, with the pumps worked as `flowmod run` works them.

    python -m benchmarks.schedule_month [--days N] [--keep DIR]

The plant runs the untouched file with its week of patterns, times a factor that varies by 5% by day and by
5% by hour. The site has the default keys, and a tag on each pump and tank.

The cost is set against planning each day with its true demand, and with no buffers. The first such day is
searched for in full. Each later one is searched for from the last plan of its weekday, or from the day
before. The last is then searched for in full too, to show what that shortcut costs.

--keep stores the first plan and the days of true demand for the next run.
"""

import argparse
import asyncio
import json
import shutil
import tempfile
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import SHARED
from benchmarks.schedule_live import MIDNIGHT, PERIOD_S, VARIATION, LiveSite, PlantDay
from flowmod.base.daytime import DAY_S
from flowmod.controller.pump_schedule import read_schedule, write_schedule
from flowmod.network.project import Project
from flowmod.network.tanks import read_tanks
from flowmod.nightly.job import renew
from flowmod.optimizer.schedule.problem import InitialState
from flowmod.plan.build import trusting_model
from flowmod.pump_schedule.build import ScheduleInputs, find_schedule, resumed
from flowmod.pump_schedule.files import controller_schedule
from flowmod.pump_schedule.pattern_days import WEEK_DAYS
from flowmod.replay.run import open_harness
from flowmod.sim.noise import DemandNoise
from flowmod.sim.scenario import Scenario
from flowmod.site.model import Site, site_from

PUMPS, TANKS = [f"PU{n}" for n in range(1, 12)], [f"T{n}" for n in range(1, 8)]


def wired_site() -> Site:
    """The case, with a tag for each pump, its switched valve and each tank."""
    data = tomllib.loads((path := SHARED / "cases" / "c-town.toml").read_text("utf-8"))

    def tags(name: str, *roles: str) -> dict[str, str]:
        return {role: f"nsu=urn:plc;s={name}.{role}" for role in roles}

    data["schedule"] |= {
        "time_limit_s": 3600,  # so that a busy machine gives the same result
        "tags": tags("Schedule", "active", "heartbeat"),
        "pump": [{"link": link, "tags": tags(link, "command", "running")} for link in PUMPS],
        "valve": [{"link": "V2", "tags": tags("V2", "command", "running")}],
        "tank": [{"node": tank, "tags": tags(tank, "level")} for tank in TANKS],
    }
    live = {"control": {"mode": "live", "stale_s": 5 * PERIOD_S}, "opcua": {"security": "none"}}
    return site_from(data | live | {"plant": {"smooth_demand": False, "flow_span": 0}}, path)


async def run_live(site: Site, days: int, kept: Path, state: Path) -> tuple[list[PlantDay], float]:
    """The days, and how many m3 more the tanks hold at their end than at their start."""
    with Project(site.network.inp) as project:
        tanks = read_tanks(project)
    if not (first := kept / "first").exists():
        renew(site, state, MIDNIGHT, levels_m={tank.name: tank.start_m for tank in tanks})
        shutil.copytree(state, first)
    shutil.copytree(first, state, dirs_exist_ok=True)
    scenario, found = Scenario(start="00:00", hours=24 * days, daily_variation=VARIATION), []
    async with open_harness(site, scenario, period_s=PERIOD_S, traced=False) as harness:
        live = LiveSite(site, state, harness)
        for number in range(days):
            found.append(day := await live.run_day(nightly=True))
            print(
                f"day {number + 1}: cost {day.cost:.2f}, {day.replans} new schedules, handed back for "
                f"{day.handed_back_min} min, {day.under_reserve_m:.2f} m under a reserve, at most "
                f"{max(day.starts.values())} starts; {time.process_time():.0f} CPU s",
                *day.failures,
                sep="\n  ",
                flush=True,
            )
        level_m = harness.plant.network.level_m
        return found, sum((level_m(tank.name) - tank.start_m) * tank.area_m2 for tank in tanks)


def true_factors(site: Site, days: int) -> np.ndarray:
    """The plant's factors on demand, by day and hour."""
    noise, factors = DemandNoise(0, VARIATION, site.plant.seed, 0), []
    for second in range(0, days * DAY_S, 60):
        noise.advance_to(second)
        factors.append(noise.demand)
    return np.reshape(factors, (days, 24, -1)).mean(axis=2)


def true_demand_cost(site: Site, number: int, factors: np.ndarray, kept: Path, *, in_full: bool) -> float:
    path = kept / f"true-{number}{'-full' * bool(in_full and number)}.json"
    if not (result := path.with_suffix(".cost")).exists():
        network = site.network.model_copy(update={"demand_pattern": factors.tolist()})
        true = trusting_model(site.model_copy(update={"network": network}))
        before = kept / f"true-{number - (WEEK_DAYS if number >= WEEK_DAYS else 1)}.json"
        earlier = None if in_full else replace(resumed(read_schedule(before)), is_renewed=True)
        plan = find_schedule(
            ScheduleInputs(true, InitialState(pattern_day=number % WEEK_DAYS), earlier=earlier)
        )
        write_schedule(path, controller_schedule(plan))
        result.write_text(json.dumps([plan.run.cost, [b.message for b in plan.breaches[:1]]]), "utf-8")
    cost, breaches = json.loads(result.read_bytes())
    how = "in full" if in_full else "from an earlier day"
    print(f"day {number + 1} with its true demand, {how}: {cost:.2f}", *breaches, sep="\n  ", flush=True)
    return float(cost)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--keep", type=Path)
    arguments, site = parser.parse_args(), wired_site()
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        (kept := arguments.keep or Path(scratch)).mkdir(exist_ok=True)
        days, stored_m3 = asyncio.run(run_live(site, arguments.days, kept, Path(scratch, "state")))
        factors = true_factors(site, len(days))
        best = [true_demand_cost(site, n, row, kept, in_full=not n) for n, row in enumerate(factors)]
        in_full = true_demand_cost(site, len(days) - 1, factors[-1], kept, in_full=True)
    paid = sum(day.cost for day in days)
    print(f"\nThe cost is {paid:,.0f}, {paid / sum(best) - 1:+.1%} on planning with the true demand.")
    print(f"On the last day, a full search is {in_full / best[-1] - 1:+.1%} on the shortcut.")
    print(f"The tanks end with {stored_m3:+,.0f} m3.")
    print(f"There were {np.mean([day.replans for day in days]):.1f} new schedules a day.")
    print(f"{sum(len(day.failures) for day in days)} jobs put no schedule in force.")
    print(f"The reserves were kept on {sum(day.kept_reserves for day in days)} of {len(days)} days.")
    print(
        f"The pumps were handed back on {sum(day.handed_back_min > 0 for day in days)} of {len(days)} days."
    )


if __name__ == "__main__":
    main()
