"""Like pumps in parallel as one station (Burgschweiger et al., section 3), and stations that affect each
other as one group, whose states are tried together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise, product

import numpy as np
from numpy.typing import NDArray

from flowmod.base.daytime import DAY_S
from flowmod.network.project import Floats
from flowmod.optimizer.schedule.problem import SchedulingProblem
from flowmod.optimizer.schedule.program import Columns, LinearProgram, LpSolver
from flowmod.optimizer.schedule.schedule import Change, Line, Schedule, State, cyclic_intervals, runs, tidy
from flowmod.optimizer.schedule.snapshot import OperatingPoint, SnapshotSolver

ALIKE = 0.03  # pumps whose effects differ by less than this share are interchangeable
COUPLED = 0.04  # stations whose effects add up to within this share are independent
MOST_STATES = 24  # of a group
PARALLEL = 1.5  # stopping two pumps in parallel loses at least this many times the flow that one does
PER_NEEDLESS_SWITCH = 100.0  # in hours of running a less economical pump

PumpStation = tuple[int, ...]  # places among the switches, the most economical pump first


Pattern = tuple[Columns, ...]  # by group, its state at the start of each period and at the end of the day


@dataclass(frozen=True)
class StationGroup:
    """Stations whose effects do not add up. A state of the group is one option for each of them."""

    stations: tuple[PumpStation, ...]
    options: tuple[list[dict[int, float]], ...]  # by station, the settings that its switches can have
    stops_first: bool = False  # so that no two pumps overlap in passing, where peaks are charged

    @cached_property
    def members(self) -> list[int]:
        return [i for station in self.stations for i in station]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.options))

    @cached_property
    def states(self) -> list[dict[int, float]]:
        return [{i: v for part in parts for i, v in part.items()} for parts in product(*self.options)]

    @cached_property
    def running(self) -> dict[int, Floats]:
        """By switch, 1 for each state in which it is on."""
        return {i: np.array([float(state[i] > 0) for state in self.states]) for i in self.members}

    def path(self, first: int, last: int) -> list[int]:
        """The states passed from one to another: station by station, and fixed-speed pumps one by one."""
        here, there = (list(np.unravel_index(s, self.shape)) for s in (first, last))
        passed = [first]
        order = sorted(range(len(here)), key=lambda n: bool(self.stops_first and there[n] > here[n]))
        for n in order:
            while here[n] != there[n]:
                by_one = self.shape[n] == len(self.stations[n]) + 1
                here[n] = here[n] + np.sign(there[n] - here[n]) if by_one else there[n]
                passed.append(int(np.ravel_multi_index(here, self.shape)))
        return passed

    @cached_property
    def on_path(self) -> NDArray[np.bool_]:
        """By first state, last state and state."""
        table = np.zeros((len(self.states),) * 3, dtype=bool)
        for first, last in np.ndindex(table.shape[:2]):
            table[first, last, self.path(first, last)] = True
        return table

    def nearest(self, state: State) -> int:
        """The state that is most like these settings, whichever of a station's pumps have them."""
        wanted = np.concatenate(
            [sorted((state[i] for i in station), reverse=True) for station in self.stations]
        )
        known = np.array([[option[i] for i in self.members] for option in self.states])
        return int((np.abs(known - wanted) + 1e3 * ((known > 0) != (wanted > 0))).sum(axis=1).argmin())


def switching_periods(on: Sequence[float]) -> list[tuple[int, int, bool]]:
    """The runs and rests of a link that is on or off so at each period's start and at the end of the day.

    Each is the period in which it begins, the period in which it ends, and whether it is a run. One that is
    under way at both ends of the plan ends past the last period. A link that never switches has none.
    """
    count = len(on) - 1
    flips = [k for k in range(count) if on[k] != on[k + 1]]
    if flips and on[0] == on[-1]:
        return [(a, b, bool(on[a + 1])) for a, b in pairwise([*flips, flips[0] + count])]
    edges = [0, *flips, count - 1] if flips else []
    return [(a, b, bool((on[0] + n) % 2)) for n, (a, b) in enumerate(pairwise(edges))]


def find_groups(snapshots: SnapshotSolver, all_on: OperatingPoint) -> tuple[StationGroup, ...]:
    scheduling = snapshots.scheduling
    stations = _find_stations(snapshots, all_on)
    off = [dict.fromkeys(station, 0.0) for station in stations]
    base = _effect(snapshots, all_on)
    alone = [_effect(snapshots, all_on.setting(settings)) - base for settings in off]
    couplings = []
    for a, b in combinations(range(len(stations)), 2):
        beyond = _effect(snapshots, all_on.setting(off[a] | off[b])) - base - alone[a] - alone[b]
        smaller = min(np.abs(alone[a]).sum(), np.abs(alone[b]).sum())
        couplings.append((np.abs(beyond).sum() / max(smaller, 0.1), a, b))
    options = [_options(scheduling, station) for station in stations]
    grouped = [[k] for k in range(len(stations))]
    for coupling, a, b in sorted(couplings, reverse=True):
        first, second = (next(places for places in grouped if k in places) for k in (a, b))
        size = math.prod(len(options[k]) for k in first + second)
        if coupling > COUPLED and first is not second and size <= MOST_STATES:
            first += second
            grouped.remove(second)
    return tuple(
        StationGroup(
            tuple(stations[k] for k in places),
            tuple(options[k] for k in places),
            bool(scheduling.charges.names),
        )
        for places in grouped
    )


def _effect(snapshots: SnapshotSolver, moment: OperatingPoint) -> Floats:
    """Flows in L/s and the total power in kW, which are of a size."""
    reading = snapshots.read(moment)
    return np.array([*reading.inflow_m3s * 1000, *reading.source_m3s * 1000, reading.power_kw.sum()])


def _find_stations(snapshots: SnapshotSolver, all_on: OperatingPoint) -> list[PumpStation]:
    scheduling = snapshots.scheduling
    base = _effect(snapshots, all_on)
    without = [_effect(snapshots, all_on.setting({i: 0.0})) - base for i in range(len(scheduling.switches))]
    stations: list[list[int]] = []
    for i in sorted(range(len(without)), key=lambda i: -without[i][-1]):
        for station in stations:
            j = station[0]
            if (
                _same_terms(scheduling, i, j)
                and np.abs(without[i] - without[j]).sum() < ALIKE * np.abs(without[j]).sum()
            ):
                both = _effect(snapshots, all_on.setting({i: 0.0, j: 0.0})) - base
                if np.abs(both[:-1]).sum() > PARALLEL * np.abs(without[j][:-1]).sum():
                    station.append(i)
                    break
        else:
            stations.append([i])
    return sorted(map(tuple, stations))


def _same_terms(scheduling: SchedulingProblem, i: int, j: int) -> bool:
    a, b = scheduling.switches[i], scheduling.switches[j]
    if not a.pump or replace(a, link=b.link, present=b.present) != b:
        return False
    prices = scheduling.price_per_kwh[:, [scheduling.pumps.index(a.link), scheduling.pumps.index(b.link)]]
    supplies = [(a.link in s.pumps) == (b.link in s.pumps) for s in scheduling.settings.station]
    return all(supplies) and np.array_equal(prices[:, 0], prices[:, 1])


def _options(scheduling: SchedulingProblem, station: PumpStation) -> list[dict[int, float]]:
    """Off, or its first few pumps at one speed."""
    return [dict.fromkeys(station, 0.0)] + [
        {i: setting * (rank < count) for rank, i in enumerate(station)}
        for count in range(1, len(station) + 1)
        for setting in scheduling.switches[station[0]].settings
    ]


def share_out(
    scheduling: SchedulingProblem, groups: Sequence[StationGroup], schedule: Schedule
) -> Schedule | None:
    """Deal each station's runs to its pumps, so that none has too many starts. None where that cannot be."""
    lines = list(schedule.changes_by_link)
    for station in (station for group in groups for station in group.stations if len(station) > 1):
        dealt = _deal(scheduling, station, [lines[i] for i in station])
        if dealt is None:
            return None
        for i, line in zip(station, dealt, strict=True):
            lines[i] = line
    return Schedule(tuple(lines))


def _deal(scheduling: SchedulingProblem, station: PumpStation, lines: list[Line]) -> list[Line] | None:
    """An assignment problem. x[run, pump] is 1 where the pump takes the run.

    Each run goes to one pump. No pump has more than its starts, round the clock or until midnight, or two
    runs without its rest between them. The most economical pumps run longest, a pump that is running now
    goes on, and one that has just stopped gets its rest.
    """
    switch = scheduling.switches[station[0]]
    duties = [
        (start, end, line)
        for line in lines
        for start, end, on in cyclic_intervals(line) or [(0, DAY_S, line[0][1] > 0)]
        if on
    ]
    pumps = [scheduling.switches[i] for i in station]
    if not duties or (switch.max_starts is None and not any(pump.present for pump in pumps)):
        return lines
    alone = [_one_run(*duty) for duty in duties]
    program = LinearProgram()
    takes = program.columns((len(duties), len(station)), 0, 1, whole=True).tolist()
    for (start, end, _), columns in zip(duties, takes, strict=True):
        program.row([(column, 1.0) for column in columns], 1, 1)
        program.charge([(column, rank * (end - start) / 3600) for rank, column in enumerate(columns)])
    for rank, pump in enumerate(pumps):
        if present := pump.present:
            own = [(columns[rank], line) for columns, line in zip(takes, alone, strict=True)]
            program.row([(c, float(len(present.starts_in(line)))) for c, line in own], high=pump.starts_left)
            for column, line in own:
                first_s = runs(line)[0][0]
                if present.setting and not first_s:
                    program.charge([(column, -PER_NEEDLESS_SWITCH)])
                elif first_s < pump.first_change_s(bool(present.setting)) + pump.min_rest_s * bool(
                    present.setting
                ):
                    program.charge([(column, PER_NEEDLESS_SWITCH)])
        starts = [(takes[d][rank], float(end - start < DAY_S)) for d, (start, end, _) in enumerate(duties)]
        program.row(starts, high=np.inf if switch.max_starts is None else switch.max_starts)
        for a, b in combinations(range(len(duties)), 2):
            pairs = ((duties[a], duties[b]), (duties[b], duties[a]))
            if any((then[0] - one[0]) % DAY_S < one[1] - one[0] + switch.min_rest_s for one, then in pairs):
                program.row([(takes[a][rank], 1.0), (takes[b][rank], 1.0)], high=1)
    solver = LpSolver(program)
    if not np.isfinite(solver.solve()):
        return None
    values = solver.values()
    dealt: list[list[Change]] = [[] for _ in station]
    for line, columns in zip(alone, takes, strict=True):
        dealt[int(values[columns].argmax())] += [change for change in line if change != (0, 0.0)]
    return [tidy([(0, 0.0), *sorted(changes)]) for changes in dealt]


def _one_run(start: int, end: int, line: Line) -> Line:
    """A line with none but one of its runs, which may go on past the end of the plan into its start."""
    return tidy((t, setting if (t - start) % DAY_S < end - start else 0.0) for t, setting in line)
