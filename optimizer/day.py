"""The best setpoints for a day, proven in EPANET."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from flowmod.base.daytime import format_clock
from flowmod.network.day import DayResults
from flowmod.network.errors import HydraulicsError
from flowmod.network.project import Floats
from flowmod.optimizer.day_inputs import DayInputs, load_day_inputs
from flowmod.optimizer.diagnosis import LimitsError, SolveError, describe
from flowmod.optimizer.fallback import fall_back
from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.formulation import Adjustment, Formulation
from flowmod.optimizer.metrics import objective_value
from flowmod.optimizer.notes import assumptions, side_effects
from flowmod.optimizer.objectives import refuse_empty_objective
from flowmod.optimizer.result import StepResult, read_result
from flowmod.optimizer.search import solve_step
from flowmod.optimizer.setpoints import DifferenceFromEpanet, OptimalSetpoints
from flowmod.optimizer.settings import Problem
from flowmod.optimizer.storage import solve_in_order
from flowmod.optimizer.sweep import Progress, solve_steps
from flowmod.optimizer.tanks import Allowances, protect_tanks
from flowmod.optimizer.verification import run_plan, violations, with_bias_correction
from flowmod.optimizer.whole_pattern import OtherPeriods

MOST_CORRECTIONS = 6  # for the difference between the model and EPANET
MOST_PATTERN_ROUNDS = 5  # of reserves for the other periods of the patterns
NEARLY_SHORT_M = 1.0  # a junction with less margin than this in some period gets a reserve
NO_WORSE = 1e-3  # the share of today's objective by which a plan's may be higher


def optimize_day(
    problem: Problem,
    *,
    demand: float = 1.0,
    workers: int | None = None,
    progress: Progress | None = None,
    every_period: bool = True,
) -> OptimalSetpoints:
    """The setpoints that make the site's objective least, or else the best that hold on the way to them.

    With `every_period` they hold on each day and in each period of the model's patterns, and without it
    only at the start of each step of the site's own day. Raises SolveError only where today's operation
    breaks a limit too, such as max_pressure_m.
    """
    return optimize_inputs(load_day_inputs(problem, demand), workers, progress, every_period=every_period)


def optimize_inputs(
    inputs: DayInputs, workers: int | None, progress: Progress | None, *, every_period: bool = True
) -> OptimalSetpoints:
    """optimize_day, for a day that has been read already."""
    refuse_empty_objective(inputs)
    periods = OtherPeriods(inputs, wanted=every_period)
    with threadpool_limits(1):
        planner = _Planner(inputs, workers, progress)
        try:
            plan = planner.plan_all_periods(periods)
            if _is_needlessly_worse(inputs, plan):
                plan = fall_back(inputs, periods, [plan.setpoint_m], "They were worse than today's.") or plan
        except (SolveError, HydraulicsError) as error:
            if not (plan_or_none := fall_back(inputs, periods, planner.attempts, _cause(error))):
                raise
            plan = plan_or_none
    notes = (*plan.notes, *assumptions(inputs), *side_effects(plan.today, plan.day))
    return replace(plan, solve_s=planner.solve_s, notes=notes)


def assemble_plan(inputs: DayInputs, results: Sequence[StepResult], solve_s: float) -> OptimalSetpoints:
    """The plan of these steps, with its day in EPANET. `violations` says whether that holds."""
    _refuse_unsolved(results)
    model, times = inputs.model, inputs.today.times_s
    names = tuple(control.name for control in model.controls)
    outlets = [control.outlet for control in model.controls]
    setpoints, day = run_plan(inputs, results)
    shortfalls = [shortfall for r in results for shortfall in r.shortfalls]
    hard = [shortfall for shortfall in shortfalls if shortfall.hard]
    # On pressures EPANET has the last word: the model's own tolerance is the tighter one.
    if any(not miss.limit.endswith("_pressure_m") for miss in hard) or (hard and violations(inputs, day)):
        raise LimitsError(hard)
    values = np.array([r.point.values[: len(names)] for r in results])
    signs = np.array([control.sign for control in model.controls])
    modes = np.array([r.modes for r in results], dtype=str)
    objectives = {name: np.array([r.objectives[name] for r in results]) for name in results[0].objectives}
    error = _model_error(inputs, results, day)
    return OptimalSetpoints(
        times_s=times,
        devices=names,
        flow_lps=np.where(modes == "shut", 0.0, 1000 * np.maximum(signs * values[:, :, 0], 0)),
        setpoint_m=setpoints,
        outlet_m=np.array([r.head_m[outlets] for r in results]) - model.elevation_m[outlets],
        lift_m=-signs * values[:, :, 1],
        mode=modes,
        objectives=objectives,
        azp_m=objectives["azp"] * len(times),
        solve_s=solve_s,
        demand=inputs.demand,
        today=inputs.today,
        day=day,
        floor_m=inputs.floor_m,
        epanet_difference_m=float(abs(error.pressure_m).max(initial=0)),
        shortfalls=tuple(shortfall for shortfall in shortfalls if not shortfall.hard),
        reserve_steps=tuple(k for k, r in enumerate(results) if r.has_reserve),
        model_error=error,
    )


class _Planner:
    """The loop that solves, runs the result in EPANET, and solves again where a limit is missed."""

    def __init__(self, inputs: DayInputs, workers: int | None, progress: Progress | None) -> None:
        started = time.perf_counter()
        self.inputs, self.workers, self.progress = inputs, workers, progress
        self.formulation = Formulation(inputs)
        self.attempts: list[Floats] = []  # the first setpoints that were found, and the latest
        self.latest: list[StepResult] = []  # which the next solve starts from
        self.reserves_m: list[Floats | float] = [0.0] * len(inputs.conditions)  # for the other periods
        self.solve_s = time.perf_counter() - started

    def plan_all_periods(self, periods: OtherPeriods) -> OptimalSetpoints:
        plan, allowances = protect_tanks(self.inputs, self.plan, {})
        if not periods:
            return plan
        for rounds_left in reversed(range(1 + MOST_PATTERN_ROUNDS)):
            margins_m = periods.margins_m(plan.setpoint_m)
            if not (missed := periods.shortfalls(margins_m)):
                return plan
            for miss in missed:
                k = miss.time_s // self.inputs.problem.step_s
                drop_m = plan.day.pressure_m[k] - self.inputs.minimum_m - margins_m[k]
                has_minimum = self.inputs.floor_m[k] == self.inputs.minimum_m
                at_risk = margins_m[k] < np.where(has_minimum, NEARLY_SHORT_M, -SHORT_M / 2)
                self.reserves_m[k] = np.maximum(self.reserves_m[k], np.where(at_risk, drop_m, 0.0))
            if rounds_left:
                plan, allowances = protect_tanks(self.inputs, self.plan, allowances)
        raise LimitsError(missed)

    def plan(self, tank_allowances: Allowances) -> OptimalSetpoints:
        adjustments = [
            Adjustment(period_reserve_m=m, tank_allowances=tank_allowances) for m in self.reserves_m
        ]
        results: list[StepResult] = []
        wrong: set[int] = set()
        for _ in range(1 + MOST_CORRECTIONS):
            started = time.perf_counter()
            results = self._solve(adjustments, results, wrong)
            self.solve_s += time.perf_counter() - started
            self.attempts[1:] = [np.array([r.setpoint_m * (1 if r.solved else np.nan) for r in results])]
            plan = assemble_plan(self.inputs, results, self.solve_s)
            missed = violations(self.inputs, plan.day)
            if not missed:
                return plan
            wrong = {miss.time_s // self.inputs.problem.step_s for miss in missed}
            adjustments = [
                with_bias_correction(self.inputs, old, results[k], plan.day, k) if k in wrong else old
                for k, old in enumerate(adjustments)
            ]
        raise LimitsError(missed)

    def _solve(
        self, adjustments: list[Adjustment], results: list[StepResult], wrong: set[int]
    ) -> list[StepResult]:
        if self.inputs.coupled:
            self.latest = solve_in_order(self.formulation, adjustments, self.latest, self.progress)
            return self.latest
        if not results:
            self.latest = self.latest or solve_steps(self.formulation, None, self.workers, self.progress)
            results = self.latest
            wrong = {k for k, reserve_m in enumerate(self.reserves_m) if np.any(reserve_m)}
        steps = {k: self.formulation.step(k, adjustment=adjustments[k]) for k in wrong}
        return [
            read_result(steps[k], solve_step(steps[k], r.point)) if k in wrong else r
            for k, r in enumerate(results)
        ]


def _refuse_unsolved(results: Sequence[StepResult]) -> None:
    if failed := [format_clock(r.time_s) for r in results if not r.solved]:
        raise SolveError(
            f"the optimiser did not converge at {', '.join(failed)}; see whether EPANET balances the network "
            "at that time, and whether the limits leave any room"
        )


def _is_needlessly_worse(inputs: DayInputs, plan: OptimalSetpoints) -> bool:
    """Whether today does better, though the plan lifts no customer who is below the minimum."""
    lifted_m = np.minimum(plan.day.pressure_m, inputs.minimum_m) - inputs.floor_m
    today, planned = (objective_value(inputs.problem, d, inputs.equipment) for d in (plan.today, plan.day))
    return planned > today + NO_WORSE * abs(today) and not (lifted_m[:, inputs.minimum_m > 0] > SHORT_M).any()


def _cause(error: Exception) -> str:
    text = describe(error.shortfalls)[0].strip() if isinstance(error, LimitsError) else str(error)
    return f"With them, {text}."


def _model_error(inputs: DayInputs, results: Sequence[StepResult], day: DayResults) -> DifferenceFromEpanet:
    """Water that is trapped between shut valves has whatever pressure it was left with, and is left out."""
    pipes, area_m2 = inputs.model.pipes, inputs.model.area_m2
    pressures = [(r.pressure_m - row)[r.fed] for r, row in zip(results, day.pressure_m, strict=True)]
    flows = [(abs(r.flow_m3s) - v * area_m2)[pipes] for r, v in zip(results, day.velocity_ms, strict=True)]
    return DifferenceFromEpanet(np.concatenate(pressures), 1000 * np.concatenate(flows))
