"""The limits that must hold at every moment, as one vector of margins: a negative margin is a breach."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flowmod.base.units import IDLE_LPS
from flowmod.network import toolkit as en
from flowmod.network.periods import read_periods
from flowmod.network.project import Floats, Project
from flowmod.network.tanks import extend_tank
from flowmod.optimizer.floors import SHORT_M, maximum_m, minimum_m
from flowmod.optimizer.schedule.problem import InitialState, SchedulingProblem
from flowmod.optimizer.schedule.simulator import NetworkReading, ScheduleRun, ScheduleSimulator

WORST_M = 30.0  # a junction that is cut off reads millions of metres
DRY_M = 0.01  # a tank this near its least level is empty
IDLE_M = 2.0  # what a pump that runs against a shut outlet weighs, as a shortfall of pressure
M_PER_SHARE = 20.0  # what a breach of power or efficiency by its own size weighs
BELOW_M = 20.0  # how far a tank is extended, so that running dry shows as a level


@dataclass(frozen=True)
class _Junctions:
    """The junctions of a network, as the limits on pressure need them."""

    junction_ids: tuple[str, ...]
    customers: NDArray[np.bool_]


@dataclass(frozen=True)
class LimitMargins:
    """The limits of every moment.

    In order: pressure floors, pressure ceilings, stations' power, pumps' efficiency, pumps' delivery.
    """

    scheduling: SchedulingProblem
    junctions: tuple[str, ...]
    minimum_m: Floats
    floor_m: Floats  # the minimum, or the lowest of today if that is lower
    capped: NDArray[np.intp]  # the junctions with a ceiling
    ceiling_m: Floats

    def of(self, reading: NetworkReading) -> Floats:
        on = (reading.speed > 0) & self._unregulated
        parts = [
            reading.pressure_m - self.floor_m,
            self.ceiling_m - reading.pressure_m[..., self.capped],
            M_PER_SHARE * (1 - reading.power_kw @ self._station_shares),
            M_PER_SHARE * np.where(on, reading.efficiency - self._least_efficiency, 1.0),
            np.where(on & (reading.pump_lps < IDLE_LPS), -IDLE_M, IDLE_M),
        ]
        return np.asarray(np.clip(np.concatenate(parts, axis=-1), -WORST_M, 10 * WORST_M))

    def of_run(self, run: ScheduleRun) -> Floats:
        """By time. None is tight after an interim plan has run out."""
        margins = self.of(run.readings)
        if (until_s := self.scheduling.initial.interim_s) is not None:
            margins[run.times_s > until_s] = WORST_M
        return margins

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """Each margin's kind, and whose it is."""
        return [
            *(("pressure", name) for name in self.junctions),
            *(("high pressure", self.junctions[i]) for i in self.capped),
            *(("power", station.name) for station in self.scheduling.settings.station),
            *(("efficiency", pump) for pump in self.scheduling.pumps),
            *(("idle", pump) for pump in self.scheduling.pumps),
        ]

    @cached_property
    def _unregulated(self) -> NDArray[np.bool_]:
        """By pump. The duty of one that follows a curve is the curve's concern."""
        return np.array([pump not in self.scheduling.regulated_pumps for pump in self.scheduling.pumps], bool)

    @cached_property
    def _station_shares(self) -> Floats:
        stations, pumps = self.scheduling.settings.station, self.scheduling.pumps
        shares = [
            [(pump in station.pumps) / (station.max_kw or np.inf) for station in stations] for pump in pumps
        ]
        return np.array(shares).reshape(len(pumps), len(stations))

    @cached_property
    def _least_efficiency(self) -> Floats:
        least = {
            link: v.min_efficiency for v in self.scheduling.problem.vsp for link in (v.link, *v.parallel)
        }
        return np.array([least.get(pump) or -1.0 for pump in self.scheduling.pumps])


def survey_today(scheduling: SchedulingProblem) -> tuple[LimitMargins, ScheduleRun]:
    """Run the file's own controls. A customer's floor is the minimum, or its lowest under them if lower."""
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
        today, lowest = _run_today(scheduling, project, junctions)
    highest = today.readings.pressure_m.max(axis=0)
    for day in _filed_days(scheduling):
        with day.open(released=False, as_today=True) as project:
            run, lowest_of_day = _run_today(day, project, junctions)
        lowest, highest = (
            np.minimum(lowest, lowest_of_day),
            np.maximum(highest, run.readings.pressure_m.max(axis=0)),
        )
    least_m = minimum_m(limits, everyone)[watched]
    floors_m = np.minimum(least_m, lowest)
    if scheduling.law:  # curves may miss a floor by their own tolerance, which no schedule could mend
        with scheduling.open(released=False) as project:
            on_curves = ScheduleSimulator(scheduling, project, junctions).run()
        floors_m = np.clip(on_curves.readings.pressure_m.min(axis=0), floors_m - SHORT_M, floors_m)
    ceilings = np.maximum(maximum_m(limits, everyone)[watched], highest)
    capped = np.flatnonzero(np.isfinite(ceilings))
    return LimitMargins(scheduling, junctions, least_m, floors_m, capped, ceilings[capped]), today


def _run_today(
    scheduling: SchedulingProblem, project: Project, junctions: tuple[str, ...]
) -> tuple[ScheduleRun, Floats]:
    """The day under the file's controls, and each junction's lowest pressure."""
    simulator = ScheduleSimulator(scheduling, project, junctions)
    today = simulator.run(as_today=True)
    lowest = today.readings.pressure_m.min(axis=0)
    if (today.readings.level_m < [tank.min_m + DRY_M for tank in scheduling.tanks]).any():
        # Behind a dry tank pressures mean nothing, and would leave those customers without a floor.
        for tank in scheduling.tanks:
            extend_tank(project, tank, BELOW_M, 0.0)
        lowest = np.maximum(lowest, simulator.run(as_today=True).readings.pressure_m.min(axis=0))
    return today, lowest


def _filed_days(scheduling: SchedulingProblem) -> list[SchedulingProblem]:
    """The model's own days, for a plan that starts otherwise.

    Which pumps happen to run together decides the lowest pressure of a day. Floors from the plan's own start
    alone would rise and fall by metres from one plan to the next.
    """
    problem, initial = scheduling.problem, scheduling.initial
    periods = read_periods(problem)
    if initial.pattern_day is None and not initial.levels_m and scheduling.start_s == periods.start_s:
        return []
    days = [problem.pattern_day] if initial.pattern_day is None else periods.planned_days
    return [replace(scheduling, problem=problem.on_day(day), initial=InitialState()) for day in days]
