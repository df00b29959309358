"""How often an example's tanks keep their reserve, with the pumps worked as `flowmod run` works them.

    python -m benchmarks.schedule_reserves [EXAMPLE] [--days N] [--fixed]

Each day starts from the same nightly plan, which was made without a history. It runs in another network that
differs from the model in friction and demand, and its demand varies by 5% by day and by 5% by hour.
With --fixed no new schedule is made, as under `flowmod run --plan`.
"""

import argparse
import asyncio
import shutil
import tempfile
from pathlib import Path

from benchmarks.schedule_live import MIDNIGHT, PERIOD_S, VARIATION, LiveSite, PlantDay
from flowmod.network.project import Project
from flowmod.network.tanks import read_tanks
from flowmod.nightly.job import renew
from flowmod.replay.run import open_harness
from flowmod.sim.scenario import Scenario
from flowmod.site.model import Site, load_site

EXAMPLES = Path(__file__).parents[1] / "examples"


async def run_day(site: Site, state: Path, number: int, *, replans: bool) -> PlantDay:
    plant = site.plant.model_copy(update={"seed": number, "smooth_demand": False, "flow_span": 0})
    site = site.model_copy(update={"plant": plant})
    scenario = Scenario(start="00:00", unlike_model=number, daily_variation=VARIATION)
    async with open_harness(site, scenario, period_s=PERIOD_S, traced=False) as harness:
        return await LiveSite(site, state, harness, replans=replans).run_day(nightly=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("example", nargs="?", default="valley", choices=["valley", "hilltop"])
    parser.add_argument("--days", type=int, default=200)
    parser.add_argument("--fixed", action="store_true")
    arguments, days = parser.parse_args(), []
    site = load_site(EXAMPLES / f"{arguments.example}.toml")
    with tempfile.TemporaryDirectory(prefix="flowmod-") as scratch, Project(site.network.inp) as project:
        levels_m = {tank.name: tank.start_m for tank in read_tanks(project)}
        renew(site, first := Path(scratch, "first"), MIDNIGHT, levels_m=levels_m)
        for number in range(1, arguments.days + 1):
            state = shutil.copytree(first, Path(scratch, "state"))
            days.append(day := asyncio.run(run_day(site, state, number, replans=not arguments.fixed)))
            shutil.rmtree(state)
            if day.handed_back_min or day.failures or not day.kept_reserves:
                figures = (
                    f"handed back for {day.handed_back_min} min, {day.under_reserve_m:.2f} m under a reserve"
                )
                print(f"day {number}: {figures}", *day.failures[:1], sep="\n  ", flush=True)
    print(f"There were {sum(len(day.replans_s) for day in days) / len(days):.1f} new schedules a day.")
    print(f"The reserves were kept on {sum(day.kept_reserves for day in days)} of {len(days)} days.")
    print(
        f"The pumps were handed back on {sum(day.handed_back_min > 0 for day in days)} of {len(days)} days."
    )


if __name__ == "__main__":
    main()
