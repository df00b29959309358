"""All that is worked out once before any curve is tuned: today's days, their best setpoints, the network."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from flowmod.base.stages import announce
from flowmod.curves.design.batch_loop import AGREES_M, BatchDays, read_day
from flowmod.curves.design.cases import BATCHED_DAY, LARGE_DAY, DesignCase, day_work, make_cases, with_margin
from flowmod.curves.design.closed_loop import ClosedLoopSimulator
from flowmod.curves.design.inputs import CurveSpec, find_specs
from flowmod.curves.design.problem import DesignProblem
from flowmod.network.batch.elimination import BatchLimitError
from flowmod.network.batch.network import BatchNetwork
from flowmod.network.day import DayResults
from flowmod.network.ensemble_prior import QUALITIES, TYPICAL_ERROR
from flowmod.network.errors import HydraulicsError, NetworkError
from flowmod.network.periods import whole_pattern
from flowmod.optimizer.day import optimize_day
from flowmod.optimizer.diagnosis import SolveError
from flowmod.optimizer.pool import process_map
from flowmod.optimizer.setpoints import OptimalSetpoints

OTHER_DEMANDS = (0.9, 1.1)  # at which tanks and pumps are elsewhere in their cycles
NOTHING = np.zeros((0, 0))  # in place of a large array that curve design does not read


@dataclass(frozen=True)
class Groundwork:
    """What curve design starts from."""

    plan: OptimalSetpoints  # the optimum at expected demand, without any margin
    today: dict[DesignCase, DayResults]
    optima: dict[DesignCase, OptimalSetpoints]
    specs: list[CurveSpec]
    days: BatchDays
    obstacle: str | None  # why the batched solver cannot stand for this network
    notes: tuple[str, ...]


def lay_groundwork(
    site: DesignProblem,
    today: DayResults,
    solve: Callable[[int], OptimalSetpoints],
    pump_states: Sequence[Mapping[str, float]] = (),
    workers: int = 1,
) -> Groundwork:
    """`solve` gives the optimum at expected demand, on as many workers as it is told."""
    safer, (expected, *others) = with_margin(site), make_cases(site, today, pump_states)
    optimised = [expected] * bool(site.curves.margin_m) + _optimised(site, today, others)
    with ClosedLoopSimulator(safer) as simulator:
        reads = _day_reads(safer, today, others)
        tasks: list[Callable[[], Any]] = [
            *(partial(_optimum, safer, case) for case in optimised),
            *reads,
            partial(_specs, simulator, expected),
            *(partial(_today, simulator, case) for case in others),
        ]
        # Each of the other optima takes one core. Where that leaves one free, they start at once.
        early = len(optimised) if len(optimised) < workers else 0

        def perform(place: int) -> Any:
            return tasks[place]()

        with process_map(perform, workers) as run:
            first = run(range(early))
            plan = solve(workers - early)
            announce("Running the test days as they are today")
            found = itertools.chain(first, run(range(early, len(tasks))))
            optima = {case: optimum for case in optimised if (optimum := next(found))}
            days, specs = BatchDays.joined([next(found) for _ in reads]), next(found)
            todays = {expected: today} | {case: day for case in others if (day := next(found))}
        if site.curves.margin_m and expected not in optima:
            optima = {}
        obstacle, notes = _obstacle(days, today), []
        if obstacle and not site.curves.trust_model:
            rough = _rough_case(site)
            todays[rough] = simulator.today(rough)
            notes.append(
                f"the reliability is not estimated, since the batched solver cannot be used "
                f"({obstacle}); instead the curves hold with {rough.name}"
            )
    return Groundwork(plan, todays, {expected: plan} | optima, specs, days, obstacle, tuple(notes))


def _optimised(site: DesignProblem, today: DayResults, cases: Sequence[DesignCase]) -> list[DesignCase]:
    """Those of these cases whose best setpoints are found.

    A large network's curves start well enough from the optima at expected and high demand. That at low
    demand is still needed to tell which ceilings and pump speeds are out of reach. With tanks an optimum
    takes several passes through the day, and the one at expected demand has to do.
    """
    limits, has_tanks = site.limits, bool(today.tank_level_m)
    if day_work(today) > (BATCHED_DAY if has_tanks else LARGE_DAY):
        capped = site.vsp or limits.max_pressure_m or any(group.max_pressure_m for group in limits.group)
        cases = [case for case in cases if case.ordinary and (capped or (case.demand > 1 and not has_tanks))]
    return [case for case in cases if case.optimised]


def _day_reads(
    site: DesignProblem, today: DayResults, cases: Sequence[DesignCase]
) -> list[Callable[[], BatchNetwork]]:
    """What reads each day that the batched solver is to know, the site's own first."""
    own, has_tanks = partial(read_day, site), bool(today.tank_level_m)
    if site.curves.trust_model and has_tanks:
        return [own]
    if any(case.pattern is not None for case in cases):
        return [own, *(partial(read_day, day) for day in whole_pattern(site))]
    return [own, *(partial(read_day, site, demand) for demand in (1.0, *OTHER_DEMANDS) if has_tanks)]


def _obstacle(days: BatchDays, today: DayResults) -> str | None:
    try:
        difference_m = days.difference_m(today)
    except BatchLimitError as error:
        return f"the network has {error}"
    if difference_m > AGREES_M:
        return f"its pressures today differ from EPANET's by {difference_m:.2f} m"
    return None


def _rough_case(site: DesignProblem) -> DesignCase:
    """One day that stands for the ensemble: all pipes as rough as the worst main that is planned for."""
    error = TYPICAL_ERROR.scaled(QUALITIES[site.curves.model_quality])
    deviation = math.hypot(error.all_loss, error.local_loss, site.curves.unevenness)
    factor = round(math.exp(float(ndtri(site.curves.reliability)) * deviation), 2) + 0.01
    return DesignCase(f"{factor:.2f} times the model's head loss", head_loss=factor)


def _specs(simulator: ClosedLoopSimulator, case: DesignCase) -> list[CurveSpec]:
    return find_specs(simulator.plant(case))


def _today(simulator: ClosedLoopSimulator, case: DesignCase) -> DayResults | None:
    """Where EPANET cannot run a state of the pumps at all, there is no floor to hold in it."""
    try:
        return replace(simulator.today(case), velocity_ms=NOTHING)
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
            found = optimize_day(attempt, demand=case.demand, workers=1, every_period=False)
            return replace(
                found,
                today=replace(found.today, pressure_m=NOTHING, velocity_ms=NOTHING),
                day=replace(found.day, velocity_ms=NOTHING),
                floor_m=NOTHING,
                model_error=None,
            )
    return None
