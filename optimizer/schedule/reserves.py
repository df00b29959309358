"""Keeps the tanks' reserves on days when demand, and the network, are not as the model has them.

A schedule is run unchanged in EPANET on such days, which shows how far each tank may fall under its planned
level by each hour. That much is the tank's buffer, which the search keeps above the reserve.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from flowmod.base.daytime import DAY_S
from flowmod.network import toolkit as en
from flowmod.network.batch.network import BatchNetwork
from flowmod.network.ensemble import Ensemble
from flowmod.network.ensemble_prior import apply_roughness, draw_days
from flowmod.network.periods import read_periods
from flowmod.network.project import Floats, Project
from flowmod.network.tanks import extend_tank
from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.schedule.margins import BELOW_M
from flowmod.optimizer.schedule.problem import SchedulingProblem
from flowmod.optimizer.schedule.schedule import Schedule
from flowmod.optimizer.schedule.simulator import ScheduleRun, ScheduleSimulator
from flowmod.optimizer.schedule.soft_limits import HOURS_S

STEP_S = 1200  # of these runs, which give differences of level only
TIMES_S = np.arange(0.0, DAY_S + 1, STEP_S)
BLOCK_S = 2 * 3600  # demand factors are averaged over this long, as a tank averages them anyway
MISSES_SEEN = 2  # enough days are run to expect this many that miss the reliability
FEWEST_DAYS, MOST_DAYS = 100, 1000
SAFETY = 1.1  # on a quantile that rests on the worst few days
MOST_BUFFER = 0.8  # as a share of a tank between its reserve and its greatest level


@dataclass(frozen=True)
class VaryingDays:
    """The days that a schedule must stand: the same ensemble and variation as the curves'."""

    network: BatchNetwork
    ensemble: Ensemble
    reliability: float  # the share of days on which every reserve is to be kept
    seed: int = 0
    # By tank, where a controller acts before it is further from its plan, so that more buffer is waste.
    max_drift_m: Mapping[str, float] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return min(max(round(MISSES_SEEN / (1 - self.reliability)), FEWEST_DAYS), MOST_DAYS)

    def draw(self, count: int, stream: int) -> Iterator[tuple[int, Floats]]:
        """Each day's member, and its factors on demand by step of the clock and junction."""
        random = np.random.default_rng([self.seed, stream])
        for member in random.permutation(max(count, self.ensemble.size))[:count] % self.ensemble.size:
            yield int(member), draw_days(self.network, self.ensemble.take(np.array([member])), 1, random)[0]


@dataclass(frozen=True)
class ReserveCheck:
    """How a schedule that is followed unchanged fares on varying days that it was not made from."""

    days: int
    wanted: float
    held: float  # the share of days on which every tank stays above its least level
    reserves_held: float  # the same, of the tanks that have a reserve
    held_by_tank: dict[str, float]
    # The same, counting each day only until a tank is so far from its plan that a controller has acted.
    reserves_held_until_drift: float
    drifted: float  # the share of days on which that happens


def level_deviations(
    scheduling: SchedulingProblem, schedule: Schedule, days: VaryingDays, stream: int
) -> Floats:
    """By day, time of TIMES_S and tank: how far the level is above that of the expected day.

    Where the file's patterns span several days, the days are shared among them, unless the site dates them.
    """
    problem = scheduling.problem
    is_dated = scheduling.settings.pattern_start_date and scheduling.initial.pattern_day is not None
    others = () if is_dated else read_periods(problem).planned_days
    pattern_days = list(dict.fromkeys([problem.pattern_day, *others]))
    drawn, found = days.draw(days.count, stream), []
    for n, pattern_day in enumerate(pattern_days):
        on_day = replace(scheduling, problem=problem.on_day(pattern_day))
        count = len(range(n, days.count, len(pattern_days)))
        with on_day.open(released=True) as project:
            runner = _DayRunner(on_day, project, schedule, days)
            if not n:
                expected_m = runner.levels_m()
            found += [runner.levels_m(*day) - expected_m for day in islice(drawn, count)]
    return np.array(found)


class _DayRunner:
    """A project on which one schedule is run for day after day. A tank may go on under its floor."""

    def __init__(
        self,
        scheduling: SchedulingProblem,
        project: Project,
        schedule: Schedule,
        days: VaryingDays,
    ) -> None:
        self._project, self._schedule, self._days = project, schedule, days
        for tank in scheduling.tanks:
            extend_tank(project, tank, BELOW_M, 0.0)
        for code in (en.REPORTSTEP, en.HYDSTEP):
            en.settimeparam(project.ph, code, STEP_S)
        self._simulator = ScheduleSimulator(scheduling, project, ())
        self._blocks = (days.network.moments.times_s - scheduling.start_s) % DAY_S // BLOCK_S
        self._demands = [
            (place, node, k, base)
            for place, node in enumerate(map(project.node, days.network.junction_ids))
            for k in range(1, en.getnumdemands(project.ph, node) + 1)
            if (base := en.getbasedemand(project.ph, node, k))
        ]

    def levels_m(self, member: int = 0, factors: Floats | None = None) -> Floats:
        """By time and tank. With no factors, of the model's own day, which must then come first."""
        enter = None
        if factors is not None:
            apply_roughness(self._project, self._days.network, self._days.ensemble, member)
            enter = partial(self._enter, factors, set(self._blocks.tolist()))
        return self._simulator.levels_m(self._schedule, TIMES_S, enter)

    def _enter(self, factors: Floats, waiting: set[int], second: int) -> None:
        if (block := second // BLOCK_S) in waiting:
            waiting.remove(block)
            by_junction = factors[self._blocks == block].mean(axis=0).tolist()
            for place, node, k, base in self._demands:
                en.setbasedemand(self._project.ph, node, k, base * by_junction[place])


def size_buffer(scheduling: SchedulingProblem, deviations_m: Floats, days: VaryingDays) -> Floats:
    """By hour of the plan and tank. It never shrinks through the day, since the runs may yet move."""
    falls_m = np.maximum.accumulate(-deviations_m, axis=1)[:, np.isin(TIMES_S, HOURS_S)]
    share = 1 - (1 - days.reliability) / scheduling.reserved.sum()  # the tanks may fail on different days
    return capped(scheduling, SAFETY * np.quantile(falls_m, share, axis=0, method="higher"), days)


def capped(scheduling: SchedulingProblem, buffer_m: Floats, days: VaryingDays | None) -> Floats:
    """The part of a buffer that fits in each tank, and that a drift can reach."""
    room_m = MOST_BUFFER * (scheduling.high_m - scheduling.low_m) * scheduling.reserved
    return np.clip(buffer_m, 0, np.minimum(room_m, _max_drifts_m(scheduling, days) if days else math.inf))


def _max_drifts_m(scheduling: SchedulingProblem, days: VaryingDays) -> Floats:
    return np.array([days.max_drift_m.get(tank.name, math.inf) for tank in scheduling.tanks])


def check_reserves(
    scheduling: SchedulingProblem, run: ScheduleRun, deviations_m: Floats, days: VaryingDays
) -> ReserveCheck:
    """A tank that starts under its reserve is held while it falls no further."""
    planned_m = run.readings.level_m
    weights = np.array([np.interp(run.times_s, TIMES_S, unit) for unit in np.eye(len(TIMES_S))])
    levels_m = planned_m + (drifts_m := weights.T @ deviations_m)
    least_m = np.minimum(scheduling.low_m, planned_m[0]) - SHORT_M * scheduling.reserved
    held = levels_m.min(axis=1) >= least_m
    drifted = np.logical_or.accumulate(
        (np.abs(drifts_m) > _max_drifts_m(scheduling, days)).any(axis=2), axis=1
    )
    held_until_drift = ((levels_m >= least_m)[..., scheduling.reserved].all(axis=2) | drifted).all(axis=1)
    return ReserveCheck(
        days=len(held),
        wanted=days.reliability,
        held=float(held.all(axis=1).mean()),
        reserves_held=float(held[:, scheduling.reserved].all(axis=1).mean()),
        held_by_tank={
            tank.name: float(m) for tank, m in zip(scheduling.tanks, held.mean(axis=0), strict=True)
        },
        reserves_held_until_drift=float(held_until_drift.mean()),
        drifted=float(drifted[:, -1].mean()),
    )
