"""When an outlet gauge can stand in for a setpoint that the PLC has lost."""

import math

from flowmod.base.units import IDLE_LPS
from flowmod.controller.config import ControllerConfig, DeviceSpec
from flowmod.controller.plausibility import Range
from flowmod.controller.trust import TrustedReadings

_STEADY_M = 0.25  # between two reports of a slow gauge
_OPEN_VALVE_LOSS_M = 1.0
_RESTING_STEP_M = 0.2  # a gauge with steps this coarse hides its noise


class OutletGauge:
    """One device's outlet gauge, as evidence of its setpoint."""

    def __init__(self, spec: DeviceSpec, config: ControllerConfig) -> None:
        self._name, self._follow_m, self._is_pump = spec.name, config.control.follow_m, spec.is_pump
        self.key = (spec.name, "pressure")
        self._gauge_m = self._read_m = math.nan  # when the gauge and the read-back were last both seen
        self._lowest_m = self._latest_m = math.nan  # of that read-back and the writes since
        self._written_m, self._written_s = math.nan, -math.inf
        self._steady_m, self._steady_since_s, self._steady_for_s = math.nan, 0.0, 0.0  # of the read-back

    def compare(self, read_m: float, trusted: TrustedReadings, highest_m: float, now_s: float) -> None:
        """Call with each read-back that holds a setpoint."""
        if not abs(read_m - self._steady_m) <= _STEADY_M:
            self._steady_m, self._steady_since_s = read_m, now_s
        self._steady_for_s = now_s - self._steady_since_s
        if (gauge_m := trusted.values.get(self.key, math.nan)) <= highest_m:  # more is an error code
            self._gauge_m, self._read_m, self._lowest_m, self._latest_m = gauge_m, read_m, read_m, read_m

    def note_write(self, metres: float, now_s: float) -> None:
        self._written_m, self._written_s = metres, now_s
        self._lowest_m, self._latest_m = min(self._lowest_m, metres), metres

    @property
    def offset_m(self) -> float:
        """How far over the read-back it last read, if that is little enough to be its own error."""
        return self._gauge_m - self._read_m if self.agrees(self._gauge_m, self._read_m) else 0.0

    def agrees(self, gauge_m: float | None, setpoint_m: float | None, share: float = 1.0) -> bool:
        """Whether both are known, and within this share of follow_m of each other."""
        if gauge_m is None or setpoint_m is None:
            return False
        return abs(gauge_m - setpoint_m) <= share * self._follow_m

    def reading_m(self, trusted: TrustedReadings, plausible_m: Range, now_s: float) -> float | None:
        """What it reads, unless there is a sign that the outlet is not at the setpoint."""
        gauge_m, inlet_m = trusted.values.get(self.key), trusted.values.get((self._name, "inlet"))
        if gauge_m is None or not plausible_m[0] <= gauge_m <= plausible_m[1]:
            return None
        is_doubtful = self._is_still_away(gauge_m, trusted, plausible_m[0]) or not trusted.is_current(
            self.key, now_s
        )
        is_wide_open = (
            inlet_m is not None and not self._is_pump and abs(inlet_m - gauge_m) <= _OPEN_VALVE_LOSS_M
        )
        return None if is_wide_open or is_doubtful else gauge_m

    def _is_still_away(self, gauge_m: float, trusted: TrustedReadings, lowest_plausible_m: float) -> bool:
        """Whether it did not show the setpoint when that was last known, and has not moved since."""
        away_m, same_m = self._follow_m, 0.0
        # A slow gauge that has had time to catch up is held to less. Its mean can hide a recent move.
        if 0 < trusted.interval_s(self.key) < self._steady_for_s:
            away_m, same_m = 2 * _STEADY_M + trusted.resolution(self.key), _STEADY_M
        was_away = any(abs(self._gauge_m - m) > away_m for m in (self._read_m, self._latest_m))
        is_still_low = lowest_plausible_m <= self._gauge_m and (
            max(gauge_m, self._gauge_m) < self._lowest_m - away_m
        )
        has_ignored_writes = trusted.freshness(self.key).changed_s <= self._written_s and not self.agrees(
            gauge_m, self._written_m
        )
        return is_still_low or has_ignored_writes or (was_away and abs(gauge_m - self._gauge_m) <= same_m)

    def is_behind(self, trusted: TrustedReadings, now_s: float) -> bool:
        """Whether a slow gauge's mean may still hold pressures from before the last write."""
        return now_s - self._written_s < 2 * trusted.interval_s(self.key)

    def is_alive(self, trusted: TrustedReadings, now_s: float) -> bool:
        """Whether it has just shown that it is not frozen. A slow gauge must also have come to rest."""
        gauge = trusted.freshness(self.key)
        # A leap is the end of some other fault, and may well lead back to a frozen value.
        most_m = _STEADY_M if trusted.interval_s(self.key) else gauge.value / 2
        return gauge.changed_s == gauge.arrived_s == now_s and gauge.last_step <= most_m

    def is_quiet(self, trusted: TrustedReadings, now_s: float) -> bool:
        """Whether it rests as a sound gauge may: it is coarse, or has never shown any noise."""
        gauge, flow = trusted.freshness(self.key), trusted.freshness((self._name, "flow"))
        if gauge.changed_s == now_s and math.isfinite(gauge.last_step):
            return False
        if not self._is_source_alive(trusted, now_s):
            return False
        if trusted.interval_s(self.key) and now_s not in (gauge.arrived_s, flow.arrived_s):
            return False
        resolution_m = trusted.resolution(self.key)
        if resolution_m >= _RESTING_STEP_M or (resolution_m and trusted.interval_s(self.key)):
            return True  # a slow gauge reports means, which have little noise
        if math.isfinite(gauge.last_step):
            return False
        if resolution_m:
            return math.isnan(flow.last_step)
        return gauge.is_round

    def _is_source_alive(self, trusted: TrustedReadings, now_s: float) -> bool:
        """A frozen PLC holds its flow still too. Only a round flow that has hardly moved may rest."""
        key = (self._name, "flow")
        if trusted.values.get(key, 0.0) <= IDLE_LPS:
            return False
        flow = trusted.freshness(key)
        return flow.has_just_moved(now_s) or not flow.is_measured
