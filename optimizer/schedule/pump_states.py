"""Tries curves in EPANET under states of the pumps that no day of the plan need pass through.

After a hand-back, or under an operator, any pumps may run at any hour. So each state is solved at the tank
levels of today's day, once with the devices as today and once on their curves. A customer's floor is the
minimum, or its pressure with today's setpoints in that same state if that is lower.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from flowmod.base.daytime import DAY_S
from flowmod.network.project import Floats
from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.schedule.margins import WORST_M
from flowmod.optimizer.schedule.problem import DeviceLaw, InitialState, SchedulingProblem, build_problem
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.optimizer.schedule.simulator import ScheduleSimulator
from flowmod.optimizer.schedule.snapshot import OperatingPoint, SnapshotSolver
from flowmod.optimizer.schedule.today import survey_today
from flowmod.optimizer.settings import Problem

MOST_STATES = 64  # with more, those that differ in one link from all on or all off, and a random few
MOST_MOMENTS = 2000  # which sets the time between two trials of a state
PERIODS_S = (300, 900, 1800, 3600)

PumpState = dict[str, float]  # each scheduled link's setting


@dataclass(frozen=True)
class PumpStateShortfall:
    """The worst shortfall of pressure in one state of the pumps."""

    state: PumpState
    node: str
    time: str
    short_m: float


@dataclass(frozen=True)
class PumpStateCheck:
    """How curves fare under the states of the pumps."""

    states: int  # that were tried
    all_states: int
    shortfalls: list[PumpStateShortfall]  # the worst first


def extreme_states(problem: Problem, settings: ScheduleSettings) -> list[PumpState]:
    """Every scheduled link on, and every one off. A VSP follows its curve, and is not among them."""
    switches = build_problem(problem, settings, InitialState(), lambda clock_s, flows_lps: {}).switches
    return [{switch.link: on * switch.settings[-1] for switch in switches} for on in (1, 0)]


def check_pump_states(problem: Problem, settings: ScheduleSettings, law: DeviceLaw) -> PumpStateCheck:
    as_today, on_curves = (build_problem(problem, settings, InitialState(), each) for each in (None, law))
    states = list(_states(on_curves))
    period_s = next((s for s in PERIODS_S if len(states) * DAY_S / s <= MOST_MOMENTS), PERIODS_S[-1])
    times_s = np.arange(0.0, DAY_S, period_s)
    before_m, after_m = (_pressures_m(each, states, times_s) for each in (as_today, on_curves))
    margins, shortfalls = survey_today(as_today)[0], []
    for state, before, after in zip(states, before_m, after_m, strict=True):
        served = before.min(axis=1, keepdims=True) > -WORST_M  # else the state itself cuts customers off
        short_m = np.where(served, np.minimum(margins.minimum_m, before) - after, 0.0)
        k, m = np.unravel_index(short_m.argmax(), short_m.shape)
        if short_m[k, m] > SHORT_M:
            when = on_curves.clock(times_s[k])
            shortfalls.append(PumpStateShortfall(state, margins.junctions[m], when, float(short_m[k, m])))
    shortfalls.sort(key=lambda shortfall: -shortfall.short_m)
    return PumpStateCheck(len(states), 2 ** len(on_curves.switches), shortfalls)


def _states(scheduling: SchedulingProblem) -> Iterator[PumpState]:
    count = len(scheduling.switches)
    if 2**count <= MOST_STATES:
        patterns = list(product((1, 0), repeat=count))
    else:
        singles, drawn = (
            np.eye(count + 1, count, dtype=int),
            np.random.default_rng(0).integers(2, size=(MOST_STATES, count)),
        )
        rows = np.vstack([1 - singles, singles, drawn])[: max(MOST_STATES, 2 * len(singles))]
        patterns = list(dict.fromkeys(map(tuple, rows.tolist())))
    for pattern in patterns:
        yield {s.link: on * s.settings[-1] for s, on in zip(scheduling.switches, pattern, strict=True)}


def _pressures_m(scheduling: SchedulingProblem, states: list[PumpState], times_s: Floats) -> Iterator[Floats]:
    """For each state, by time and watched junction."""
    margins, today = survey_today(scheduling)
    levels_m = today.between(today.readings.level_m, times_s)
    with scheduling.open(released=True) as project:
        others = ScheduleSimulator(scheduling, project, ()).other_links
        solver = SnapshotSolver(margins, project, others)
        for state in states:
            settings = tuple(state.get(switch.link, switch.settings[-1]) for switch in scheduling.switches)
            moments = (OperatingPoint(int(t), m, settings) for t, m in zip(times_s, levels_m, strict=True))
            yield np.array([solver.read(moment).pressure_m for moment in moments])
