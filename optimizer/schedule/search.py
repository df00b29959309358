"""The search for a day's schedule.

Variables    each scheduled link's setting, which may change at any whole minute
Objective    the merit of the day in EPANET: its cost, and a price for each limit broken (soft_limits.py)
Constraints  starts, runs and rests, which no schedule here ever breaks

Sequential LPs give a start. Each round then chooses a pattern of runs on a linear model of the day
(patterns.py), and polishes its times against EPANET (polish.py). The merit in EPANET alone decides.
"""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flowmod.base.daytime import DAY_S
from flowmod.network.errors import HydraulicsError
from flowmod.network.project import Floats
from flowmod.optimizer.schedule.balance import PERCENT
from flowmod.optimizer.schedule.breaches import find_breaches
from flowmod.optimizer.schedule.linear import LinearDay, Lineariser, tanks_full_during
from flowmod.optimizer.schedule.patterns import PER_START, Annealer, rounded, sampled
from flowmod.optimizer.schedule.peaks import SAME_PEAK, peak_target_kw
from flowmod.optimizer.schedule.periods import PeriodProgram
from flowmod.optimizer.schedule.polish import PolishStep
from flowmod.optimizer.schedule.schedule import Line, Schedule, joined, rests
from flowmod.optimizer.schedule.simulator import ScheduleRun, ScheduleSimulator
from flowmod.optimizer.schedule.snapshot import SnapshotSolver, all_running
from flowmod.optimizer.schedule.soft_limits import SoftLimits
from flowmod.optimizer.schedule.stations import Pattern, find_groups, share_out

log = logging.getLogger(__name__)

START_LPS = 3  # as in Burgschweiger et al., section 2.2
START_STEP = 0.6  # the share of the way to an LP's levels at which the next is linearised
REACHES_MIN = (25, 15, 8, 4, 2, 2, 1)  # how far each step of a polish may move a switch
LAST_REACHES_MIN = (10, 6, 4, 3, 2, 1, 1, 1)
JOINS, JOINED_REST_S, JOIN_REACHES_MIN = 4, 2 * 3600, (15, 6, 2)
SAME_REST_S = 1800  # rests of one link that begin in the same such period are tried once
REPEATS = 6  # further steps in one polish, while they gain
SETBACK_PER_MINUTE = 0.3  # a step that loses more merit than this, for each minute of its reach, is undone
SOLVES_PER_STATION = 150
ADAPTING_EFFORTS = (
    0.25,
    0.5,
)  # the shares of those in the first rounds of adapting, which start near the best
PERIODS_S = (3600, 3600, 3600, 1800)  # by round
KEPT = 3  # schedules
TEMPERATURES = (0.3, 0.1, 0.03, 0.5)  # by round, in percent of the day's cost
FEASIBLE = 0.05  # a penalty under this is within the reach of polishing
LARGE_PENALTY, SHRUNK = 0.5, 0.9  # a step gains on a large penalty if it leaves less than this share
DETOUR = 0.004  # the next round starts from the last one, if that is no further behind the best
GAIN = 5e-4  # a round that gains less of the day's cost has found nothing new


@dataclass(frozen=True)
class ScheduleTrial:
    """A schedule, with its day in EPANET."""

    schedule: Schedule
    run: ScheduleRun
    merit: float
    penalty: float


class ScheduleSearch:
    """One search. The simulator has the full network with extended tanks, so that a breach has a size."""

    def __init__(
        self,
        snapshots: SnapshotSolver,
        simulator: ScheduleSimulator,
        soft_limits: SoftLimits,
        deadline_s: float,
    ) -> None:
        self.scheduling, self._simulator, self._deadline_s = snapshots.scheduling, simulator, deadline_s
        self._all_on = all_running(self.scheduling)
        self.soft_limits, self.groups = soft_limits, find_groups(snapshots, self._all_on)
        self._unbuffered = soft_limits
        self._lineariser = Lineariser(snapshots, soft_limits)
        self._attempt = self.rounds = 0
        self.cut_short, self._pooled = False, True

    def keep_buffer(self, buffer_m: Floats) -> None:
        """From now on, keep this much above the least levels, by hour and tank."""
        self.soft_limits = replace(self._unbuffered, low_m=self._unbuffered.low_m + buffer_m)
        self._lineariser.soft_limits = self.soft_limits

    def begin(self) -> Schedule:
        """The first round, from nothing. With demand charges it is made twice: without them, and with."""
        trials = [self._try(Schedule.of([(0, setting)] for setting in self._all_on.state))]
        for charged in (False, True) if self.scheduling.charges.names else (False,):
            with suppress(HydraulicsError):
                trials += self._anneal(*self._start(charged=charged), strict=False)
        self.rounds += 1
        return min(trials, key=_merit).schedule

    def improve(
        self, schedule: Schedule, most_rounds: int, progress: Callable[[float, float], None]
    ) -> list[ScheduleTrial]:
        """The best few schedules of the further rounds, the best first."""
        trials = [base := self._try(schedule)]
        barren = 0
        while self.rounds < most_rounds and barren < max(most_rounds // 2, 2) and not self._is_late():
            progress(self.rounds, most_rounds + 1)
            before, latest = trials[0], self._round(base)
            trials = sorted([*trials, latest], key=_merit)[:KEPT]
            base = latest if latest.merit < trials[0].merit + DETOUR else trials[0]
            barren = 0 if trials[0].merit < before.merit - GAIN else barren + 1
        progress(most_rounds, most_rounds + 1)
        with suppress(HydraulicsError):
            trials.insert(0, self._polish(self._join_runs(trials[0]), LAST_REACHES_MIN))
        return trials

    def adapt(self, schedule: Schedule, most_rounds: int, least_rounds: int = 0) -> list[ScheduleTrial]:
        """Fit a schedule to other levels, limits or prices. More rounds follow while it breaks a limit."""
        trials = [self._try(schedule)]
        with suppress(HydraulicsError):
            trials.insert(0, self._polish(trials[0], REACHES_MIN))
        for done in range(most_rounds):
            is_sound = not find_breaches(self.soft_limits.margins, trials[0].run)
            if (is_sound and done >= least_rounds) or self._is_late():
                break
            effort = ADAPTING_EFFORTS[done] if done < len(ADAPTING_EFFORTS) else 1.0
            trials = sorted([*trials, self._round(trials[0], effort)], key=_merit)[:KEPT]
        if self.scheduling.initial.interim_s is None and self._unbuffered.penalty(trials[0].run) > FEASIBLE:
            with suppress(HydraulicsError):
                trials.insert(0, self._polish(trials[0], LAST_REACHES_MIN))
        return trials

    def _round(self, base: ScheduleTrial, effort: float = 1.0) -> ScheduleTrial:
        """A state that EPANET cannot solve costs the round, and not the search."""
        found = []
        with suppress(HydraulicsError):
            day, pattern = self._around(base, PERIODS_S[self.rounds % len(PERIODS_S)])
            target_kw = peak_target_kw(self.scheduling.charges, base.run, self.rounds)
            found = self._anneal(day, pattern, target_kw, strict=base.penalty > FEASIBLE, effort=effort)
        self.rounds += 1
        return found[0] if found else base

    def _anneal(
        self, day: LinearDay, pattern: Pattern, target_kw: Floats, *, strict: bool, effort: float = 1.0
    ) -> list[ScheduleTrial]:
        """The polished result, if there is one."""
        periods = PeriodProgram(self._lineariser, self.groups, day, strict=strict)
        if not (schedule := self._choose(periods, pattern, target_kw, effort)):
            return []
        found = self._polish(self._try(schedule), REACHES_MIN)
        log.debug(
            "round %d: cost %.2f, penalty %.4f, peaks %s",
            self.rounds,
            found.run.cost,
            found.penalty,
            found.run.peak_kw,
        )
        return [found]

    def _join_runs(self, best: ScheduleTrial) -> ScheduleTrial:
        """Try the schedule without its shortest rests: the linear model cannot tell near ties."""
        tried: set[tuple[int, int]] = set()
        while len(tried) < JOINS and not self._is_late():
            lines = list(best.schedule.changes_by_link)
            gaps = [(b - a, i, a) for i, line in enumerate(lines) for a, b in rests(line)]
            gaps = [
                (s, i, a) for s, i, a in gaps if s <= JOINED_REST_S and (i, a // SAME_REST_S) not in tried
            ]
            if not gaps:
                break
            span_s, i, stop = min(gaps)
            tried.add((i, stop // SAME_REST_S))
            lines[i] = joined(lines[i], (stop, stop + span_s))
            trial = self._polish(self._try(self._allowed(lines)), JOIN_REACHES_MIN)
            best = trial if trial.merit < best.merit + PER_START / PERCENT else best
        return best

    def _start(self, *, charged: bool) -> tuple[LinearDay, Pattern, Floats]:
        """A linear day, a pattern and a target for the peaks, from LPs in which pumps switch at will."""
        times_s = range(0, DAY_S + 1, 3600)
        level_m, states = np.tile(self._all_on.level_m, (len(times_s), 1)), [self._all_on.state] * 24
        for _ in range(START_LPS):
            day = self._lineariser.around_guess(times_s, level_m, states)
            periods = PeriodProgram(self._lineariser, self.groups, day, strict=False, charged=charged)
            found_m, states, shares = periods.relax()
            level_m = level_m + START_STEP * (found_m - level_m)
        day = self._lineariser.around_guess(times_s, level_m, states)
        return day, rounded(self.groups, shares), SAME_PEAK * periods.relaxed_peaks_kw()

    def _around(self, trial: ScheduleTrial, period_s: int) -> tuple[LinearDay, Pattern]:
        times_s = range(0, DAY_S + 1, period_s)
        day = self._lineariser.around_run(times_s, trial.run, trial.schedule)
        # Where a tank was full, the run's totals hold its refusals, which the periods' LP decides anew.
        pieces = [
            replace(piece, totals=piece.rate * piece.span_s)
            if tanks_full_during(self.soft_limits, trial.run, piece.start_s, piece.end_s)
            else piece
            for piece in day.pieces
        ]
        return replace(day, pieces=pieces), sampled(self.groups, trial.schedule, times_s)

    def _choose(
        self, periods: PeriodProgram, pattern: Pattern, target_kw: Floats, effort: float
    ) -> Schedule | None:
        solves = round(effort * SOLVES_PER_STATION * (1 + sum(len(group.stations) for group in self.groups)))
        temperature = TEMPERATURES[self.rounds % len(TEMPERATURES)]
        if not (
            schedule := Annealer(periods, self.rounds, target_kw, pooled=self._pooled).search(
                pattern, solves, temperature
            )
        ):
            return None
        if not (shared := share_out(self.scheduling, self.groups, schedule) if self._pooled else schedule):
            self._pooled = False  # its runs could not be dealt out, so each pump now counts its own starts
            return self._choose(periods, pattern, target_kw, effort)
        return self._allowed(shared.changes_by_link)

    def _allowed(self, lines: Iterable[Line]) -> Schedule:
        """The limits on switching are never broken, not even by the closest schedule."""
        return Schedule.of(
            switch.allowed(line) for line, switch in zip(lines, self.scheduling.switches, strict=True)
        )

    def _polish(self, trial: ScheduleTrial, reaches_min: Sequence[int]) -> ScheduleTrial:
        """A step that spoils the merit is taken all the same, since the next one mends its breaches."""
        best, waiting, repeats = trial, list(reaches_min), REPEATS
        while waiting and not (self._is_late() and best.penalty == 0):
            reach_min, self._attempt = waiting.pop(0), self._attempt + 1
            schedule = PolishStep(
                self._lineariser, self.groups, trial.schedule, trial.run, reach_min, self._attempt
            ).solve()
            if schedule == trial.schedule:
                waiting = waiting[1:]
                continue
            before, trial = trial, self._try(schedule)
            if repeats and _is_progress(before, trial):
                waiting, repeats = [reach_min, *waiting], repeats - 1
            best = min(best, trial, key=_merit)
            trial = best if trial.merit > best.merit + SETBACK_PER_MINUTE * reach_min else trial
        return best

    def _try(self, schedule: Schedule) -> ScheduleTrial:
        run = self._simulator.run(schedule)
        penalty = self.soft_limits.penalty(run)
        return ScheduleTrial(schedule, run, self.soft_limits.cost(run) + penalty, penalty)

    def _is_late(self) -> bool:
        self.cut_short |= time.monotonic() > self._deadline_s
        return self.cut_short


def _merit(trial: ScheduleTrial) -> float:
    return trial.merit


def _is_progress(before: ScheduleTrial, after: ScheduleTrial) -> bool:
    """Whether a step of the same reach is likely to gain again: a large breach shrank, or the cost fell."""
    if after.penalty > LARGE_PENALTY:
        return after.penalty < SHRUNK * before.penalty
    return after.merit - after.penalty < before.merit - before.penalty - GAIN
