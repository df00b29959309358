"""What must hold in a scenario, judged from its trace."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.alarms import Kind
from controller.snapshot import State
from curves.curve import Curve, curve_at
from flowmod.replay_report import floor_finding, limits_finding, when
from flowmod.simulation_trace import SAMPLE_S, TOLERANCE_M, AlarmSpell, Sample, Trace
from flowmod.site import Site
from flowmod.wiring import site_layout
from sim.scenario import DEVICE_FAULTS, DRAWS, LINK_FAULTS, METER_FAULTS, Fault

Outcome = Literal["held", "failed", "noted", "not tried"]

RECOVERY_S = 600  # after its faults, a scenario must go on this long for recovery to be judged
_SLACK_PERIODS = 5
_CLEARLY = 1.05  # a flow this far past its limit is not there by noise alone


@dataclass(frozen=True)
class Check:
    """What is only noted is not for the controller to mend, and fails no drill."""

    claim: str
    outcome: Outcome
    evidence: str


def _check(claim: str, held: bool, evidence: str) -> Check:
    return Check(claim, "held" if held else "failed", evidence)


def judge(site: Site, curves: Sequence[Curve], trace: Trace) -> list[Check]:
    """`site` is as the rig ran it."""
    faults = trace.scenario.fault
    checks = [_check("Setpoints keep range and rate", *limits_finding(trace))]
    for fault in faults:
        episode = _Episode(site, curves, trace, fault)
        others = (
            f for f in faults if f is not fault and f.begins_s < fault.ends_s and fault.begins_s < f.ends_s
        )
        if any(others):
            claim = f"The response to the {fault.kind} at {when(episode.begins_s)}"
            checks.append(
                Check(claim, "not tried", "It overlaps another fault, so causes cannot be told apart.")
            )
        else:
            checks += episode.checks()
    return [*checks, _floors(trace), _recovery(site, trace) if faults else _quiet(trace)]


def _floors(trace: Trace) -> Check:
    """No setpoint can answer for water that a burst takes, or for a device that does not obey."""
    claim, (held, evidence) = "Every pressure floor holds", floor_finding(trace)
    elapsed_s = trace.series("time_s") - trace.started_s
    excused = np.zeros(len(elapsed_s), dtype=bool)
    for fault in trace.scenario.fault:
        if fault.kind in (*DRAWS, *DEVICE_FAULTS):
            excused |= (fault.begins_s <= elapsed_s) & (elapsed_s < fault.ends_s + SAMPLE_S)
    if held:
        return Check(claim, "held", evidence)
    if (trace.lasting_shortfall_m()[~excused] <= TOLERANCE_M).all():
        return Check(
            claim, "noted", f"{evidence} That was during the fault, which the curves are not made for."
        )
    if trace.scenario.friction > 1 and not trace.scenario.fault:
        cure = "Curves cannot see friction: calibrate the model, or add a margin or a logger."
        return Check(claim, "noted", f"{evidence} {cure}")
    return Check(claim, "failed", evidence)


def _quiet(trace: Trace) -> Check:
    evidence = _told(trace.alarms[0]) if trace.alarms else "None was raised."
    return _check("There is no false alarm", not trace.alarms, evidence)


def _recovery(site: Site, trace: Trace) -> Check:
    claim, scenario = "Control comes back by itself", trace.scenario
    if max(fault.ends_s for fault in scenario.fault) + RECOVERY_S > scenario.hours * 3600:
        return Check(claim, "not tried", "The scenario ends too soon after its faults.")
    if astray := [d.name for d in site.devices if trace.state_at(d.name, math.inf) is not State.LIVE]:
        return Check(claim, "failed", f"Not live at the end: {', '.join(astray)}.")
    standing = [a for a in trace.alarms if a.cleared_s == math.inf and a.kind != Kind.LOW_PRESSURE]
    evidence = _told(standing[0]) if standing else "At the end every device is live, and no alarm stands."
    return _check(claim, not standing, evidence)


def _told(alarm: AlarmSpell) -> str:
    return f"{alarm.kind} of {alarm.subject or 'the site'} at {when(alarm.raised_s)}: {alarm.message}."


class _Episode:
    """One fault, and what followed while it lasted."""

    def __init__(self, site: Site, curves: Sequence[Curve], trace: Trace, fault: Fault) -> None:
        self.site, self.control, self.trace, self.fault = site, site.control, trace, fault
        self.begins_s = trace.started_s + fault.begins_s
        self.ends_s = trace.started_s + min(fault.ends_s, trace.scenario.hours * 3600)
        self.samples = [s for s in trace.samples if self.begins_s <= s.time_s < self.ends_s]
        self.slack_s = _SLACK_PERIODS * site.control.period_s
        self.layout = site_layout(site)
        self.curves = {d.name: curve_at(curves, d.name, self.begins_s) for d in site.devices}
        self.safe_m = {
            spec.name: min(max(c.top_m for c in curves if c.device == spec.name), spec.max_m)
            if spec.safe_m is None
            else spec.safe_m
            for spec in self.layout.devices
        }

    def checks(self) -> Iterator[Check]:
        kind, device = self.fault.kind, self.fault.device
        if kind in DRAWS:
            yield from self._draw()
        elif kind in (*METER_FAULTS, "frozen_plc"):
            yield from self._bad_data()
        elif kind == "stuck_valve" and device:
            yield self._stuck(device)
        elif kind == "operator" and device:
            yield self._operator(device)
        else:
            if kind in LINK_FAULTS:
                yield self._alarm("The lost link raises an alarm", Kind.LINK_DOWN, None, self.slack_s)
            if self._outlasts(self.site.plant.watchdog_s + SAMPLE_S):
                yield self._watchdog()

    def _outlasts(self, seconds: float) -> bool:
        return bool(self.samples) and self.begins_s + seconds + self.slack_s < self.ends_s

    def _alarm(self, claim: str, kind: Kind, subject: str | None, within_s: float) -> Check:
        if not self._outlasts(within_s) and kind != Kind.LINK_DOWN:
            return Check(claim, "not tried", f"The fault is too short: the alarm may take {within_s:.0f} s.")
        raised_s = (
            alarm.raised_s
            for alarm in self.trace.alarms
            if alarm.kind == kind and subject in (None, alarm.subject) and alarm.cleared_s > self.begins_s
        )
        if (delay_s := max(min(raised_s, default=math.inf) - self.begins_s, 0)) == math.inf:
            return Check(claim, "failed", "None was raised.")
        return _check(claim, delay_s <= within_s, f"After {delay_s:.0f} s; the limit is {within_s:.0f} s.")

    def _bad_data(self) -> Iterator[Check]:
        struck, claim = self.fault.device, "The devices that depend on it go to their safe pressure"
        needy = [name for name, curve in self.curves.items() if struck is None or struck in curve.input]
        within_s = self.control.stale_s + self.slack_s
        before = [s for s in self.trace.samples if s.time_s < self.begins_s][-1:]
        if not needy or not self._outlasts(within_s):
            yield Check(
                claim, "not tried", "The fault is too short." if needy else "No curve reads that meter."
            )
            return
        if self.fault.kind in ("zero_meter", "frozen_meter") and any(
            abs(s.flow_lps[struck or ""]) < 0.5 for s in before
        ):
            yield Check(claim, "not tried", "Next to nothing flowed through the meter when it failed.")
            return
        yield self._alarm("Bad data raises an alarm", Kind.BAD_DATA, None, within_s)
        if late := [n for n in needy if self.trace.state_at(n, self.begins_s + within_s) is not State.SAFE]:
            yield Check(claim, "failed", f"Not in the safe state after {within_s:.0f} s: {', '.join(late)}.")
        elif astray := [name for name in needy if not self._reaches_safe(name, within_s)]:
            yield Check(claim, "failed", f"Not at safe_m when the fault ended: {', '.join(astray)}.")
        else:
            yield Check(claim, "held", f"Within {within_s:.0f} s: {', '.join(needy)}.")
        if others := [name for name in self.curves if name not in (*needy, struck)]:
            changes = (c for c in self.trace.states if self.begins_s <= c.time_s < self.ends_s)
            left = next((c for c in changes if c.device in others and c.state is not State.LIVE), None)
            evidence = f"{left.device} did not: {left.reason}." if left else f"{', '.join(others)}."
            yield _check("The other devices stay live", not left, evidence)

    def _reaches_safe(self, device: str, delay_s: float) -> bool:
        """Or has come as near as its ramp allows."""
        first, last = self.samples[0], self.samples[-1]
        gap_m = self.safe_m[device] - first.setpoint_m[device]
        ramp = self.control.ramp_up_m_per_min if gap_m > 0 else self.control.ramp_down_m_per_min
        left_m = max(abs(gap_m) - ramp * max(last.time_s - first.time_s - delay_s, 0) / 60, 0)
        return abs(self.safe_m[device] - last.setpoint_m[device]) <= left_m + TOLERANCE_M

    def _draw(self) -> Iterator[Check]:
        def is_high(curve: Curve, sample: Sample) -> bool:
            least, most = curve.designed_lps
            limit = max(most * self.control.burst_factor, most + 1)
            return least < most and sum(sample.flow_lps[name] for name in curve.input) > _CLEARLY * limit

        claim, settled = "The high flow raises an alarm", self.samples[2:]
        high = [n for n, curve in self.curves.items() if settled and all(is_high(curve, s) for s in settled)]
        if high:
            yield self._alarm(claim, Kind.BURST_OR_FIRE, high[0], 3 * SAMPLE_S + 4 * self.control.filter_s)
            series = {name: np.array([s.setpoint_m[name] for s in settled]) for name in high}
            fall_m = max(float((np.maximum.accumulate(m) - m).max()) for m in series.values())
            evidence = f"The greatest fall of a setpoint of {', '.join(high)} was {fall_m:.2f} m."
            yield _check("Pressure is never lowered on high flow", fall_m < 0.01, evidence)
        else:
            yield Check(
                claim, "not tried", "No curve's input stayed above burst_factor times its greatest flow."
            )
        boost_m = self.control.boost_max_m if self.site.logger else 0.0
        over_m = max(
            (
                sample.setpoint_m[name] - max(curve.top_m + boost_m, self.samples[0].setpoint_m[name])
                for name, curve in self.curves.items()
                for sample in self.samples
                if self.trace.state_at(name, sample.time_s) is State.LIVE and curve.applies(sample.time_s)
            ),
            default=0.0,
        )
        evidence = f"One went {over_m:.2f} m above." if over_m > 0.01 else "None rose above its curve's top."
        yield _check(
            "Setpoints are capped, so that pressure does not feed the flow", over_m <= 0.01, evidence
        )

    def _stuck(self, device: str) -> Check:
        claim = "The device that does not follow raises an alarm"
        if (device, "pressure") not in self.layout.tags:
            return Check(
                claim, "noted", f"{device} has no pressure tag, so flowmod cannot see that it is stuck."
            )
        margin_m = self.control.follow_m + 4 * self.site.plant.pressure_noise_m
        away = [
            abs(s.outlet_m[device] - s.setpoint_m[device]) > margin_m and s.flow_lps[device] > 0.1
            for s in self.samples
        ]
        needed = math.ceil(self.control.follow_s / SAMPLE_S) + 2
        for i in range(len(away) - needed + 1):
            if all(away[i : i + needed]):
                return self._alarm(
                    claim, Kind.NOT_FOLLOWING, device, self.samples[i + needed - 1].time_s - self.begins_s
                )
        return Check(claim, "not tried", "Its pressure did not stay further than follow_m from its setpoint.")

    def _operator(self, device: str) -> Check:
        claim = "The device is left to the operator"
        if (device, "remote") not in self.layout.tags:
            return Check(claim, "noted", f"{device} has no remote tag, so flowmod cannot see who has it.")
        if not self._outlasts(0):
            return Check(claim, "not tried", "The fault is too short.")
        times_s = (self.begins_s + self.slack_s, *(s.time_s for s in self.samples[1:]))
        left = all(self.trace.state_at(device, time_s) is State.OPERATOR for time_s in times_s)
        tried = any((a.kind, a.subject) == (Kind.WRITE_FAILED, device) for a in self.trace.alarms)
        evidence = "Nothing was written to it." if left and not tried else "flowmod went on writing to it."
        return _check(claim, left and not tried, evidence)

    def _watchdog(self) -> Check:
        claim, tags = "The PLC's watchdog takes the devices to their safe pressure", self.layout.tags
        struck = {tag.endpoint for (name, _), tag in tags.items() if self.fault.device in (None, name)}
        cut_off = [name for name in self.curves if tags[name, "setpoint"].endpoint in struck]
        if not cut_off:
            return Check(claim, "not tried", "No device is behind that link.")
        if deaf := [name for name in cut_off if (name, "heartbeat") not in tags]:
            return Check(claim, "failed", f"No heartbeat tag, so the last setpoint stays: {', '.join(deaf)}.")
        tripped = {
            name for name, time_s in self.trace.watchdog_trips if self.begins_s <= time_s < self.ends_s
        }
        if missed := [name for name in cut_off if name not in tripped]:
            return Check(claim, "failed", f"It did not act for {', '.join(missed)}.")
        return Check(claim, "held", f"After {self.site.plant.watchdog_s:g} s: {', '.join(cut_off)}.")
