"""The links that a schedule sets, found from the network file and the site."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from flowmod.base.daytime import DAY_S
from flowmod.network import toolkit as en
from flowmod.network.errors import NetworkError
from flowmod.network.project import Project
from flowmod.optimizer.schedule.schedule import (
    Line,
    advanced,
    joined,
    lengthen,
    on_off_intervals,
    rests,
    runs,
    tidy,
    within_starts,
)
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.optimizer.settings import Problem

MAX_SWITCHES = 40
SLOWEST_DRIVE = 0.6  # for a [[vsp]] that names no least speed
SPEED_STEPS = 4  # that the search chooses among, before it polishes them
MOST_REPAIRS = 4  # of a line, since keeping one limit on switching may break another


@dataclass(frozen=True)
class PresentState:
    """What a link is doing when a plan starts, since when, and how often it has started that day."""

    setting: float
    since_s: int  # negative for a switch that is made before the plan is in force
    settled_s: int = 0  # of the plan, which will have passed before it is in force
    starts_today: int = 0
    midnight_s: int = DAY_S  # of the plan, when the starts are counted afresh

    def starts_in(self, line: Line) -> list[int]:
        """The times at which a line that follows on from this state starts the link before midnight."""
        return [start for start, _ in runs(line) if start < self.midnight_s and (start or not self.setting)]


@dataclass(frozen=True)
class ScheduledSwitch:
    """A pump or valve that the schedule sets, with its limits on switching."""

    link: str
    pump: bool
    settings: tuple[float, ...]  # to choose among besides 0; a drive can also do all between them
    regulates: bool  # a valve whose settings are pressures or flows
    min_run_s: int
    min_rest_s: int
    max_starts: int | None
    present: PresentState | None = None

    @property
    def drive(self) -> bool:
        return self.pump and len(self.settings) > 1

    def nearest_setting(self, setting: float) -> float:
        """The nearest that it can take. Only 0 gives 0."""
        if not setting:
            return 0.0
        if self.drive:
            return min(max(setting, self.settings[0]), self.settings[-1])
        return min(self.settings, key=lambda own: abs(own - setting))

    def starting_as(self, present: PresentState | None) -> "ScheduledSwitch":
        """The present setting may be from a site that allowed others."""
        nearest = present and replace(present, setting=self.nearest_setting(present.setting))
        return replace(self, present=nearest)

    def least_s(self, on: bool) -> int:
        """Its shortest run, or its shortest rest."""
        return self.min_run_s if on else self.min_rest_s

    def first_change_s(self, on: bool) -> int:
        """How soon a plan that begins with the link on, or off, may switch it."""
        if self.present is None:
            return 0
        return max(self.least_s(on) - self.present.since_s * (on == (self.present.setting > 0)), 0)

    @property
    def starts_left(self) -> float:
        """Until midnight."""
        if self.present is None or self.max_starts is None:
            return math.inf
        return max(self.max_starts - self.present.starts_today, 0)

    def spare_starts(self, line: Line) -> float:
        """How many of those a line leaves. It breaks the limit if this is negative."""
        return self.starts_left - len(self.present.starts_in(line) if self.present else ())

    def allowed(self, line: Line) -> Line:
        """The nearest line that keeps the limits on switching."""
        for _ in range(MOST_REPAIRS):
            line = within_starts(self._within_starts_left(self._continued(line)), self.max_starts)
            if self.spare_starts(line := lengthen(line, self.min_run_s, self.min_rest_s)) >= 0:
                return line
        return ((0, self.present.setting if self.present else 0.0),)

    def _within_starts_left(self, line: Line) -> Line:
        """Close the day's shortest rests. A link that is off, and has no start left, waits for midnight."""
        while (present := self.present) and self.spare_starts(line) < 0:
            first_start, first_stop = runs(line)[0]
            gaps = [rest for rest in rests(line) if rest[1] < present.midnight_s]
            gaps += [(0, first_start)] * bool(present.setting and first_start)
            if not gaps:
                return tidy([(0, 0.0), *((max(t, present.midnight_s), setting) for t, setting in line)])
            rest = min(gaps, key=lambda rest: rest[1] - rest[0])
            follows_present_run = present.setting and rest[0] == (0 if first_start else first_stop)
            line = advanced(line, rest) if follows_present_run else joined(line, rest)
        return line

    def _continued(self, line: Line) -> Line:
        """Let the run or rest that is under way last long enough."""
        if self.present is None:
            return line
        was_on, (_, end_s, on) = self.present.setting > 0, on_off_intervals(line)[0]
        if end_s >= self.first_change_s(on) and (on == was_on or not self.first_change_s(was_on)):
            return line
        is_whole = on_off_intervals(line)[-1][2] != was_on  # it then counts by itself, round the clock
        until_s = max(self.first_change_s(was_on), end_s * (on != was_on and end_s < self.least_s(on)))
        until_s = min(max(until_s, self.least_s(was_on) * is_whole), DAY_S)
        later = [(max(second, until_s), setting) for second, setting in line]
        return tidy([(0, self.present.setting), *later])

    def epanet_setting(self, setting: float) -> float:
        """The setting as EPANET's controls take it."""
        if self.pump or (self.regulates and setting):
            return setting
        return float(en.SET_OPEN if setting else en.SET_CLOSED)


def find_switches(
    problem: Problem, settings: ScheduleSettings, project: Project, regulated: Collection[str]
) -> tuple[ScheduledSwitch, ...]:
    """Every pump, every link that the file's controls only open and shut, and every valve that is listed.

    Where the site has command tags, only those links: no other could be made to follow."""
    ids = project.link_ids()
    pumps = [ids[i] for i in np.flatnonzero(project.link_types() == en.PUMP)]
    actions = list(link_actions(project))
    switched = {link for link, _ in actions} - {link for link, sets_value in actions if sets_value}
    valves = [*(ids[i - 1] for i in sorted(switched)), *(valve.link for valve in settings.valve)]
    fixed = {*settings.unscheduled, *problem.network.closed, *regulated}
    fixed |= {valve.link for valve in problem.boundary_valve} | {prv.link for prv in problem.prv}
    links = [link for link in dict.fromkeys(pumps + valves) if link not in fixed]
    links = [link for link in links if link in (settings.commanded or links)]
    if not links:
        raise NetworkError(
            f"{project.path.name}: no pump or switched valve is left to schedule; list one under "
            "[[schedule.valve]], or use `flowmod optimize` for pressure control"
        )
    if len(links) > MAX_SWITCHES:
        raise NetworkError(
            f"{project.path.name}: {len(links)} pumps and valves to schedule, and the limit is "
            f"{MAX_SWITCHES}; list some under schedule.unscheduled"
        )
    return tuple(_switch(problem, settings, link, pump=link in pumps) for link in links)


def link_actions(project: Project) -> Iterator[tuple[int, bool]]:
    """The link of each control and rule action, and whether it gives a value rather than open or shut."""
    ph = project.ph
    for i in range(en.getcount(ph, en.CONTROLCOUNT)):
        _, link, setting, _, _ = en.getcontrol(ph, i + 1)
        yield link, en.getlinktype(ph, link) > en.PUMP and abs(setting) < abs(en.SET_OPEN)
    for rule in range(1, en.getcount(ph, en.RULECOUNT) + 1):
        _, then_count, else_count, _ = en.getrule(ph, rule)
        for read, count in ((en.getthenaction, then_count), (en.getelseaction, else_count)):
            for k in range(count):
                link, status, _ = read(ph, rule, k + 1)
                yield link, status not in (en.R_IS_OPEN, en.R_IS_CLOSED)


def _switch(problem: Problem, settings: ScheduleSettings, link: str, *, pump: bool) -> ScheduledSwitch:
    run_s, rest_s = settings.least_run_and_rest_s(link, pump=pump)
    starts = settings.most_starts(link, pump=pump)
    values = next((valve.settings for valve in settings.valve if valve.link == link), [])
    choices = _speeds(problem, settings, link) if pump else tuple(sorted(set(values))) or (1.0,)
    return ScheduledSwitch(link, pump, choices, bool(values), run_s, rest_s, starts)


def _speeds(problem: Problem, settings: ScheduleSettings, link: str) -> tuple[float, ...]:
    ranges = [(p.min_speed, p.max_speed) for p in settings.pump if p.link == link and p.min_speed]
    ranges += [
        (vsp.min_speed or min(SLOWEST_DRIVE, vsp.max_speed), vsp.max_speed)
        for vsp in problem.vsp
        if link in (vsp.link, *vsp.parallel)
    ]
    return tuple(np.unique(np.linspace(*ranges[0], SPEED_STEPS).round(6)).tolist()) if ranges else (1.0,)
