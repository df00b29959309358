"""Puts a cycle's decisions into the PLC's tags, and keeps track of the writes that were refused."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence

from flowmod.controller.alarms import AlarmKind, Alarms
from flowmod.controller.config import ControllerConfig
from flowmod.controller.device import DeviceController
from flowmod.controller.heartbeat import Heartbeats, WriteDuty
from flowmod.controller.plc_codes import ALARM_CODES, STATE_CODES
from flowmod.controller.ports import NOT_SENT, SITE_ALARMS, Key, PlantPort
from flowmod.controller.snapshot import DeviceState

_PUMPS_HEARTBEAT: Key = ("", "heartbeat")


class TagWriter:
    """The only caller of the plant's `write`."""

    def __init__(self, config: ControllerConfig, heartbeats: Heartbeats, alarms: Alarms) -> None:
        self._config, self._heartbeats, self._alarms = config, heartbeats, alarms
        self._device_names = {spec.name for spec in config.devices}
        self._site_endpoint = next((tag.endpoint for key, tag in config.tags.items() if not key[0]), "")
        self._links_down: Mapping[str, str] = {}
        self._failed: Mapping[Key, str] = {}  # in the last cycle, those that were not sent included
        self.refused: Mapping[Key, str] = {}  # a device's refusal stands until a write of that tag is taken
        self._unproven: set[str] = set()  # devices whose last setpoint was refused, even before standing by
        self._asked: set[str] = set()  # those that have since taken a write that moved nothing
        self._just_asked: set[str] = set()  # in the last cycle
        self.moved_s = -math.inf  # when a setpoint last took a step

    @property
    def site_duty(self) -> WriteDuty:
        """For the tags of the whole site: the pumps' and the count of alarms."""
        return self._heartbeats.duty("", self._site_endpoint)

    def note_links_down(self, links_down: Mapping[str, str]) -> None:
        """A link that is down has its own alarm, and gets no writes."""
        self._links_down = links_down
        if links_down and self.refused:
            self._set_refused({key: why for key, why in self.refused.items() if self._is_up(key)})

    def refusal(self, name: str) -> str | None:
        for role in ("setpoint", "heartbeat", "state", "alarm") if self.refused else ():
            if why := self.refused.get((name, role)):
                return f"its {role} tag {why}"
        return None

    def is_unproven(self, name: str) -> bool:
        """Whether the PLC refused the last setpoint that this controller sent to a device."""
        return name in self._unproven

    def must_ask_first(self, device: DeviceController) -> bool:
        """After a refusal, a write and then a beat move nothing. A second controller may be retrying too."""
        name = device.spec.name
        is_due = name in self._just_asked or (name in self._unproven and name not in self._asked)
        return is_due and device.heartbeat is not None

    def has_written(self, keys: Iterable[Key]) -> bool:
        """Whether the last cycle left none of these keys unwritten on a link that is up."""
        return not any(key in self._failed for key in keys)

    async def write(
        self,
        plant: PlantPort,
        devices: Sequence[DeviceController],
        alarms: Mapping[str, Iterable[AlarmKind]],
        commands: Mapping[Key, float],
        now_s: float,
    ) -> None:
        """`devices` are those that this controller writes to; `commands` are the command sources' writes."""
        if self._config.control.mode != "live":
            return
        tags, writes = self._config.tags, dict(commands)
        looked_after = {""} if writes.pop(_PUMPS_HEARTBEAT, None) is not None else set()
        for device in devices:
            name = device.spec.name
            is_refused = device.state is not DeviceState.OPERATOR and name in self._unproven
            if device.is_looked_after and not (is_refused or device.setpoint.is_unkept):
                looked_after.add(name)
            if (name, "state") in tags:
                writes[name, "state"] = STATE_CODES[device.state]
            if (name, "alarm") in tags:
                writes[name, "alarm"] = sum(ALARM_CODES[kind] for kind in alarms[name])
        moving = [d for d in devices if self._needs_setpoint(d) and not _awaits_beat(d, looked_after)]
        beats = self._heartbeats.beats(looked_after, now_s)
        setpoints: dict[Key, float] = {}
        for device in moving:
            assert device.command_m is not None
            setpoints[device.spec.name, "setpoint"] = device.command_m
            device.setpoint.sent(device.command_m, now_s)
        writes = setpoints | writes | beats
        if SITE_ALARMS in tags and self.site_duty is WriteDuty.WRITING:
            writes[SITE_ALARMS] = len(self._alarms.active)
        if self._links_down:
            writes = {key: value for key, value in writes.items() if self._is_up(key)}

        self._failed = failed = await plant.write(writes) if writes else {}
        self._note_setpoints(moving, writes, failed, now_s)
        for key in beats:
            if failed.get(key) == NOT_SENT or key not in writes:
                self._heartbeats.not_written(key)
        if failed or self.refused:
            self._note_refusals(writes, failed, {device.spec.name for device in devices})

    def _needs_setpoint(self, device: DeviceController) -> bool:
        return device.command_m is not None and (
            device.command_m != device.present_m
            or device.setpoint.must_write
            or device.spec.name in self._unproven
        )

    def _note_setpoints(
        self,
        moving: Sequence[DeviceController],
        writes: Mapping[Key, float],
        failed: Mapping[Key, str],
        now_s: float,
    ) -> None:
        self._just_asked.clear()
        for device in moving:
            name = device.spec.name
            if (key := (name, "setpoint")) in writes and key not in failed:
                if device.command_m != device.present_m:
                    self.moved_s = now_s
                    self._asked.discard(name)
                elif name in self._unproven and name not in self._asked:
                    self._asked.add(name)
                    self._just_asked.add(name)
                self._unproven.discard(name)
                continue
            device.setpoint.not_taken()
            if failed.get(key, NOT_SENT) != NOT_SENT:
                self._unproven.add(name)

    def _note_refusals(self, writes: Mapping[Key, float], failed: Mapping[Key, str], ours: set[str]) -> None:
        untried = {
            key: why
            for key, why in self.refused.items()
            if failed.get(key) == NOT_SENT or (key not in writes and key[0] in ours)
        }
        self._set_refused(untried | {key: why for key, why in failed.items() if why != NOT_SENT})

    def _set_refused(self, refused: Mapping[Key, str]) -> None:
        self.refused = refused
        others = (
            f"the tag {' '.join(key).strip()} {why}"
            for key, why in self.refused.items()
            if key[0] not in self._device_names
        )
        self._alarms.set(AlarmKind.WRITE_FAILED, "", next(others, None))

    def _is_up(self, key: Key) -> bool:
        return self._config.tags[key].endpoint not in self._links_down


def _awaits_beat(device: DeviceController, looked_after: Container[str]) -> bool:
    """A controller beats before it moves anything. Until it can, it only tries a device that holds it up."""
    heartbeat = device.heartbeat
    return heartbeat is not None and not heartbeat.is_claimed and device.spec.name in looked_after
