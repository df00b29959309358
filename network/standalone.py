"""Writes what a site adds to a network into the project's own patterns and controls, so that EPANET
runs the site's day without help.

EPANET's time 0 is the start of the run, which is the project's START CLOCKTIME. The site's lists and
windows count from midnight, and are turned to that start here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flowmod.base.daytime import DAY_S, in_windows, parse_window
from flowmod.network import toolkit as en
from flowmod.network.errors import NetworkError
from flowmod.network.hydraulics import Hydraulics
from flowmod.network.project import Floats, Project
from flowmod.network.settings import System

STEP_S = 300
DAY_MINUTES = DAY_S // 60
FILED_OPTIONS = (en.ACCURACY, en.TRIALS, en.UNBALANCED)


@dataclass(frozen=True)
class StandaloneDay:
    """A project that runs 24 hours by itself, and the links in it that belong to PRVs and meters."""

    project: Project
    start_s: int  # by the site's clock
    metered: Mapping[str, tuple[str, int]]  # by name: the link's ID, and 1 or -1 for its direction


def standalone(
    system: System, start_s: int | None = None, *, today: bool = True, runs_on: bool = False
) -> StandaloneDay:
    """24 hours from a time of the clock, by default the model's start, with the file's own pumps.

    The site's PRVs are as they are today or, without `today`, free to be given setpoints.
    After a later start the model's day comes round again or, with `runs_on`, the next day of its patterns.
    """
    hydraulics = Hydraulics(system.model_copy(update={"vsp": []}), today=today)
    project, ph = hydraulics.project, hydraulics.ph
    with Project(system.network.inp, system.network.code_page) as filed:
        for option in FILED_OPTIONS:
            en.setoption(ph, option, en.getoption(filed.ph, option))
    for name, metres in hydraulics.today_m.items():
        en.setlinkvalue(ph, project.link(hydraulics.devices[name].link), en.INITSETTING, metres)
    en.settimeparam(ph, en.DURATION, DAY_S)
    en.settimeparam(ph, en.HYDSTEP, STEP_S)
    model_start_s = int(en.gettimeparam(ph, en.STARTTIME))
    start_s = model_start_s if start_s is None else start_s
    if later_s := (start_s - model_start_s) % DAY_S:
        _start_later(project, later_s, runs_on=runs_on)
    _scale_demands(project, system, start_s)
    for valve in system.boundary_valve:
        changes_s = {(t - start_s) % DAY_S for window in valve.closed for t in parse_window(window)}
        for second in sorted({0, *changes_s}):
            position = en.SET_CLOSED if in_windows(valve.closed, start_s + second) else en.SET_OPEN
            en.addcontrol(ph, en.TIMER, project.link(valve.link), position, 0, second)
    metered = {name: (project.link_id(link), sign) for name, (link, sign) in hydraulics.metered.items()}
    return StandaloneDay(project, start_s, metered)


def pattern_by_minute(project: Project, pattern: int) -> Floats:
    """A pattern's factor in each minute of the run. Pattern 0 is none."""
    if not pattern:
        return np.ones(DAY_MINUTES)
    ph = project.ph
    values = np.array([en.getpatternvalue(ph, pattern, k + 1) for k in range(en.getpatternlen(ph, pattern))])
    seconds = np.arange(0, DAY_S, 60) + en.gettimeparam(ph, en.PATTERNSTART)
    return np.asarray(values[seconds // en.gettimeparam(ph, en.PATTERNSTEP) % len(values)])


def list_by_minute(values: Sequence[float], start_s: int) -> Floats:
    """In each minute of a run that starts at this time of the clock, the value of a list from midnight."""
    return np.array(values, dtype=float)[(np.arange(0, DAY_S, 60) + start_s) % DAY_S * len(values) // DAY_S]


def set_prices(project: Project, prices: Mapping[str, Floats]) -> None:
    """Give pumps these prices, by minute of the run, for EPANET's own energy report."""
    if not prices:
        return
    ph, minutes = project.ph, _cut_patterns_to_the_run(project, list(prices.values()))
    patterns: dict[bytes, int] = {}
    for pump, by_minute in prices.items():
        dearest = float(np.abs(by_minute).max()) or 1.0  # a saved pattern keeps four decimals only
        if (key := by_minute.tobytes()) not in patterns:
            patterns[key] = _add_pattern(project, by_minute[::minutes] / dearest)
        en.setlinkvalue(ph, project.link(pump), en.PUMP_ECOST, dearest)
        en.setlinkvalue(ph, project.link(pump), en.PUMP_EPAT, patterns[key])


def _cut_patterns_to_the_run(project: Project, others: Sequence[Floats] = (), later_s: int = 0) -> int:
    """Make each pattern one day long from the start of the run, or from later in that repeating day.

    Returns the new pattern step in minutes, which also suits the other series by minute.
    """
    ph = project.ph
    patterns = [
        np.roll(pattern_by_minute(project, k + 1), -(later_s // 60))
        for k in range(en.getcount(ph, en.PATCOUNT))
    ]
    minutes = math.gcd(60, *(int(k) + 1 for each in (*patterns, *others) for k in np.diff(each).nonzero()[0]))
    for k, by_minute in enumerate(patterns):
        _set_pattern(project, k + 1, by_minute[::minutes])
    en.settimeparam(ph, en.PATTERNSTART, 0)
    en.settimeparam(ph, en.PATTERNSTEP, minutes * 60)
    en.settimeparam(ph, en.HYDSTEP, STEP_S)
    return minutes


def _scale_demands(project: Project, system: System, start_s: int) -> None:
    ph, network = project.ph, system.network
    if network.demand_pattern == [1.0] and not network.demand_group:
        return
    general = list_by_minute(network.demand_pattern, start_s)
    by_group = [list_by_minute(group.pattern, start_s) for group in network.demand_group]
    minutes = _cut_patterns_to_the_run(project, [general, *by_group])
    default = int(en.getoption(ph, en.DEMANDPATTERN))
    members = [set(group.nodes) for group in network.demand_group]
    scaled: dict[tuple[int, tuple[int, ...]], int] = {}
    for node in (np.flatnonzero(project.node_types() == en.JUNCTION) + 1).tolist():
        groups = tuple(g for g, nodes in enumerate(members) if project.node_id(node) in nodes)
        for k in range(1, en.getnumdemands(ph, node) + 1):
            key = (en.getdemandpattern(ph, node, k) or default, groups)
            if key not in scaled:
                factors = [pattern_by_minute(project, key[0]), general, *(by_group[g] for g in groups)]
                scaled[key] = _add_pattern(project, np.prod(factors, axis=0)[::minutes])
            en.setdemandpattern(ph, node, k, scaled[key])


def _add_pattern(project: Project, values: Floats) -> int:
    ph = project.ph
    taken = {en.getpatternid(ph, k + 1) for k in range(en.getcount(ph, en.PATCOUNT))}
    en.addpattern(ph, next(name for k in range(len(taken) + 1) if (name := f"site{k + 1}") not in taken))
    _set_pattern(project, len(taken) + 1, values)
    return len(taken) + 1


def _set_pattern(project: Project, pattern: int, values: Floats) -> None:
    array = en.doubleArray(len(values))
    for k, value in enumerate(values.tolist()):
        array[k] = value
    en.setpattern(project.ph, pattern, array, len(values))


def _start_later(project: Project, later_s: int, *, runs_on: bool) -> None:
    """Move the start of the run. Unless the model runs on, its day repeats, and what is past comes again."""
    ph = project.ph
    clock_s = en.gettimeparam(ph, en.STARTTIME)
    if runs_on:
        en.settimeparam(ph, en.PATTERNSTART, en.gettimeparam(ph, en.PATTERNSTART) + later_s)
    _cut_patterns_to_the_run(project, later_s=0 if runs_on else later_s)
    en.settimeparam(ph, en.STARTTIME, (clock_s + later_s) % DAY_S)
    timed = []
    for i in range(1, en.getcount(ph, en.CONTROLCOUNT) + 1):
        kind, link, setting, _, second = en.getcontrol(ph, i)
        if kind == en.TIMER and runs_on:
            en.setcontrol(ph, i, kind, link, setting, 0, max(second - later_s, 0))
            if second <= later_s:
                timed.append((DAY_S + second - later_s - 1, link, setting))
        elif kind == en.TIMER and second < DAY_S:
            en.setcontrol(ph, i, kind, link, setting, 0, (second - later_s) % DAY_S)
            timed.append(((second - later_s - 1) % DAY_S, link, setting))
        elif kind == en.TIMEOFDAY:
            timed.append(((second - clock_s - later_s - 1) % DAY_S, link, setting))
    for link, setting in {link: setting for _, link, setting in sorted(timed)}.items():
        en.addcontrol(ph, en.TIMER, link, setting, 0, 0)
    for rule in range(1, en.getcount(ph, en.RULECOUNT) + 1):
        premises = [en.getpremise(ph, rule, k + 1) for k in range(en.getrule(ph, rule)[0])]
        if any(premise[3] == en.R_TIME for premise in premises):
            raise NetworkError(
                f'{project.path.name}: rule "{en.getruleID(ph, rule)}" counts from the start of the run, '
                "which a later start would move; write SYSTEM CLOCKTIME for SYSTEM TIME"
            )
