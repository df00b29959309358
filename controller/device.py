"""One device's state machine and control law. No I/O: a cycle's readings go in, and a proposal comes out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flowmod.base.units import IDLE_LPS
from flowmod.controller.config import ControllerConfig, DeviceSpec
from flowmod.controller.heartbeat import Heartbeat, WriteDuty
from flowmod.controller.inflow import Inflow
from flowmod.controller.monitors import TrackingMonitor
from flowmod.controller.plausibility import Range, gauge_range_m, pressure_range_m, unit_between
from flowmod.controller.ports import CycleTime
from flowmod.controller.setpoint import SetpointTracker
from flowmod.controller.snapshot import DeviceState
from flowmod.controller.timer import PersistenceTimer
from flowmod.controller.trust import CHECK_UNITS, SensorFault, TrustedReadings
from flowmod.curves.curve import Curve

_LONGEST_BELOW_CURVE_S = 60.0
_EARLY_S = 15.0  # for the valve to follow its setpoint
_WIDE_OPEN_M = 0.3
_ON_A_STEP = 1e-6
_MORNING_RISE_S = 3600.0  # demand and its noise can cross a whole curve in this time


@dataclass(frozen=True, slots=True)
class CycleInputs:
    """What all devices share in one cycle."""

    trusted: TrustedReadings
    now: CycleTime
    curve_time_s: float | SensorFault  # the time of day whose curves suit the boundary valves as they stand
    coming_change: tuple[int, float] | None  # of the timetable: its time of day, and the wait for it
    stopping: bool
    awaits_plan: bool  # flowmod has only just started, and its plan may still be on the way


def next_state(shadow: bool, standby: bool, operator: bool, unsafe: str | None) -> tuple[DeviceState, str]:
    """The whole state machine: the first condition that holds decides."""
    if shadow:
        return DeviceState.SHADOW, f"would be safe: {unsafe}" if unsafe else "shadow mode writes nothing"
    if standby:
        return DeviceState.STANDBY, "standing by: another controller moves the heartbeat"
    if operator:
        return DeviceState.OPERATOR, "an operator has the device"
    if unsafe:
        return DeviceState.SAFE, unsafe
    return DeviceState.LIVE, "following its curve"


class DeviceController:
    """One valve or pump. Each cycle calls `observe` and then `decide`; the public fields describe it."""

    def __init__(self, spec: DeviceSpec, config: ControllerConfig, heartbeat: Heartbeat | None) -> None:
        self.spec, self.heartbeat = spec, heartbeat
        self._control = control = config.control
        self._has_remote = (spec.name, "remote") in config.tags
        self._commissioned_keys = [(spec.name, role) for role in ("setpoint", "feedback", "pressure")]
        self._curves: Sequence[Curve] = ()
        self._safe_m = spec.safe_m
        self._operator = False
        self._units_agree = (spec.name, "pressure") not in config.tags
        self._unit_fault: SensorFault | None = None
        self._relapses = 0  # returns of bad data since it last cleared for good
        self._bad_data = PersistenceTimer()
        self._curve_target_m: float | None = None
        self._not_below_s = 0.0
        self._tag, self._range_m = config.tags[spec.name, "setpoint"], (spec.min_m, spec.max_m)
        self.endpoint = self._tag.endpoint
        self.setpoint = SetpointTracker(spec, config)
        self.inflow = Inflow(control)
        self.tracking = TrackingMonitor(control)
        self.state, self.reason = DeviceState.SAFE, "starting"
        self.duty = WriteDuty.LISTENING
        self.curve: Curve | None = None
        self.fault: SensorFault | None = None
        self.plc_fault: SensorFault | None = None  # what is wrong with its setpoint or remote tag
        self.is_stale = False  # the fault has lasted for longer than stale_s
        self.is_looked_after = False  # flowmod knows where it stands and who has it, or soon will
        self.flow_lps: float | None = None
        self.is_wide_open = False  # for lack of inlet pressure
        self.is_saturated = False  # a higher setpoint would not raise its outlet
        self.unusual_flow: str | None = None  # set by the loop
        self.standing_m: float | None = None  # the setpoint in the PLC, whoever wrote it
        self.present_m: float | None = None  # where its ramp starts; None if nothing may be written
        self.curve_m: float | None = None  # the feed-forward
        self.correction_m = 0.0
        self.target_m: float | None = None
        self.command_m: float | None = None  # what the guard allowed
        self.asked_m: float | None = None  # its target less its curve, while flowmod's writes take it there

    @property
    def is_burst(self) -> bool:
        return self.inflow.is_high or self.unusual_flow is not None

    @property
    def is_at_limit(self) -> bool:
        return self.standing_m is not None and self.standing_m >= self._range_m[1] - self._control.deadband_m

    def set_curves(self, curves: Sequence[Curve], trusted: TrustedReadings) -> None:
        """The curves also say what its tags can read. The first ones put each tag to that test anew."""
        spec, is_first, lower_m = self.spec, not self._curves, self._control.lower_max_m
        self._curves, self._curve_target_m = curves, None
        if curves and spec.safe_m is None:
            self._safe_m = max(curve.top_m for curve in curves)
        usual_m = [metres for curve in curves for metres in (curve.bottom_m - lower_m, curve.top_m)]
        if self.standing_m is not None and not is_first:  # where the last plan has taken it
            usual_m.append(self.standing_m)
        limits = (spec.min_m, spec.max_m, usual_m + ([] if self._safe_m is None else [self._safe_m]))
        self.setpoint.expect(plausible_m := pressure_range_m(*limits))
        for key in self._commissioned_keys:
            expected = gauge_range_m(*limits) if key[1] == "pressure" else plausible_m
            trusted.expect(key, expected, anew=is_first)

    def observe(self, inputs: CycleInputs, duty: WriteDuty, *, is_refused: bool) -> None:
        """Find out where the device stands, and whether its data can be used."""
        trusted, now, self.duty = inputs.trusted, inputs.now, duty
        self.flow_lps = trusted.values.get((self.spec.name, "flow"))
        self._range_m = self._whole_steps_m(trusted.resolution((self.spec.name, "setpoint")))
        self.plc_fault = plc_fault = self._read_plc(trusted, now, is_refused=is_refused)
        flow_fault = self._read_inflow(inputs)
        if plc_fault and plc_fault.is_commissioning:
            flow_fault = None
        fault = flow_fault or plc_fault or self._shared_heartbeat_fault(now.monotonic_s)
        stale_s = self._control.stale_s
        has_persisted = self._bad_data.update(fault is not None, now.step_s, stale_s)
        self._relapses = self._relapses + bool(fault and not self.fault) if has_persisted else 0
        # Data that keeps failing has to stay good for a while, or the state would change at every reading.
        self.fault = fault = fault or (self.fault if self._relapses else None)
        self.is_stale = fault is not None and (
            has_persisted or fault.is_commissioning or now.monotonic_s - fault.since_s > stale_s
        )
        self._read_gauges(trusted, now)

    def decide(self, inputs: CycleInputs, correction_m: float) -> None:
        """Choose the state and the target. `correction_m` is what the loggers would add to the curve."""
        fault, spec = self.fault, self.spec
        unsafe = fault.why if fault and self.is_stale else None if self._curves else "there is no plan"
        if inputs.stopping:
            unsafe = "flowmod is stopping"
        self.state, self.reason = next_state(
            spec.shadow, self.duty is WriteDuty.STANDING_BY, self._operator, unsafe
        )

        if self._operator or (inputs.awaits_plan and not inputs.stopping):
            target_m = self._curve_target_m = None
        elif unsafe:
            target_m, self._curve_target_m = self._safe_m, None
        elif fault:
            target_m = None
            self.reason = f"holding its setpoint: {fault.why}"
        else:
            self._take_correction(correction_m)
            ready_m = max(self._ready_for_change_m(inputs), self._ready_for_unseen_flow_m(inputs))
            ready_m += max(self.correction_m, 0.0)
            target_m = max(self._follow_curve(inputs.now.monotonic_s), ready_m)
        # Also while data is bad: a fire can drive a meter to the end of its scale, where it looks frozen.
        if target_m is not None and (self.inflow.is_high or (unsafe and self.unusual_flow)):
            top_m = self.curve.top_m if self.curve and fault and fault.is_commissioning else 0.0
            target_m = max(target_m, self.present_m or 0.0, top_m)
        self.target_m = None if target_m is None else min(max(target_m, self._range_m[0]), self._range_m[1])

    def take_command(self, command_m: float | None, *, is_refused: bool) -> None:
        """`is_refused` says that the PLC does not take this device's writes."""
        self.command_m, self.asked_m = command_m, None
        is_steered = self.state is DeviceState.LIVE and command_m is not None and not is_refused
        if is_steered and self.target_m is not None and self.curve_m is not None:
            self.asked_m = self.target_m - self.curve_m

    def _whole_steps_m(self, step_m: float) -> Range:
        """The part of min_m..max_m that the tag can hold. Beyond it, a write is rounded inward."""
        low_m, high_m, offset_m = self.spec.min_m, self.spec.max_m, self._tag.offset
        if not 0 < 2 * step_m < high_m - low_m:
            return low_m, high_m
        first = math.ceil((low_m - offset_m) / step_m - _ON_A_STEP)
        last = math.floor((high_m - offset_m) / step_m + _ON_A_STEP) if high_m < math.inf else high_m
        return max(offset_m + first * step_m, low_m), min(offset_m + last * step_m, high_m)

    def _read_plc(self, trusted: TrustedReadings, now: CycleTime, *, is_refused: bool) -> SensorFault | None:
        name, setpoint, faults = self.spec.name, self.setpoint, trusted.faults
        remote = trusted.values.get((name, "remote")) if self._has_remote else 1.0
        if remote is not None:
            self._operator = not remote
        is_ours = self.duty is WriteDuty.WRITING and not (self._operator or self.spec.shadow)
        is_beating = not (self.heartbeat and self.heartbeat.withheld_by)
        setpoint.update(trusted, now, is_ours=is_ours, is_beating=is_beating, is_refused=is_refused)
        self.present_m = setpoint.present_m
        self.standing_m = setpoint.read_m if self.present_m is None else self.present_m
        if self.spec.shadow and not setpoint.fault:
            self.present_m = setpoint.read_m if self.command_m is None else self.command_m
        self.is_looked_after = self._operator or self.present_m is not None or setpoint.is_settling
        if self.heartbeat and self.heartbeat.is_holding_off:
            self.present_m = None
        if not self._units_agree:
            self._compare_units(trusted, now)
        if not faults and not setpoint.fault and not self._unit_fault:
            return None
        suspects = (self._unit_fault, *(faults.get(key) for key in self._commissioned_keys))
        blocking = next((f for f in suspects if f and f.is_commissioning), faults.get((name, "remote")))
        if blocking:
            self.present_m, self.is_looked_after = None, False
        if (fault := blocking or setpoint.fault) and self.present_m is None:
            return SensorFault(
                f"{fault.why}; nothing is written", fault.since_s, None, fault.is_commissioning
            )
        return fault

    def _compare_units(self, trusted: TrustedReadings, now: CycleTime) -> None:
        """Psi or feet can pass for metres. Only a gauge and a setpoint that differ by that factor show it."""
        name, read_m = self.spec.name, self.setpoint.read_m
        outlet_m, inlet_m = trusted.values.get((name, "pressure")), trusted.values.get((name, "inlet"))
        if read_m is None or outlet_m is None or (self.flow_lps or 0.0) <= IDLE_LPS:
            return
        is_wide_open = inlet_m is not None and abs(inlet_m - outlet_m) <= self._control.follow_m
        if (unit := unit_between(read_m, outlet_m)) and not is_wide_open:
            why = (
                f'the setpoint of "{name}" reads {read_m:.1f} and its outlet {outlet_m:.1f}, as if in {unit}'
            )
            self._unit_fault = SensorFault(f"{why}; {CHECK_UNITS}", now.monotonic_s, None, True)
        elif not self._unit_fault or abs(read_m - outlet_m) <= self._control.follow_m or is_wide_open:
            self._unit_fault, self._units_agree = None, True

    def _shared_heartbeat_fault(self, now_s: float) -> SensorFault | None:
        """The PLC's watchdog takes all who share a heartbeat to safety, and flowmod must not fight it."""
        withheld = self.heartbeat.withheld_by if self.heartbeat else None
        if not withheld or withheld[0] == self.spec.name or now_s - withheld[1] <= self._control.stale_s:
            return None
        return SensorFault(
            f'it shares its heartbeat with "{withheld[0]}", which is not looked after', withheld[1]
        )

    def _read_inflow(self, inputs: CycleInputs) -> SensorFault | None:
        if len(self._curves) <= 1:
            curve = self._curves[0] if self._curves else None
        elif isinstance(inputs.curve_time_s, SensorFault):
            self.inflow.fault = inputs.curve_time_s
            return inputs.curve_time_s
        else:
            curve = next(curve for curve in self._curves if curve.applies(inputs.curve_time_s))
        self.curve, inflow = curve, self.inflow
        if curve is None or inflow.update(curve, inputs.trusted, inputs.now):
            return inflow.fault
        assert inflow.filtered_lps is not None and inflow.held_lps is not None
        self.curve_m = curve.at(inflow.filtered_lps)
        if inflow.held_lps != inflow.filtered_lps:
            self.curve_m = max(self.curve_m, curve.at(inflow.held_lps))
        return None

    def _read_gauges(self, trusted: TrustedReadings, now: CycleTime) -> None:
        name, standing_m, follow_m = self.spec.name, self.standing_m, self._control.follow_m
        outlet_m, inlet_m = trusted.values.get((name, "pressure")), trusted.values.get((name, "inlet"))
        if inlet_m is None or standing_m is None or self.spec.is_pump:
            self.is_wide_open = False
        elif outlet_m is None:
            self.is_wide_open = inlet_m < standing_m + _WIDE_OPEN_M
        else:  # an inlet gauge that reads far under the outlet's has failed
            is_short = outlet_m < standing_m - _WIDE_OPEN_M or inlet_m < standing_m
            self.is_wide_open = is_short and abs(inlet_m - outlet_m) <= follow_m
        if outlet_m is not None and not self._unit_fault:
            self.tracking.update(
                standing_m,
                outlet_m,
                is_shut=self.flow_lps is not None and self.flow_lps <= IDLE_LPS and not self.inflow.suspects,
                ceiling_m=self._ceiling_m() if inlet_m is None or self.is_wide_open else math.inf,
                late_s=trusted.interval_s((name, "pressure")) + self.setpoint.lag_s,
                now_s=now.monotonic_s,
                step_s=now.step_s,
            )
        self.is_saturated = self.is_wide_open or (outlet_m is not None and self.tracking.excess_m < -follow_m)

    def _ceiling_m(self) -> float:
        """A cautious curve may ask for more than the inlet gives. The plan says how much it expects."""
        held_lps = self.inflow.held_lps
        return self.curve.ceiling_at(held_lps) if self.curve and held_lps is not None else math.inf

    def _take_correction(self, metres: float) -> None:
        """Lowering stops where the model has an unlogged customer at the floor."""
        assert self.curve and self.inflow.held_lps is not None
        if metres < 0 and self.spec.has_model:
            metres = max(metres, -self.curve.spare_at(self.inflow.held_lps))
        self.correction_m = min(metres, max(self.correction_m, 0.0)) if self.is_saturated else metres

    def _follow_curve(self, now_s: float) -> float:
        """A change within the deadband is ignored, but the target does not rest below the curve for long."""
        assert self.curve_m is not None
        wanted_m, target_m = self.curve_m + self.correction_m, self._curve_target_m
        if target_m is None:  # a restart need not move the valve
            target_m, self._not_below_s = wanted_m if self.standing_m is None else self.standing_m, now_s
        if abs(wanted_m - target_m) > self._control.deadband_m or (
            wanted_m > target_m and now_s - self._not_below_s >= _LONGEST_BELOW_CURVE_S
        ):
            target_m = wanted_m
        if target_m >= wanted_m:
            self._not_below_s = now_s
        self._curve_target_m = target_m
        return target_m

    def _ready_for_unseen_flow_m(self, inputs: CycleInputs) -> float:
        """While a meter may be frozen, the setpoint rises as fast as demand could."""
        assert self.curve and self.curve_m is not None
        curve, now_s = self.curve, inputs.now.monotonic_s
        overdue_s = max(inputs.trusted.overdue_s((name, "flow"), now_s) for name in curve.input)
        if not overdue_s:
            return -math.inf
        m_per_s = (curve.top_m - curve.bottom_m) / _MORNING_RISE_S
        from_present_m = (self.present_m or 0.0) - max(self.correction_m, 0.0) + m_per_s * inputs.now.step_s
        return min(max(self.curve_m + m_per_s * overdue_s, from_present_m), curve.top_m)

    def _ready_for_change_m(self, inputs: CycleInputs) -> float:
        """The least setpoint from which the ramp reaches the next curve before the boundary valves move."""
        if not inputs.coming_change:
            return -math.inf
        second, wait_s = inputs.coming_change
        coming = next(curve for curve in self._curves if curve.applies(second))
        if coming is self.curve:
            return -math.inf
        flow_lps = sum(inputs.trusted.values.get((name, "flow"), 0.0) for name in coming.input)
        # When a zone splits, a feed that is nearly shut now takes up its share of the inflow.
        share = min(len(coming.input) / len(self.curve.input), 1) if self.curve else 0
        needed_m = coming.at(max(flow_lps, share * (self.inflow.filtered_lps or 0.0)))
        spare_s = max(wait_s - _EARLY_S - self._control.period_s, 0)
        return needed_m - spare_s * self._control.ramp_up_m_per_min / 60
