"""Runs curves in closed loop on the EPANET plant."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np

from flowmod.curves.curve import Curve, curve_at
from flowmod.curves.design.case_plant import case_steps, open_plant
from flowmod.curves.design.cases import LARGE_DAY, DesignCase, day_work
from flowmod.curves.design.problem import DesignProblem
from flowmod.network import toolkit as en
from flowmod.network.batch.snapshots import Iterate
from flowmod.network.day import DayRecorder, DayResults, record_day
from flowmod.network.errors import HydraulicsError
from flowmod.network.hydraulics import Hydraulics
from flowmod.network.project import Floats
from flowmod.sim.closed_loop import settle

Start = Literal["carried", "high", "low", "high or low"]  # the last, in turn

PROBE_M = 0.03
ACTIVE_M = 0.005  # a device whose outlet is further from its setpoint is open or shut
MOST_OPEN = 6  # EPANET projects


@dataclass(frozen=True)
class Perturbation:
    """Each step again with one device's outlet nudged. A tank's level shows what that one step does to it."""

    day: DayResults
    nudge_m: Floats


@dataclass(frozen=True)
class ClosedLoopRun:
    """One day of a set of curves in closed loop."""

    case: DesignCase
    start: Start
    day: DayResults
    setpoint_m: Floats  # by step and device
    unsettled: dict[int, str]  # by step, the device that never settled
    probes: tuple[Perturbation, ...]  # by device
    work: float  # as in day_work
    iterate: Iterate | None = None  # of the batched solver, from which like curves are solved sooner

    def steps(self, curve: Curve) -> list[int]:
        """When a curve is in force."""
        return [k for k, t in enumerate(self.day.times_s) if curve.applies(self.case.curve_time_s(t))]

    def input_lps(self, curve: Curve) -> Floats:
        """What a curve reads in its steps."""
        return read_lps(curve, self.day)[self.steps(curve)]


class ClosedLoopSimulator:
    """Runs a site's days on EPANET. It opens projects as it needs them, and keeps the last few."""

    def __init__(self, site: DesignProblem) -> None:
        self.site = site
        self._blanks: dict[Hydraulics, DayRecorder] = {}
        self._plants: dict[tuple[DesignCase, bool], Hydraulics] = {}
        self._usual_levels_m: dict[str, Floats] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for plant in self._plants.values():
            plant.project.close()

    def __reduce__(self) -> tuple[type[Self], tuple[DesignProblem]]:
        return type(self), (self.site,)

    def plant(self, case: DesignCase, *, today: bool = False) -> Hydraulics:
        key = replace(case, name="", demand=1.0, between=False), today
        if (plant := self._plants.pop(key, None)) is None:
            if len(self._plants) == MOST_OPEN:
                self._blanks.pop(oldest := self._plants.pop(next(iter(self._plants))), None)
                oldest.project.close()
            plant = open_plant(self.site, case, today=today)
        self._plants[key], plant.demand = plant, case.demand
        return plant

    def today(self, case: DesignCase) -> DayResults:
        levels_m, plant = self._levels_m(case), self.plant(case, today=True)
        recorder = self._recorder(plant)
        for k in case_steps(plant, case, levels_m):
            recorder.record(k, plant.solve(plant.today_m))
        recorder.record_levels(len(plant.times_s))
        return recorder.day

    def restarts(self, work: int) -> Sequence[Start]:
        """A large network has many like steps, so there one day starts them high and low in turn."""
        return ("high or low",) if work > LARGE_DAY else ("high", "low")

    def run(
        self,
        curves: Sequence[Curve],
        case: DesignCase,
        start: Start = "carried",
        *,
        probe: bool = False,
        guess: Iterate | None = None,
    ) -> ClosedLoopRun:
        """One day. Each step starts from the curves' tops, their bottoms, or where the last one rested."""
        levels_m, plant = self._levels_m(case), self.plant(case)
        recorder, steps = self._recorder(plant), len(plant.times_s)
        probed = {name: self._recorder(plant) for name in plant.devices} if probe else {}
        setpoints: dict[str, float] = {}
        rows, unsettled, solves, weak = np.zeros((steps, len(plant.devices))), {}, 0, False
        nudges_m = np.zeros((len(probed), steps))
        rises_m = np.zeros((len(probed), len(recorder.day.tank_level_m), steps))
        for k in case_steps(plant, case, levels_m):
            second = case.curve_time_s(plant.time_s)
            active = [curve_at(curves, name, second) for name in plant.devices]
            if start != "carried" or not setpoints:
                low = start == "low" or (start == "high or low" and k % 2 == 1)
                setpoints = {c.device: c.bottom_m if low else c.top_m for c in active}
            rest = settle(plant, partial(_follow, active), setpoints, weak=weak)
            setpoints, weak = rest.setpoints_m, rest.weak
            recorder.record(k, rest.flows_lps)
            rows[k] = list(setpoints.values())
            if rest.unsettled:
                unsettled[k] = rest.unsettled
            rise_m = _rises_m(plant, recorder.day)
            for j, (name, other) in enumerate(probed.items()):
                outlet_m, lift_m = recorder.day.outlet_m[name][k], recorder.day.lift_m[name][k]
                can_rise = outlet_m > setpoints[name] - ACTIVE_M and not -2 * PROBE_M < lift_m <= 0
                nudges_m[j, k] = PROBE_M if can_rise or outlet_m > setpoints[name] + ACTIVE_M else -PROBE_M
                other.record(k, _nudged(plant, setpoints, name, outlet_m + nudges_m[j, k]))
                rises_m[j, :, k] = _rises_m(plant, recorder.day) - rise_m
            if probed and rise_m.size:
                plant.solve(setpoints)
            solves += rest.cycles + len(probed)
        recorder.record_levels(steps)
        day = recorder.day
        for other, rises in zip(probed.values(), rises_m, strict=True):
            for (tank, level_m), rise_m in zip(day.tank_level_m.items(), rises, strict=True):
                other.day.tank_level_m[tank][:] = level_m
                other.day.tank_level_m[tank][step_ends(day)] += rise_m
        probes = tuple(
            Perturbation(other.day, row) for other, row in zip(probed.values(), nudges_m, strict=True)
        )
        return ClosedLoopRun(case, start, day, rows, unsettled, probes, solves / steps * day_work(day))

    def replay(self, run: ClosedLoopRun) -> DayResults:
        """A run's day again, with energy and source flows as means over each step."""
        plant = self.plant(run.case)
        return record_day(
            plant, lambda k: plant.solve(dict(zip(plant.devices, run.setpoint_m[k], strict=True)))
        )

    def _recorder(self, plant: Hydraulics) -> DayRecorder:
        """A copy of a blank one, since a new one reads every ID from EPANET."""
        if plant not in self._blanks:
            self._blanks[plant] = DayRecorder(plant)
        day = self._blanks[plant].day
        kept = plant, plant.project, day.junction_ids, day.link_ids
        return deepcopy(self._blanks[plant], {id(shared): shared for shared in kept})

    def _levels_m(self, case: DesignCase) -> dict[str, Floats]:
        """The levels at which a case holds the tanks, if it does."""
        if case.forced and self._usual_levels_m is None:
            self._usual_levels_m = self.today(DesignCase("today")).tank_level_m
        return self._usual_levels_m if case.forced and self._usual_levels_m else {}


def read_lps(curve: Curve, day: DayResults) -> Floats:
    """By step, the flow that a curve reads, whether it is in force or not."""
    return np.asarray(np.sum([day.flow_lps[name] for name in curve.input], axis=0))


def step_ends(day: DayResults) -> list[int]:
    """By step, the place in a tank's levels of the one that it ends with."""
    steps, last = len(day.times_s), day.order[-1]
    return [steps if k == last else (k + 1) % steps for k in range(steps)]


def _follow(curves: Sequence[Curve], flows_lps: Mapping[str, float]) -> dict[str, float]:
    return {curve.device: curve.at(sum(flows_lps[name] for name in curve.input)) for curve in curves}


def _nudged(plant: Hydraulics, setpoints_m: dict[str, float], name: str, metres: float) -> dict[str, float]:
    """Solve with one setpoint changed. Where EPANET cannot, that setpoint is taken to have no effect."""
    with suppress(HydraulicsError):
        flows = plant.solve(setpoints_m | {name: metres})
        if plant.balanced():
            return flows
    for device in plant.devices:  # EPANET never leaves a state with water trapped between shut valves
        en.setlinkvalue(plant.ph, plant.metered[device][0], en.STATUS, en.OPEN)
    return plant.solve(setpoints_m)


def _rises_m(plant: Hydraulics, day: DayResults) -> Floats:
    """What each tank would gain in a step at its present inflow."""
    rises = []
    for tank in map(plant.project.node, day.tank_level_m):
        inflow_lps, diameter_m = (en.getnodevalue(plant.ph, tank, code) for code in (en.DEMAND, en.TANKDIAM))
        rises.append(inflow_lps / 1000 * plant.system.step_s / (np.pi / 4 * max(diameter_m, 1) ** 2))
    return np.array(rises)
