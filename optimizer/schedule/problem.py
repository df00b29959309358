"""The scheduling problem: what can be switched, what it costs, and the limits on tanks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flowmod.base.daytime import DAY_S, format_clock
from flowmod.network import toolkit as en
from flowmod.network.errors import NetworkError, did_you_mean
from flowmod.network.project import Floats, Project
from flowmod.network.standalone import StandaloneDay, standalone
from flowmod.network.tanks import Tank, read_tanks
from flowmod.optimizer.schedule.charges import DemandCharges, read_charges, read_prices
from flowmod.optimizer.schedule.references import check_schedule
from flowmod.optimizer.schedule.settings import ScheduleSettings, TankLimits
from flowmod.optimizer.schedule.switches import PresentState, ScheduledSwitch, find_switches
from flowmod.optimizer.settings import Problem

MAX_TANKS = 30
MAX_NODES = 10_000
LIVE_RESERVE = 0.1  # the share of a tank that is kept, where the site commands pumps and names no reserve
LIVE_END_M = 0.2  # by which a nightly plan may miss an end level, which the next night aims at again
GAUGE_ERROR_M = 0.1  # a measured level may lie this far outside the tank
MOST_PRICE_CHANGES = 100  # in a day; where there are more, the search takes each hour's mean price

# The devices' curves: from a time of the clock and each device's and meter's flow in L/s, to setpoints in m.
DeviceLaw = Callable[[int, Mapping[str, float]], Mapping[str, float]]


@dataclass(frozen=True)
class InitialState:
    """Where a plan starts, if not as the network file does."""

    start_s: int | None = None  # by the site's clock; by default the model's start
    levels_m: Mapping[str, float] = field(default_factory=dict)
    end_levels_m: Mapping[str, float] = field(default_factory=dict)  # for tanks without one in the site
    # For how long an interim plan may be followed. Only the tanks' limits hold after that, and its end
    # levels are aimed at but do not bind.
    interim_s: float | None = None
    links: Mapping[str, PresentState] = field(default_factory=dict)
    is_live: bool = False  # it takes over from a controller's schedule, and is planned again if a tank drifts
    # Of patterns that span several days, the one on which it starts. Without it, their first day repeats.
    pattern_day: int | None = None


@dataclass(frozen=True)
class SchedulingProblem:
    """One day to schedule.

    Times count from the start of the plan. Arrays by tank, source or pump follow those tuples.
    """

    problem: Problem
    settings: ScheduleSettings
    initial: InitialState
    start_s: int  # by the site's clock
    law: DeviceLaw | None  # without one, PRVs stay as they are today and VSPs are scheduled
    metered: Mapping[str, tuple[tuple[str, int], ...]]  # each device's and meter's links, with their signs
    switches: tuple[ScheduledSwitch, ...]
    tanks: tuple[Tank, ...]
    sources: tuple[str, ...]
    pumps: tuple[str, ...]  # scheduled or not
    price_per_kwh: Floats  # by minute and pump
    charges: DemandCharges
    low_m: Floats
    high_m: Floats
    end_m: Floats

    def open(self, *, released: bool, as_today: bool = False) -> Project:
        """The day in EPANET; if released, without the file's controls on the scheduled links.

        The devices are ready to follow any curves, unless they are wanted as they are today.
        """
        project = _open(self.problem, self.initial, today=as_today or self.law is None).project
        links = [switch.link for switch in self.switches if released] + (
            [] if as_today else self.regulated_pumps
        )
        project.release(links)
        for link in set(links) & set(self.pumps):
            en.setlinkvalue(project.ph, project.link(link), en.LINKPATTERN, 0)
        return project

    def clock_s(self, second: float) -> int:
        """The time of the site's clock at a second of the plan."""
        return (self.start_s + int(second)) % DAY_S

    def clock(self, second: float) -> str:
        """As HH:MM. A plan from midnight ends at 24:00."""
        return format_clock(self.clock_s(second) if self.start_s else second)

    @property
    def regulated_pumps(self) -> list[str]:
        """The pumps that follow curves."""
        return _vsp_links(self.problem) if self.law else []

    @cached_property
    def reserved(self) -> NDArray[np.bool_]:
        """By tank, whether the site gives it a reserve."""
        named = {tank.node for tank in self.settings.tank if tank.min_level_m is not None}
        return np.array([bool(self.settings.commanded) or tank.name in named for tank in self.tanks])

    @cached_property
    def must_end_m(self) -> Floats:
        """By tank, the level under which its end breaks a limit."""
        named = {tank.node for tank in self.settings.tank if tank.end_level_m is not None}
        slack_m = LIVE_END_M * self.initial.is_live if self.initial.interim_s is None else np.inf
        return self.end_m - np.where([tank.name in named for tank in self.tanks], 0.0, slack_m)

    @cached_property
    def breaks_s(self) -> list[int]:
        """The times between which prices and hourly demands are constant, with both ends of the plan."""
        changes_s = (60 * (np.flatnonzero(np.diff(self.price_per_kwh, axis=0).any(axis=1)) + 1)).tolist()
        return sorted(
            {0, DAY_S, *range(-self.start_s % 3600, DAY_S, 3600)}
            | set(changes_s if len(changes_s) <= MOST_PRICE_CHANGES else ())
            | set(range(0, DAY_S, 3600) if self.settings.source else ())
        )

    @cached_property
    def clock_prices(self) -> list[float]:
        """The pumps' mean price in each hour of the clock, by which a change of tariff is seen."""
        by_minute = np.roll(self.price_per_kwh.sum(axis=1) / max(len(self.pumps), 1), self.start_s // 60)
        return [round(price, 6) for price in by_minute.reshape(24, -1).mean(axis=1).tolist()]

    @cached_property
    def cost_per_m3(self) -> Floats:
        return np.array([self.problem.treatment.cost_per_m3.get(source, 0.0) for source in self.sources])

    @cached_property
    def areas_m2(self) -> Floats:
        return np.array([tank.area_m2 for tank in self.tanks])

    def volumes_m3(self, levels_m: Floats) -> Floats:
        return np.stack([tank.volume_m3(levels_m[..., i]) for i, tank in enumerate(self.tanks)], axis=-1)

    def levels_m(self, volumes_m3: Floats) -> Floats:
        return np.stack([tank.level_m(volumes_m3[..., i]) for i, tank in enumerate(self.tanks)], axis=-1)

    def mean_prices(self, times_s: Floats) -> Floats:
        """Each pump's mean price between each time and the next."""
        minutes = np.minimum(times_s // 60, len(self.price_per_kwh) - 1).astype(int)
        paid = self._price_sums[minutes] + self.price_per_kwh[minutes] * (times_s / 60 - minutes)[:, None]
        return np.asarray(np.diff(paid, axis=0) / np.diff(times_s / 60)[:, None])

    @cached_property
    def _price_sums(self) -> Floats:
        return np.asarray(np.cumsum(self.price_per_kwh, axis=0) - self.price_per_kwh)


def build_problem(
    problem: Problem, settings: ScheduleSettings, initial: InitialState, law: DeviceLaw | None = None
) -> SchedulingProblem:
    """Check a site against its network, and gather what scheduling needs."""
    if initial.pattern_day is not None:
        problem = problem.on_day(initial.pattern_day)
    day = _open(problem, initial, today=law is None)
    with day.project as project:
        check_schedule(problem, settings, project)
        tanks = read_tanks(project)
        _check_size(project, tanks)
        switches = find_switches(problem, settings, project, _vsp_links(problem) if law else [])
        nodes, links = project.node_ids(), project.link_ids()
        pumps = tuple(links[i] for i in np.flatnonzero(project.link_types() == en.PUMP))
        metered: dict[str, tuple[tuple[str, int], ...]] = {name: (at,) for name, at in day.metered.items()}
        metered |= {v.name: tuple((link, 1) for link in (v.link, *v.parallel)) for v in problem.vsp}
        low_m, high_m, end_m = np.array([_level_limits(tank, settings, initial) for tank in tanks]).T
        return SchedulingProblem(
            problem=problem,
            settings=settings,
            initial=initial,
            start_s=day.start_s,
            law=law,
            metered=metered,
            switches=tuple(switch.starting_as(initial.links.get(switch.link)) for switch in switches),
            tanks=tanks,
            sources=tuple(nodes[i] for i in np.flatnonzero(project.node_types() == en.RESERVOIR)),
            pumps=pumps,
            price_per_kwh=read_prices(problem.tariff, settings, project, pumps, day.start_s),
            charges=read_charges(problem.tariff, settings, project, pumps),
            low_m=low_m,
            high_m=high_m,
            end_m=end_m,
        )


def _vsp_links(problem: Problem) -> list[str]:
    return [link for vsp in problem.vsp for link in (vsp.link, *vsp.parallel)]


def _level_limits(
    tank: Tank, settings: ScheduleSettings, initial: InitialState
) -> tuple[float, float, float]:
    own = next((entry for entry in settings.tank if entry.node == tank.name), TankLimits(node=tank.name))
    reserve_m = tank.min_m + LIVE_RESERVE * (tank.max_m - tank.min_m) * bool(settings.commanded)
    low = reserve_m if own.min_level_m is None else max(own.min_level_m, tank.min_m)
    high = min(own.max_level_m or np.inf, tank.max_m)
    end = initial.end_levels_m.get(tank.name, tank.start_m) if own.end_level_m is None else own.end_level_m
    return low, high, min(max(end, low), high)


def _check_size(project: Project, tanks: tuple[Tank, ...]) -> None:
    name = project.path.name
    if not tanks:
        raise NetworkError(f"{name}: no tank, so there is nothing to schedule; use `flowmod optimize`")
    for count, limit, what in ((len(tanks), MAX_TANKS, "tanks"), (project.node_count, MAX_NODES, "nodes")):
        if count > limit:
            raise NetworkError(
                f"{name}: {count:,} {what}, and a schedule's limit is {limit:,}; split the model"
            )


def _open(problem: Problem, initial: InitialState, *, today: bool) -> StandaloneDay:
    day = standalone(problem, initial.start_s, today=today, runs_on=initial.pattern_day is not None)
    project = day.project
    tanks = {tank.name: tank for tank in read_tanks(project)}
    for name, level_m in initial.levels_m.items():
        if not (tank := tanks.get(name)):
            raise NetworkError(
                f'levels: "{name}" is not a tank of {project.path.name}{did_you_mean(name, tanks)}'
            )
        if not tank.min_m - GAUGE_ERROR_M <= level_m <= tank.max_m + GAUGE_ERROR_M:
            raise NetworkError(
                f'levels: tank "{name}" holds {tank.min_m:.2f} to {tank.max_m:.2f} m, not {level_m:g}; '
                "give metres above its floor"
            )
        inside_m = min(max(level_m, tank.min_m + 1e-6), tank.max_m - 1e-6)
        en.setnodevalue(project.ph, project.node(name), en.TANKLEVEL, inside_m)
    return day
