"""Solves a day whose tanks, controls or rules tie each step to those before it.

EPANET goes through the day with the plan as it is made, and so gives each step its true conditions.
Where a control switches a link within a step and a customer then falls short, the day is solved again
with that drop in reserve.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from network.conditions import Conditions, read_conditions
from network.hydraulics import Hydraulics
from network.project import Floats
from optimizer.floors import SHORT_M
from optimizer.formulation import Adjustment, Formulation
from optimizer.program import Point
from optimizer.result import StepResult, read_result
from optimizer.search import solve_step
from optimizer.sweep import Progress, explored_steps

MOST_TRIES = 3  # at one step, where the setpoints themselves trip a control
MOST_PASSES = 3  # a reserve may move the switch into another step


def solve_in_order(
    formulation: Formulation, adjustments: Sequence[Adjustment], progress: Progress | None = None
) -> list[StepResult]:
    """Stops after a step that does not solve."""
    with Hydraulics(formulation.scenario.problem, formulation.scenario.demand) as hydraulics:
        for _ in range(MOST_PASSES):
            day = _Pass(formulation, hydraulics, adjustments)
            day.run(progress)
            if not day.reserves:
                break
            adjustments = [
                replace(old, reserve_m=day.reserves.get(k, old.reserve_m))
                for k, old in enumerate(adjustments)
            ]
    return day.results


class _Pass:
    def __init__(
        self, formulation: Formulation, hydraulics: Hydraulics, adjustments: Sequence[Adjustment]
    ) -> None:
        self.formulation, self.hydraulics, self.adjustments = formulation, hydraulics, adjustments
        self.scenario, self.explored = formulation.scenario, explored_steps(formulation)
        self.results: list[StepResult] = []
        self.reserves: dict[int, Floats] = {}  # new ones, by step

    def run(self, progress: Progress | None) -> None:
        hydraulics, step_s = self.hydraulics, self.scenario.problem.step_s
        hydraulics.start()
        hydraulics.solve({name: pressures[0] for name, pressures in self.scenario.today.outlet_m.items()})
        for k in range(len(self.adjustments)):
            conditions = self._solve(k)
            if not self.results[k].solved:
                return
            at_start_m = hydraulics.pressures_m()
            while hydraulics.advance() and hydraulics.time_s < (k + 1) * step_s:
                hydraulics.solve({})
                self._watch(k, conditions, at_start_m)
            hydraulics.solve({})
            if progress:
                progress(k + 1, len(self.adjustments))

    def _solve(self, k: int) -> Conditions:
        """Returns the conditions under the step's new setpoints."""
        model = self.scenario.model
        conditions = read_conditions(self.hydraulics, model)
        point: Point | None = self.results[-1].point if k else None
        for _ in range(MOST_TRIES):
            step = self.formulation.step(k, conditions=conditions, adjustment=self.adjustments[k])
            point = solve_step(step, point, explore=k in self.explored)
            result = read_result(step, point)
            if not result.solved:
                break
            self.hydraulics.solve({c.name: m for c, m in zip(model.controls, result.setpoint_m, strict=True)})
            conditions = read_conditions(self.hydraulics, model)
            if _switched_alike(conditions, step.conditions):
                break
        self.results.append(result)
        return conditions

    def _watch(self, k: int, at_start: Conditions, at_start_m: Floats) -> None:
        """Within step k. Only the junctions that have their minimum all day today are looked after."""
        scenario, now_m = self.scenario, self.hydraulics.pressures_m()
        short = now_m < scenario.minimum_m - SHORT_M
        if short.any() and not _switched_alike(at_start, read_conditions(self.hydraulics, scenario.model)):
            short &= (scenario.floor_m == scenario.minimum_m).all(axis=0)
            known = self.reserves.get(k, self.adjustments[k].reserve_m)
            drop_m = np.where(short, at_start_m - now_m, 0.0)
            if (drop_m > known + SHORT_M / 2).any():
                self.reserves[k] = np.maximum(drop_m, known)


def _switched_alike(one: Conditions, other: Conditions) -> bool:
    return np.array_equal(one.closed, other.closed) and np.array_equal(one.setting, other.setting)
