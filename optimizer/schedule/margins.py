"""The limits that must hold at every moment, as one vector of margins: a negative margin is a breach."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flowmod.base.units import IDLE_LPS
from flowmod.network.project import Floats
from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.schedule.problem import SchedulingProblem
from flowmod.optimizer.schedule.simulator import NetworkReading, ScheduleRun

WORST_M = 30.0  # a junction that is cut off reads millions of metres
DRY_M = 0.01  # a tank this near its least level is empty
IDLE_M = 2.0  # what a pump that runs against a shut outlet weighs, as a shortfall of pressure
M_PER_SHARE = 20.0  # what a breach of power or efficiency by its own size weighs
BELOW_M = 20.0  # how far a tank is extended, so that running dry shows as a level
LONGEST_HELD_S, MOST_EXCUSED_M = 3600, 3.0  # of a shortfall that a plan begins with


@dataclass(frozen=True)
class Allowance:
    """By how much each junction may miss its floor early in a plan, because of how the plan begins."""

    until_s: float
    short_m: Floats


@dataclass(frozen=True)
class LimitMargins:
    """The limits of every moment.

    In order: pressure floors, pressure ceilings, stations' power, pumps' efficiency, pumps' delivery.
    """

    scheduling: SchedulingProblem
    junctions: tuple[str, ...]
    minimum_m: Floats
    floor_m: Floats  # the minimum, or the lowest under today's controls if that is lower
    capped: NDArray[np.intp]  # the junctions with a ceiling
    ceiling_m: Floats
    allowances: tuple[Allowance, ...] = ()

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
        if self.allowances:
            allowed_m = [np.outer(run.times_s < each.until_s, each.short_m) for each in self.allowances]
            margins[:, : len(self.junctions)] += np.max(allowed_m, axis=0)
        if (until_s := self.scheduling.initial.interim_s) is not None:
            margins[run.times_s > until_s] = WORST_M
        return margins

    def taking_over_from(self, run: ScheduleRun) -> "LimitMargins":
        """Whoever is short before a plan is in force may fare as in this run, until the links are free."""
        held = [(switch, switch.present) for switch in self.scheduling.switches if switch.present]
        ends_s = [max(switch.first_change_s(now.setting > 0), now.settled_s) for switch, now in held]
        if not (until_s := min(max(ends_s, default=0), LONGEST_HELD_S)):
            return self
        short_m = self.floor_m - run.readings.pressure_m[run.times_s < until_s]
        is_settled = run.times_s[: len(short_m)] <= max(now.settled_s for _, now in held)
        is_short = short_m[is_settled].max(axis=0) > SHORT_M
        allowed_m = np.clip(short_m.max(axis=0), 0, MOST_EXCUSED_M) * is_short
        return replace(self, allowances=(*self.allowances, Allowance(until_s, allowed_m)))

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
