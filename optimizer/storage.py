"""Solves a day whose tanks, controls or rules tie each step to those before it.

EPANET goes through the day with the plan as it is made, and so gives each step its true conditions.
"""

from collections.abc import Sequence

import numpy as np

from network.conditions import Conditions, read_conditions
from network.hydraulics import Hydraulics
from optimizer.formulation import Adjustment, Formulation
from optimizer.result import StepResult, read_result
from optimizer.search import solve_step
from optimizer.sweep import Progress, Weights, explored_steps

MOST_TRIES = 3  # at one step, where the setpoints themselves trip a control


def solve_in_order(
    formulation: Formulation,
    adjustments: Sequence[Adjustment],
    weights: Weights = None,
    progress: Progress | None = None,
) -> list[StepResult]:
    """Stops after a step that does not solve."""
    scenario = formulation.scenario
    results: list[StepResult] = []
    model, explored, point = scenario.model, explored_steps(formulation), None
    names = [control.name for control in model.controls]
    setpoints = {name: scenario.today.outlet_m[name][0] for name in names}
    with Hydraulics(scenario.problem, scenario.demand) as hydraulics:
        for k, _ in enumerate(hydraulics.steps()):
            hydraulics.solve(setpoints)
            conditions = read_conditions(hydraulics, model)
            for _ in range(MOST_TRIES):
                step = formulation.step(k, weights, conditions, adjustments[k])
                point = solve_step(step, point, explore=k in explored)
                result = read_result(step, point)
                if not result.solved:
                    return [*results, result]
                setpoints = dict(zip(names, result.setpoint_m, strict=True))
                hydraulics.solve(setpoints)
                conditions = read_conditions(hydraulics, model)
                if _switched_alike(conditions, step.conditions):
                    break
            results.append(result)
            if progress:
                progress(k + 1, len(adjustments))
    return results


def _switched_alike(one: Conditions, other: Conditions) -> bool:
    return np.array_equal(one.closed, other.closed) and np.array_equal(one.setting, other.setting)
