"""Solves the steps of a day that do not depend on each other.

The day is cut into fixed runs of steps, each of which starts from the one before. Workers take whole
runs, so the result does not depend on how many there are.
"""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np

from optimizer.diagnosis import SolveError
from optimizer.formulation import Formulation
from optimizer.result import StepResult, read_result
from optimizer.scenario import Scenario
from optimizer.search import retry_step, signature, solve_step

RUN_STEPS = 12
LEAST_PARALLEL_WORK = 30_000  # links of the core times steps; below it, starting processes costs more

Progress = Callable[[int, int], None]
Weights = Mapping[str, float] | None

_inherited: tuple[Formulation, Weights, set[int]]  # set in each worker


def solve_steps(
    formulation: Formulation,
    weights: Weights = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[StepResult]:
    """Every step under today's conditions, by default for the site's objective and on all cores."""
    count, results = len(formulation.scenario.conditions), []
    runs = [range(first, min(first + RUN_STEPS, count)) for first in range(0, count, RUN_STEPS)]
    for part in _solve_runs((formulation, weights, explored_steps(formulation.scenario)), runs, workers):
        results += part
        if progress:
            progress(len(results), count)
    _share(formulation, weights, results)
    return results


def explored_steps(scenario: Scenario) -> set[int]:
    """Where other valve modes are searched: at the least and the greatest demand, or at every step."""
    if scenario.problem.optimizer.search == "thorough":
        return set(range(len(scenario.conditions)))
    demand = [conditions.demand_m3s.sum() for conditions in scenario.conditions]
    return {int(np.argmin(demand)), int(np.argmax(demand))}


def _solve_runs(
    job: tuple[Formulation, Weights, set[int]], runs: list[range], workers: int | None
) -> Iterator[list[StepResult]]:
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    workers = min(workers or len(os.sched_getaffinity(0)), len(runs)) if can_fork else 1
    is_light = len(job[0].reduction.links) * runs[-1].stop < LEAST_PARALLEL_WORK
    if workers < 2 or (is_light and job[0].scenario.problem.optimizer.solver == "sqp"):
        yield from (_solve_run(*job, run) for run in runs)
        return
    # Forked workers have the model and the libraries already, which saves more time than the solving takes.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _inherit, (job,)) as pool:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of other threads' locks
            parts = pool.map(_solve_inherited_run, runs)
        try:
            yield from parts
        except BrokenProcessPool:
            raise SolveError("a worker was killed, perhaps for want of memory; try --workers 1") from None


def _inherit(job: tuple[Formulation, Weights, set[int]]) -> None:
    global _inherited
    _inherited = job


def _solve_inherited_run(run: range) -> list[StepResult]:
    return _solve_run(*_inherited, run)


def _solve_run(
    formulation: Formulation, weights: Weights, explored: set[int], run: range
) -> list[StepResult]:
    results: list[StepResult] = []
    for k in run:
        step, start = (
            formulation.step(k, weights),
            results[-1].point if results and results[-1].solved else None,
        )
        results.append(read_result(step, solve_step(step, start, explore=k in explored)))
    return results


def _share(formulation: Formulation, weights: Weights, results: list[StepResult]) -> None:
    """Offer each step its neighbours' solutions where they differ in shape, so that a better one spreads."""
    devices, count = len(formulation.scenario.model.controls), len(results)
    offers = [(k - 1, k) for k in range(RUN_STEPS, count, RUN_STEPS)] + [(k, k - 1) for k in range(1, count)]
    while offers:
        giver, taker = offers.pop()
        start, present = results[giver].point, results[taker].point
        if results[giver].solved and signature(start, devices) != signature(present, devices):
            step = formulation.step(taker, weights)
            if (point := retry_step(step, present, start)) is not present:
                results[taker] = read_result(step, point)
                if 0 <= (onward := 2 * taker - giver) < count:
                    offers.append((taker, onward))
