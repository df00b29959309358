"""What the search aims at: the limits with a little to spare, and the price of breaking each.

A day's merit is its cost plus these penalties. Money is counted in days of every pump running, so that a
breach has one price on any network. The linear programs use the same prices, so that a step which gains
on the model gains in merit too.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flowmod.base.daytime import DAY_S
from flowmod.network.project import Floats
from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.schedule.margins import LimitMargins
from flowmod.optimizer.schedule.problem import SchedulingProblem
from flowmod.optimizer.schedule.settings import SourceLimits
from flowmod.optimizer.schedule.simulator import ScheduleRun
from flowmod.optimizer.schedule.snapshot import OperatingPoint, SnapshotSolver, all_running

HOURS_S = np.arange(0.0, DAY_S + 1, 3600)
OVER_EMPTY_M = 0.05  # kept above each least level
UNDER_FULL_M = 0.01  # kept under the brim of a tank that may not run full
LEVEL_NOISE_M = 0.004  # of rounding to whole minutes
KEPT_FLOW = 0.5  # a tank may run full if every pump keeps this share of its flow
FLOW_NOISE_LPS = 0.01
GRAVITY_M3S = 1e-4  # a tank that takes this with every link off fills by gravity
LEAST_M3S = 1e-3  # that a day's water is reckoned from
SPARE = {"pressure": -0.01, "high pressure": -0.01, "power": 0.1, "efficiency": 0.05, "idle": 0.0}
SPARE_VOLUME, SPARE_CHANGE = 0.002, 0.04  # shares of a source's limits

# Prices, in days' costs.
PER_WORST_M = 5.0  # of the day's worst margin
PER_MARGIN_M = 0.5  # of each margin, or in a linear program of each of its rows
PER_MARGIN_M_S = 0.2 / 3600  # of the worst margin, for each second
LEAST_PER_LEVEL_M = 2.0
PER_MISSING_DAY = 50.0  # of a tank that lacks all the water that the pumps can lift in a day
PER_REFUSED_DAY = 4.0  # of as much water that a tank refuses though it is not full
SOURCE_SHARE = 0.5  # of the price of water that a tank lacks, for a source's limits, which so give way first
FLAT_SHARE = 1e-4  # of the mean price, added to every price


@dataclass(frozen=True)
class SourceSoftLimit:
    """A source's limits, with a little to spare."""

    place: int  # among the sources
    least_m3: float
    most_m3: float
    change_m3: float  # between one hour and the next


@dataclass(frozen=True)
class SoftLimits:
    """The limits that the search aims at, and their prices. Arrays are by tank unless they say otherwise."""

    margins: LimitMargins
    day_cost: float
    flat_price: float  # added to every price, so that power is not wasted where it is free
    fills: NDArray[np.bool_]  # the tanks that may run full and shut their inlet
    low_m: Floats  # by hour of the plan, from 0 to 24, and tank
    high_m: Floats
    end_m: Floats
    spare: Floats  # by margin
    sources: tuple[SourceSoftLimit, ...]
    per_level_m: Floats
    per_refused_m: Floats  # of water that a tank refuses though it is not full
    per_source_m3: float

    @property
    def scheduling(self) -> SchedulingProblem:
        return self.margins.scheduling

    def low_at(self, times_s: Floats) -> Floats:
        """The least levels, by time and tank."""
        return np.array([np.interp(times_s, HOURS_S, column) for column in self.low_m.T]).T

    def cost(self, run: ScheduleRun) -> float:
        return (run.cost + self.flat_price * float(run.energy_kwh.sum())) / self.day_cost

    def worst_violation(self, margins: Floats) -> Floats:
        """The worst breach of each moment."""
        return np.asarray(np.maximum(self.spare - margins, 0).max(axis=-1, initial=0.0))

    def penalty(self, run: ScheduleRun) -> float:
        levels = run.readings.level_m
        over = np.where(self.fills, 0.0, levels.max(axis=0) - self.high_m)
        under = (self.low_at(run.times_s) - levels).max(axis=0)
        breaches = np.array([under, over, self.end_m - levels[-1]])
        margins = self.margins.of_run(run)
        worst_violation = self.worst_violation(margins)
        total = np.maximum(breaches - LEVEL_NOISE_M, 0).sum(axis=0) @ self.per_level_m
        hard = np.array([kind != "idle" for kind, _ in self.margins.labels])
        worst = (self.spare - margins.min(axis=0))[hard]
        total += PER_WORST_M * (worst - LEVEL_NOISE_M).max(initial=0.0)
        # Without this, one breach would excuse all lesser ones.
        total += PER_MARGIN_M * np.maximum(worst - SHORT_M, 0).sum()
        total += PER_MARGIN_M_S * worst_violation[:-1] @ np.diff(run.times_s)
        for source in self.sources:
            hourly = run.totals(run.step_m3, HOURS_S)[:, source.place]
            excess = [source.least_m3 - hourly.sum(), hourly.sum() - source.most_m3]
            excess += (np.abs(np.diff(hourly)) - source.change_m3).tolist()
            total += self.per_source_m3 * np.maximum(excess, 0).sum()
        return float(total) + len(run.unbalanced_s)

    def merit(self, run: ScheduleRun) -> float:
        return self.cost(run) + self.penalty(run)


def soft_limits_for(snapshots: SnapshotSolver) -> SoftLimits:
    all_on = all_running(snapshots.scheduling)
    scheduling, reading = snapshots.scheduling, snapshots.read(all_on)
    mean_prices = np.abs(scheduling.price_per_kwh).mean(axis=0)
    water = np.abs(reading.source_m3s) @ scheduling.cost_per_m3 * DAY_S
    bill = 24 * reading.power_kw @ mean_prices + water
    bill += reading.power_kw @ scheduling.charges.members @ scheduling.charges.per_kw
    day_kwh = max(24 * reading.power_kw.sum(), 1.0)
    flat_price = FLAT_SHARE * bill / day_kwh if bill > 0 else 1.0
    day_m3 = max(reading.pump_lps.sum() / 1000, np.abs(reading.source_m3s).sum(), LEAST_M3S) * DAY_S
    per_level_m = np.maximum(LEAST_PER_LEVEL_M, PER_MISSING_DAY * scheduling.areas_m2 / day_m3)

    fills = np.array([_may_fill(snapshots, all_on, i) for i in range(len(scheduling.tanks))])
    start_m = all_on.level_m
    high_m = scheduling.high_m - UNDER_FULL_M * ~fills
    return SoftLimits(
        snapshots.margins,
        float(bill + flat_price * day_kwh),
        float(flat_price),
        fills,
        low_m=np.tile(np.minimum(scheduling.low_m + OVER_EMPTY_M, start_m), (len(HOURS_S), 1)),
        high_m=np.maximum(high_m, start_m),
        end_m=np.minimum(scheduling.end_m, scheduling.high_m - 2 * UNDER_FULL_M),
        spare=np.array([SPARE[kind] for kind, _ in snapshots.margins.labels]),
        sources=tuple(_source_limit(scheduling, source) for source in scheduling.settings.source),
        per_level_m=per_level_m,
        per_refused_m=PER_REFUSED_DAY * scheduling.areas_m2 / day_m3,
        per_source_m3=float(SOURCE_SHARE * (per_level_m / scheduling.areas_m2).min()),
    )


def _may_fill(snapshots: SnapshotSolver, all_on: OperatingPoint, i: int) -> bool:
    """Not where it would spill, or throttle a pump, unless it fills by gravity whatever the pumps do."""
    scheduling = snapshots.scheduling
    tank = scheduling.tanks[i]
    if scheduling.high_m[i] < tank.max_m - UNDER_FULL_M:
        return False
    brim = OperatingPoint(
        0, np.where(np.arange(len(scheduling.tanks)) == i, tank.max_m, all_on.level_m), all_on.state
    )
    if snapshots.read(brim.setting(dict.fromkeys(range(len(brim.state)), 0.0))).inflow_m3s[i] > GRAVITY_M3S:
        return not tank.overflows
    free, shut = snapshots.read(brim), snapshots.read(brim.toggling(i))
    return not tank.overflows and bool((shut.pump_lps >= KEPT_FLOW * free.pump_lps - FLOW_NOISE_LPS).all())


def _source_limit(scheduling: SchedulingProblem, source: SourceLimits) -> SourceSoftLimit:
    least, most = source.min_m3_per_day, source.max_m3_per_day
    return SourceSoftLimit(
        scheduling.sources.index(source.node),
        -np.inf if least is None else least * (1 + SPARE_VOLUME),
        np.inf if most is None else most * (1 - SPARE_VOLUME),
        (source.max_change_lps_per_hour or np.inf) * 3.6 * (1 - SPARE_CHANGE),
    )
