"""One step of a sequential LP that moves a schedule's switching times and speeds.

The day is cut into pieces at each switch and each break in demand or price, and linearised on the
schedule's run in EPANET. No run is added or taken away.

Variables    delay[move]         minutes by which a switch comes later, = later - sooner, each within the
                                 reach and short of the next break; made whole at the end
             speed[drive, hour]  the change of a drive's speed, within the reach
             refused[piece, tank] metres more that a full tank refuses
             peak[supply]        kW, at least those that are free
             rise[piece, tank]   as in balance.py
Objective    the cost of the day, in percent: energy and water by balance.py, demand charges, the time spent
             with a margin broken or in a spike of power, and the price of each limit that is broken
Constraints  tank balances and limits (balance.py), also at switches where a level turns  _keep_turning_levels
             a group's switches keep their order                                          _keep_order
             runs and rests are long enough, round the clock                              _keep_lengths
             a tank that refuses water stays full                                         _keep_full
             the tightest margins hold at both ends of each piece                         _keep_margins
             each piece's power is under the peak, and no new overlap raises it           _charge_peaks

Shapes       A rate, and a piece's totals, are vectors laid out as in linear.py; `tanks` is their first part.
             Boundary k of the pieces is the start of piece k, and a "side" is either boundary of a piece.
             In the code k is a piece, i a switch or a tank, m a margin and c a charged supply.

The step is only a proposal: search.py runs it in EPANET and keeps the best day. So a mistake here makes
schedules dearer, and cannot let one pass that breaks a limit. tests/pump_schedule/test_polish.py pins what
one step must do, and benchmarks/schedule.py shows what a change does to the costs.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from flowmod.base.daytime import DAY_S
from flowmod.network.project import Floats
from flowmod.optimizer.schedule.balance import PERCENT, Effect, TankBalance
from flowmod.optimizer.schedule.linear import (
    COST,
    FULL_M,
    STILL_M3S,
    Lineariser,
    steps_within,
    tanks_full_during,
)
from flowmod.optimizer.schedule.moves import Move, measure_moves
from flowmod.optimizer.schedule.peaks import SPIKE_S, sustained_peak_kw
from flowmod.optimizer.schedule.program import LinearProgram, LpSolver, Terms, scaled
from flowmod.optimizer.schedule.schedule import (
    Change,
    Line,
    Schedule,
    cyclic_intervals,
    on_off_intervals,
    runs,
    tidy,
)
from flowmod.optimizer.schedule.simulator import ScheduleRun
from flowmod.optimizer.schedule.soft_limits import PER_MARGIN_M, PER_MARGIN_M_S
from flowmod.optimizer.schedule.stations import StationGroup

SPEED_PER_MINUTE = 0.003  # a speed's reach, for each minute of a switch's
SPEED_NUDGE = 0.005  # to measure a speed's effects
PER_MINUTE_MOVED = 1e-5  # so that a switch which gains nothing stays where it is
CONCAVE = 0.2  # where the cost's slope falls by this share at a break, an LP would go both ways at once
TURNING = 0.5  # a level may turn at a switch that changes its inflow by more than this share
MENDABLE_M = 0.1  # of a margin's breach, which levels can mend without moving a switch
REFUSING_M, TOUCHING_M = 0.002, 0.005  # a tank that refused this much, or ended this near its brim, was full
STAY_FULL = 10  # times the usual price of a level, for leaving the brim while refusing water
WATCHED = 4  # margins at each end of a piece
LEVEL_M_PER_MINUTE, EXTRA_MINUTES = 0.05, 3  # how far a step may move a level, for choosing those margins
LOST_M = 1.0  # a margin that is broken by this much more than a step can mend is not watched
LEAST_SWING_M = 1e-3  # nor is one that a step can move by less than this
SPEED_DECIMALS = 4
NEAR_PEAK = 0.9  # pieces that draw less than this share of the peak get no row


class PolishStep:
    """The program of one step. Where the model has a corner, `attempt` says which side to take.

    Callers count `attempt` up, so that each side gets its chance.
    """

    def __init__(
        self,
        lineariser: Lineariser,
        groups: Sequence[StationGroup],
        schedule: Schedule,
        run: ScheduleRun,
        reach_min: float,
        attempt: int,
    ) -> None:
        self.lineariser, self.soft_limits = lineariser, lineariser.soft_limits
        self.scheduling, self.switches = lineariser.scheduling, lineariser.scheduling.switches
        self.schedule, self.run, self.reach_min = schedule, run, reach_min
        self.touching_is_full = bool(attempt % 2)  # a tank that just reaches its brim
        self.goes_sooner = not attempt // 2 % 2  # a switch at a concave break, which can go one way only
        self.tanks = slice(len(self.scheduling.tanks))  # their places in a rate
        self.times_s = sorted({*self.scheduling.breaks_s, *schedule.times_s})
        self.day = lineariser.around_run(self.times_s, run, schedule)
        self.program = LinearProgram()
        self.effects: list[list[Effect]] = [[] for _ in self.day.pieces]  # on the totals, by piece
        self.speed_effects: list[list[tuple[int, Floats, Floats]]] = [[] for _ in self.day.pieces]
        self.speeds: dict[tuple[int, int], int] = {}  # columns, by switch and hour
        self.delays: dict[tuple[int, int], int] = {}  # columns, by switch and second
        self.moves: list[Move] = []
        for group in groups:
            moves = measure_moves(lineariser, self.day, schedule, run, group, reverse=not attempt % 2)
            for move in moves:
                self._add_delay(move)
            for first, then in pairwise(moves):
                self._keep_order(first, then)
            self.moves += moves

    def solve(self) -> Schedule:
        """The schedule moved by whole minutes."""
        turning = self._turning_levels()
        refusing = self._allow_refusals()
        moving = [(move.piece, i) for move, i in turning if move.second not in self.scheduling.breaks_s]
        balance = TankBalance(self.program, self.soft_limits, replace(self.day, turns=moving))
        self._keep_turning_levels(balance, turning)
        self._keep_full(balance, refusing)
        for i, switch in enumerate(self.switches):
            self._keep_lengths(i)
            if switch.drive:
                self._vary_speed(i)
        self._keep_margins(balance)
        self._charge_peaks(balance)
        balance.close(self.effects)
        solver = LpSolver(self.program)
        largest_first = sorted(self.moves, key=lambda move: -np.abs(move.jump[self.tanks]).max())
        if not np.isfinite(solver.round_off([self._column(move) for move in largest_first])):
            return self.schedule
        values = solver.values()
        return Schedule.of(self._moved_line(i, values) for i in range(len(self.switches)))

    def _column(self, move: Move) -> int:
        return self.delays[move.switch, move.second]

    def _delay(self, i: int, second: int) -> Terms:
        """Nothing at the two ends of the plan, which do not move."""
        return [(self.delays[key], 1.0)] if (key := (i, second % DAY_S)) in self.delays else []

    def _add_delay(self, move: Move) -> None:
        """A switch's columns, the price of the breach that it prolongs, and its effects on the totals."""
        program, jump, sooner_jump = self.program, move.jump, move.sooner_jump
        sooner_min, later_min = (min(self.reach_min, room_s / 60) for room_s in move.room_s)
        if jump[COST] < sooner_jump[COST] - CONCAVE * abs(jump[COST]):
            sooner_min, later_min = (sooner_min, 0.0) if self.goes_sooner else (0.0, later_min)
        later, sooner = (program.column(0, room, PER_MINUTE_MOVED) for room in (later_min, sooner_min))
        delay = self.delays[move.switch, move.second] = program.column(-np.inf, np.inf)
        program.row([(delay, 1.0), (later, -1.0), (sooner, 1.0)], 0, 0)
        before_m, after_m = (max(metres - MENDABLE_M, 0) for metres in move.violations_m)
        program.charge([(delay, PERCENT * PER_MARGIN_M_S * 60 * (before_m - after_m))])
        # Water is booked to the piece that follows, whichever way the switch goes; all else to its own side.
        is_water = np.arange(len(jump)) < self.tanks.stop
        self.effects[move.piece].append((delay, 60 * is_water * (jump + sooner_jump) / 2))
        self.effects[move.piece].append((later, 60 * ~is_water * jump))
        self.effects[move.piece - 1].append((sooner, -60 * ~is_water * sooner_jump))

    def _keep_order(self, first: Move, then: Move) -> None:
        if (gap_min := (then.second - first.second) / 60) <= 2 * self.reach_min:
            self.program.row([(self._column(then), 1.0), (self._column(first), -1.0)], low=-gap_min)

    def _keep_lengths(self, i: int) -> None:
        """Also of the run or rest that is under way. A start that must wait for midnight comes no sooner."""
        switch, line = self.switches[i], self.schedule.changes_by_link[i]
        for start, end, on in cyclic_intervals(line):
            terms = [*self._delay(i, end), *scaled(self._delay(i, start), -1)]
            self.program.row(terms, low=(switch.least_s(on) - (end - start)) / 60)
        if switch.present and switch.spare_starts(line) < 1:
            midnight_s = switch.present.midnight_s
            if midnight_s in dict(runs(line)):  # no other start can cross it, since it is a break
                self.program.row(self._delay(i, midnight_s), low=0)
        _, end, on = on_off_intervals(line)[0]
        if switch.present and (terms := self._delay(i, end)):
            soonest_s = max(switch.first_change_s(on), switch.present.settled_s)
            self.program.row(terms, low=min(soonest_s - end, 0) // 60)

    def _turning_levels(self) -> list[tuple[Move, int]]:
        """The switches at which a tank's level may peak or bottom, so that the extreme moves with them."""
        return [
            (move, i)
            for move in self.moves
            for i in range(self.tanks.stop)
            if abs(move.jump[i]) > TURNING * abs(move.sooner_rates[0][i]) + STILL_M3S
        ]

    def _keep_turning_levels(self, balance: TankBalance, turning: Sequence[tuple[Move, int]]) -> None:
        for move, i in turning:
            k, m_per_minute = move.piece, 60 * move.sooner_rates[0][i] / balance.areas_m2[i]
            high = np.inf if self.soft_limits.fills[i] else balance.high[k, i]
            terms = [*balance.rise[k][i], (self._column(move), m_per_minute)]
            self.program.limit(terms, balance.penalties[i], balance.low[k, i], high)

    def _allow_refusals(self) -> list[tuple[int, int]]:
        """Let tanks that were full refuse more or less water. Returns the pieces and tanks to keep full."""
        kept_full = []
        for k, piece in enumerate(self.day.pieces):
            was_full = tanks_full_during(self.soft_limits, self.run, piece.start_s, piece.end_s)
            under_brim_m = self.soft_limits.high_m - self.day.level_m[k + 1]
            for i in np.flatnonzero(self.soft_limits.fills & (under_brim_m <= FULL_M)).tolist():
                toggled = self.lineariser.measure(piece.moment.toggling(i), piece.prices)[0]
                free, shut = (toggled, piece.rate) if i in piece.moment.full else (piece.rate, toggled)
                if (inflow_m3s := free[i] - shut[i]) < STILL_M3S:
                    continue
                area_m2 = self.scheduling.areas_m2[i]
                refused_m = max(free[i] * piece.span_s - piece.totals[i], 0) / area_m2 * (i in was_full)
                if refused_m > REFUSING_M or (under_brim_m[i] < TOUCHING_M and self.touching_is_full):
                    column = self.program.column(-refused_m)
                    self.effects[k].append((column, (shut - free) / inflow_m3s * area_m2))
                    kept_full.append((k, i))
        return kept_full

    def _keep_full(self, balance: TankBalance, refusing: Sequence[tuple[int, int]]) -> None:
        """Pin the level at the piece's end to the run's, and make it dear to end under that."""
        for k, i in refusing:
            (level, _), _, (under, _) = balance.rise[k + 1][i]  # the columns of LinearProgram.elastic
            self.program.low[level] = self.program.high[level] = 0.0
            self.program.cost[under] *= STAY_FULL

    def _hour(self, second: int) -> int:
        """Counted from the last whole hour of the clock before the plan."""
        return (self.scheduling.start_s % 3600 + second) // 3600

    def _vary_speed(self, i: int) -> None:
        """A column for each hour in which a drive runs, with its effects measured in EPANET."""
        slowest, fastest = self.switches[i].settings[0], self.switches[i].settings[-1]
        reach = SPEED_PER_MINUTE * self.reach_min
        for k, piece in enumerate(self.day.pieces):
            if not (speed := piece.moment.state[i]):
                continue
            if (key := (i, self._hour(piece.start_s))) not in self.speeds:
                self.speeds[key] = self.program.column(
                    max(slowest - speed, -reach), min(fastest - speed, reach)
                )
            faster = piece.moment.setting({i: speed + SPEED_NUDGE})
            rate, margins = self.lineariser.measure(faster, piece.prices)
            on_rate, on_margins = (rate - piece.rate) / SPEED_NUDGE, (margins - piece.margins) / SPEED_NUDGE
            self.effects[k].append((self.speeds[key], on_rate * piece.span_s))
            self.speed_effects[k].append((self.speeds[key], on_rate, on_margins))

    def _level_terms(self, balance: TankBalance, side: int, slopes: Floats) -> Terms:
        """What the levels add to a figure with these slopes, at a piece's boundary that may itself move."""
        terms = balance.lift(side, slopes)
        if move := next((move for move in reversed(self.moves) if move.piece == side), None):
            m_per_minute = 60 * move.sooner_rates[0][self.tanks] / balance.areas_m2
            terms.append((self._column(move), float(slopes @ m_per_minute)))
        return terms

    def _keep_margins(self, balance: TankBalance) -> None:
        """Each margin is taken from the run, and moved along its slopes to the levels at that end."""
        run, soft_limits = self.run, self.soft_limits
        margins = soft_limits.margins.of_run(run) - soft_limits.spare
        for k, piece in enumerate(self.day.pieces):
            steps = steps_within(run, piece.start_s, piece.end_s + (piece.end_s == DAY_S))
            slopes = piece.margin_slopes
            by_level = LEVEL_M_PER_MINUTE * np.abs(slopes).sum(axis=1)
            by_speed = SPEED_PER_MINUTE * sum(np.abs(effect) for _, _, effect in self.speed_effects[k])
            swing = (by_level + by_speed) * (self.reach_min + EXTRA_MINUTES)
            for side in (k, k + 1):
                away_m = self.day.level_m[side] - run.readings.level_m[steps]
                margin = (margins[steps] + away_m @ slopes.T).min(axis=0)
                near = np.flatnonzero((-swing - LOST_M < margin) & (margin < swing) & (swing > LEAST_SWING_M))
                for m in near[np.argsort(margin[near] / swing[near])[:WATCHED]]:
                    terms = self._level_terms(balance, side, slopes[m])
                    terms += [(column, effect[m]) for column, _, effect in self.speed_effects[k]]
                    self.program.limit(terms, PERCENT * PER_MARGIN_M, -margin[m])

    def _charge_peaks(self, balance: TankBalance) -> None:
        """A spike is a short draw above the sustained peak. It pays by the second, and so shrinks away."""
        charges, charged, run = self.scheduling.charges, self.lineariser.charged, self.run
        prices, cap_kw = PERCENT * charges.per_kw / self.soft_limits.day_cost, sustained_peak_kw(charges, run)
        for move in self.moves:
            before_kw, after_kw = (np.maximum(rate[charged] - cap_kw, 0) for rate in move.rates)
            self.program.charge([(self._column(move), float(prices @ (before_kw - after_kw)) * 60 / SPIKE_S)])
        for stop, start in permutations(self.moves if len(prices) else (), 2):
            freed_kw, added_kw = stop.jump[charged], -start.jump[charged]
            clash = (freed_kw > 0) & (added_kw > 0) & (stop.rates[0][charged] + added_kw > cap_kw)
            if stop.second <= start.second and clash.any():
                self._keep_order(stop, start)
        for c, price in enumerate(prices):
            peak = self.program.column(charges.free_kw[c], np.inf, price)
            for k, piece in enumerate(self.day.pieces):
                steps, slopes = steps_within(run, piece.start_s, piece.end_s), piece.rate_slopes[charged][c]
                if not NEAR_PEAK * cap_kw[c] < run.charged_kw[steps, c].max() <= cap_kw[c]:
                    continue
                by_speed = [(column, effect[charged][c]) for column, effect, _ in self.speed_effects[k]]
                for side in (k, k + 1):
                    away_m = self.day.level_m[side] - run.readings.level_m[steps]
                    drawn_kw = float((run.charged_kw[steps, c] + away_m @ slopes).max())
                    terms = [*self._level_terms(balance, side, slopes), *by_speed]
                    self.program.row([(peak, 1.0), *scaled(terms, -1)], low=drawn_kw)

    def _moved_line(self, i: int, values: Floats) -> Line:
        """A link's changes as the solution has them. A drive gets a speed for each hour of its runs."""

        def moved(second: int) -> int:
            return second + round(60 * float(sum(values[column] for column, _ in self._delay(i, second))))

        line = self.schedule.changes_by_link[i]
        if not self.switches[i].drive:
            return tidy((moved(second), setting) for second, setting in line)
        speeds = {hour: self._new_speed(i, hour, values) for switch, hour in self.speeds if switch == i}
        hours_s = range(-self.scheduling.start_s % 3600, DAY_S, 3600)
        changes: list[Change] = []
        for start, end, on in on_off_intervals(line):
            for second in [moved(start), *(t for t in hours_s if moved(start) < t < moved(end))]:
                nearest = min(speeds, key=lambda hour: abs(hour - self._hour(second)), default=0)
                changes.append((second, speeds[nearest] if on else 0.0))
        return tidy(changes)

    def _new_speed(self, i: int, hour: int, values: Floats) -> float:
        running = [p for p in self.day.pieces if self._hour(p.start_s) == hour and p.moment.state[i]]
        mean = np.average([p.moment.state[i] for p in running], weights=[p.span_s for p in running])
        speed = round(float(mean + values[self.speeds[i, hour]]), SPEED_DECIMALS)
        return min(max(speed, self.switches[i].settings[0]), self.switches[i].settings[-1])
