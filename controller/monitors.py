"""Signs that a device misbehaves. They raise alarms and move nothing."""

import math
from collections import deque

from flowmod.controller.settings import ControlSettings
from flowmod.controller.timer import PersistenceTimer

HUNT_REVERSALS = 10
HUNT_GAP_S = 300.0

_EVEN_WITHIN = 0.12
_LEAST_READINGS_PER_SWING = 8  # any noise looks even at the pace of the readings


class HuntingDetector:
    """Finds large swings of a signal that follow each other at an even pace, which noise does not keep."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._extreme = math.nan
        self._direction = 1.0
        self._reversals_s: deque[float] = deque(maxlen=HUNT_REVERSALS)
        self._is_hunting = False

    def is_hunting(self, value: float | None, size: float, now_s: float) -> bool:
        times_s = self._reversals_s
        if times_s and now_s - times_s[-1] > HUNT_GAP_S:
            times_s.clear()
            self._is_hunting = False
        if value is not None:
            retreat = (self._extreme - value) * self._direction
            if retreat > size:
                self._direction = -self._direction
                times_s.append(now_s)
                self._is_hunting = len(times_s) == HUNT_REVERSALS and self._is_even()
            if not 0 <= retreat <= size:
                self._extreme = value
        return self._is_hunting

    def _is_even(self) -> bool:
        times_s = list(self._reversals_s)
        swings_s = [after - before for before, after in zip(times_s, times_s[2:], strict=False)]
        shortest_s, spread = min(swings_s), 4 * _EVEN_WITHIN if self._is_hunting else _EVEN_WITHIN
        return (
            shortest_s >= _LEAST_READINGS_PER_SWING * self._period_s
            and max(swings_s) <= (1 + spread) * shortest_s + self._period_s
        )


class TrackingMonitor:
    """Whether the outlet pressure is away from the setpoint, and has been for too long."""

    def __init__(self, control: ControlSettings) -> None:
        self._control = control
        self._timer = PersistenceTimer()
        # The lowest and highest setpoint of this span of the gauge's lateness, and of the one before.
        self._span_m = self._last_span_m = (math.inf, -math.inf)
        self._span_began_s = -math.inf
        self.excess_m = 0.0  # of the outlet over any setpoint that the gauge may be showing

    @property
    def is_due(self) -> bool:
        return self._timer.is_due

    def update(
        self,
        setpoint_m: float | None,
        pressure_m: float | None,
        *,
        is_shut: bool,
        ceiling_m: float,
        late_s: float,
        now_s: float,
        step_s: float,
    ) -> None:
        """Without a reading, the timer pauses.

        `late_s` is how old the gauge's reading may be, and `ceiling_m` the most that the device can now give.
        """
        if setpoint_m is None or pressure_m is None:
            return
        low_m = high_m = setpoint_m
        if late_s > step_s:
            if now_s - self._span_began_s >= 1.2 * late_s:
                self._last_span_m, self._span_m, self._span_began_s = self._span_m, (low_m, high_m), now_s
            self._span_m = (min(self._span_m[0], low_m), max(self._span_m[1], high_m))
            low_m, high_m = (
                min(self._span_m[0], self._last_span_m[0]),
                max(self._span_m[1], self._last_span_m[1]),
            )
        self.excess_m = pressure_m - min(max(pressure_m, low_m), high_m)
        follow_m = self._control.follow_m
        # A shut valve cannot bring down a pressure that another feed holds, nor an open one give more.
        is_excused = is_shut if self.excess_m > 0 else pressure_m >= ceiling_m - follow_m
        self._timer.update(abs(self.excess_m) > follow_m and not is_excused, step_s, self._control.follow_s)
