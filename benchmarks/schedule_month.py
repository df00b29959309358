"""A month of varying demand on c-town, with the pumps worked as `flowmod run` works them.

    python -m benchmarks.schedule_month [--seed N] [--days N] [--keep DIR]

The plant runs the untouched file with its week of patterns, times a factor that varies by 5% by day and by
5% by hour. The site has the default keys, and a tag on each pump and tank.

The cost is set against planning each day with its true demand, and with no buffers. Each such day begins and
ends at the levels where the month's first schedule ends. It gets one round of search, from the last plan of
its weekday, or else from the day before.
The last is then searched for in full too, to show what that shortcut costs.

The plant's pressures are judged each minute. A customer's floor is the site's minimum, or its lowest in the
file's week under the file's controls if that is lower. Those controls are judged on the same month too.

--keep stores the first plan, the month's cost and each day of true demand. A run that was stopped then goes
on from the last of those. Empty the folder after a change of the code.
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
from flowmod.network import toolkit as en
from flowmod.network.project import Floats, Project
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
HELD_M = 0.25  # a minute is held if no customer is further under its floor


def wired_site(seed: int) -> Site:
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
    return site_from(data | live | {"plant": {"smooth_demand": False, "flow_span": 0, "seed": seed}}, path)


def under_the_files_controls(site: Site, factors: Floats) -> tuple[list[str], Floats]:
    """The customers, and their pressures in each minute, with these factors on demand by minute."""
    with Project(site.network.inp) as project, project.solving():
        ph, rows = project.ph, []
        junctions = np.array(project.node_ids())[project.node_types() == en.JUNCTION].tolist()
        customers = [name for name in junctions if en.getbasedemand(ph, project.node(name), 1) > 0]
        places = [project.node(name) - 1 for name in customers]
        for code, seconds in ((en.DURATION, 60 * len(factors)), (en.REPORTSTEP, 60), (en.HYDSTEP, 60)):
            en.settimeparam(ph, code, seconds)
        filed, second = en.getoption(ph, en.DEMANDMULT), 0
        en.openH(ph)
        en.initH(ph, en.INITFLOW)
        while second < 60 * len(factors):
            en.setoption(ph, en.DEMANDMULT, filed * factors[second // 60])
            if not en.runH(ph) % 60:
                rows.append(project.node_values(en.PRESSURE)[places])
            second += en.nextH(ph)
        en.closeH(ph)
    return customers, np.array(rows)


def pressure_figures(pressures_m: Floats, floors_m: Floats, customers: list[str]) -> str:
    short_m = floors_m - pressures_m
    worst = f'{short_m.max():.2f} m at "{customers[short_m.max(axis=0).argmax()]}"'
    return f"{(short_m.max(axis=1) <= HELD_M).mean():.2%} of minutes held, and the worst shortfall is {worst}"


def file_levels_m(site: Site) -> dict[str, float]:
    with Project(site.network.inp) as project:
        return {tank.name: tank.start_m for tank in read_tanks(project)}


async def run_live(
    site: Site, days: int, kept: Path, state: Path, floors_m: dict[str, float]
) -> tuple[list[PlantDay], Floats, float]:
    """The days, the customers' pressures by minute, and how many m3 more the tanks hold at the end."""
    if not (first := kept / "first").exists():
        renew(site, state, MIDNIGHT, levels_m=file_levels_m(site))
        shutil.copytree(state, first)
    shutil.copytree(first, state, dirs_exist_ok=True)
    scenario, found = Scenario(start="00:00", hours=24 * days, daily_variation=VARIATION), []
    async with open_harness(site, scenario, period_s=PERIOD_S, traced=False) as harness:
        live, project, rows = LiveSite(site, state, harness), harness.plant.network.project, []
        places = [project.node(name) - 1 for name in floors_m]
        live.after_cycle = lambda: rows.append(project.node_values(en.PRESSURE)[places])
        for number in range(days):
            found.append(day := await live.run_day(nightly=True))
            short_m = np.max(list(floors_m.values()) - np.array(rows[-DAY_S // PERIOD_S :]), initial=0.0)
            print(
                f"day {number + 1}: cost {day.cost:.2f}, {len(day.replans_s)} new schedules, handed back for "
                f"{day.handed_back_min} min, {day.under_reserve_m:.2f} m under a reserve, {short_m:.2f} m "
                f"under a floor, at most {max(day.starts.values())} starts; {time.process_time():.0f} CPU s",
                *day.failures,
                sep="\n  ",
                flush=True,
            )
        level_m = harness.plant.network.level_m
        stored_m3 = sum((level_m(tank.name) - tank.start_m) * tank.area_m2 for tank in read_tanks(project))
        return found, np.array(rows), stored_m3


def true_factors(site: Site, days: int) -> Floats:
    """The plant's factors on demand, by minute."""
    noise, factors = DemandNoise(0, VARIATION, site.plant.seed, 0), []
    for second in range(0, days * DAY_S, 60):
        noise.advance_to(second)
        factors.append(noise.demand)
    return np.array(factors)


def true_demand_cost(site: Site, number: int, factors: Floats, kept: Path, *, in_full: bool) -> float:
    path = kept / f"true-{number}{'-full' * in_full}.json"
    if not (result := path.with_suffix(".cost")).exists():
        network = site.network.model_copy(update={"demand_pattern": factors.tolist()})
        assert site.schedule
        schedule = site.schedule if in_full else site.schedule.model_copy(update={"rounds": 1})
        true = trusting_model(site.model_copy(update={"network": network, "schedule": schedule}))
        [first] = map(read_schedule, (kept / "first").glob("plans/*/schedule.json"))
        before = kept / f"true-{number - (WEEK_DAYS if number >= WEEK_DAYS else 1)}.json"
        earlier = (
            None if in_full else replace(resumed(read_schedule(before) if number else first), is_renewed=True)
        )
        levels_m = {tank: by_step[-1] for tank, by_step in first.levels_m.items()}
        initial = InitialState(levels_m=levels_m, pattern_day=number % WEEK_DAYS)
        plan = find_schedule(ScheduleInputs(true, initial, earlier=earlier))
        write_schedule(path, controller_schedule(plan))
        result.write_text(json.dumps([plan.run.cost, [b.message for b in plan.breaches[:1]]]), "utf-8")
    cost, breaches = json.loads(result.read_bytes())
    how = "in full" if in_full else "from an earlier day"
    print(f"day {number + 1} with its true demand, {how}: {cost:.2f}", *breaches, sep="\n  ", flush=True)
    return float(cost)


def judge_live(site: Site, factors: Floats, kept: Path, state: Path) -> float:
    """Run the month, and print all but the comparison of its cost, which is returned."""
    customers, week_m = under_the_files_controls(site, np.ones(WEEK_DAYS * DAY_S // 60))
    floors_m = np.minimum(week_m.min(axis=0), site.limits.min_pressure_m)
    by_name, count = dict(zip(customers, floors_m.tolist(), strict=True)), len(factors) * 60 // DAY_S
    days, pressures_m, stored_m3 = asyncio.run(run_live(site, count, kept, state, by_name))
    took_s = [seconds for day in days for seconds in day.replans_s]
    print(f"\nThe pumps were handed back on {sum(day.handed_back_min > 0 for day in days)} of {count} days.")
    print(f"The reserves were kept on {sum(day.kept_reserves for day in days)} of {count} days.")
    print(f"No pump started more than {max(max(day.starts.values()) for day in days)} times in a day.")
    print(f"The shortest run or rest was {min(day.shortest_s for day in days) / 60:.0f} minutes.")
    print(f"Under the schedules, {pressure_figures(pressures_m, floors_m, customers)}.")
    today_m = under_the_files_controls(site, factors)[1]
    print(f"Under the file's controls, {pressure_figures(today_m, floors_m, customers)}.")
    print(f"There were {len(took_s) / count:.1f} new schedules a day.")
    print(
        "They took {:.0f} s at the median, and at most {:.0f} s.".format(*np.quantile(took_s or 0, [0.5, 1]))
    )
    print(f"{sum(len(day.failures) for day in days)} of {len(took_s) + count} jobs put no schedule in force.")
    print(f"The tanks end with {stored_m3:+,.0f} m3.\n", flush=True)
    return sum(day.cost for day in days)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=2026, help="of the plant's demand")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    site = wired_site(arguments.seed)
    factors = true_factors(site, arguments.days)
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch:
        kept = (arguments.keep or Path(scratch)) / f"seed-{arguments.seed}"
        kept.mkdir(parents=True, exist_ok=True)
        if not (live := kept / f"live-{arguments.days}.cost").exists():
            live.write_text(str(judge_live(site, factors, kept, Path(scratch, "state"))), "utf-8")
        paid, hourly = float(live.read_bytes()), factors.reshape(arguments.days, 24, -1).mean(axis=2)
        best = [true_demand_cost(site, n, row, kept, in_full=False) for n, row in enumerate(hourly)]
        print(f"\nThe cost is {paid:,.0f}, {paid / sum(best) - 1:+.1%} on planning with the true demand.")
        in_full = true_demand_cost(site, arguments.days - 1, hourly[-1], kept, in_full=True)
    print(f"On the last day, a full search is {in_full / best[-1] - 1:+.1%} on the shortcut.")


if __name__ == "__main__":
    main()
