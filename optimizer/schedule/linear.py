"""The day as linear pieces, measured in EPANET around a run or a guess at the tank levels.

A rate is a vector of what happens each second. In order: m3 into each tank, m3 out of each source, the kW
of each supply that is charged for its peak, and last the cost, as a share of the day's.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from flowmod.network.project import Floats
from flowmod.network.standalone import STEP_S
from flowmod.optimizer.schedule.schedule import Schedule, State
from flowmod.optimizer.schedule.simulator import NetworkReading, ScheduleRun
from flowmod.optimizer.schedule.snapshot import OperatingPoint, SnapshotSolver
from flowmod.optimizer.schedule.soft_limits import SoftLimits

COST = -1  # its place in a rate
NUDGE_M = 0.1  # of a level, to measure slopes
STEEPEST = 2.0  # metres of margin for a metre of level; more comes from a jump, not a slope
STILL_M3S = 1e-5  # less flow into a tank is none
AT_BRIM_M = 1e-3
SLOPES_HOLD_M = 0.3  # slopes are measured again when a level has moved further
SLOPES_KEPT = 200
FULL_M = 0.1  # EPANET's full tank hovers under its brim, since its inlet opens and shuts by turns


@dataclass(frozen=True)
class LinearPiece:
    """An interval of the day, over which rates and margins are linear in the tanks' levels."""

    start_s: int
    end_s: int
    moment: OperatingPoint  # where it was measured
    prices: Floats  # by pump
    rate: Floats
    margins: Floats
    rate_slopes: Floats  # by rate and tank, for a metre more
    margin_slopes: Floats
    totals: Floats  # of the rate over the interval, corrected by the run if there is one
    observed: Floats  # the margins, corrected likewise

    @property
    def span_s(self) -> int:
        return self.end_s - self.start_s


@dataclass(frozen=True)
class LinearDay:
    """The pieces of a day, and the levels that they were measured around."""

    pieces: Sequence[LinearPiece]
    level_m: Floats  # at the start of each piece, and at the end of the day
    turns: Collection[tuple[int, int]] = ()  # times and tanks whose limits are kept at a moved time instead


class Lineariser:
    """Measures rates and margins at single moments, and builds linear days from them."""

    def __init__(self, snapshots: SnapshotSolver, soft_limits: SoftLimits) -> None:
        self.snapshots, self.soft_limits, self.scheduling = snapshots, soft_limits, soft_limits.scheduling
        self.charged = slice(-1 - len(self.scheduling.charges.names), -1)  # the places of kW in a rate
        self._slopes: dict[tuple[int, State, frozenset[int], bytes], tuple[Floats, Floats, Floats]] = {}

    def measure(self, moment: OperatingPoint, prices: Floats) -> tuple[Floats, Floats]:
        """A moment's rate and margins."""
        reading = self.snapshots.read(moment)
        return self._rate(reading, prices), self.soft_limits.margins.of(reading)

    def measure_with_full_tanks(self, moment: OperatingPoint, prices: Floats) -> tuple[Floats, Floats]:
        """The same, where a full tank that drains by another pipe lets in just enough to stay full."""
        shut, margins = self.measure(moment, prices)
        rate = shut.copy()
        for i in moment.full:
            if (
                shut[i] < -STILL_M3S
                and (opening := self.measure(moment.toggling(i), prices)[0] - shut)[i] > STILL_M3S
            ):
                rate += opening * min(-shut[i] / opening[i], 1.0)
        return rate, margins

    def around_guess(self, times_s: Sequence[int], level_m: Floats, states: Sequence[State]) -> LinearDay:
        pieces = [
            self._piece(a, b, OperatingPoint((a + b) // 2, level_m[k : k + 2].mean(axis=0), states[k]))
            for k, (a, b) in enumerate(pairwise(times_s))
        ]
        return LinearDay(pieces, level_m)

    def around_run(self, times_s: Sequence[int], run: ScheduleRun, schedule: Schedule) -> LinearDay:
        """Pieces that repeat the run exactly, each measured in the state that it is in for longest."""
        scheduling, soft_limits, times = self.scheduling, self.soft_limits, np.array(times_s, dtype=float)
        levels = run.between(run.readings.level_m, times)
        drawn = run.totals(run.step_m3, times)
        paid = run.totals(run.step_cost + soft_limits.flat_price * run.step_kwh, times).sum(axis=1)
        cost = (paid + drawn @ scheduling.cost_per_m3) / soft_limits.day_cost
        charged = run.totals(run.charged_kw * np.diff(run.times_s)[:, None], times)
        actual = np.column_stack([np.diff(scheduling.volumes_m3(levels), axis=0), drawn, charged, cost])
        margins, changes_s, pieces = soft_limits.margins.of_run(run), schedule.times_s, []
        for totals, (a, b) in zip(actual, pairwise(times_s), strict=True):
            spans = sorted(pairwise([a, *(t for t in changes_s if a < t < b), b]), key=lambda s: s[0] - s[1])
            piece = self._piece(a, b, _moment(soft_limits, run, schedule, *spans[0]))
            for start, end in spans[1:]:
                totals -= (end - start) * (
                    self.measure(_moment(soft_limits, run, schedule, start, end), piece.prices)[0]
                    - piece.rate
                )
            observed = margins[steps_within(run, piece.moment.second, b).start]
            pieces.append(replace(piece, totals=totals, observed=observed))
        return LinearDay(pieces, levels)

    def _piece(self, start_s: int, end_s: int, moment: OperatingPoint) -> LinearPiece:
        prices = (
            self.scheduling.mean_prices(np.array([start_s, end_s], dtype=float))[0]
            + self.soft_limits.flat_price
        )
        rate, margins = self.measure(moment, prices)
        key = (
            start_s // 3600,
            moment.state,
            moment.full,
            b"" if moment.others is None else moment.others.tobytes(),
        )
        if key not in self._slopes or np.abs(self._slopes[key][0] - moment.level_m).max() > SLOPES_HOLD_M:
            nudges = NUDGE_M * np.eye(len(moment.level_m))
            nudged = [
                self.measure(replace(moment, level_m=moment.level_m + nudge), prices) for nudge in nudges
            ]
            rate_slopes = np.array([other - rate for other, _ in nudged]).T / NUDGE_M
            margin_slopes = np.array([other - margins for _, other in nudged]).T / NUDGE_M
            if len(self._slopes) > SLOPES_KEPT:
                del self._slopes[next(iter(self._slopes))]
            self._slopes[key] = (moment.level_m, rate_slopes, np.clip(margin_slopes, -STEEPEST, STEEPEST))
        slopes = self._slopes[key][1:]
        return LinearPiece(
            start_s, end_s, moment, prices, rate, margins, *slopes, rate * (end_s - start_s), margins
        )

    def _rate(self, reading: NetworkReading, prices: Floats) -> Floats:
        cost = reading.power_kw @ prices / 3600 + reading.source_m3s @ self.scheduling.cost_per_m3
        charged_kw = reading.power_kw @ self.scheduling.charges.members
        return np.concatenate(
            [reading.inflow_m3s, reading.source_m3s, charged_kw, [cost / self.soft_limits.day_cost]]
        )


def steps_within(run: ScheduleRun, start_s: float, end_s: float) -> slice:
    """The steps of a run that are in force at some time from start_s to before end_s."""
    return slice(np.searchsorted(run.times_s, start_s, "right") - 1, np.searchsorted(run.times_s, end_s))


def tanks_full_during(
    soft_limits: SoftLimits, run: ScheduleRun, start_s: float, end_s: float
) -> frozenset[int]:
    """The tanks that are full at some time from just before start_s to end_s."""
    highest_m = run.readings.level_m[steps_within(run, max(start_s - STEP_S, 0), end_s + 1)].max(axis=0)
    return frozenset(
        np.flatnonzero(soft_limits.fills & (highest_m > soft_limits.high_m - AT_BRIM_M)).tolist()
    )


def full_at(soft_limits: SoftLimits, run: ScheduleRun, second: float) -> frozenset[int]:
    level_m = run.between(run.readings.level_m, np.array([second]))[0]
    return frozenset(
        i
        for i in tanks_full_during(soft_limits, run, second, second)
        if level_m[i] > soft_limits.high_m[i] - FULL_M
    )


def _moment(
    soft_limits: SoftLimits, run: ScheduleRun, schedule: Schedule, start_s: int, end_s: int
) -> OperatingPoint:
    middle = (start_s + end_s) // 2
    step = steps_within(run, middle, end_s).start
    second, level_m = int(run.times_s[step]), run.readings.level_m[step]
    return OperatingPoint(
        second, level_m, schedule.at(middle), run.others[step], full_at(soft_limits, run, middle)
    )
