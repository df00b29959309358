"""All that is worked out once before any curve is tuned: today's days, their best setpoints, the network."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from flowmod.curves.design.batch_loop import AGREES_M, BatchDays, read_day
from flowmod.curves.design.cases import BATCHED_DAY, LARGE_DAY, DesignCase, day_work
from flowmod.curves.design.closed_loop import ClosedLoopSimulator
from flowmod.curves.design.problem import DesignProblem
from flowmod.network.batch.elimination import BatchLimitError
from flowmod.network.day import DayResults
from flowmod.network.errors import HydraulicsError, NetworkError
from flowmod.network.periods import whole_pattern
from flowmod.optimizer.day import optimize_day
from flowmod.optimizer.diagnosis import SolveError
from flowmod.optimizer.pool import process_map
from flowmod.optimizer.setpoints import OptimalSetpoints

OTHER_DEMANDS = (0.9, 1.1)  # at which tanks and pumps are elsewhere in their cycles


@dataclass(frozen=True)
class Groundwork:
    """What curve design starts from."""

    today: dict[DesignCase, DayResults]
    optima: dict[DesignCase, OptimalSetpoints]
    days: BatchDays
    obstacle: str | None  # why the batched solver cannot stand for this network


def lay_groundwork(
    simulator: ClosedLoopSimulator, cases: Sequence[DesignCase], plan: OptimalSetpoints, workers: int
) -> Groundwork:
    """`plan` is the optimum at expected demand, without any margin."""
    site, expected = simulator.site, cases[0]
    # A large network's curves start well enough from the optima at expected and high demand. That at low
    # demand is still needed to tell which ceilings and pump speeds are out of reach. With tanks an optimum
    # takes several passes through the day, and the one at expected demand has to do.
    limits, has_tanks = site.limits, bool(plan.today.tank_level_m)
    capped = site.vsp or limits.max_pressure_m or any(group.max_pressure_m for group in limits.group)
    large = day_work(plan.today) > (BATCHED_DAY if has_tanks else LARGE_DAY)
    tasks: dict[tuple[str, Any], Callable[[], Any]] = {}
    for case in cases:
        needed = capped or (case.demand > 1 and not has_tanks)
        wanted = case.optimised and (not large or (case.ordinary and needed))
        if site.curves.margin_m if case is expected else wanted:
            tasks["optimum", case] = partial(_optimum, site, case)
    days = [partial(read_day, site)]
    if not site.curves.trust_model or not has_tanks:
        if any(case.pattern is not None for case in cases):
            days += [partial(read_day, day) for day in whole_pattern(site)]
        elif has_tanks:
            days += [partial(read_day, site, demand) for demand in (1.0, *OTHER_DEMANDS)]
    tasks |= {("day", place): read for place, read in enumerate(days)}
    tasks |= {("today", case): partial(_today, simulator, case) for case in cases[1:]}

    def perform(key: tuple[str, Any]) -> Any:
        return tasks[key]()

    with process_map(perform, workers) as run:
        found = {key: value for key, value in zip(tasks, run(tasks), strict=True) if value is not None}

    def of(kind: str) -> dict[Any, Any]:
        return {key: value for (own, key), value in found.items() if own == kind}

    optima = {expected: plan} | of("optimum")
    if site.curves.margin_m and ("optimum", expected) not in found:
        optima = {expected: plan}
    joined, obstacle = BatchDays.joined(list(of("day").values())), None
    try:
        if (difference_m := joined.difference_m(plan.today)) > AGREES_M:
            obstacle = f"its pressures today differ from EPANET's by {difference_m:.2f} m"
    except BatchLimitError as error:
        obstacle = f"the network has {error}"
    return Groundwork({expected: plan.today} | of("today"), optima, joined, obstacle)


def _today(simulator: ClosedLoopSimulator, case: DesignCase) -> DayResults | None:
    """Where EPANET cannot run a state of the pumps at all, there is no floor to hold in it."""
    try:
        return replace(
            simulator.today(case), velocity_ms=np.zeros((0, 0))
        )  # half of its size, and not needed
    except HydraulicsError:
        if case.forced:
            return None
        raise


def _optimum(site: DesignProblem, case: DesignCase) -> OptimalSetpoints | None:
    """A case that has none is left for the gate to explain."""
    problem = case.site(site)
    tries = [problem]
    if case.demand > 1 and site.vsp:
        faster = [vsp.model_copy(update={"max_speed": 1.5 * vsp.max_speed}) for vsp in site.vsp]
        tries.append(problem.model_copy(update={"vsp": faster}))
    for attempt in tries:
        with suppress(SolveError, NetworkError, HydraulicsError):
            return optimize_day(attempt, demand=case.demand, workers=1, every_period=False)
    return None
