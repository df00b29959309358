"""The keys of [schedule]."""

from datetime import date
from typing import Annotated, Self

from pydantic import Field, model_validator

from flowmod.base.section import Section
from flowmod.base.tags import TagEntry, TagSettings
from flowmod.network.settings import Id

SHORTEST_MINUTES = 10  # whatever the site allows, nothing is switched back sooner
ALL_PUMPS = "all pumps"  # the name of the supply that [tariff] charges for its peak


class LinkTags(Section):
    """The tags of a scheduled pump or valve."""

    command: TagEntry = Field(
        description="Written: 0 off or shut, 1 on or open, or a relative speed or setting."
    )
    running: TagEntry | None = Field(None, description="Read: true while the pump runs or the valve is open.")
    remote: TagEntry | None = Field(None, description="Read: false while an operator has it.")


class TankTags(Section):
    """The tags of a tank."""

    level: TagEntry = Field(description="Read: the level above the tank's floor, in metres.")


class ScheduleTags(Section):
    """The tags by which the schedule and the PLC's own controls take turns."""

    active: TagEntry = Field(
        description="Written: true while the PLC is to obey the commands, not its own controls."
    )
    heartbeat: TagEntry | None = Field(None, description="Written: a counter for the PLC's watchdog.")
    alive: TagEntry | None = Field(None, description="Read: a counter that the PLC advances.")


class ScheduledLink(Section):
    """What a scheduled pump and a scheduled valve have in common."""

    link: Id = Field(description="Its link in the network.")
    min_run_minutes: int | None = Field(None, ge=0, le=1440, description="Its own shortest run.")
    min_rest_minutes: int | None = Field(None, ge=0, le=1440, description="Its own shortest rest.")
    max_starts: int | None = Field(None, ge=0, description="Its own limit on starts per day.")
    tags: LinkTags | None = None


class ScheduledPump(ScheduledLink):
    """A pump with a drive, a tariff, limits or tags of its own."""

    min_speed: float | None = Field(
        None, gt=0, le=2, description="The least relative speed. Giving it says that the pump has a drive."
    )
    max_speed: float = Field(1.0, gt=0, le=2, description="The greatest relative speed of its drive.")
    price_per_kwh: Annotated[list[float], Field(min_length=1, max_length=1440)] | None = Field(
        None, description="Its own prices, spread evenly over 24 h. Default: the site's tariff."
    )

    @model_validator(mode="after")
    def _speeds_fit(self) -> Self:
        if self.min_speed is None and self.max_speed != 1:
            raise ValueError("max_speed needs a drive; give min_speed too")
        if self.min_speed and self.min_speed > self.max_speed:
            raise ValueError("min_speed is above max_speed; swap them")
        return self


class ScheduledValve(ScheduledLink):
    """A valve that the schedule opens and shuts, or sets."""

    settings: list[Annotated[float, Field(gt=0)]] = Field(
        [],
        max_length=8,
        description="For a regulating valve, the settings to choose among: metres, or L/s for an FCV.",
    )


class TankLimits(Section):
    """A tank's levels, in metres above its floor, and its tags."""

    node: Id = Field(description="The tank in the network.")
    min_level_m: float | None = Field(
        None,
        ge=0,
        description="A reserve, which is kept on days of varying demand too. Default: the file's least "
        "level, and with command tags a tenth of the tank more.",
    )
    max_level_m: float | None = Field(None, gt=0, description="Default: the file's greatest level.")
    end_level_m: float | None = Field(
        None, ge=0, description="The least level at the end of the day. Default: the level at its start."
    )
    tags: TankTags | None = None


class SourceLimits(Section):
    """Limits on what a reservoir gives."""

    node: Id = Field(description="The reservoir in the network.")
    min_m3_per_day: float | None = Field(None, ge=0, description="The least that it must give.")
    max_m3_per_day: float | None = Field(None, ge=0, description="The most that it may give.")
    max_change_lps_per_hour: float | None = Field(
        None, gt=0, description="How far its mean output may differ from one hour to the next."
    )

    @model_validator(mode="after")
    def _volumes_are_in_order(self) -> Self:
        if self.max_m3_per_day is not None and (self.min_m3_per_day or 0) > self.max_m3_per_day:
            raise ValueError("min_m3_per_day is above max_m3_per_day; swap them")
        return self


class StationLimits(Section):
    """Pumps on one electricity supply, with a limit or a charge on its power."""

    name: Id = Field(description="Its name in messages and reports.")
    pumps: list[Id] = Field(min_length=1, description="The pumps that share one supply.")
    max_kw: float | None = Field(None, gt=0, description="The most power that they may draw together.")
    demand_charge_per_kw_day: float = Field(
        0.0, ge=0, description="The charge on their highest draw of the day, besides any in [tariff]."
    )
    peak_so_far_kw: float = Field(
        0.0, ge=0, description="A draw that is paid for already, so that only power above it is charged."
    )

    @model_validator(mode="after")
    def _has_a_purpose(self) -> Self:
        if self.name == ALL_PUMPS:
            raise ValueError(f'"{ALL_PUMPS}" is the name of the whole site\'s supply; choose another')
        if self.max_kw is None and "demand_charge_per_kw_day" not in self.model_fields_set:
            raise ValueError("a station needs max_kw or demand_charge_per_kw_day; add one")
        return self


class ScheduleSettings(Section):
    """The limits of a pump schedule, its search, and how it is followed live."""

    min_run_minutes: int = Field(0, ge=0, le=1440, description="The shortest run of a pump.")
    min_rest_minutes: int = Field(0, ge=0, le=1440, description="The shortest rest of a pump.")
    max_starts: int | None = Field(None, ge=0, description="Starts per pump and day. Default: no limit.")
    unscheduled: list[Id] = Field([], description="Pumps and valves that keep the network file's controls.")
    pattern_start_date: date | None = Field(
        None,
        description="For a model whose patterns span several days, a date on which their first day falls. "
        "Default: a week of patterns starts on Monday.",
    )
    rounds: int = Field(
        8, ge=1, le=100, description="The most rounds of search. More may find a cheaper day."
    )
    time_limit_s: float = Field(240, gt=0, description="The search starts no new round after this long.")
    reduce: bool | None = Field(
        None, description="Search with a reduced network. Default: where it has over 200 nodes."
    )
    short_pipe_m: float = Field(50, ge=0, description="Reduction may collapse pipes up to this length.")
    max_drift_m: float = Field(
        1.0, gt=0, description="Live: the PLC takes over when a tank is this far from its planned level."
    )
    replan_minutes: int = Field(
        15,
        ge=0,
        le=1440,
        description="Live: the least time between two new schedules for a tank that drifts. 0: none is made.",
    )
    tags: ScheduleTags | None = None
    pump: list[ScheduledPump] = Field(
        [], description="Pumps with a drive, a tariff, limits or tags of their own."
    )
    valve: list[ScheduledValve] = Field(
        [], description="Valves to schedule, besides those that the file switches."
    )
    tank: list[TankLimits] = Field([], description="Tanks with limits or tags.")
    source: list[SourceLimits] = Field([], description="Sources with limits.")
    station: list[StationLimits] = Field([], description="Supplies with a limit or a charge on power.")

    @property
    def commanded(self) -> dict[str, LinkTags]:
        """The tags of the links that the live controller commands."""
        return {entry.link: entry.tags for entry in (*self.pump, *self.valve) if entry.tags}

    @property
    def level_tags(self) -> dict[str, TagSettings]:
        return {tank.node: tank.tags.level for tank in self.tank if tank.tags}

    def least_run_and_rest_s(self, link: str, *, pump: bool) -> tuple[int, int]:
        """A link's shortest run and rest. The limits for all pumps do not bind valves."""
        own = self._own(link)
        run = self.min_run_minutes * pump if own.min_run_minutes is None else own.min_run_minutes
        rest = self.min_rest_minutes * pump if own.min_rest_minutes is None else own.min_rest_minutes
        return max(run, SHORTEST_MINUTES) * 60, max(rest, SHORTEST_MINUTES) * 60

    def most_starts(self, link: str, *, pump: bool) -> int | None:
        """A link's limit on starts in a day, if it has one."""
        own = self._own(link).max_starts
        return self.max_starts if pump and own is None else own

    def _own(self, link: str) -> ScheduledLink:
        return next((e for e in (*self.pump, *self.valve) if e.link == link), ScheduledLink(link=link))

    @model_validator(mode="after")
    def _entries_agree(self) -> Self:
        links = [entry.link for entry in (*self.pump, *self.valve)]
        stations = [station.name for station in self.station]
        for names in (links, [t.node for t in self.tank], [s.node for s in self.source], stations):
            if twice := sorted({name for name in names if names.count(name) > 1}):
                raise ValueError(f'"{twice[0]}" has two entries; merge them')
        if both := sorted(set(self.commanded) & set(self.unscheduled)):
            raise ValueError(f'"{both[0]}" is unscheduled and has a command tag; remove one of them')
        if self.commanded and not self.tags:
            raise ValueError("command tags need tags.active, by which the PLC is told to take over again")
        if self.commanded and not self.level_tags:
            raise ValueError("command tags need level tags; add [[schedule.tank]] with tags.level")
        return self
