"""The control loop: read, check, let each device propose, let the guard decide, write, record."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

from flowmod.base.daytime import DAY_S
from flowmod.controller.alarms import AlarmKind, Alarms
from flowmod.controller.boundary import Boundaries
from flowmod.controller.bursts import BurstWatch
from flowmod.controller.command_sources import CommandSource, review_source
from flowmod.controller.config import ControllerConfig
from flowmod.controller.device import CycleInputs, DeviceController
from flowmod.controller.device_alarms import DeviceAlarms
from flowmod.controller.feedback import Feedback
from flowmod.controller.guard import WriteLimits, allow
from flowmod.controller.heartbeat import Heartbeats, WriteDuty
from flowmod.controller.history import Record
from flowmod.controller.journal import Journal, view
from flowmod.controller.plausibility import logger_range_m
from flowmod.controller.ports import Clock, CycleTime, Key, PlantPort, RawReadings
from flowmod.controller.snapshot import DeviceState, Snapshot
from flowmod.controller.trust import TrustedReadings
from flowmod.controller.writer import TagWriter
from flowmod.curves.curve import Curve, check_curves

_LATE_S = 1.0  # readings this much older than one period are not acted on
_PLAN_PATIENCE_S = 10.0  # after a start, for the plan store to be read
_STOP_PATIENCE_PERIODS = 3


class Controller:
    """A site's live control. `seed` fixes the heartbeat's first count, and must differ within a pair."""

    def __init__(
        self,
        config: ControllerConfig,
        plant: PlantPort,
        clock: Clock,
        record: Callable[[Sequence[Record]], None] | None = None,
        seed: int | None = None,
    ) -> None:
        self.config, self.plant, self.clock = config, plant, clock
        self._control = control = config.control
        self._journal = Journal(clock, record, control.history_s)
        self._zone = ZoneInfo(control.timezone)
        self.alarms = Alarms(clock, self._journal.alarm)
        self.note = self._journal.event
        self._trusted, self._boundaries = TrustedReadings(config), Boundaries(config)
        self._heartbeats = Heartbeats(config, seed)
        self._devices = [DeviceController(s, config, self._heartbeats.of(s.name)) for s in config.devices]
        self._device_alarms = [DeviceAlarms(device, control) for device in self._devices]
        self.feedback = Feedback(config, {device.spec.name: device for device in self._devices})
        self._writer = TagWriter(config, self._heartbeats, self.alarms)
        self.bursts = BurstWatch(self._devices, config.weekend)
        up, down = control.ramp_up_m_per_min / 60, control.ramp_down_m_per_min / 60
        self._limits = {spec.name: WriteLimits(spec.min_m, spec.max_m, up, down) for spec in config.devices}
        self._found: dict[str, dict[AlarmKind, str]] = {spec.name: {} for spec in config.devices}
        self._links_down: Mapping[str, str] = {}
        self._plan: str | None = None
        self._first_s: float | None = None
        self._last_s: float | None = None
        self._stop_began_s: float | None = None
        self.command_sources: list[CommandSource] = []
        self.source_commands: Mapping[Key, float] = {}
        self.snapshot = Snapshot()
        for device in self._devices:
            device.set_curves((), self._trusted)
        for logger in config.loggers:
            key = (logger.name, "pressure")
            self._trusted.expect(key, logger_range_m(logger.min_m, config.tags[key].gauge_height_m))

    def set_plan(self, curves: Sequence[Curve], label: str, reason: str) -> None:
        """Follow other curves from the next cycle on. Curves that do not fit the site change nothing."""
        check_curves(curves, (spec.name for spec in self.config.devices), self.config.meters)
        for device in self._devices:
            device.set_curves([c for c in curves if c.device == device.spec.name], self._trusted)
        self.bursts.set_curves(curves)
        self._plan = label
        self.note("plan", "", label, reason)

    def attach(self, source: CommandSource) -> None:
        self.command_sources.append(source)

    async def run(self, after_cycle: Callable[[], None] = lambda: None) -> None:
        """Cycle until cancelled. Cycles that were missed are not made up."""
        due_s = self.clock.monotonic_s()
        while True:
            await self.cycle()
            after_cycle()
            now_s = self.clock.monotonic_s()
            due_s = max(due_s + self._control.period_s, now_s)
            await self.clock.sleep(due_s - now_s)

    async def stop(self, after_cycle: Callable[[], None] = lambda: None) -> None:
        """Hand the pumps back, and ramp each device without a heartbeat to safe_m.

        With stop_s, every device goes to safe_m, on a ramp steep enough to arrive in that time.
        """
        control, clock = self._control, self.clock
        self._stop_began_s = began_s = clock.monotonic_s()
        patience_s = max(control.stale_s, _STOP_PATIENCE_PERIODS * control.period_s)
        while True:
            if control.stop_s is None:
                lag_s = max((device.setpoint.lag_s for device in self._devices), default=0.0)
                until_s = max(began_s, self._writer.moved_s) + patience_s + lag_s
            else:
                until_s = began_s + control.stop_s
            left_s = until_s - clock.monotonic_s()
            await self.cycle()
            after_cycle()
            if left_s <= 0 or self._has_stopped():
                return
            await clock.sleep(min(control.period_s, left_s))

    async def cycle(self) -> None:
        began_s = self.clock.monotonic_s()
        readings = await self.plant.read()
        now, local_s = self._time()
        if now.monotonic_s - began_s > self._control.period_s + _LATE_S:
            late = dict.fromkeys(self.config.tags, "was read too long ago")
            readings = RawReadings({}, late, readings.links_down)
        self._links_down = readings.links_down
        self._writer.note_links_down(readings.links_down)
        self._trusted.update(readings, now)
        inputs = self._inputs(now)

        self._heartbeats.see(self._trusted, now)
        for device in self._devices:
            duty = self._heartbeats.duty(device.spec.name, device.endpoint)
            device.observe(inputs, duty, is_refused=self._writer.is_unproven(device.spec.name))
        corrections_m = self.feedback.update(self._trusted, now, self.alarms)
        unusual = self.bursts.update(
            self._trusted,
            local_s,
            now.step_s,
            is_on_timetable=inputs.curve_time_s == now.day_s,
            witness=self.feedback.witness,
        )
        for device, alarms in zip(self._devices, self._device_alarms, strict=True):
            device.unusual_flow = unusual.get(device.spec.name)
            device.decide(inputs, corrections_m.get(device.spec.name, 0.0))
            is_refused = self._writer.is_unproven(device.spec.name) or device.setpoint.is_unkept
            device.take_command(self._review(device, now), is_refused=is_refused)
            self._set_device_alarms(device.spec.name, alarms.standing(inputs))
        self.source_commands = self._review_sources(inputs)
        self._set_site_alarms(inputs)

        ours = [
            d
            for d in self._devices
            if d.duty is WriteDuty.WRITING and not (d.spec.shadow or self._is_left(d))
        ]
        await self._writer.write(self.plant, ours, self._found, self.source_commands, now.monotonic_s)
        self._publish(now, began_s)

    def _time(self) -> tuple[CycleTime, float]:
        """The cycle's time, and the seconds since 1970 by the site's clock."""
        now_s, unix_s, period_s = self.clock.monotonic_s(), self.clock.unix_s(), self._control.period_s
        elapsed_s = 0.0 if self._last_s is None else now_s - self._last_s
        self._first_s, self._last_s = now_s if self._first_s is None else self._first_s, now_s
        offset = datetime.fromtimestamp(unix_s, self._zone).utcoffset()
        local_s = unix_s + (offset.total_seconds() if offset else 0.0)
        stalled = elapsed_s > 2 * period_s + _LATE_S
        return CycleTime(now_s, unix_s, int(local_s) % DAY_S, min(elapsed_s, period_s), stalled), local_s

    def _inputs(self, now: CycleTime) -> CycleInputs:
        since_start_s = now.monotonic_s - (self._first_s or 0.0)
        return CycleInputs(
            self._trusted,
            now,
            self._boundaries.curve_time_s(self._trusted, now),
            self._boundaries.coming_change(now),
            stopping=self._stop_began_s is not None,
            awaits_plan=self._plan is None and since_start_s < min(_PLAN_PATIENCE_S, self._control.stale_s),
        )

    def _is_left(self, device: DeviceController) -> bool:
        """Whether a stop leaves the device to a restart, a standby or the PLC's watchdog."""
        return (
            self._stop_began_s is not None
            and self._control.stop_s is None
            and device.heartbeat is not None
            and device.heartbeat.key not in self._writer.refused
        )

    def _review(self, device: DeviceController, now: CycleTime) -> float | None:
        """The guard's verdict on a device's proposal. With no target, a device stays where it is."""
        if self._is_left(device) and device.state is DeviceState.SAFE:
            device.target_m, device.reason = None, "flowmod is stopping, and leaves it to the PLC's watchdog"
            return None
        present_m, target_m, stop_s = device.present_m, device.target_m, self._control.stop_s
        if present_m is None or device.state is DeviceState.OPERATOR:
            return None
        if device.setpoint.has_changed and self._writer.is_unproven(device.spec.name):
            return None  # the PLC refused both of a pair, and has just taken the other's write
        limits, step_s = self._limits[device.spec.name], now.step_s
        if self._stop_began_s is not None and stop_s is not None and target_m is not None:
            left_s = self._stop_began_s + stop_s - now.monotonic_s
            needed = abs(target_m - present_m) / (left_s + now.step_s) if left_s > 0 else math.inf
            limits = replace(
                limits, up_per_s=max(limits.up_per_s, needed), down_per_s=max(limits.down_per_s, needed)
            )
        elif target_m is not None:
            must_ask = self._writer.must_ask_first(device)
            step_s *= 0.0 if must_ask else device.setpoint.share_of_ramp(target_m, now.monotonic_s)
        return allow(present_m if target_m is None else target_m, present_m, limits, step_s)

    def _review_sources(self, inputs: CycleInputs) -> dict[Key, float]:
        allowed: dict[Key, float] = {}
        for source in self.command_sources:
            allowed |= review_source(source, inputs, self._writer.site_duty, self.alarms)
        return allowed

    def _set_device_alarms(self, name: str, found: dict[AlarmKind, str]) -> None:
        if refusal := self._writer.refusal(name):
            found[AlarmKind.WRITE_FAILED] = refusal
        if found != self._found[name]:
            for kind in {**self._found[name], **found}:
                self.alarms.set(kind, name, found.get(kind))
            self._found[name] = found

    def _set_site_alarms(self, inputs: CycleInputs) -> None:
        self.alarms.set_all(AlarmKind.LINK_DOWN, self._links_down)
        lacks_plan = self._plan is None and self._devices and not inputs.awaits_plan
        no_plan = "there is no plan yet, so devices stay safe"
        self.alarms.set(AlarmKind.NO_PLAN, "", no_plan if lacks_plan else None)
        standby = None
        if names := self._heartbeats.standing_by:
            whose = ", ".join(f'"{name}"' if name else "the pumps" for name in names[:3])
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            standby = f"standing by: another controller moves the heartbeat of {whose}{more}"
        self.alarms.set(AlarmKind.STANDBY, "", standby)

    def _has_stopped(self) -> bool:
        """Whether the last cycle did all that a stop can."""
        if self.source_commands and not self._writer.has_written(self.source_commands):
            return False
        return not any(map(self._is_on_its_way, self._devices))

    def _is_on_its_way(self, device: DeviceController) -> bool:
        """Whether a stop still has to move a device. It waits for a slow link, but not for a lost one."""
        if device.state is not DeviceState.SAFE or device.target_m is None:
            return False
        if device.command_m is not None:
            key, now_s = (device.spec.name, "setpoint"), self.clock.monotonic_s()
            has_arrived = device.command_m == device.target_m and self._writer.has_written([key])
            return not (has_arrived or device.setpoint.is_overwritten(now_s))
        if self._control.stop_s is not None and device.endpoint in self._links_down:
            return False
        fault = device.plc_fault
        return not fault or not (
            fault.is_commissioning
            or fault.since_s == self._first_s
            or self.clock.monotonic_s() - fault.since_s > self._control.stale_s
        )

    def _publish(self, now: CycleTime, began_s: float) -> None:
        values = self._trusted.values
        self.snapshot = Snapshot(
            now.unix_s,
            now.monotonic_s,
            self.snapshot.cycles + 1,
            self.clock.monotonic_s() - began_s,
            self._plan,
            tuple([view(device, values) for device in self._devices]),
            {name: values.get((name, "flow")) for name in self.config.meters},
            {logger.name: values.get((logger.name, "pressure")) for logger in self.config.loggers},
            self.alarms.active,
        )
        self._journal.cycle(self.snapshot, {name for d in self._devices for name in d.inflow.suspects})
