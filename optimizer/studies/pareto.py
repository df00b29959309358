"""The trade-off between two objectives. Every point is the optimiser's own plan for some weights."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from network.errors import HydraulicsError, NetworkError
from network.project import Floats
from optimizer.day import optimize_day
from optimizer.diagnosis import SolveError
from optimizer.figures import day_figures
from optimizer.objectives import refuse_empty_objective
from optimizer.plan import DayPlan
from optimizer.scenario import Scenario, load_scenario
from optimizer.settings import Objective, ObjectiveName, Problem
from optimizer.studies.nbi import Sample, nearest, next_shares
from optimizer.studies.pool import shared_out, worker_count

Pair = tuple[ObjectiveName, ObjectiveName]

END_SHARE = 0.002  # of the other objective at each end, so that a tie there goes to the better plan
NO_CONFLICT = 5e-4  # of an objective's value: EPANET's results are no closer
MOST_ROUNDS = 10


@dataclass(frozen=True)
class ParetoPoint:
    objective: Objective  # for which `optimize_day` gives this plan
    plan: DayPlan
    by_step: Floats  # by objective and step, in EPANET

    @property
    def values(self) -> Floats:
        return np.asarray(self.by_step.sum(axis=1))


@dataclass(frozen=True)
class Front:
    points: tuple[ParetoPoint, ...]  # from the least first objective to the least second
    days_solved: int
    no_conflict: str = ""  # why there is one point only
    timed_out: bool = False


Solve = Callable[[Iterable[Objective]], Iterator[ParetoPoint | Exception | None]]


def trace_front(
    problem: Problem,
    names: Pair,
    count: int,
    *,
    time_limit_s: float,
    workers: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Front:
    """At most `count` points. The front's ends are solved whatever the time limit."""
    deadline, scenario = time.monotonic() + time_limit_s, load_scenario(problem)

    def solve(objective: Objective) -> ParetoPoint | Exception | None:
        if objective.weights and time.monotonic() > deadline:
            return None
        try:
            plan = optimize_day(problem.model_copy(update={"objective": objective}), workers=1)
        except (HydraulicsError, SolveError) as error:
            return SolveError(str(error))
        figures = day_figures(problem, plan.day, scenario.equipment)
        return ParetoPoint(objective, plan, np.array([figures.by_step[name] for name in names]))

    empty = {name: reason for name in names if (reason := _always_zero(scenario, name))}
    if len(empty) == 2:
        raise NetworkError("\n".join(empty.values()))
    with shared_out(solve, min(worker_count(workers), count)) as run:
        ends = []
        for end in run(Objective(minimize=name) for name in names if name not in empty):
            if not isinstance(end, ParetoPoint):
                raise end or SolveError("an end of the front was not solved")
            ends.append(end)
        if empty:
            return Front((ends[0],), 1, next(iter(empty.values())).removeprefix("objective: "))
        for i in (1, 0):
            if ends[1 - i].values[i] - ends[i].values[i] <= NO_CONFLICT * abs(ends[i].values[i]) + 1e-9:
                return Front((ends[1 - i],), 2, _why_no_conflict(scenario, names[1 - i], names[i]))
        front = _search(run, names, ends, count, progress or (lambda done, total: None))
    return replace(front, timed_out=time.monotonic() > deadline)


def _search(
    run: Solve, names: Pair, ends: list[ParetoPoint], count: int, progress: Callable[[float, float], None]
) -> Front:
    steps, ideal = len(ends[0].plan.times_s), np.array([ends[0].values[0], ends[1].values[1]])
    spans = np.array([ends[1].values[0], ends[0].values[1]]) - ideal

    def sample(shares: Floats, point: ParetoPoint) -> Sample:
        return Sample(shares, (point.by_step - ideal[:, None] / steps) / spans[:, None])

    def objective(shares: Floats) -> Objective:
        ratios = [float(f"{ratio:.6g}") for ratio in shares / (1 - shares) * spans[0] / spans[1]]
        return Objective(weights={names[0]: 1.0, names[1]: ratios if len(set(ratios)) > 1 else ratios[0]})

    # A plan that minimises one objective alone may be needlessly bad in the other.
    shares = [np.full(steps, END_SHARE), np.full(steps, 1 - END_SHARE)]
    for i, end in enumerate(list(run(map(objective, shares)))):
        if isinstance(end, ParetoPoint) and end.values[1 - i] < ends[i].values[1 - i] - 0.01 * spans[1 - i]:
            ends[i] = end
    if all(ends[1 - i].values[i] > ends[i].values[i] for i in (0, 1)):
        ideal = np.array([ends[0].values[0], ends[1].values[1]])
        spans = np.array([ends[1].values[0], ends[0].values[1]]) - ideal

    samples = [sample(np.full(steps, float(i)).clip(END_SHARE, 1 - END_SHARE), ends[i]) for i in (0, 1)]
    points, solved = dict(enumerate(ends)), 4
    for _ in range(MOST_ROUNDS):
        shares, known = next_shares(samples, count), len(samples)
        progress(count - len(shares), count)
        for these, point in zip(shares, run(map(objective, shares)), strict=True):
            solved += point is not None
            if isinstance(point, ParetoPoint):
                points[len(samples)] = point
                samples.append(sample(these, point))
        if len(samples) == known:
            break
    return Front(tuple(points[i] for i in nearest(samples, count)), solved)


def _always_zero(scenario: Scenario, name: ObjectiveName) -> str:
    problem = scenario.problem.model_copy(update={"objective": Objective(minimize=name)})
    try:
        refuse_empty_objective(replace(scenario, problem=problem))
    except NetworkError as error:
        return str(error)
    return ""


def _why_no_conflict(scenario: Scenario, least: str, also: str) -> str:
    finding = f'the plan with the least "{least}" has the least "{also}" too'
    pair, costs = {least, also}, scenario.problem.treatment.cost_per_m3
    if "treatment_cost" in pair and len({costs.get(name, 0) for name in scenario.today.source_lps}) == 1:
        return f"{finding}, since water costs the same at every source"
    if pair <= {"azp", "excess_pressure", "leakage"}:
        return f"{finding}, since both fall as pressure falls"
    return f"{finding}: within the limits, the devices cannot give up one for the other"
