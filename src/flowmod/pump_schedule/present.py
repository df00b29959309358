"""What the pumps are doing when a plan takes over from another, and how often they have started that day."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from flowmod.base.daytime import DAY_S
from flowmod.controller.pump_schedule import LinkStatus, PumpSchedule
from flowmod.network.standalone import STEP_S
from flowmod.optimizer.schedule.schedule import cyclic_intervals
from flowmod.optimizer.schedule.switches import PresentState


def planned_states(schedule: PumpSchedule, clock_s: int, *, is_same_day: bool) -> dict[str, PresentState]:
    """At a time of the clock, had a schedule been followed. On the day that it began, its count goes on."""
    states = {}
    for link, changes in schedule.links.items():
        line = [(round(second), setting) for second, setting in changes]
        since_s = min(
            ((clock_s - begin_s) % DAY_S for begin_s, _, _ in cyclic_intervals(line)), default=DAY_S
        )
        starts_s, before = [second for second in schedule.starts_s(link) if second <= clock_s], 0
        if is_same_day and link in schedule.starts_today:
            starts_s, before = [s for s in starts_s if s > schedule.start_s], schedule.starts_today[link]
        states[link] = PresentState(
            schedule.setting(link, clock_s), since_s, 0, before + len(starts_s), DAY_S - clock_s
        )
    return states


def live_states(
    planned: Mapping[str, PresentState], statuses: Mapping[str, LinkStatus], start: datetime, settled_s: int
) -> dict[str, PresentState]:
    """As the controller saw them, unless it has made a planned switch since `start`, which is local time."""
    midnight, states = start.replace(hour=0, minute=0, second=0, fold=0), dict(planned)
    start_s, midnight_s = start.timestamp(), DAY_S - (start - midnight).seconds
    for link, status in statuses.items():
        lasted_s = DAY_S if status.since_unix_s is None else start_s - status.since_unix_s
        starts_s = [second for second in status.starts_unix_s if midnight.timestamp() <= second]
        if lasted_s < 0 and link in planned and (status.setting > 0) != (planned[link].setting > 0):
            states[link] = replace(planned[link], starts_today=sum(second < start_s for second in starts_s))
        else:
            since_s = int(min(max(lasted_s, -STEP_S), DAY_S)) // 60 * 60
            states[link] = PresentState(status.setting, since_s, 0, len(starts_s), midnight_s)
    return {link: replace(state, settled_s=settled_s) for link, state in states.items()}
