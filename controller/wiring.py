"""The keys of a site file that say where each value lives on a PLC."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from flowmod.base.section import Section
from flowmod.base.tags import Endpoint, TagEntry
from flowmod.base.units import FlowUnit, PressureUnit
from flowmod.controller.freshness import AGE_LIMIT_IN_REPORTS

Mode = Literal["shadow", "live"]

# By default a source may miss one report, and the next may be half an interval late.
MOST_BACKUPS = 3


def _allow_endpoint_list(schema: dict[str, Any]) -> None:
    if one := schema["properties"].get("endpoint"):
        one.pop("type", None)
        one["anyOf"] = [{"type": "string"}, {"type": "array", "items": {"type": "string"}, "minItems": 1}]


class SourceTags(Section):
    """The tags that any source of readings may have."""

    alive: TagEntry | None = Field(None, description="Read: a counter that the PLC advances.")


class MeterTags(SourceTags):
    """The tags of a flow meter."""

    flow: TagEntry = Field(description="Read: the flow.")


class DeviceTags(MeterTags):
    """The tags of a PRV or a variable-speed pump."""

    setpoint: TagEntry = Field(description="Read and written: the outlet pressure setpoint.")
    pressure: TagEntry | None = Field(None, description="Read: the outlet pressure.")
    inlet: TagEntry | None = Field(None, description="Read: the inlet pressure.")
    feedback: TagEntry | None = Field(
        None, description="Read: the setpoint in force, where the setpoint tag does not read back."
    )
    remote: TagEntry | None = Field(None, description="Read: false while an operator has the device.")
    heartbeat: TagEntry | None = Field(
        None, description="Written, and read by a standby: a counter for the PLC's watchdog."
    )
    state: TagEntry | None = Field(None, description="Written: 1 live, 2 operator, 3 safe.")
    alarm: TagEntry | None = Field(None, description="Written: the device's alarms, one bit each; 0 is none.")


class BoundaryTags(SourceTags):
    """The tags of a boundary valve."""

    position: TagEntry = Field(description="Read: false or 0 while the valve is shut.")


class LoggerTags(SourceTags):
    """The tags of a pressure logger."""

    pressure: TagEntry = Field(description="Read: the pressure.")


class SiteTags(Section):
    """The tags of the whole site."""

    alarms: TagEntry | None = Field(None, description="Written: the number of alarms that stand.")


class Redundancy(Section):
    """The keys of a table whose `endpoint` may be a list of redundant servers."""

    model_config = ConfigDict(json_schema_extra=_allow_endpoint_list)

    backup_endpoints: list[Endpoint] = Field(
        [],
        max_length=MOST_BACKUPS,
        description="Redundant servers with the same tags. A list in endpoint says the same.",
    )

    @model_validator(mode="before")
    @classmethod
    def _split_endpoint_list(cls, keys: object) -> object:
        if not (isinstance(keys, dict) and isinstance(listed := keys.get("endpoint"), list)):
            return keys
        if not listed or "backup_endpoints" in keys:
            raise ValueError("list at least one server in endpoint, and then leave backup_endpoints out")
        return keys | {"endpoint": listed[0], "backup_endpoints": listed[1:]}

    @model_validator(mode="after")
    def _backups_fit(self) -> Self:
        endpoints = [getattr(self, "endpoint", None), *self.backup_endpoints]
        if self.backup_endpoints and not endpoints[0]:
            raise ValueError("backup_endpoints needs an endpoint beside it")
        if len({str(endpoint).partition(":")[0] for endpoint in endpoints}) > 1:
            raise ValueError("redundant servers share their tags, so they must speak one protocol")
        if len(set(endpoints)) < len(endpoints):
            raise ValueError("an endpoint is listed twice; name each server once")
        return self


class Wiring(Redundancy):
    """Where a source of readings is served, and how often it reports."""

    endpoint: Endpoint | None = Field(
        None, description="The server of its tags. Default: that of [opcua] or [modbus]."
    )
    update_s: float | None = Field(
        None, gt=0, le=172800, description="The time between its readings, if they come by slow telemetry."
    )
    max_age_s: float | None = Field(
        None, gt=0, description="Readings older than this are bad data. Default: 2.5 times update_s."
    )

    @property
    def age_limit_s(self) -> float | None:
        """None for a source that is read live."""
        return self.max_age_s or (self.update_s and AGE_LIMIT_IN_REPORTS * self.update_s)

    @property
    def lateness_s(self) -> float:
        """How old its newest reading gets while its telemetry works; 0 for a source that is read live."""
        return self.update_s or (self.max_age_s or 0.0) / AGE_LIMIT_IN_REPORTS

    @model_validator(mode="after")
    def _age_limit_outlasts_an_update(self) -> Self:
        if self.max_age_s and self.update_s and self.max_age_s <= self.update_s:
            raise ValueError("max_age_s must be longer than update_s, or every reading would grow too old")
        return self


class GaugeWiring(Wiring):
    """The keys of anything that has a pressure gauge."""

    gauge_height_m: float = Field(
        0.0, ge=-100, le=100, description="How far its gauges are above their node; negative if below."
    )


class FlowWiring(Wiring):
    """The keys of anything that has a flow meter."""

    flow_unit: FlowUnit = Field("L/s", description="The unit of its flow tag.")


class MeterWiring(FlowWiring):
    """How a flow meter is reached."""

    tags: MeterTags | None = Field(None, description="Its tags. Default: those of the simulated plant.")


class DeviceWiring(GaugeWiring, FlowWiring):
    """How a PRV or a variable-speed pump is reached, and what it does on bad data."""

    safe_m: float | None = Field(
        None, ge=0, description="Where it goes when its data is bad. Default: today_m, else the curve's top."
    )
    mode: Mode | None = Field(None, description='"shadow" keeps this device out of a live site\'s writes.')
    pressure_unit: PressureUnit = Field("m", description="The unit of its setpoint and pressure tags.")
    tags: DeviceTags | None = Field(None, description="Its tags. Default: those of the simulated plant.")

    @model_validator(mode="after")
    def _safe_is_in_range(self) -> Self:
        low, high = getattr(self, "min_m", None), getattr(self, "max_m", None)
        if self.safe_m is not None and not (low or 0) <= self.safe_m <= (
            self.safe_m if high is None else high
        ):
            raise ValueError(f"safe_m ({self.safe_m:g}) is outside min_m..max_m; move it inside")
        return self


class BoundaryWiring(Wiring):
    """How a boundary valve is reached."""

    tags: BoundaryTags | None = Field(None, description="Its tags. Default: none, so the timetable is used.")


class Logger(GaugeWiring):
    """A pressure sensor at a critical point."""

    name: str = Field(min_length=1, max_length=64, description="Its name in alarms and the history.")
    node: str = Field(min_length=1, max_length=64, description="Its junction in the network.")
    min_m: float | None = Field(
        None, ge=0, description="Below this, setpoints are raised. Default: limits.min_pressure_m."
    )
    devices: list[str] | None = Field(
        None, description="The devices that it may raise. Default: those that feed its zone."
    )
    pressure_unit: PressureUnit = Field("m", description="The unit of its pressure tag.")
    tags: LoggerTags | None = Field(None, description="Its tags. Default: those of the simulated plant.")
