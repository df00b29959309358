"""A curve's input: the sum of some flows, checked for plausibility, filtered, and watched for a burst."""

import math
from collections import deque
from dataclasses import dataclass, replace
from statistics import median

from flowmod.base.units import IDLE_LPS
from flowmod.controller.flow_filter import FlowFilter
from flowmod.controller.plausibility import LOW_SHARE_OF_DESIGN, flow_range_lps
from flowmod.controller.ports import CycleTime
from flowmod.controller.settings import ControlSettings
from flowmod.controller.trust import CHECK_UNITS, SensorFault, TrustedReadings
from flowmod.curves.curve import Curve

_LEAST_SHARE_OF_DESIGN = 0.05
_COLLAPSE = 1 / 3  # of the last good flow
_LOW_AT_FIRST_S = 300.0  # for which a new meter may read under half of the lowest designed flow
_ZERO_SHARE = 0.02  # of its last flow: a meter that has failed to zero may still show an offset
_BEYOND_ANY_FIRE = 3  # times the highest flow that is plausible at commissioning
_HIGHEST_AT_FIRST = 2  # times the highest designed flow; m3/h for L/s reads 3.6 times too high
_LEAST_BURST_LPS = 1.0
_BURST_CLEARS_AT = 0.9
_SHARE_THAT_MATTERS = 0.1
_HELD_SHUT_M = 0.5
_MOST_NOISE = 0.3
_KEPT_JUMPS = 32
_JUMPS_BY_CHANCE = 4.5  # times the median jump between two readings: three standard deviations


@dataclass(frozen=True)
class _Dropout:
    """A feed's meter fell to zero at once, and the other feeds did not take its flow."""

    seen_s: float
    was_lps: float
    made_up_lps: float  # a total that shows that they did after all


class Inflow:
    """The input of one device's curve."""

    def __init__(self, control: ControlSettings) -> None:
        self._control = control
        self._curve: Curve | None = None
        self._flows: list[float] = []
        self._dropouts: dict[str, _Dropout] = {}
        self._jumps: deque[float] = deque(maxlen=_KEPT_JUMPS)  # of the total, as shares of it
        self._first_s = math.inf  # of the readings that may be right
        self._has_been_right = False
        self._filter = FlowFilter(control)
        self.fault: SensorFault | None = None
        self.suspects: tuple[str, ...] = ()  # meters whose readings are there, and implausible
        self.is_burst = False
        self.is_high = False  # true from the first high reading, before the filter shows a burst

    @property
    def filtered_lps(self) -> float | None:
        return self._filter.filtered_lps

    @property
    def held_lps(self) -> float | None:
        """The filtered flow, kept at the peaks of its noise."""
        return self._filter.held_lps

    def update(self, curve: Curve, trusted: TrustedReadings, now: CycleTime) -> SensorFault | None:
        """Take in a cycle's flows. Bad ones never reach the filter."""
        self.fault = fault = self._take(curve, trusted, now)
        if fault:  # a meter that froze and then failed has been bad all that time
            doubted_s = min(trusted.doubted_since_s((name, "flow")) for name in curve.input)
            self.fault = replace(fault, since_s=min(fault.since_s, doubted_s))
        return self.fault

    def _take(self, curve: Curve, trusted: TrustedReadings, now: CycleTime) -> SensorFault | None:
        if curve is not self._curve:
            self._change_to(curve)
        flows, self.suspects = [], ()
        for name in curve.input:
            if (flow := trusted.values.get((name, "flow"))) is None:
                if self._is_suspect:  # a gap does not mend a wrong unit
                    return self.fault
                keys = [(source, "flow") for source in curve.input]
                return min((trusted.faults[k] for k in keys if k in trusted.faults), key=lambda f: f.since_s)
            flows.append(flow)
        total, (least, most) = sum(flows), curve.designed_lps
        if not self._has_been_right and (fault := self._commissioning_fault(curve, total, now.monotonic_s)):
            return fault
        if total > _BEYOND_ANY_FIRE * flow_range_lps(least, most)[1]:
            self.suspects = curve.input
            why = f"the inflow of {' + '.join(curve.input)} reads {total:g} L/s, which cannot be true"
            return SensorFault(why, now.monotonic_s)
        has_collapsed = total < min(least / 2, _COLLAPSE * (self.filtered_lps or 0.0))
        if least > 0 and (total < _LEAST_SHARE_OF_DESIGN * least or has_collapsed):
            self.suspects = curve.input
            why = f"the inflow of {' + '.join(curve.input)} is implausibly near zero, or reversed"
            return SensorFault(why, now.monotonic_s)
        if failed := self._dropout(curve, flows, trusted, now.monotonic_s):
            self.suspects = tuple(self._dropouts)
            return SensorFault(
                f'the flow of "{failed}" fell to zero, and no other feed took it', now.monotonic_s
            )

        filtered_lps, _ = self._filter.update(total, now.monotonic_s)
        limit = max(most * self._control.burst_factor, most + _LEAST_BURST_LPS) if least < most else math.inf
        self.is_burst = filtered_lps > (max(_BURST_CLEARS_AT * limit, most) if self.is_burst else limit)
        self.is_high = self.is_burst or total > limit
        return None

    @property
    def _is_suspect(self) -> bool:
        return self.fault is not None and self.fault.is_commissioning

    def _commissioning_fault(self, curve: Curve, total_lps: float, now_s: float) -> SensorFault | None:
        """Until the input has once been plausible, one that is not points to a wrong unit or scale."""
        low_lps, high_lps = flow_range_lps(*curve.designed_lps)
        high_lps = min(high_lps, _HIGHEST_AT_FIRST * abs(curve.designed_lps[1]) + _LEAST_BURST_LPS)
        if low_lps <= total_lps <= high_lps:
            self._first_s = min(self._first_s, now_s)
            self._has_been_right = (
                total_lps >= LOW_SHARE_OF_DESIGN * curve.designed_lps[0] or low_lps == -math.inf
            )
            if self._has_been_right or (now_s - self._first_s < _LOW_AT_FIRST_S and not self._is_suspect):
                return None
        self.suspects, self.is_high = curve.input, total_lps > high_lps  # it may be a fire after all
        why = (
            f"the inflow of {' + '.join(curve.input)} reads {total_lps:g} L/s, and the curve was designed "
            f"for {curve.designed_lps[0]:g} to {curve.designed_lps[1]:g}"
        )
        if abs(total_lps) <= IDLE_LPS / 100:  # no unit or scale makes a zero
            return SensorFault(why, now_s)
        cure = f"{'unless that is a burst or a fire, ' if self.is_high else ''}{CHECK_UNITS}"
        return SensorFault(f"{why}; {cure}", now_s, total_lps, True)

    def _change_to(self, curve: Curve) -> None:
        old, self._curve = self._curve, curve
        # Moving a boundary valve may rightly stop a feed. A new plan for the same valves mends no meter.
        if old is None or (old.input, old.hours) != (curve.input, curve.hours):
            self._flows, self._dropouts = [], {}
            self._filter.restart(is_same_flow=old is not None and old.input == curve.input)

    def _dropout(
        self, curve: Curve, flows: list[float], trusted: TrustedReadings, now_s: float
    ) -> str | None:
        """The name of a meter that has failed to zero while the sum still looks plausible."""
        before, self._flows = self._flows or flows, flows
        total, total_before = sum(flows), sum(before)
        # A valve on its own flow may be designed down to zero, but it does not get there in one cycle.
        whole_lps = total_before if len(flows) > 1 else curve.designed_lps[1]
        for name, flow, was in zip(curve.input, flows, before, strict=True):
            was_lps = self._dropouts[name].was_lps if name in self._dropouts else was
            was_lps = min(was_lps, curve.designed_lps[1])
            if abs(flow) > max(IDLE_LPS, _ZERO_SHARE * was_lps):
                self._dropouts.pop(name, None)
                continue
            if name not in self._dropouts and was > max(_SHARE_THAT_MATTERS * whole_lps, 10 * IDLE_LPS):
                noise = min(_JUMPS_BY_CHANCE * median(self._jumps or [0.0]), _MOST_NOISE)
                self._dropouts[name] = _Dropout(now_s, was, total_before - max(was / 2, noise * total_before))
            dropout = self._dropouts.get(name)
            if dropout and now_s - dropout.seen_s <= self._patience_s(curve, trusted):
                pressure_m = trusted.values.get((name, "pressure"), -math.inf)
                is_shut = pressure_m > trusted.values.get((name, "setpoint"), math.inf) + _HELD_SHUT_M
                if is_shut or total >= dropout.made_up_lps:
                    del self._dropouts[name]
        if total != total_before and total_before > IDLE_LPS:
            self._jumps.append(abs(total / total_before - 1))
        return next(iter(self._dropouts), None)

    def _patience_s(self, curve: Curve, trusted: TrustedReadings) -> float:
        """How long the other feeds' meters may take to show that they took over a flow."""
        slowest_s = max(trusted.interval_s((name, "flow")) for name in curve.input)
        return max(self._control.stale_s, self._control.period_s) + slowest_s
