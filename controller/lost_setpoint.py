"""What is written to a PLC whose setpoint tag reads 0 or an error code.

Such a tag shows neither where the valve stands nor in what scale the PLC will take a write: a download can
clear it and change its scale at once. Only the outlet gauge shows either. Without one, nothing is written,
unless the valve has obeyed the 0 and shut.
"""

import math

from flowmod.base.units import IDLE_LPS
from flowmod.controller.config import ControllerConfig, DeviceSpec
from flowmod.controller.echoes import SAME_M
from flowmod.controller.outlet_gauge import OutletGauge
from flowmod.controller.plausibility import Range, is_full_scale, is_in_other_unit
from flowmod.controller.trust import TrustedReadings

GAUGE_ERROR_M = 0.2

_CODE_ABOVE = 12  # times the highest plausible setpoint: an error code, and no setpoint in kPa or tenths


class LostSetpoint:
    """The restoring of one device's setpoint. `written_m` is the last accepted write, if there is one."""

    def __init__(self, spec: DeviceSpec, config: ControllerConfig, unset_m: float) -> None:
        self._flow_key, self._unset_m, self._control = (spec.name, "flow"), unset_m, config.control
        self._vouched_s = math.nan  # when it was lost, or when the gauge last stood for the writes
        self._is_scale_in_doubt = self._was_gauge_rescaled = False
        self._had_pressure = self._had_flow = False  # when the tag last held a setpoint
        self.gauge = OutletGauge(spec, config)
        self.plausible_m: Range = (0.0, math.inf)
        self.is_restoring = False

    def note_setpoint(self, read_m: float, trusted: TrustedReadings, now_s: float) -> None:
        """Call with each read-back that holds a setpoint."""
        self.gauge.compare(read_m, trusted, self.plausible_m[1], now_s)
        self._had_pressure = self._shows_scale(trusted)
        self._had_flow = trusted.values.get(self._flow_key, 0.0) > IDLE_LPS

    def interrupt(self) -> None:
        self.is_restoring, self._vouched_s = False, math.nan

    def end(self) -> None:
        """The tag holds a setpoint again."""
        self.interrupt()
        self._is_scale_in_doubt = self._was_gauge_rescaled = False

    def is_scale_kept(
        self, shown_m: float, resolution_m: float, written_m: float | None, trusted: TrustedReadings
    ) -> bool:
        """Whether neither the tag nor the gauge has seemed rescaled since the setpoint was lost."""
        key, (low_m, high_m) = self.gauge.key, self.plausible_m
        gauge_m = fault.value if (fault := trusted.faults.get(key)) else trusted.values.get(key)
        is_huge = shown_m > _CODE_ABOVE * high_m
        is_code = (
            shown_m <= self._unset_m + 2 * SAME_M
            or (shown_m > high_m and is_full_scale(shown_m, resolution_m))
            or (is_huge and not is_in_other_unit(shown_m, written_m or gauge_m or high_m / 2))
        )
        is_gauge_rescaled = bool(gauge_m and written_m and is_in_other_unit(gauge_m, written_m))
        if self._was_gauge_rescaled and self._shows_scale(trusted):
            self._is_scale_in_doubt = self._was_gauge_rescaled = is_gauge_rescaled  # the change was undone
        is_gauge_off_scale = gauge_m is not None and not low_m <= gauge_m <= high_m
        self._was_gauge_rescaled |= is_gauge_rescaled or (is_gauge_off_scale and not is_code)
        self._is_scale_in_doubt |= not is_code
        return not (self._is_scale_in_doubt or self._was_gauge_rescaled)

    def may_go_on(self, written_m: float, trusted: TrustedReadings, window_s: float, now_s: float) -> bool:
        """Whether to ramp from the last write, where nobody else has had a chance at the setpoint."""
        if not self._shows_scale(trusted):
            self._vouched_s = now_s if math.isnan(self._vouched_s) else self._vouched_s
            return self._is_shut(trusted)
        gauge_m = self.gauge.reading_m(trusted, self.plausible_m, now_s)
        if not self.is_restoring or self.gauge.agrees(gauge_m, written_m):
            self._vouched_s = now_s
        return now_s - self._vouched_s <= window_s

    def start_m(
        self,
        written_m: float | None,
        trusted: TrustedReadings,
        watched_s: float,
        now_s: float,
        *,
        may_have_moved: bool,
    ) -> float | None:
        """Where a ramp may start, if the setpoint has not been watched since `watched_s`; or None."""
        gauge, self._vouched_s = self.gauge, now_s
        if (gauge_m := gauge.reading_m(trusted, self.plausible_m, now_s)) is None:
            is_flowing = trusted.values.get(self._flow_key, math.inf) > IDLE_LPS  # then the gauge has failed
            return written_m if self._is_shut(trusted) and not (may_have_moved or is_flowing) else None
        if gauge.is_behind(trusted, now_s):
            return None
        if gauge.is_alive(trusted, now_s):
            over_m = math.inf if written_m is None else gauge_m - written_m
            is_as_before = not may_have_moved and abs(over_m - gauge.offset_m) < GAUGE_ERROR_M
            return written_m if is_as_before or abs(over_m) < GAUGE_ERROR_M else gauge_m
        is_quiet = gauge.is_quiet(trusted, now_s)
        if written_m is not None and trusted.freshness(gauge.key).changed_s <= watched_s:
            # Either the valve has not moved, or the gauge is frozen.
            is_believed = is_quiet or not (may_have_moved or trusted.interval_s(gauge.key))
            return written_m if is_believed and gauge.agrees(gauge_m, written_m) else None
        return gauge_m if is_quiet else None

    def is_awaited(self, window_s: float, now_s: float) -> bool:
        """Whether the tag may yet show a setpoint: after a stray reading, or a write that shows late."""
        return now_s - self._vouched_s <= (window_s if self.is_restoring else self._control.stale_s)

    def _shows_scale(self, trusted: TrustedReadings) -> bool:
        return self.plausible_m[0] <= trusted.values.get(self.gauge.key, math.nan) <= self.plausible_m[1]

    def _is_shut(self, trusted: TrustedReadings) -> bool:
        """Whether the loss has left customers dry. That is worth the risk of one write."""
        is_drained = trusted.values.get(self.gauge.key, math.inf) < self.plausible_m[0]
        has_stopped = trusted.values.get(self._flow_key, math.inf) <= IDLE_LPS
        return not self.is_restoring and (
            (self._had_pressure and is_drained) or (self._had_flow and has_stopped)
        )
