"""Where a device's setpoint stands now, which is where every ramp starts.

It is the last accepted write, for as long as the read-back echoes that write or a recent one. Any other
read-back has to be confirmed first, by the outlet gauge or by lasting. Until then nothing is written.
"""

import math
from collections import deque

from flowmod.controller.config import ControllerConfig, DeviceSpec
from flowmod.controller.echoes import COARSEST_STEP_M, FLOAT_M, SAME_M, WriteEchoes
from flowmod.controller.lost_setpoint import GAUGE_ERROR_M, LostSetpoint
from flowmod.controller.plausibility import Range
from flowmod.controller.ports import CycleTime
from flowmod.controller.trust import SensorFault, TrustedReadings

_CONFIRMING_SHARE_OF_STALE = 1 / 6
_CONFIRMING_READINGS = 3
_PROMPT_S = 5.0
_LATE_CYCLE_S = 1.0
_LEAST_RESCALING = 5  # under a low curve, a setpoint in bar is plausible as metres
_LONGEST_WAIT_IN_STALE = 3  # for a read-back that may be showing the past
_BEFORE_WATCHDOG_S = 45.0  # a watchdog of a minute has not yet moved the valve
_WATCHDOG_S, _WATCHDOG_PERIODS = 60.0, 6  # after both, it has
_OVERWRITES = 3  # in _OVERWRITE_WINDOW_S, before they count as another writer's
_OVERWRITE_WINDOW_S = 600.0


class SetpointTracker:
    """One device's setpoint. After `update`, the public fields describe the cycle."""

    def __init__(self, spec: DeviceSpec, config: ControllerConfig) -> None:
        name, control = spec.name, config.control
        self._spec, self._control = spec, control
        self._has_feedback = (name, "feedback") in config.tags
        self._has_heartbeat = (name, "heartbeat") in config.tags
        self._key = (name, "feedback" if self._has_feedback else "setpoint")
        self._unset_m = max(config.tags[self._key].offset, 0.0)
        self._lost = LostSetpoint(spec, config, self._unset_m)
        self._gauge, self._agree = self._lost.gauge, self._lost.gauge.agrees
        late_s = min(control.readback_s, _LONGEST_WAIT_IN_STALE * control.stale_s) + control.period_s
        self._echoes = WriteEchoes(control.period_s, late_s)
        self._break_s = max(control.stale_s, 2 * control.period_s + 1)  # the watchdog may act in a longer one
        self._watched_s = -math.inf  # the last cycle with a known setpoint, a beat and no refusal
        self._is_watched = False  # nobody else has had a chance at the setpoint since it was last known
        self._resolution_m = 0.0
        self._ahead_m, self._ahead_s = 0.0, -math.inf  # how far rounding may have put it ahead of its ramp
        self._last_read_m, self._last_read_s = math.nan, -math.inf
        self._updated_s = self._wait_until_s = -math.inf
        self._is_lost = False  # present_m stands in for a tag that holds no setpoint
        self._was_unseen = False  # there has been a break in the read-back since the setpoint was last known
        self._was_refused = False
        self._sent_s = -math.inf
        self._before_write = (False, False, False, -math.inf)
        self._unconfirmed_since_s = math.inf
        self._steady_m, self._steady_since_s, self._steady_readings = math.nan, 0.0, 0
        self._needs_gauge = False  # the steady value is one that only the gauge can confirm
        self._overwrites_s: deque[float] = deque(maxlen=_OVERWRITES)
        self.read_m: float | None = None
        self.present_m: float | None = None  # None: no setpoint may be written
        self.fault: SensorFault | None = None
        self.is_settling = False  # present_m is expected soon, so the heartbeat goes on
        self.has_changed = False  # the read-back, since the last cycle
        self.must_write = False  # also where the command equals present_m
        self.is_unkept = False  # writes were accepted and never showed

    @property
    def lag_s(self) -> float:
        """How late the read-back has been."""
        return self._echoes.lag_s or 0.0

    def expect(self, plausible_m: Range) -> None:
        self._lost.plausible_m = plausible_m

    def is_overwritten(self, now_s: float) -> bool:
        times_s = self._overwrites_s
        return self.is_unkept or (len(times_s) == _OVERWRITES and now_s - times_s[0] < _OVERWRITE_WINDOW_S)

    def share_of_ramp(self, target_m: float, now_s: float) -> float:
        """How much of its ramp it may use. A step that rounding takes early has to be made up for."""
        control, spec, present_m = self._control, self._spec, self.present_m or 0.0
        m_per_min = control.ramp_up_m_per_min if target_m > present_m else control.ramp_down_m_per_min
        if (now_s - self._ahead_s) * m_per_min / 60 < self._ahead_m:
            return 0.0
        # At the edge of the range, a write is rounded inward: up to half a step early.
        return 0.5 if 0 < max(spec.min_m - present_m, present_m - spec.max_m) < self._resolution_m else 1.0

    def sent(self, metres: float, now_s: float) -> None:
        """A write counts as accepted from the moment that it is sent, since one that is cut off may apply."""
        self._echoes.add(metres, now_s)
        self._sent_s = now_s
        self._before_write = (self.must_write, self._is_watched, self._lost.is_restoring, self._ahead_s)
        self.must_write, self._is_watched, self._lost.is_restoring = False, True, self._is_lost
        self._ahead_s = min(self._ahead_s, now_s)

    def not_taken(self) -> None:
        """The write that was last sent has been refused or dropped."""
        self._echoes.take_back()
        self.must_write, self._is_watched, self._lost.is_restoring, self._ahead_s = self._before_write

    def update(
        self, trusted: TrustedReadings, now: CycleTime, *, is_ours: bool, is_beating: bool, is_refused: bool
    ) -> None:
        """`is_ours` is false while an operator or another controller has the device, and in shadow."""
        name, now_s, control = self._spec.name, now.monotonic_s, self._control
        if is_beating and not is_refused and (self.present_m is not None or self.is_settling):
            self._watched_s = self._updated_s
        if self._echoes.written_s == self._updated_s > -math.inf:
            self._gauge.note_write(self._echoes.written_m, self._updated_s)
        self._updated_s = now_s
        # The watchdog can act between the first write that is taken again and the first beat.
        self._was_unseen |= self._was_refused and not is_refused
        self._was_refused = is_refused
        self.read_m = read_m = trusted.values.get(self._key)
        self.fault, self._resolution_m = trusted.faults.get(self._key), trusted.resolution(self._key)
        # While the tag is lost, nothing would show what was done in even one missed cycle.
        is_lost = self._lost.is_restoring or (
            self.fault.value is not None if self.fault else read_m is not None and read_m <= self._unset_m
        )
        break_s = 1.5 * control.period_s + _LATE_CYCLE_S if is_lost else self._break_s
        self._is_watched &= not is_refused and now_s - self._watched_s <= break_s
        self.present_m, self.is_settling, self._is_lost = None, False, False
        self.has_changed = read_m is not None and abs(read_m - self._last_read_m) > 1e-6
        window_s = max(control.readback_s, 2.5 * trusted.interval_s((name, "flow"))) + control.period_s
        self._echoes.expire(now_s - window_s)
        if not is_ours:
            self._echoes.forget(now_s)
            self._lost.interrupt()
            self._unconfirmed_since_s, self._wait_until_s = math.inf, now_s + self._echoes.most_lag_s
            self.is_unkept = self._needs_gauge = self._is_watched = False
            if read_m is not None:
                self._count_steady(read_m, now_s)
        elif read_m is not None and not self._is_cleared(read_m, trusted):
            self._follow(read_m, trusted, now_s, is_refused=is_refused)
            if self._has_feedback and (written := trusted.faults.get((name, "setpoint"))):
                self.must_write |= written.value is not None
        elif read_m is not None:
            self.fault = SensorFault(f'the setpoint tag of "{name}" has been cleared', now_s)
            self._restore(read_m, trusted, window_s, now_s, is_refused=is_refused)
        elif self.fault and self.fault.value is not None and not self.fault.is_commissioning:
            self._restore(self.fault.value, trusted, window_s, now_s, is_refused=is_refused)
        self.must_write |= self._ahead_s == math.inf
        if read_m is not None:
            self._last_read_m, self._last_read_s = read_m, now_s
            if read_m > self._unset_m:
                self._lost.note_setpoint(read_m, trusted, now_s)

    def _is_cleared(self, read_m: float, trusted: TrustedReadings) -> bool:
        """A range that reaches down to 0 does not make a 0 right, unless the gauge or the last write does."""
        if read_m > self._unset_m:
            return False
        gauge_m = trusted.values.get(self._gauge.key)
        return not (self._agree(gauge_m, read_m) or self._agree(self._echoes.last_m, read_m, 0.5))

    def _follow(self, read_m: float, trusted: TrustedReadings, now_s: float, *, is_refused: bool) -> None:
        echoes, resolution_m = self._echoes, self._resolution_m
        if now_s - self._last_read_s > self._break_s and not self._is_watched:
            self._was_unseen, self._wait_until_s = True, now_s + echoes.most_lag_s
        has_moved = not echoes.is_unchanged(read_m)
        tripped_s = self._watched_s + max(_WATCHDOG_S, _WATCHDOG_PERIODS * self._control.period_s)
        if self._has_heartbeat and echoes.set_s < tripped_s < now_s:
            if not has_moved:  # the watchdog's value may be yet to show
                self._wait_until_s = max(self._wait_until_s, tripped_s + echoes.longest_lag_s(0.0))
            if not echoes.has_rounded:
                echoes.forget(now_s)  # what it shows is the watchdog's value, however near the last write
        if not echoes.take(read_m, resolution_m, now_s, is_watched=self._is_watched):
            self._confirm(read_m, trusted, now_s)
            return
        written_m = echoes.last_m
        assert written_m is not None
        self.is_unkept &= not has_moved
        # Someone else may have set a value that reads much the same.
        if not echoes.shows_last(read_m, resolution_m) and (self._was_unseen or is_refused):
            self._write_and_hold(abs(read_m - written_m))
        elif self._was_unseen and resolution_m:
            self._write_and_hold(resolution_m / 2)
        if is_refused and not echoes.shows_last(read_m, resolution_m):  # what refused it may be yet to show
            self._wait_until_s = max(self._wait_until_s, echoes.written_s + echoes.longest_lag_s(0.0))
        self._found()
        gauge_m = trusted.values.get(self._gauge.key)
        self.is_settling = now_s < self._wait_until_s or self._has_run_ahead(read_m, written_m, gauge_m)
        self.present_m = None if self.is_settling else written_m

    def _has_run_ahead(self, read_m: float, written_m: float, gauge_m: float | None) -> bool:
        """Whether a read-back that used to be prompt, and the gauge too, have stayed behind the writes."""
        lag_s = self._echoes.lag_s
        return (
            lag_s is not None
            and lag_s <= _PROMPT_S
            and self._echoes.unshown >= 2
            and self._agree(gauge_m, read_m, 0.25)
            and not self._agree(gauge_m, written_m, 1.5)
        )

    def _confirm(self, read_m: float, trusted: TrustedReadings, now_s: float) -> None:
        """Take a read-back that is not one of flowmod's writes, once it can be believed."""
        control, spec, echoes = self._control, self._spec, self._echoes
        gauge_m, written_m = trusted.values.get(self._gauge.key), echoes.last_m
        away_m = 0.0 if written_m is None else abs(read_m - written_m)
        self._unconfirmed_since_s = since_s = min(self._unconfirmed_since_s, now_s)
        self._count_steady(read_m, now_s)
        is_left_behind = self._is_watched and echoes.is_unchanged(read_m) and away_m > COARSEST_STEP_M
        self._needs_gauge |= is_left_behind  # it has had its time, and has shown none of the writes
        is_gauge_at_write = (
            gauge_m is not None
            and written_m is not None
            and (self._agree(gauge_m, written_m) or trusted.interval_s(self._gauge.key) > 0)
            and abs(gauge_m - written_m) < abs(gauge_m - read_m)
        )
        is_confirmed = self._agree(gauge_m, read_m) and not is_gauge_at_write
        is_denied = is_gauge_at_write and self._is_watched and not self._agree(gauge_m, read_m)
        # It was overwritten just now, and the gauge has left the write: that is no late read-back.
        is_overwritten_again = (
            is_confirmed
            and not self._agree(gauge_m, written_m)
            and any(now_s - time_s < _OVERWRITE_WINDOW_S for time_s in self._overwrites_s)
        )
        # A PLC with a feedback tag may return to its old setpoint as soon as the heartbeat does.
        may_beat = self._is_watched or not self._has_feedback
        if not self._needs_gauge and (
            now_s - echoes.written_s < self._patience_s(away_m, trusted)
            or (not is_overwritten_again and echoes.was_recent(read_m, self._resolution_m, now_s))
        ):
            self.is_settling, self._unconfirmed_since_s = may_beat, now_s
            return
        slack_m = self._resolution_m + echoes.step_m(read_m, self._resolution_m) / 2
        is_in_range = spec.min_m - slack_m <= read_m <= spec.max_m + slack_m
        has_lasted = (
            self._steady_readings >= _CONFIRMING_READINGS
            and now_s - self._steady_since_s >= _CONFIRMING_SHARE_OF_STALE * control.stale_s
        )
        if read_m < echoes.believed_m / _LEAST_RESCALING:  # the gauge may have been rescaled with it
            self._cannot_tell(f"fell from {echoes.believed_m:.1f} to {read_m:.1f} m, as if rescaled", since_s)
        elif now_s >= self._wait_until_s and (
            (is_confirmed and self._steady_readings >= 2)
            or (has_lasted and is_in_range and not is_denied and not self._needs_gauge)
        ):
            self._start_from(read_m, now_s)
        elif not (is_in_range or is_confirmed):
            self._cannot_tell(
                f"reads {read_m:.1f} m, outside min_m..max_m, and no gauge confirms it", since_s
            )
        elif now_s - since_s > max(control.stale_s, _CONFIRMING_READINGS * control.period_s) + self.lag_s:
            self._needs_gauge |= is_denied
            wrote = "" if written_m is None else f" where {written_m:.1f} m was written"
            self._cannot_tell(f"reads {read_m:.1f} m{wrote}, and no gauge confirms it", since_s)
        else:
            self.is_settling = may_beat

    def _patience_s(self, away_m: float, trusted: TrustedReadings) -> float:
        """How long after a write a read-back that is this far from it may still be flowmod's own doing."""
        echoes, control = self._echoes, self._control
        lag_s = echoes.longest_lag_s(trusted.interval_s((self._spec.name, "flow")))
        if not (self._is_watched and 0 < away_m < 1.5 * self._resolution_m):
            return lag_s
        # It may be rounding. Whichever value is true, the ramp must have a step of the tag to spare.
        slowest_m_per_s = min(control.ramp_up_m_per_min, control.ramp_down_m_per_min) / 60
        return max(lag_s, self._resolution_m / slowest_m_per_s)

    def _start_from(self, read_m: float, now_s: float) -> None:
        echoes, resolution_m = self._echoes, self._resolution_m
        if echoes.last_m is not None and self._is_watched:
            self._overwrites_s.append(now_s)
        self.is_unkept |= self._needs_gauge and echoes.is_unchanged(read_m)
        start_m = min(max(read_m, self._spec.min_m), self._spec.max_m)
        # The tag rounds a limit, and the PLC may round flowmod's write of that limit once more.
        is_own = self._is_watched and abs(start_m - echoes.written_m) <= resolution_m
        if abs(start_m - read_m) > resolution_m * (1.0 if is_own else 0.5) + SAME_M:
            start_m = read_m
        self._ahead_m, self._ahead_s = resolution_m, echoes.written_s
        self.must_write = self._has_feedback or self.is_unkept
        off_m = abs(read_m - echoes.written_m)  # it may be that write after all, rounded
        if start_m != read_m:
            self._write_and_hold(max(resolution_m, abs(start_m - read_m)))
        elif FLOAT_M < off_m < max(1.5 * resolution_m, COARSEST_STEP_M / 2):
            self._write_and_hold(max(resolution_m, off_m))
        echoes.start_from(read_m, start_m, resolution_m, now_s)
        self.present_m = start_m
        self._found()

    def _write_and_hold(self, metres: float) -> None:
        """The setpoint may be this far from present_m. Write present_m, and let the ramp make up for that."""
        self._ahead_m, self._ahead_s = metres, math.inf

    def _found(self) -> None:
        self._is_watched, self._unconfirmed_since_s, self._steady_m = True, math.inf, math.nan
        self._was_unseen = False
        self._lost.end()

    def _count_steady(self, read_m: float, now_s: float) -> None:
        if not abs(read_m - self._steady_m) <= SAME_M:
            self._steady_m, self._steady_since_s, self._steady_readings = read_m, now_s, 0
            self._needs_gauge = False
        self._steady_readings += 1

    def _restore(
        self, shown_m: float, trusted: TrustedReadings, window_s: float, now_s: float, *, is_refused: bool
    ) -> None:
        """The tag holds no setpoint."""
        lost, written_m = self._lost, self._echoes.last_m
        if not lost.is_scale_kept(shown_m, self._resolution_m, written_m, trusted):
            return
        if math.isfinite(self._unconfirmed_since_s):  # someone else may have set it, just before it was lost
            self._echoes.forget(now_s)
            written_m, self._is_watched, self._unconfirmed_since_s = None, False, math.inf
        if self._is_watched and written_m is not None:
            self.present_m = written_m if lost.may_go_on(written_m, trusted, window_s, now_s) else None
            self.is_settling = lost.is_awaited(window_s, now_s)
        else:
            is_watchdog_due = now_s - self._watched_s > max(self._break_s, _BEFORE_WATCHDOG_S)
            may_have_moved = is_refused or (self._has_heartbeat and is_watchdog_due)
            self.present_m = lost.start_m(
                written_m, trusted, self._watched_s, now_s, may_have_moved=may_have_moved
            )
            is_recent = now_s - self._sent_s < self._echoes.longest_lag_s(0.0)
            if is_recent and (is_refused or self.present_m != written_m):
                self.present_m = None  # a late read-back may yet show who has moved it, and to where
            if self.present_m is not None:
                self._write_and_hold(GAUGE_ERROR_M + self._resolution_m)
        self.must_write = self._is_lost = self.present_m is not None

    def _cannot_tell(self, what: str, since_s: float) -> None:
        self.fault = SensorFault(f'the {self._key[1]} tag of "{self._spec.name}" {what}', since_s)
