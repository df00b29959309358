"""The day-ahead schedule of a network with tanks, with the figures that EPANET gives for it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from flowmod.network.project import Floats
from flowmod.network.tanks import extend_tank
from flowmod.optimizer.schedule.breaches import Breach, find_breaches, is_no_worse
from flowmod.optimizer.schedule.margins import BELOW_M, LimitMargins
from flowmod.optimizer.schedule.problem import DeviceLaw, InitialState, SchedulingProblem, build_problem
from flowmod.optimizer.schedule.reduced import SkeletonAccuracy, choose_snapshots
from flowmod.optimizer.schedule.reserves import (
    ReserveCheck,
    VaryingDays,
    capped,
    check_reserves,
    level_deviations,
    size_buffer,
)
from flowmod.optimizer.schedule.schedule import Change, Schedule, counted_from, tidy
from flowmod.optimizer.schedule.search import ScheduleSearch, ScheduleTrial
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.optimizer.schedule.simulator import ScheduleRun, ScheduleSimulator
from flowmod.optimizer.schedule.soft_limits import HOURS_S, soft_limits_for
from flowmod.optimizer.schedule.today import survey_today
from flowmod.optimizer.settings import Problem

EASED_BUFFERS = (0.5, 0.0)  # the shares of the buffers that are tried where all of them break another limit
RAISED_BUFFER, MOST_RAISES = 1.2, 2  # where fresh days show that the buffers are too small
MENDING_ROUNDS = 2  # after a change of the buffers, and before an interim plan may inherit a shortfall
RENEWAL_ROUNDS = 1  # each night, so that a schedule which is patched day after day stays cheap
REPRICED_ROUNDS = 2  # where the prices are no longer those of the earlier schedule


@dataclass(frozen=True)
class EarlierSchedule:
    """A schedule to start from. It is adapted, which is much quicker than a search from nothing."""

    links: Mapping[str, Sequence[Change]]  # by the clock, from midnight
    buffers_m: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by tank and hour of its plan
    price_per_kwh: Sequence[float] = ()  # that it was made for, as SchedulingProblem.clock_prices
    is_renewed: bool = False  # for a new day, for which there is time to search on from it


@dataclass(frozen=True)
class SchedulePlan:
    """The schedule that was found, its day in EPANET, and today's day beside it."""

    margins: LimitMargins
    schedule: Schedule
    run: ScheduleRun
    breaches: list[Breach]  # with any, this is only the closest schedule found
    inherited: list[Breach]  # slight shortfalls of an interim plan, which the schedule in force has too
    today: ScheduleRun
    today_breaches: list[Breach]
    buffer_m: Floats  # kept above the reserves, by hour and tank
    reserves: ReserveCheck | None
    stations: list[list[str]]  # of like pumps in parallel
    reduction: SkeletonAccuracy | None
    adapted: bool  # from an earlier schedule
    rounds: int
    epanet_days: int
    cut_short: bool  # by the time limit
    solve_s: float

    @property
    def scheduling(self) -> SchedulingProblem:
        return self.margins.scheduling


def plan_schedule(
    problem: Problem,
    settings: ScheduleSettings,
    initial: InitialState | None = None,
    progress: Callable[[float, float], None] | None = None,
    *,
    law: DeviceLaw | None = None,
    days: VaryingDays | None = None,
    earlier: EarlierSchedule | None = None,
) -> SchedulePlan:
    """With `law`, the devices follow it. With `days`, the reserves are kept and checked on those.

    An earlier schedule is used if it has all the links, and so are its buffers.
    """
    started_s = time.monotonic()
    scheduling = build_problem(problem, settings, initial or InitialState(), law)
    margins, today = survey_today(scheduling)
    start, buffer_m = _resumed(scheduling, earlier, days)
    is_repriced = bool(earlier and earlier.price_per_kwh != scheduling.clock_prices)
    least_rounds = REPRICED_ROUNDS * is_repriced
    if earlier and earlier.is_renewed:
        least_rounds = settings.rounds if is_repriced else RENEWAL_ROUNDS
    with (
        threadpool_limits(1),
        scheduling.open(released=True) as project,
        scheduling.open(released=True) as extended,
    ):
        judge = ScheduleSimulator(scheduling, project, margins.junctions)
        if start and scheduling.initial.links:
            margins = margins.taking_over_from(judge.run(start))
        snapshots, reduction = choose_snapshots(margins, judge.other_links)
        with snapshots.project:
            soft_limits = soft_limits_for(snapshots)
            for tank, fills in zip(scheduling.tanks, soft_limits.fills, strict=True):
                extend_tank(extended, tank, BELOW_M, 0.0 if fills else BELOW_M)
            simulator = ScheduleSimulator(scheduling, extended, margins.junctions)
            search = ScheduleSearch(snapshots, simulator, soft_limits, started_s + settings.time_limit_s)
            planner = _Planner(search, judge, margins, days, progress or (lambda done, total: None))
            found = planner.plan(start, buffer_m, least_rounds)
    stations = [station for group in search.groups for station in group.stations if len(station) > 1]
    return SchedulePlan(
        margins=margins,
        schedule=found.schedule,
        run=found.run,
        breaches=found.breaches,
        inherited=found.inherited,
        today=today,
        today_breaches=find_breaches(margins, today),
        buffer_m=found.buffer_m,
        reserves=found.reserves,
        stations=[[scheduling.switches[i].link for i in station] for station in stations],
        reduction=reduction,
        adapted=start is not None,
        rounds=search.rounds,
        epanet_days=simulator.days + judge.days + 1,
        cut_short=search.cut_short,
        solve_s=time.monotonic() - started_s,
    )


def _resumed(
    scheduling: SchedulingProblem, earlier: EarlierSchedule | None, days: VaryingDays | None
) -> tuple[Schedule | None, Floats | None]:
    links = [switch.link for switch in scheduling.switches]
    if earlier is None or not set(earlier.links) >= set(links):
        return None, None
    lines = []
    for switch in scheduling.switches:  # its settings or its limits may be others by now
        line = counted_from(earlier.links[switch.link], scheduling.start_s)
        lines.append(switch.allowed(tidy((t, switch.nearest_setting(setting)) for t, setting in line)))
    buffers_m = [
        earlier.buffers_m.get(tank.name, ()) if is_reserved else np.zeros(len(HOURS_S))
        for tank, is_reserved in zip(scheduling.tanks, scheduling.reserved, strict=True)
    ]
    is_whole = all(len(by_hour) == len(HOURS_S) for by_hour in buffers_m)
    return Schedule.of(lines), capped(scheduling, np.array(buffers_m).T, days) if is_whole else None


@dataclass(frozen=True)
class _Judged:
    """A schedule, with its day on the untouched network."""

    schedule: Schedule
    run: ScheduleRun
    breaches: list[Breach]
    buffer_m: Floats
    reserves: ReserveCheck | None = None
    inherited: list[Breach] = field(default_factory=list)


@dataclass(frozen=True)
class _Planner:
    """Searches with buffers above the reserves, which it eases or raises by what comes of them."""

    search: ScheduleSearch
    judge: ScheduleSimulator
    margins: LimitMargins
    days: VaryingDays | None
    progress: Callable[[float, float], None]

    def plan(self, start: Schedule | None, buffer_m: Floats | None, least_rounds: int) -> _Judged:
        """A start is adapted, with at least this many rounds. Without a buffer, one is sized."""
        search, scheduling = self.search, self.margins.scheduling
        schedule, rounds = start or search.begin(), scheduling.settings.rounds
        search.keep_buffer(buffer_m := self._first_buffer_m(schedule) if buffer_m is None else buffer_m)
        if start and scheduling.initial.interim_s is not None:
            return self._interim(start, buffer_m, least_rounds)
        if start:
            trials = search.adapt(schedule, rounds, least_rounds)
        else:
            trials = search.improve(schedule, rounds, self.progress)
        found = self._best(trials, buffer_m)
        for share in EASED_BUFFERS if buffer_m.any() else ():
            if found.breaches:
                found = self._with_buffer(found, share * buffer_m)
        is_watched = self.days and all(tank.name in self.days.max_drift_m for tank in scheduling.tanks)
        if start and is_watched and scheduling.initial.is_live:
            return found
        return self._checked(found, may_raise=found.buffer_m is buffer_m)

    def _interim(self, start: Schedule, buffer_m: Floats, least_rounds: int) -> _Judged:
        """A tank is drifting meanwhile, so the search is short: with the buffers, and then without."""
        rounds = min(self.margins.scheduling.settings.rounds, MENDING_ROUNDS)
        found = self._best(self.search.adapt(start, rounds, least_rounds), buffer_m)
        before = find_breaches(self.margins, self.judge.run(start)) if found.breaches else []
        if not is_no_worse(found.breaches, before):
            found = self._with_buffer(found, 0 * buffer_m)
        if is_no_worse(found.breaches, before):
            return replace(found, breaches=[], inherited=found.breaches)
        return found

    def _first_buffer_m(self, schedule: Schedule) -> Floats:
        scheduling, days = self.margins.scheduling, self.days
        if not (days and scheduling.reserved.any()):
            return np.zeros((len(HOURS_S), len(scheduling.tanks)))
        return size_buffer(scheduling, level_deviations(scheduling, schedule, days, stream=0), days)

    def _checked(self, found: _Judged, *, may_raise: bool) -> _Judged:
        """Each check is on fresh days. One that fails raises the buffers to what its days needed."""
        scheduling, days = self.margins.scheduling, self.days
        if days is None or found.breaches:
            return found
        for raises in range(MOST_RAISES + 1):
            deviations_m = level_deviations(scheduling, found.schedule, days, stream=1 + raises)
            reserves = check_reserves(scheduling, found.run, deviations_m, days)
            found = replace(found, reserves=reserves)
            if (
                reserves.reserves_held_until_drift >= days.reliability
                or not may_raise
                or raises == MOST_RAISES
            ):
                break
            needed_m = np.maximum(RAISED_BUFFER * found.buffer_m, size_buffer(scheduling, deviations_m, days))
            raised_m = capped(scheduling, needed_m, days)
            failed = [share < 1 for share in reserves.held_by_tank.values()]
            if not (raised_m[-1] > found.buffer_m[-1])[failed].any():
                break
            if (safer := self._with_buffer(found, np.where(failed, raised_m, found.buffer_m))).breaches:
                break
            found = safer
        return found

    def _with_buffer(self, found: _Judged, buffer_m: Floats) -> _Judged:
        self.search.keep_buffer(buffer_m)
        return self._best(self.search.adapt(found.schedule, MENDING_ROUNDS), buffer_m)

    def _best(self, trials: Sequence[ScheduleTrial], buffer_m: Floats) -> _Judged:
        runs = {schedule: self.judge.run(schedule) for schedule in dict.fromkeys(t.schedule for t in trials)}
        judged = [
            _Judged(each, run, find_breaches(self.margins, run), buffer_m) for each, run in runs.items()
        ]
        kept = [each for each in judged if not each.breaches]
        return min(kept, key=lambda each: self.search.soft_limits.merit(each.run), default=judged[0])
