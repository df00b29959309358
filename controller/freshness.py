"""When a value last changed, and what its past changes say about how long it may rest."""

import math
from collections import deque
from itertools import pairwise
from statistics import fmean, median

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


class Freshness:
    """The changes of one value, on the monotonic clock. A report is a change of value or of timestamp."""

    def __init__(self, period_s: float, stale_s: float) -> None:
        self._period_s, self._stale_s = period_s, stale_s
        self._hidden_s = 0.0  # the short gap or dropout from which it came back with its present value
        self._slow_s = max(_SLOW_REPORT_S, stale_s, 3 * period_s)
        self._values: deque[float] = deque(maxlen=_KEPT_CHANGES)
        self._rests_s: deque[float] = deque(maxlen=_RECENT_CHANGES)  # how long it kept each value
        self._seen_s = self._changed_before_s = math.nan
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
        if has_changed:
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
        values, changed_s = self._values, now_s
        unseen_s = max(now_s - self._seen_s - self._period_s, 0.0) if self.is_interrupted and values else 0.0
        if now_s - self.changed_s < _LONGEST_REST_S and self._has_strayed(value):
            values.pop()
            self._rests_s.pop()
            unseen_s = now_s - self.changed_s
            if value == values[-1]:
                changed_s, unseen_s = self._changed_before_s, 0.0
                values.pop()
        elif values:
            self._rests_s.append(now_s - self.changed_s - unseen_s)
        values.append(value)
        self._hidden_s = unseen_s if unseen_s <= self._stale_s + self._period_s else 0.0
        self._changed_before_s = self.changed_s
        self.value, self.changed_s, self._longest_rest_s = value, changed_s, None

    def _has_strayed(self, value: float) -> bool:
        """Whether a meter that never repeats itself is back from one wild value, which is no sign of life."""
        values = self._values
        if len(values) <= _LEAST_CHANGES or _is_alike(self.value, values[-2]):
            return False
        return _is_alike(value, values[-2]) and len(set(values)) == len(values)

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
        """Whether a meter that has shown fine noise has kept its value far longer than it lately did."""
        is_long = now_s - self.changed_s > AGE_LIMIT_IN_REPORTS * self.longest_gap_s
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
        turns = sum(before * after < 0 for before, after in pairwise(recent))
        least_distinct = len(values) - 1 if is_gauge else len(values) / 2
        if len(steps) < _LEAST_CHANGES or turns < _LEAST_TURNS or len(set(values)) < least_distinct:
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


def _is_alike(value: float, other: float) -> bool:
    return abs(value) < _WILD_FACTOR * abs(other) and abs(other) < _WILD_FACTOR * abs(value)
