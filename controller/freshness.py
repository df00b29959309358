"""When a value last changed, and what its past changes say about how long it may rest."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

AGE_LIMIT_IN_REPORTS = 2.5

_KEPT_CHANGES = 48
_RECENT_CHANGES = 16
_LEAST_CHANGES = 12
_LEAST_TURNS = 5
_LEAST_REPEATS = 3
_IRREGULAR_REPEATS = 30
_BY_CHANCE = 1e-9  # a rest that is less likely than this is a fault
_COARSEST_METER = 0.7  # its smallest step, as a share of its usual one
_COARSEST_GAUGE = 0.35  # a gauge's noise depends on what the valve does, so it is judged with more care
_LONGEST_REST_S = 540.0  # of a meter that has never rested, so that the alarm comes within ten minutes
_LEAST_LONG_REPEATS = 4.5  # however slowly it is read
_SLOW_REPORT_S = 60.0
_EVEN_GAPS = 1.25  # the longest, as a multiple of the shortest
_DEADBAND = 0.02
_WILD_FACTOR = 5
_ROUND_DIGITS = 2  # a value with no more decimals may have been rounded
_FLOAT_ERROR = 1e-7
_UNSET_CLOCK_S = 3 * 86400.0  # no reading takes this long to arrive


class SourceClock:
    """A source's timestamps. If its clock is plainly wrong, its promptest recent reading counts as new."""

    def __init__(self) -> None:
        self._delays_s: deque[float] = deque(maxlen=_KEPT_CHANGES)

    def age_s(self, stamp_s: float | None, unix_s: float) -> float:
        """The age of a reading that has just arrived; 0 if it has no timestamp."""
        if stamp_s is None:
            return 0.0
        self._delays_s.append(delay_s := unix_s - stamp_s)
        least_s = min(self._delays_s)
        return delay_s if 0 <= least_s <= _UNSET_CLOCK_S else delay_s - least_s


class _Leap(NamedTuple):
    """A wild change, such as to 0 or to another scale, and what was known just before it."""

    time_s: float
    values: tuple[float, ...]
    rests_s: tuple[float, ...]
    changed_s: float
    reported_s: float


class Freshness:
    """The changes of one value, on the monotonic clock. A report is a change of value or of timestamp."""

    def __init__(self, period_s: float, stale_s: float, to_raw: Callable[[float], float] = float) -> None:
        self._period_s, self._stale_s, self._to_raw = period_s, stale_s, to_raw
        self._hidden_s = 0.0  # the short gap or dropout from which it came back with its present value
        self._slow_s = max(_SLOW_REPORT_S, stale_s, 3 * period_s)
        self._values: deque[float] = deque(maxlen=_KEPT_CHANGES)
        self._rests_s: deque[float] = deque(maxlen=_RECENT_CHANGES)  # how long it kept each value
        self._seen_s = math.nan
        self._leap: _Leap | None = None  # until the value is back, or moves about its new level
        self._earlier_gaps_s: deque[float] = deque(maxlen=_KEPT_CHANGES)
        self._stamp_s: float | None = None
        self._longest_rest_s: float | None = None
        self.value = math.nan
        self.changed_s = self.reported_s = math.nan
        self.arrived_s = math.nan  # the last report that was seen to arrive, and not just found after a gap
        self.gaps_s: deque[float] = deque(maxlen=3)  # between the latest reports
        self.interval_s: float | None = None  # of slow telemetry that has shown itself regular
        self.stamps_each_report = False
        self.is_interrupted = True  # the time of its next report says nothing of its source

    def see(self, value: float, stamp_s: float | None, now_s: float) -> None:
        has_changed = not math.isclose(value, self.value)  # the last bits of a float are no sign of life
        is_restamped = stamp_s != self._stamp_s and stamp_s is not None and self._stamp_s is not None
        self._stamp_s = stamp_s
        if has_changed and self._leap and math.isclose(value, self._leap.values[-1]):
            # It is back with the same digits, so it has rested all along.
            self.changed_s, self.reported_s = self._leap.changed_s, self._leap.reported_s
            self._undo(self._leap)
            has_changed, self._hidden_s = False, 0.0
        elif has_changed:
            self._note_change(value, now_s)
        self._seen_s = now_s
        if has_changed or is_restamped:
            self.stamps_each_report |= not has_changed
            if not self.is_interrupted and len(self._values) + 2 * self.stamps_each_report > 2:
                self._note_gap(now_s - self.reported_s)
            self.reported_s = now_s
            self.arrived_s = self.arrived_s if self.is_interrupted else now_s
        self.is_interrupted = False

    def _note_change(self, value: float, now_s: float) -> None:
        values, leap = self._values, self._leap
        unseen_s = max(now_s - self._seen_s - self._period_s, 0.0) if values else 0.0
        if not self.is_interrupted and unseen_s <= self._period_s / 2:  # any longer, and flowmod has stalled
            unseen_s = 0.0
        if leap and _is_alike(value, leap.values[-1]):  # one wild value is no sign of life
            self._undo(leap)
            unseen_s = now_s - leap.time_s
        elif values:
            if _is_alike(value, self.value):
                self._leap = None
            elif not leap and self.value and self.is_measured and len(set(values)) == len(values):
                self._leap = _Leap(
                    now_s, tuple(values), tuple(self._rests_s), self.changed_s, self.reported_s
                )
            self._rests_s.append(now_s - self.changed_s - unseen_s)
        self._values.append(value)
        self._hidden_s = unseen_s if unseen_s <= self._stale_s + self._period_s else 0.0
        self.value, self.changed_s, self._longest_rest_s = value, now_s, None

    def _undo(self, leap: _Leap) -> None:
        self._values, self._rests_s = deque(leap.values, _KEPT_CHANGES), deque(leap.rests_s, _RECENT_CHANGES)
        self.value, self._leap, self._longest_rest_s = leap.values[-1], None, None

    @property
    def is_round(self) -> bool:
        """Whether it has so few decimals, here or in the PLC, that it may stay the same by rounding."""
        return _is_round(self.value) or _is_round(self._to_raw(self.value))

    @property
    def is_measured(self) -> bool:
        """Whether it is plainly a measurement, and so will move: it is not round, or has often moved."""
        return len(self._values) > _LEAST_CHANGES or (bool(self._values) and not self.is_round)

    @property
    def is_wild(self) -> bool:
        """Whether it reads 0, or has leapt and not moved since. Neither is a sign of life."""
        return not self.value or self._leap is not None

    def has_just_moved(self, now_s: float) -> bool:
        """Whether it has shown life in this cycle. A leap is only the start or the end of some fault."""
        return self.changed_s == self.arrived_s == now_s and self.last_step < abs(self.value) / 2

    def _note_gap(self, gap_s: float) -> None:
        gaps_s = self.gaps_s
        gaps_s.append(gap_s)
        self._earlier_gaps_s.append(gap_s)
        if gap_s < self._slow_s:
            if self.interval_s and max(gaps_s) < self._slow_s:
                self.interval_s = None
        elif len(gaps_s) == gaps_s.maxlen and self._is_even(max(gaps_s), min(gaps_s)):
            # A meter with a deadband may move at even times by chance. But it has also moved sooner.
            is_never_sooner = self._is_even(min(gaps_s), min(self._earlier_gaps_s))
            if self.stamps_each_report or (is_never_sooner and not self._moves_by_its_deadband()):
                self.interval_s = max(gaps_s)

    def _is_even(self, longer_s: float, shorter_s: float) -> bool:
        return longer_s <= _EVEN_GAPS * shorter_s + self._period_s

    @property
    def age_limit_s(self) -> float | None:
        """What its learned interval allows. Without timestamps it is a guess, and gets longer."""
        if not self.interval_s:
            return None
        return max(
            AGE_LIMIT_IN_REPORTS * self.interval_s, 0.0 if self.stamps_each_report else _LONGEST_REST_S
        )

    def _steps(self) -> list[float]:
        return [after - before for before, after in pairwise(self._values)]

    def _moves_by_its_deadband(self) -> bool:
        """Such a meter reports at even times on an even slope, and then rests."""
        sizes = [abs(step) for step in self._steps()]
        return not sizes or max(sizes[-3:]) < 1.5 * min(sizes)

    def rests_since_s(self, now_s: float) -> float:
        """When it was last seen to move. If it rests after a gap, it may have frozen in that gap."""
        return self.changed_s - self._hidden_s * (now_s - self.changed_s > 1.5 * self._period_s)

    def is_resting_unusually(self, now_s: float) -> bool:
        """Whether a meter that has shown fine noise rests for the first time, or far longer than lately."""
        has_rested = self.longest_gap_s > 1.5 * self._period_s
        is_long = now_s - self.changed_s > AGE_LIMIT_IN_REPORTS * self.longest_gap_s * has_rested
        return is_long and bool(self.value) and math.isfinite(self.longest_rest_s(is_gauge=False))

    @property
    def last_step(self) -> float:
        """The size of its latest change; NaN if it has made none."""
        return abs(self._values[-1] - self._values[-2]) if len(self._values) > 1 else math.nan

    @property
    def longest_gap_s(self) -> float:
        """The longest that it has lately kept one value, and then moved again."""
        return max(self._rests_s, default=0.0)

    @property
    def has_deadband(self) -> bool:
        steps = self._steps()
        return len(steps) >= _LEAST_CHANGES and min(map(abs, steps)) >= _DEADBAND

    def longest_rest_s(self, is_gauge: bool) -> float:
        """How long the value can stay the same by chance. Infinite unless it has shown fine noise."""
        if self._longest_rest_s is None:
            self._longest_rest_s = self._rest_by_chance_s(is_gauge)
        return self._longest_rest_s

    def _rest_by_chance_s(self, is_gauge: bool) -> float:
        steps, values = self._steps(), list(self._values)[-_RECENT_CHANGES:]
        recent = steps[-_RECENT_CHANGES:]
        # A ramp has no turns, and a coarse meter that dithers between a few values may well come to rest.
        is_noisy = _turns(recent) >= _LEAST_TURNS or _turns(steps) >= max(_LEAST_TURNS, len(steps) / 4)
        least_distinct = len(values) - 1 if is_gauge else len(values) / 2
        if len(steps) < _LEAST_CHANGES or not is_noisy or len(set(values)) < least_distinct:
            return math.inf
        # Noise shrinks with the value, and a deadband or a resolution does not.
        usual_step = median(map(abs, recent)) * min(abs(self.value) / fmean(map(abs, values)), 1.0)
        chance_of_repeat = min(map(abs, steps)) / usual_step if usual_step else 1.0
        if chance_of_repeat > (_COARSEST_GAUGE if is_gauge else _COARSEST_METER):
            return math.inf
        gaps_s = self._rests_s
        # One or two late reads are the link's doing. More, and the meter rests of its own accord.
        is_regular = sorted(gaps_s)[-3] <= 1.5 * min(gaps_s) + self._period_s / 4
        repeats = math.log(_BY_CHANCE) / math.log(chance_of_repeat)
        if not is_regular:
            return max(repeats, _IRREGULAR_REPEATS) * max(gaps_s)
        gap_s = max(sorted(gaps_s)[-2], self._period_s)
        rest_s = max(repeats, _LEAST_REPEATS) * gap_s
        if is_gauge or max(gaps_s) > 1.5 * min(gaps_s):
            return rest_s
        return min(rest_s, max(_LONGEST_REST_S, _LEAST_LONG_REPEATS * gap_s))


def _turns(steps: Iterable[float]) -> int:
    return sum(before * after < 0 for before, after in pairwise(steps))


def _is_round(value: float) -> bool:
    return math.isclose(value, round(value, _ROUND_DIGITS), rel_tol=_FLOAT_ERROR)


def _is_alike(value: float, other: float) -> bool:
    return abs(value) < _WILD_FACTOR * abs(other) and abs(other) < _WILD_FACTOR * abs(value)
