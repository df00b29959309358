"""The optimiser beside the papers' full-space method and EPANET, and how its time grows."""

import argparse
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import JUDGES, SHARED
from benchmarks.generated import random_problem, with_more_prvs
from benchmarks.optimizer_full_space import FullSpace
from flowmod.network.hydraulics import Hydraulics
from flowmod.optimizer.day import assemble_plan, optimize_day
from flowmod.optimizer.day_inputs import DayInputs, load_day_inputs
from flowmod.optimizer.formulation import Formulation
from flowmod.optimizer.result import StepResult
from flowmod.optimizer.search import solve_step
from flowmod.optimizer.settings import Optimizer, Problem
from flowmod.optimizer.sweep import solve_steps
from flowmod.optimizer.verification import violations
from flowmod.output.console import show_table
from flowmod.site.model import load_site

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
    """The first table is in CPU time, which a busy machine changes little. The second is by the clock."""
    site = load_site(case(name))
    inputs = load_day_inputs(site)
    ipopt = replace(inputs, problem=site.model_copy(update={"optimizer": Optimizer(solver="ipopt")}))
    seconds = {
        "flowmod": min(solve_on_one_core(inputs)[1] for _ in range(REPEATS)),
        "flowmod with Ipopt": solve_on_one_core(ipopt)[1],
        "EPANET, simulating the day": min(epanet_s(site) for _ in range(REPEATS)),
        "full space in Ipopt, estimated": full_space_s(inputs),
        "baseline.py --time": baseline_s(case(name), "process_time"),
    }
    rows = [[label, value, value / seconds["flowmod"]] for label, value in seconds.items()]
    show_table([f"{name}, one core", "CPU seconds", "times flowmod's"], rows)
    solve_s = min(optimize_day(site).solve_s for _ in range(REPEATS))
    baseline = baseline_s(case(name), "perf_counter")
    header = [f"{name}, all cores", "solve_s", "baseline.py --time", "ratio", "the rest of the command, s"]
    show_table(header, [["", solve_s, baseline, baseline / solve_s, overhead_s(case(name))]])


def epanet_s(problem: Problem) -> float:
    with Hydraulics(problem, today=True) as hydraulics:
        started = time.process_time()
        for _ in hydraulics.steps():
            hydraulics.solve(hydraulics.today_m)
        return time.process_time() - started


def full_space_s(inputs: DayInputs) -> float:
    """The median of some steps, times the steps of a day. It is told the best modes, which flatters it."""
    formulation, count, times = Formulation(inputs), len(inputs.conditions), []
    with threadpool_limits(1):
        for k in np.linspace(0, count - 1, SAMPLED_STEPS).astype(int):
            step = formulation.step(k)
            full, started = FullSpace(step, solve_step(step).modes), time.process_time()
            full.solve()
            times.append(time.process_time() - started)
    return float(np.median(times)) * count


def baseline_s(site: Path, clock: str) -> float:
    script = f"import runpy, time\ntime.perf_counter = time.{clock}\n"
    script += "runpy.run_module('baseline', run_name='__main__')"
    command = [sys.executable, "-B", "-c", script, site, "--time"]
    done = subprocess.run(command, cwd=JUDGES, capture_output=True, check=True)
    return float(json.loads(done.stdout)["day_s"])


def overhead_s(site: Path) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        out, started = Path(scratch, "plan"), time.perf_counter()
        command = [sys.executable, "-m", "flowmod", "optimize", site, "--out", out, "--setpoints-only"]
        subprocess.run(command, capture_output=True, check=True)
        return float(
            time.perf_counter() - started - json.loads((out / "summary.json").read_text())["solve_s"]
        )


def growth(large_steps: int) -> None:
    """Each size in a process of its own, for its memory. bwfl has 2,858 junctions and 66 loops."""
    rows = []
    for side, loops, steps in ((54, 66, 24), (54, 66, 96), (54, 66, 360), (170, 660, large_steps)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            solve_s, memory_mb = pool.submit(generated_day, side, loops, steps).result()
        rows.append([side**2, steps, solve_s, 1e6 * solve_s / steps / side**2, round(memory_mb)])
    show_table(["junctions", "steps", "CPU seconds to solve", "us per junction and step", "peak MB"], rows)


def many_valves() -> None:
    """The same looped zone with 4 PRVs and with 30."""
    with tempfile.TemporaryDirectory() as scratch:
        zones = {"modena, on the busiest pipes": with_more_prvs(load_site(case("modena")), 30, None)}
        zones["modena, on random pipes"] = with_more_prvs(load_site(case("modena")), 30, 1)
        for seed, name, features in ((2, "grid", ()), (1, "grid with check valves", ("CV",))):
            zones[name] = random_problem(
                Path(scratch), seed, side=20, loops=120, inner_prvs=27, features=features, step_minutes=60
            )
        rows = []
        for name, many in zones.items():
            row: list[float] = []
            for problem in (many.model_copy(update={"prv": many.prv[:4]}), many):
                began, plan = time.process_time(), optimize_day(problem, workers=1)
                row += [time.process_time() - began, plan.day.azp_m.mean()]
            fell_back = "no" if plan.model_error else "yes"
            rows.append([name, len(plan.times_s), *row, row[2] / row[0], fell_back])
    columns = [f"{n} PRVs, {what}" for n in (4, 30) for what in ("CPU s", "AZP")]
    show_table(["zone", "steps", *columns, "ratio", "fell back"], rows)


def generated_day(side: int, loops: int, steps: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        problem = random_problem(Path(scratch), 1, side=side, loops=loops, step_minutes=1440 // steps)
        # No two steps are alike, and the demand is one that these long chains of small pipes can carry.
        swell = (0.2 + 0.04 * np.sin(np.linspace(0, 8 * np.pi, 1440))).tolist()
        network = problem.network.model_copy(update={"demand_pattern": swell})
        inputs = load_day_inputs(problem.model_copy(update={"network": network}))
        results, solve_s = solve_on_one_core(inputs)
        if violations(inputs, assemble_plan(inputs, results, solve_s).day):
            raise RuntimeError("the plan does not hold in EPANET")
    return solve_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def solve_on_one_core(inputs: DayInputs) -> tuple[list[StepResult], float]:
    """With the CPU seconds of what solve_s times."""
    with threadpool_limits(1):
        started = time.process_time()
        return solve_steps(Formulation(inputs), workers=1), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["results", "speed", "growth", "valves"])
    parser.add_argument("--large-steps", type=int, default=24, help="EPANET is slow on the large network")
    options = parser.parse_args()
    only = options.only
    if only != "growth" and not SHARED.is_dir():
        sys.exit("the public networks are absent; set FLOWMOD_SHARED to their folder, or use --only growth")
    if only in (None, "results"):
        results()
    if only in (None, "speed"):
        speed("bwfl")
        speed("exnet")
    if only in (None, "growth"):
        growth(options.large_steps)
    if only in (None, "valves"):
        many_valves()


if __name__ == "__main__":
    main()
