"""Tells the echoes of flowmod's writes from other changes, in a read-back that may be late or rounded.

A read-back shows a write of some time ago, rounded by the tag and perhaps by the PLC. So an echo has three
marks: it is near a recent write; it has moved the way that the writes did; and, unless it shows that write
exactly, it is a whole number of steps from the read-back's earlier values.
"""

import math
from collections import deque
from collections.abc import Iterable

COARSEST_STEP_M = 1.05  # a PLC may round by 0.1 bar without being known to
SAME_M = 0.01
FLOAT_M = 1e-4  # the rounding of a 32-bit float

_KEPT_VALUES = 6

Write = tuple[float, float]  # metres and time


class WriteEchoes:
    """One setpoint's recent writes, and what its read-back has shown of its rounding and its delay."""

    def __init__(self, period_s: float, late_s: float) -> None:
        self._period_s, self._late_s = period_s, late_s
        self._writes: deque[Write] = deque()  # those that it may yet show
        self._replaced: deque[Write] = deque()  # recent setpoints, and when each one ended
        self._values: deque[float] = deque(maxlen=_KEPT_VALUES)  # believed readings; the newest is last
        self._rested_s = -math.inf  # it has shown every write up to this time
        self._taken_s = -math.inf
        self._first_s = math.inf  # of the first write; for a while yet, it may show an earlier run's
        self._written_before: Write = (math.nan, -math.inf)
        self.has_rounded = False  # the PLC has shown a write as some other value
        self.written_m, self.written_s = self._written_before  # the last write, whatever has followed it
        self.lag_s: float | None = None

    @property
    def last_m(self) -> float | None:
        """The last accepted write, or the value that a ramp was started from."""
        return self._writes[-1][0] if self._writes else None

    @property
    def believed_m(self) -> float:
        """The last reading that was believed; NaN if none was."""
        return self._values[-1] if self._values else math.nan

    @property
    def set_s(self) -> float:
        """When the setpoint became `last_m`."""
        return self._writes[-1][1] if self._writes else math.inf

    @property
    def unshown(self) -> int:
        """How many writes are newer than the one that the read-back shows."""
        return len(self._writes) - 1

    @property
    def most_lag_s(self) -> float:
        """How late it may be, given that it is only seen once a period. 0 if it has not been late."""
        return self.lag_s + 1.5 * self._period_s if self.lag_s else 0.0

    def add(self, metres: float, now_s: float) -> None:
        self._replace(metres, now_s)
        self._writes.append((metres, now_s))
        self._first_s = min(self._first_s, now_s)
        self._written_before = (self.written_m, self.written_s)
        self.written_m, self.written_s = metres, now_s

    def take_back(self) -> None:
        _, sent_s = self._writes.pop()
        if self._replaced and self._replaced[-1][1] == sent_s:
            self._replaced.pop()
        self.written_m, self.written_s = self._written_before

    def start_from(self, read_m: float, start_m: float, resolution_m: float, now_s: float) -> None:
        """Believe a reading that is no echo. If it may have been one after all, allow for coarser steps."""
        if (last_m := self.last_m) is not None and _is_near(read_m, last_m, resolution_m):
            self._values.clear()
            self.has_rounded |= _is_one_step_off(read_m, last_m, resolution_m)
        self.forget(now_s)
        self._writes.append((start_m, now_s))
        self._values.append(read_m)

    def forget(self, now_s: float) -> None:
        """Someone else has the setpoint."""
        self._replace(math.nan, now_s)
        self._writes.clear()

    def expire(self, before_s: float) -> None:
        """Drop the writes that had been replaced by this time."""
        while len(self._writes) > 1 and self._writes[1][1] <= before_s:
            self._writes.popleft()

    def is_unchanged(self, read_m: float) -> bool:
        """Whether it is the last reading that was believed."""
        return abs(read_m - self.believed_m) <= FLOAT_M

    def shows_last(self, read_m: float, resolution_m: float) -> bool:
        return bool(self._writes) and _shows(read_m, self._writes[-1][0], resolution_m)

    def take(self, read_m: float, resolution_m: float, now_s: float, *, is_watched: bool) -> bool:
        """Whether the reading is an echo. Where others may have acted, only the last write's counts."""
        if not is_watched:
            self.expire(now_s)
        writes, is_unchanged = self._writes, self.is_unchanged(read_m)
        if is_unchanged and is_watched:
            shown = next(([write] for write in writes if _is_near(read_m, write[0], resolution_m)), [])
        elif not (shown := [write for write in writes if _shows(read_m, write[0], resolution_m)]):
            shown = self._rounded_to(read_m, resolution_m, may_truncate=is_watched)
            self.has_rounded |= bool(shown) and not is_unchanged
        if not shown:
            return False
        if not is_unchanged:
            if is_watched and now_s - self._taken_s <= 1.5 * self._period_s:
                self._learn_delay(read_m, shown, resolution_m, now_s)
            self._values.append(read_m)
        elif len(writes) == 1 and now_s - self.written_s > self._late_s:
            self._note_rest(read_m, resolution_m)
        self.expire(shown[0][1])
        self._taken_s = now_s
        return True

    def longest_lag_s(self, interval_s: float) -> float:
        """How late it can be. Only exact echoes show that; else it may share its source's slow telemetry."""
        is_own = self.lag_s == 0 or self.written_s - self._first_s > self._late_s
        is_lag_known = self.lag_s is not None and is_own and not self.has_rounded
        return max(self.most_lag_s, 0.0 if is_lag_known else self._late_s + interval_s)

    def was_recent(self, read_m: float, resolution_m: float, now_s: float) -> bool:
        """Whether it shows a setpoint of a moment ago, as a read-back does that has begun to lag."""
        self._expire_replaced(now_s)
        matches = _is_near if self.has_rounded else _shows
        return any(matches(read_m, metres, resolution_m) for metres, _ in self._replaced)

    def step_m(self, read_m: float, resolution_m: float) -> float:
        """The coarsest step in which it can have gone from its recent values to this one."""
        return _coarsest_step_m([abs(read_m - metres) for metres in self._values], resolution_m + 2 * FLOAT_M)

    def _rounded_to(self, read_m: float, resolution_m: float, *, may_truncate: bool) -> list[Write]:
        """The writes that the PLC can have rounded to a reading."""
        error_m = self.step_m(read_m, resolution_m) * (1.0 if may_truncate else 0.5)
        writes = [write for write in self._writes if _is_near(read_m, write[0], resolution_m, error_m)]
        if self._values and not self.is_unchanged(read_m):
            was_m, sign = self._values[-1], math.copysign(1, read_m - self._values[-1])
            least_m = -resolution_m / 2 if self.has_rounded else resolution_m / 2 + FLOAT_M
            writes = [
                (metres, sent_s)
                for metres, sent_s in writes
                if sent_s > self._rested_s and sign * (metres - was_m) > least_m
            ]
        # Starting from a reading that is one step of the tag off costs no more than the tag's rounding.
        is_cheap = all(_is_one_step_off(read_m, metres, resolution_m) for metres, _ in writes)
        return [] if is_cheap and not self.has_rounded else writes

    def _learn_delay(self, read_m: float, shown: list[Write], resolution_m: float, now_s: float) -> None:
        _, written_s = min(shown, key=lambda write: abs(write[0] - read_m) // (resolution_m or SAME_M))
        self.lag_s = max(now_s - written_s - 1.5 * self._period_s, 0.9 * (self.lag_s or 0.0), 0.0)
        # If it has passed over a write, an echo that looks exact may be a round number.
        self.has_rounded |= any(
            sent_s < written_s and not _shows(self._values[-1], metres, resolution_m)
            for metres, sent_s in self._writes
        )

    def _note_rest(self, read_m: float, resolution_m: float) -> None:
        """It has had time to show the last write. If it stops short, it rounds, whatever it did before."""
        written_m, self._rested_s = self._writes[-1]
        if not _shows(read_m, written_m, resolution_m):
            self.has_rounded = True
            if not _is_near(read_m, written_m, resolution_m, self.step_m(read_m, resolution_m)):
                self._values.clear()
                self._values.append(read_m)

    def _replace(self, metres: float, now_s: float) -> None:
        self._expire_replaced(now_s)
        if (last_m := self.last_m) is not None and last_m != metres:
            self._replaced.append((last_m, now_s))

    def _expire_replaced(self, now_s: float) -> None:
        while self._replaced and now_s - self._replaced[0][1] > self._late_s:
            self._replaced.popleft()


def _off_m(read_m: float, written_m: float, resolution_m: float) -> float:
    """How far a reading is from a write as the tag holds it."""
    off_m = max(abs(read_m - written_m) - FLOAT_M, 0.0)
    return resolution_m * round(off_m / resolution_m) if resolution_m else off_m


def _is_near(read_m: float, written_m: float, resolution_m: float, error_m: float = COARSEST_STEP_M) -> bool:
    """Whether a write can read so, if the PLC errs by this much and the tag then rounds again."""
    return _off_m(read_m, written_m, resolution_m) <= error_m + resolution_m / 2


def _shows(read_m: float, written_m: float, resolution_m: float) -> bool:
    return not _off_m(read_m, written_m, resolution_m)


def _is_one_step_off(read_m: float, written_m: float, resolution_m: float) -> bool:
    return 0 < _off_m(read_m, written_m, resolution_m) <= resolution_m


def _coarsest_step_m(distances_m: Iterable[float], error_m: float) -> float:
    """The largest step of which each distance is a multiple, give or take the error."""
    distances_m = [metres for metres in distances_m if metres > error_m]
    step_m, before_m = COARSEST_STEP_M, math.inf
    while SAME_M < step_m < before_m:
        before_m = step_m
        for metres in distances_m:
            step_m = min(step_m, (metres + error_m) / math.ceil((metres - error_m) / step_m))
    return max(step_m, SAME_M)
