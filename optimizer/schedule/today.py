"""The network under its file's own controls, and the limits on pressure that follow from that.

A customer's floor is the minimum, or its lowest pressure under those controls if that is lower. Which pumps
happen to run together decides that pressure, and it moves by metres with the time and the levels at which a
run starts. So a plan that starts otherwise than the model takes its floors from the model's own run.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from flowmod.network import toolkit as en
from flowmod.network.periods import read_periods
from flowmod.network.project import Floats, Project
from flowmod.network.tanks import extend_tank
from flowmod.optimizer.floors import SHORT_M, maximum_m, minimum_m
from flowmod.optimizer.schedule.margins import BELOW_M, DRY_M, Allowance, LimitMargins
from flowmod.optimizer.schedule.problem import InitialState, SchedulingProblem
from flowmod.optimizer.schedule.simulator import ScheduleRun, ScheduleSimulator


@dataclass(frozen=True)
class _Junctions:
    """The junctions of a network, as the limits on pressure need them."""

    junction_ids: tuple[str, ...]
    customers: NDArray[np.bool_]


@dataclass(frozen=True)
class _FiledDay:
    """A day under the file's controls."""

    run: ScheduleRun
    unemptied: ScheduleRun  # had no tank run dry, behind which pressures mean nothing
    ends_on: Mapping[str, bool]  # by scheduled link that those controls switch

    @property
    def lowest_m(self) -> Floats:
        return np.asarray(
            np.maximum(*(r.readings.pressure_m.min(axis=0) for r in (self.run, self.unemptied)))
        )


def survey_today(scheduling: SchedulingProblem) -> tuple[LimitMargins, ScheduleRun]:
    """The limits of a plan, and its own 24 hours under the file's controls."""
    limits = scheduling.problem.limits
    with scheduling.open(released=False, as_today=True) as project:
        ph, count = project.ph, int((project.node_types() == en.JUNCTION).sum())
        ids = tuple(project.node_ids()[:count])
        bases = [
            [en.getbasedemand(ph, i, k + 1) for k in range(en.getnumdemands(ph, i))]
            for i in range(1, count + 1)
        ]
        everyone = _Junctions(ids, np.array([any(base > 0 for base in each) for each in bases]))
        named = {node for group in limits.group for node in group.nodes}
        watched = np.flatnonzero(everyone.customers | np.array([name in named for name in ids]))
        junctions = tuple(ids[i] for i in watched)
        today = _run_day(scheduling, project, junctions)
    filed = list(_models_days(scheduling, junctions))
    least_m = minimum_m(limits, everyone)[watched]
    floors_m = np.min([least_m, *(day.lowest_m for day in filed or [today])], axis=0)
    if scheduling.law:  # curves may miss a floor by their own tolerance, which no schedule could mend
        with scheduling.open(released=False) as project:
            on_curves = ScheduleSimulator(scheduling, project, junctions).run()
        floors_m = np.clip(on_curves.readings.pressure_m.min(axis=0), floors_m - SHORT_M, floors_m)
    highest_m = [day.run.readings.pressure_m.max(axis=0) for day in (today, *filed)]
    ceilings = np.max([maximum_m(limits, everyone)[watched], *highest_m], axis=0)
    capped = np.flatnonzero(np.isfinite(ceilings))
    allowances = tuple(_while_refilling(today, filed, floors_m))
    margins = LimitMargins(scheduling, junctions, least_m, floors_m, capped, ceilings[capped], allowances)
    return margins, today.run


def _while_refilling(today: _FiledDay, filed: list[_FiledDay], floors_m: Floats) -> Iterator[Allowance]:
    """While the file's controls refill a tank that is lower than they ever let it be, do as well as they."""
    if filed:
        run = today.unemptied
        usual_m = np.min([day.run.readings.level_m.min(axis=0) for day in filed], axis=0)
        is_low = np.logical_and.accumulate(run.readings.level_m < usual_m - SHORT_M).any(axis=1)
        if is_low.any():
            short_m = np.maximum(floors_m - run.readings.pressure_m[is_low].min(axis=0), 0)
            yield Allowance(np.inf if is_low.all() else run.times_s[is_low.argmin()], short_m)


def _run_day(scheduling: SchedulingProblem, project: Project, junctions: tuple[str, ...]) -> _FiledDay:
    simulator = ScheduleSimulator(scheduling, project, junctions)
    run = unemptied = simulator.run(as_today=True)
    if (run.readings.level_m < [tank.min_m + DRY_M for tank in scheduling.tanks]).any():
        for tank in scheduling.tanks:
            extend_tank(project, tank, BELOW_M, 0.0)
        unemptied = simulator.run(as_today=True)
    ends = dict(zip(simulator.other_links, run.others[-1].tolist(), strict=True))
    ends_on = {
        switch.link: bool(ends[switch.link][1 if switch.pump else 0])
        for switch in scheduling.switches
        if switch.link in ends and not switch.regulates
    }
    return _FiledDay(run, unemptied, ends_on)


def _models_days(scheduling: SchedulingProblem, junctions: tuple[str, ...]) -> Iterator[_FiledDay]:
    """The model's own run, for a plan that starts otherwise. For a date, it is all days of the patterns."""
    problem, initial = scheduling.problem, scheduling.initial
    periods = read_periods(problem)
    if not initial.levels_m and scheduling.start_s == periods.start_s:
        return
    levels_m: dict[str, float] = {}
    is_on: Mapping[str, bool] = {}
    for number in [problem.pattern_day] if initial.pattern_day is None else periods.planned_days:
        on_day = replace(scheduling, problem=problem.on_day(number), initial=InitialState(levels_m=levels_m))
        with on_day.open(released=False, as_today=True) as project:
            for link, on in is_on.items():
                en.setlinkvalue(project.ph, project.link(link), en.INITSTATUS, on)
            yield (day := _run_day(on_day, project, junctions))
        ends_m, is_on = day.run.readings.level_m[-1].tolist(), day.ends_on
        levels_m = {tank.name: level_m for tank, level_m in zip(scheduling.tanks, ends_m, strict=True)}
