"""Searches for the cheapest pattern of runs, by simulated annealing.

Variables    each group's state at the start of each period, and at the end of the day
Objective    the pattern's LP (periods.py), its demand charges (peaks.py), a small price for each start, and
             a price that rises through the search for each start too many and each run or rest too short

The reduced costs of the present LP bound what a change can gain, which rules out most changes unsolved.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flowmod.network.project import Floats
from flowmod.optimizer.schedule.periods import Bools, PeriodProgram
from flowmod.optimizer.schedule.program import Columns
from flowmod.optimizer.schedule.schedule import Schedule
from flowmod.optimizer.schedule.stations import Pattern, StationGroup, switching_periods

PER_START = 0.003  # like all prices here, in percent of the day's cost: no start without a reason
PER_EXCESS = (0.1, 300.0)  # of a start too many or a run or rest too short, at the beginning and at the end
COOLEST = 0.005  # the last temperature
DRAWS_PER_SOLVE = 8  # the most changes that are drawn, for each LP that may be solved
BOUND_SLACK = 0.05  # of the bound by duality, which does not see the rows that change with the pattern
FIRST_GUESSES, GUESSES = 5, 3  # of the periods with full tanks, for the first pattern and for the others
SLACK_KEPT = 0.25  # of the cutoff's slack, from one such guess to the next
NO_SHARE = 1e-6

# How a change is drawn. The kinds are cumulative chances; the rest puts in a new run or rest.
ONE_ALTERATION, OTHER_STATION, WHOLE_GROUP = 0.55, 0.15, 0.25
START_SOONER, END_LATER, SHIFT, REPLACE = 0.15, 0.3, 0.5, 0.65
JOINS_IN = 0.5  # the chance that another station of the group changes with a new run or rest
LENGTHS = (1, 1, 1, 1, 2, 2, 3, 5)  # in periods
SHIFTED_INTERVALS = (1, 1, 2, 3)


@dataclass(frozen=True)
class _Solution:
    """A pattern with its LP solved."""

    pattern: Pattern
    full: Bools
    objective: float
    values: Floats
    prices: list[Floats]


class Annealer:
    """One search. With `pooled`, a station's pumps share their starts, and are still to be dealt its runs."""

    def __init__(self, periods: PeriodProgram, seed: int, target_kw: Floats, *, pooled: bool) -> None:
        self._target_kw = target_kw
        self.periods, self.groups, self.pooled = periods, periods.groups, pooled
        self._random = random.Random(seed)
        self._stations = [(g, n) for g, group in enumerate(self.groups) for n in range(len(group.stations))]

    def search(self, pattern: Pattern, solves: int, temperature: float) -> Schedule | None:
        point = self._settle(pattern, self.periods.never_full, np.inf, FIRST_GUESSES)
        if point is None:
            return None
        counts = [self._count(group, picks) for group, picks in zip(self.groups, pattern, strict=True)]
        best, best_score = point, point.objective + self._price(point.pattern, counts, PER_EXCESS[1])
        solved = 0
        for draw in range(solves * DRAWS_PER_SOLVE):
            if (done := max(solved, draw / DRAWS_PER_SOLVE) / solves) >= 1:
                break
            per_excess = PER_EXCESS[0] * (PER_EXCESS[1] / PER_EXCESS[0]) ** min(2 * done, 1)
            allowance = -temperature * (COOLEST / temperature) ** done * math.log(1 - self._random.random())
            pattern, after = self._neighbour(point.pattern), list(counts)
            changed = [g for g, picks in enumerate(pattern) if picks is not point.pattern[g]]
            for g in changed:
                after[g] = self._count(self.groups[g], pattern[g])
            allowance += self._price(point.pattern, counts, per_excess) - self._price(
                pattern, after, per_excess
            )
            if (
                not changed
                or sum(self._least_added(point, g, pattern[g]) for g in changed) > allowance + BOUND_SLACK
            ):
                continue
            solved += 1
            if found := self._settle(pattern, point.full, point.objective + allowance, GUESSES):
                point, counts = found, after
                if (
                    score := point.objective + self._price(point.pattern, counts, PER_EXCESS[1])
                ) < best_score:
                    best, best_score = point, score
        return self.periods.schedule(best.pattern, best.values)

    def _settle(self, pattern: Pattern, full: Bools, cutoff: float, guesses: int) -> _Solution | None:
        """Solve, and again while other periods turn out to have full tanks."""
        periods, cutoff_slack, found = self.periods, self.periods.cutoff_slack if full.size else 0.0, None
        for _ in range(guesses):
            objective = periods.solve(pattern, full, cutoff + cutoff_slack)
            if objective >= cutoff + cutoff_slack:
                break
            values = periods.values
            following = periods.full_periods(values, full)
            if objective < cutoff:
                found, cutoff = _Solution(pattern, following, objective, values, periods.prices()), objective
                if guesses <= GUESSES:
                    break
            if np.array_equal(following, full):
                break
            full, cutoff_slack = following, cutoff_slack * SLACK_KEPT
        return found

    def _least_added(self, point: _Solution, g: int, picks: Columns) -> float:
        """A bound by duality on what the new picks add, were the rows the same."""
        on_path, old = self.groups[g].on_path, point.pattern[g]
        before, after = (np.where(on_path[p[:-1], p[1:]], point.prices[g], np.inf) for p in (old, picks))
        return float((after.min(axis=1) - before.min(axis=1)).sum())

    def _price(self, pattern: Pattern, counts: Sequence[tuple[int, int]], per_excess: float) -> float:
        """What a pattern costs besides its LP."""
        switching = sum(PER_START * starts + per_excess * excess for starts, excess in counts)
        return switching + self.periods.peaks.cost(pattern, self._target_kw)

    def _count(self, group: StationGroup, picks: Columns) -> tuple[int, int]:
        """The starts, and the breaches of the limits on switching that no timing can mend."""
        total = excess = 0
        periods = self.periods
        for station in group.stations:
            starts, switch = [], periods.scheduling.switches[station[0]]
            for i in station:
                intervals = switching_periods(group.running[i][picks].tolist())
                starts.append(sum(on for _, _, on in intervals))
                excess += sum((b - a + 1) * periods.span_s < switch.least_s(on) for a, b, on in intervals)
            excess += self._cut_short(group, station, picks) + self._beyond_starts_left(group, station, picks)
            total += sum(starts)
            if switch.max_starts is not None:
                pools = [starts] if self.pooled else [[count] for count in starts]
                excess += sum(max(sum(pool) - switch.max_starts * len(pool), 0) for pool in pools)
        return total, excess

    def _cut_short(self, group: StationGroup, station: Sequence[int], picks: Columns) -> int:
        """How often the number of a station's pumps that run would end a present run or rest too soon."""
        switches = [self.periods.scheduling.switches[i] for i in station]
        held = [(s.first_change_s(on := s.present.setting > 0), on) for s in switches if s.present]
        excess = 0
        for k in range(math.ceil(max((until_s for until_s, _ in held), default=0) / self.periods.span_s)):
            states = [on for until_s, on in held if until_s > k * self.periods.span_s]
            running = sum(group.running[i][picks[k]] for i in station)
            excess += not sum(states) <= running <= len(station) - states.count(False)
        return excess

    def _beyond_starts_left(self, group: StationGroup, station: Sequence[int], picks: Columns) -> int:
        """How many more starts a station makes before midnight than its pumps have left."""
        excess = 0.0
        for pool in [station] if self.pooled else [[i] for i in station]:
            switches = [self.periods.scheduling.switches[i] for i in pool]
            if (left := sum(switch.starts_left for switch in switches)) < math.inf:
                present = [switch.present for switch in switches if switch.present]
                today = picks[: math.ceil(present[0].midnight_s / self.periods.span_s) + 1]
                running = [sum(state.setting > 0 for state in present)]
                running += np.sum([group.running[i][today] for i in pool], axis=0).tolist()
                excess += max(sum(max(b - a, 0) for a, b in pairwise(running)) - left, 0)
        return round(excess)

    def _neighbour(self, pattern: Pattern) -> Pattern:
        pick, changed = self._random, list(pattern)
        g, n = pick.choice(self._stations)
        while True:
            group = self.groups[g]
            options = np.array(np.unravel_index(changed[g], group.shape))
            self._alter(options, n, group.shape)
            picks = np.ravel_multi_index(tuple(options), group.shape)
            if not np.array_equal(picks, changed[g]):
                changed[g] = np.asarray(picks)
            if (chance := pick.random()) < ONE_ALTERATION:
                return tuple(changed)
            if chance > 1 - OTHER_STATION:
                g, n = pick.choice(self._stations)

    def _alter(self, options: Columns, n: int, shape: tuple[int, ...]) -> None:
        """Move an edge or a whole run or rest, end one, or put in a new one; for a station or its group."""
        pick, line = self._random, options[n]
        rows = slice(None) if pick.random() < WHOLE_GROUP else slice(n, n + 1)
        edges = [0, *(np.flatnonzero(line[1:] != line[:-1]) + 1).tolist(), len(line)]
        interval = pick.randrange(len(edges) - 1)
        a, b, length, kind = edges[interval], edges[interval + 1], pick.choice(LENGTHS), pick.random()
        if kind < START_SOONER:
            options[rows, max(a - length, 0) : a] = options[rows, a : a + 1]
        elif kind < END_LATER:
            options[rows, b : b + length] = options[rows, b - 1 : b]
        elif kind < SHIFT:
            b = edges[min(interval + pick.choice(SHIFTED_INTERVALS), len(edges) - 1)]
            span = np.arange(max(a - 1, 0), min(b + 1, len(line)))
            options[rows, span] = options[rows, np.clip(span + pick.choice((-1, 1)), 0, len(line) - 1)]
        elif kind < REPLACE:
            line[a:b] = pick.choice(
                (line[max(a - 1, 0)], line[min(b, len(line) - 1)], pick.randrange(shape[n]))
            )
        else:
            a = pick.randrange(len(line))
            for row in range(len(shape))[rows]:
                if row == n or pick.random() < JOINS_IN:
                    other = options[row, a] + pick.randrange(1, shape[row])
                    options[row, a : a + length] = other % shape[row]


def rounded(groups: Sequence[StationGroup], shares: Sequence[Floats]) -> Pattern:
    """Sum-up rounding of an LP's shares: each time gets the state that is furthest behind its due."""
    pattern = []
    for group, share in zip(groups, shares, strict=True):
        owed, picks = np.zeros(len(group.states)), []
        for due in (np.vstack([share[:1], share]) + np.vstack([share, share[-1:]])) / 2:
            owed += due
            picks.append(int(np.where(due > NO_SHARE, owed, -np.inf).argmax()))
            owed[picks[-1]] -= 1
        pattern.append(np.array(picks))
    return tuple(pattern)


def sampled(groups: Sequence[StationGroup], schedule: Schedule, times_s: Sequence[int]) -> Pattern:
    """The pattern that is most like a schedule."""
    return tuple(np.array([group.nearest(schedule.at(second)) for second in times_s]) for group in groups)
