"""The optimiser beside the papers' full-space method and EPANET, and how its time grows."""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.generated import random_problem
from benchmarks.optimizer_full_space import FullSpace
from flowmod.console import show_table
from flowmod.site import load_site
from network.hydraulics import Hydraulics
from optimizer.day import optimize_day
from optimizer.formulation import Formulation
from optimizer.scenario import load_scenario
from optimizer.search import solve_step
from optimizer.settings import Optimizer, Problem

SHARED = Path(os.environ.get("FLOWMOD_SHARED", "../shared")).resolve()
CASES = ["bwfl", "bwfl-pumped", "exnet", "l-town", "modena", "net25", "pa2", "pescara"]
SAMPLED_STEPS = 6
REPEATS = 3


def case(name: str) -> Path:
    return SHARED / "cases" / f"{name}.toml"


def results() -> None:
    rows = []
    for name in CASES:
        plan = optimize_day(load_site(case(name)))
        azps = [f"{day.azp_m.mean():.3f}" for day in (plan.today, plan.day)]
        rows.append([name, *azps, f"{plan.epanet_difference_m:.3f}", plan.solve_s])
    show_table(["case", "AZP today, m", "planned, m", "most from EPANET, m", "solve_s"], rows)


def speed(name: str) -> None:
    site = load_site(case(name))
    ipopt = site.model_copy(update={"optimizer": Optimizer(solver="ipopt")})
    seconds = {
        "flowmod, all cores": min(optimize_day(site).solve_s for _ in range(REPEATS)),
        "flowmod, one core": min(optimize_day(site, workers=1).solve_s for _ in range(REPEATS)),
        "flowmod with Ipopt, all cores": optimize_day(ipopt).solve_s,
        "EPANET, simulating the day": min(epanet_s(site) for _ in range(REPEATS)),
        "full space in Ipopt, estimated": full_space_s(site),
        "baseline.py --time": baseline_s(case(name)),
        "flowmod optimize --setpoints-only, less solve_s": overhead_s(case(name)),
    }
    ours = seconds["flowmod, all cores"]
    show_table([name, "seconds", "times flowmod's"], [[label, s, s / ours] for label, s in seconds.items()])


def epanet_s(problem: Problem) -> float:
    with Hydraulics(problem, today=True) as hydraulics:
        started = time.perf_counter()
        for _ in hydraulics.steps():
            hydraulics.solve(hydraulics.today_m)
        return time.perf_counter() - started


def full_space_s(problem: Problem) -> float:
    """The median of some steps, times the steps of a day. It is told the best modes, which flatters it."""
    formulation, count, times = Formulation(load_scenario(problem)), len(problem.times_s), []
    with threadpool_limits(1):
        for k in np.linspace(0, count - 1, SAMPLED_STEPS).astype(int):
            step = formulation.step(k)
            full, started = FullSpace(step, solve_step(step).modes), time.perf_counter()
            full.solve()
            times.append(time.perf_counter() - started)
    return float(np.median(times)) * count


def baseline_s(site: Path) -> float:
    command = [sys.executable, "-B", SHARED / "baseline.py", site, "--time"]
    return float(json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["day_s"])


def overhead_s(site: Path) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        out, started = Path(scratch, "plan"), time.perf_counter()
        command = [sys.executable, "-m", "flowmod", "optimize", site, "--out", out, "--setpoints-only"]
        subprocess.run(command, capture_output=True, check=True)
        return float(
            time.perf_counter() - started - json.loads((out / "summary.json").read_text())["solve_s"]
        )


def growth() -> None:
    """Each size in a process of its own, for its memory. bwfl has 2,858 junctions and 66 loops."""
    rows = []
    for side, loops, steps in ((54, 66, 24), (54, 66, 96), (54, 66, 360), (170, 660, 96)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            solve_s, memory_mb = pool.submit(generated_day, side, loops, steps).result()
        rows.append([side**2, steps, solve_s, 1e6 * solve_s / steps / side**2, round(memory_mb)])
    show_table(["junctions", "steps", "solve_s, one core", "us per junction and step", "peak MB"], rows)


def generated_day(side: int, loops: int, steps: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        problem = random_problem(Path(scratch), 1, side=side, loops=loops, step_minutes=1440 // steps)
        swell = (1 + 0.2 * np.sin(np.linspace(0, 8 * np.pi, 1440))).tolist()  # so that no two steps are alike
        network = problem.network.model_copy(update={"demand_pattern": swell})
        plan = optimize_day(problem.model_copy(update={"network": network}), workers=1)
    return plan.solve_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["results", "speed", "growth"])
    only = parser.parse_args().only
    if only != "growth" and not SHARED.is_dir():
        sys.exit("the public networks are absent; set FLOWMOD_SHARED to their folder, or use --only growth")
    if only in (None, "results"):
        results()
    if only in (None, "speed"):
        speed("bwfl")
        speed("exnet")
    if only in (None, "growth"):
        growth()


if __name__ == "__main__":
    main()
