"""How long the whole of `optimize` takes, as ratios to references that are timed in the same run."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks import JUDGES, SHARED
from benchmarks.generated import city, with_more_prvs
from flowmod.network.batch.network import read_batch_network
from flowmod.network.batch.solver import BatchSolver, Snapshots
from flowmod.network.ensemble_prior import TYPICAL_ERROR, apply_roughness, draw_prior
from flowmod.network.hydraulics import Hydraulics
from flowmod.optimizer.settings import Problem
from flowmod.output.console import show_table
from flowmod.site.model import Site, load_site, write_site

BWFL, MODENA = (SHARED / "cases" / f"{name}.toml" for name in ("bwfl", "modena"))
MEMBERS, MEMBERS_ON_EPANET = 40, 3
POLL_S = 0.25


@dataclass(frozen=True)
class Timing:
    """What some work took, and a remark on its result."""

    wall_s: float
    cpu_s: float
    remark: str = ""


def timed(work: Callable[[], object]) -> Timing:
    began, began_cpu = time.perf_counter(), time.process_time()
    work()
    return Timing(time.perf_counter() - began, time.process_time() - began_cpu)


@cache
def baseline() -> Timing:
    """Its own estimate for one solve in each step of bwfl, from six steps."""
    sys.path.insert(0, str(JUDGES))
    from baseline import Model, day_estimate

    with warnings.catch_warnings(action="ignore"):
        model, found = Model(str(BWFL)), []
        sample = timed(lambda: found.append(day_estimate(model)))
    return Timing(found[0], found[0] * sample.cpu_s / sample.wall_s)


@cache
def optimize(site: Path, *flags: object, memory: bool = False) -> Timing:
    """The command as a user runs it. To watch its `memory` takes a tenth of a core from it."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "flowmod", "optimize", site, "--out", out, *flags]
        began, before = time.perf_counter(), _children_cpu_s()
        process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
        peak = f", {_peak_bytes(process) / 1e6:,.0f} MB" if memory else ""
        if process.wait():
            sys.exit(f"optimize failed on {site}")
        wall_s, cpu_s = time.perf_counter() - began, _children_cpu_s() - before
        curves = json.loads(Path(out, "summary.json").read_text(encoding="utf-8"))["curves"]
    held = f", holds {curves['reliability']['held']:.1%}" if curves["reliability"] else ""
    return Timing(wall_s, cpu_s, f"AZP {curves['azp_m']:.2f} m{held}{peak}")


def _peak_bytes(process: psutil.Popen) -> int:
    """Of a process and all its children until it ends, with shared pages counted once."""
    most = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            parts = [each.memory_full_info() for each in (process, *process.children(recursive=True))]
            most = max(most, sum(getattr(part, "pss", part.uss) for part in parts))
        time.sleep(POLL_S)
    return most


def _children_cpu_s() -> float:
    spent = psutil.Process().cpu_times()
    return float(spent.children_user + spent.children_system)


def optimize_generated(generate: Callable[[Path], Problem], *flags: object, memory: bool = False) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        path, problem = Path(folder, "generated.toml"), generate(Path(folder))
        write_site(Site.model_validate(problem.model_dump(exclude_unset=True)), path)
        return optimize(path, *flags, memory=memory)


def many_valves(_: Path) -> Problem:
    """modena, whose one looped zone has 4 PRVs, with 26 more on random pipes."""
    return with_more_prvs(load_site(MODENA), 30, 1)


def solver() -> tuple[Timing, Timing]:
    """One member's step of bwfl: by the batched solver, and by EPANET from the step before."""
    site = load_site(BWFL)
    network = read_batch_network(site)
    ensemble, steps = draw_prior(network, TYPICAL_ERROR, MEMBERS, np.random.default_rng(0)), len(site.times_s)
    snapshots, found = Snapshots(*np.divmod(np.arange(MEMBERS * steps), steps)), []
    batched = timed(lambda: found.append(BatchSolver(network, ensemble).solve(snapshots)))
    assert found[0].converged.all() and ensemble.demand is not None
    solves, worst_m = [], 0.0
    with Hydraulics(site, today=True) as plant:
        for member in range(MEMBERS_ON_EPANET):
            apply_roughness(plant.project, network, ensemble, member)
            plant.demand_factors = ensemble.demand[member].astype(float)
            for _ in plant.steps():
                solves.append(timed(lambda: (plant.solve(plant.today_m), plant.pressures_m())))
                difference_m = plant.pressures_m() - found[0].pressure_m[member * steps + plant.step]
                worst_m = max(worst_m, float(abs(difference_m).max()))
    count = len(snapshots)
    return (
        Timing(batched.wall_s / count, batched.cpu_s / count, f"within {worst_m:.3f} m of EPANET"),
        Timing(*np.mean([(each.wall_s, each.cpu_s) for each in solves], axis=0).tolist()),
    )


def rows(flags: list[object]) -> dict[str, tuple[float, Callable[[], tuple[Timing, Timing]]]]:
    """By name: the greatest ratio aimed at, and what gives the work's timing and its reference's."""
    measured = SHARED / "cases" / "bwfl-measured.toml", "--history", SHARED / "measured" / "bwfl-first.csv"
    return {
        "default": (1 / 3, lambda: (optimize(BWFL, *flags), baseline())),
        "trusted": (1 / 6, lambda: (optimize(BWFL, "--trust-model", *flags), baseline())),
        "history": (1, lambda: (optimize(*measured, *flags), baseline())),
        "city": (15, lambda: (optimize_generated(city, *flags, memory=True), optimize(BWFL, *flags))),
        "valves": (10, lambda: (optimize_generated(many_valves, *flags), optimize(MODENA, *flags))),
        "solver": (1 / 5, solver),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(rows([]))}; default: all")
    parser.add_argument("--workers", type=int, help="default: one per core")
    arguments = parser.parse_args()
    known, table = rows(["--workers", arguments.workers] if arguments.workers else []), []
    if unknown := set(arguments.rows) - set(known):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    for name in arguments.rows or known:
        aim, measure = known[name]
        with threadpool_limits(1):
            work, reference = measure()
        times = (f"{s:.3g}" for s in (work.wall_s, reference.wall_s, work.cpu_s, reference.cpu_s))
        ratios = work.wall_s / reference.wall_s, aim, work.cpu_s / reference.cpu_s
        table.append([name, *times, *(f"{ratio:.3g}" for ratio in ratios), work.remark])
    header = [
        "work",
        "s",
        "reference, s",
        "CPU s",
        "reference, CPU s",
        "ratio",
        "aim",
        "ratio of CPU",
        "result",
    ]
    show_table(header, table)


if __name__ == "__main__":
    main()
