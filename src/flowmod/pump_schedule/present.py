"""What the pumps are doing when a plan takes over from another, and how often they have started that day."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from flowmod.base.daytime import DAY_S
from flowmod.controller.pump_schedule import LinkStatus, PumpSchedule
from flowmod.network.standalone import STEP_S
from flowmod.optimizer.schedule.schedule import cyclic_intervals
from flowmod.optimizer.schedule.switches import PresentState

PLANNING_S = 60  # for which the schedule in force is taken to go on while a new one is made


def planned_states(schedule: PumpSchedule, day_s: int, *, is_same_day: bool) -> dict[str, PresentState]:
    """At a time of the clock, had a schedule been followed. On the day that it began, its count goes on."""
    states = {}
    for link, changes in schedule.links.items():
        line = [(round(second), setting) for second, setting in changes]
        since_s = min(((day_s - begin_s) % DAY_S for begin_s, _, _ in cyclic_intervals(line)), default=DAY_S)
        starts_s, before = [second for second in schedule.starts_s(link) if second <= day_s], 0
        if is_same_day and link in schedule.starts_today:
            starts_s, before = [s for s in starts_s if s > schedule.start_s], schedule.starts_today[link]
        states[link] = PresentState(
            schedule.setting(link, day_s), since_s, 0, before + len(starts_s), DAY_S - day_s
        )
    return states


def live_states(
    schedule: PumpSchedule | None, statuses: Mapping[str, LinkStatus], start: datetime, now: datetime
) -> dict[str, PresentState]:
    """The states in which a plan from `start` will find the links when it is in force. Times are local.

    They are as the controller saw them, with the switches that its schedule makes meanwhile. A plan that
    undid one of those would be held up for a whole run or rest.
    """
    start_s, settled_s = clock_s(start), in_force_by_s(now)
    midnight_unix_s, states = start.replace(hour=0, minute=0, second=0, fold=0).timestamp(), {}
    for link, status in statuses.items():
        lasted_s = DAY_S if status.since_unix_s is None else start.timestamp() - status.since_unix_s
        since_s = int(min(max(lasted_s, -STEP_S), DAY_S)) // 60 * 60
        starts = sum(second >= midnight_unix_s for second in status.starts_unix_s)
        states[link] = PresentState(status.setting, since_s, starts_today=starts)
    if schedule:
        is_same_day = (schedule.start_unix_s or 0) >= midnight_unix_s
        for link, planned in planned_states(schedule, settled_s, is_same_day=is_same_day).items():
            planned = replace(planned, since_s=planned.since_s - (settled_s - start_s))
            was_on, is_on = schedule.setting(link, clock_s(now)) > 0, planned.setting > 0
            if link not in states:
                states[link] = planned
            elif (states[link].setting > 0) == was_on != is_on:
                states[link] = replace(planned, starts_today=states[link].starts_today + is_on)
    times_s = {"settled_s": settled_s - start_s, "midnight_s": DAY_S - start_s}
    return {link: replace(state, **times_s) for link, state in states.items()}


def planned_start_levels_m(schedule: PumpSchedule, start: datetime, now: datetime) -> dict[str, float]:
    """Where a schedule has the tanks at `start`, had the switches of live_states been made by then."""
    start_s = clock_s(start)
    times_s = [
        t for changes in schedule.links.values() for t, _ in changes if start_s < t <= in_force_by_s(now)
    ]
    steps = math.ceil((max(times_s, default=start_s) - start_s) / STEP_S)
    after_m, later_m = (
        expected_levels_m(schedule, start + timedelta(seconds=n * STEP_S)) for n in (steps, steps + 1)
    )
    return {tank: level_m - steps * (later_m[tank] - level_m) for tank, level_m in after_m.items()}


def expected_levels_m(schedule: PumpSchedule, local: datetime) -> dict[str, float]:
    return {
        tank: schedule.expected_level_m(tank, clock_s(local), local.timestamp()) for tank in schedule.levels_m
    }


def in_force_by_s(now: datetime) -> int:
    """The minute of the clock, within the day, by which a plan that is begun now is taken to be ready."""
    return min(math.ceil((clock_s(now) + PLANNING_S) / 60) * 60, DAY_S - 60)


def clock_s(local: datetime) -> int:
    return local.hour * 3600 + local.minute * 60 + local.second
