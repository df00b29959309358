"""The pump schedule in `flowmod run`: its tags, and its dispatcher in the control loop. Loads no numerics."""

from dataclasses import replace
from pathlib import Path

from flowmod.base.tags import TagSettings
from flowmod.controller.dispatch import (
    ACTIVE,
    ALIVE,
    HEARTBEAT,
    DispatchConfig,
    ScheduleDispatcher,
)
from flowmod.controller.loop import Controller
from flowmod.controller.ports import Key, Tag
from flowmod.controller.pump_schedule import FILE_NAME, PumpSchedule, PumpScheduleError, read_schedule
from flowmod.controller.switching import CommandedLink
from flowmod.live.endpoints import site_tag
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.site.model import Site


def schedule_tags(site: Site) -> dict[Key, Tag]:
    """Nothing, unless the site has command tags."""
    schedule = site.schedule
    if not (schedule and schedule.commanded and schedule.tags):
        return {}
    read: dict[Key, TagSettings | None] = {(tank, "level"): tag for tank, tag in schedule.level_tags.items()}
    read[ALIVE] = schedule.tags.alive
    tags = {}
    for link in _commanded(schedule):
        named = schedule.commanded[link.link]
        read |= {(link.link, "running"): named.running, (link.link, "commandable"): named.remote}
        tags[link.link, "command"] = replace(site_tag(site, named.command), write=True, low=0, high=link.most)
    tags[ACTIVE] = replace(site_tag(site, schedule.tags.active), read=False, write=True)
    if schedule.tags.heartbeat:
        tags[HEARTBEAT] = replace(site_tag(site, schedule.tags.heartbeat), write=True)
    return tags | {key: site_tag(site, entry) for key, entry in read.items() if entry}


def attach_dispatcher(site: Site, controller: Controller) -> ScheduleDispatcher | None:
    """Give the controller the site's pumps, if it has command tags."""
    schedule = site.schedule
    if not (schedule and schedule.commanded and schedule.tags):
        return None
    config = DispatchConfig(
        _commanded(schedule),
        list(schedule.level_tags),
        schedule.max_drift_m,
        site.control.stale_s,
        shadow=site.control.mode == "shadow",
        has_heartbeat=bool(schedule.tags.heartbeat),
        reserves_m={tank.node: tank.min_level_m for tank in schedule.tank if tank.min_level_m},
        timezone=site.control.timezone,
    )
    dispatcher = ScheduleDispatcher(config, controller.alarms, controller.note)
    controller.attach(dispatcher)
    return dispatcher


def stored_schedule(dispatcher: ScheduleDispatcher, folder: Path) -> PumpSchedule | None:
    """The schedule in a plan folder, if it has one. One that does not fit the site raises."""
    if not (path := folder / FILE_NAME).exists():
        return None
    schedule = read_schedule(path)
    try:
        dispatcher.check(schedule)
    except PumpScheduleError as error:
        raise PumpScheduleError(f"{path}: {error}") from None
    return schedule


def _commanded(schedule: ScheduleSettings) -> list[CommandedLink]:
    ranges = {pump.link: (pump.min_speed or 1.0, pump.max_speed) for pump in schedule.pump}
    ranges |= {v.link: (min(v.settings, default=1.0), max(v.settings, default=1.0)) for v in schedule.valve}
    pumps = {pump.link for pump in schedule.pump}
    return [
        CommandedLink(
            link,
            *ranges[link],
            *schedule.least_run_and_rest_s(link, pump=link in pumps),
            bool(tags.remote),
            schedule.most_starts(link, pump=link in pumps),
        )
        for link, tags in schedule.commanded.items()
    ]
