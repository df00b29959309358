"""Pump schedules from the live tank levels: the nightly one, and a new one for a tank that drifts."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from flowmod.base.daytime import DAY_S, spread
from flowmod.controller.pump_schedule import (
    FILE_NAME,
    LinkStatus,
    PumpSchedule,
    read_schedule,
    write_schedule,
)
from flowmod.controller.store import CURVES
from flowmod.curves.curve import read_curves
from flowmod.errors import InputError, JobError
from flowmod.network.ensemble import Ensemble
from flowmod.network.project import Project
from flowmod.network.standalone import STEP_S
from flowmod.network.tanks import Tank, read_tanks
from flowmod.nightly.link_statuses import read_link_statuses
from flowmod.nightly.replanned import schedule_in_force, write_replanned
from flowmod.optimizer.schedule.day import SchedulePlan
from flowmod.optimizer.schedule.problem import InitialState
from flowmod.pump_schedule.billing import ends_in_another_month, peaks_so_far_kw, with_peaks
from flowmod.pump_schedule.build import ScheduleInputs, find_schedule, obstacles, resumed, write_folder
from flowmod.pump_schedule.files import controller_schedule
from flowmod.pump_schedule.pattern_days import pattern_day_at
from flowmod.pump_schedule.present import clock_s, expected_levels_m, live_states, planned_start_levels_m
from flowmod.pump_schedule.prices import with_dated_prices
from flowmod.site.fingerprint import open_store
from flowmod.site.model import Site

GRACE_S = 2 * 3600  # for which a schedule repeats while the next one is late
REFERENCE_STEP_S = 900
FOLDER = "schedule"  # within a stored plan, for all but the controller's file


@dataclass(frozen=True)
class LiveState:
    """The works at the moment from which a schedule is planned."""

    now: datetime
    levels_m: Mapping[str, float]
    in_force: PumpSchedule | None = None
    links: Mapping[str, LinkStatus] = field(default_factory=dict)  # any others follow the schedule in force


def draft_schedule(
    site: Site,
    draft: Path,
    levels_m: Mapping[str, float],
    now: datetime,
    *,
    in_force: PumpSchedule | None = None,
    ensemble: Ensemble | None = None,
) -> dict[str, Any]:
    """Plan 24 hours from now into a draft plan in the state folder, with the draft's curves if it has any.

    A schedule that the draft has already is adapted, and replaced. Otherwise the search starts from the one
    in force. Returns the summary, and raises where no schedule keeps the limits.
    """
    live = LiveState(now, levels_m, in_force, read_link_statuses(draft.parent))
    curves = read_curves(draft / CURVES) if (draft / CURVES).exists() else ()
    inputs, earlier = ScheduleInputs(site, curves=curves, ensemble=ensemble), None
    if (draft / FILE_NAME).exists():
        earlier = resumed(read_schedule(draft / FILE_NAME))
    elif in_force:
        earlier = replace(resumed(in_force), buffers_m={}, is_renewed=True)
    try:
        plan, schedule, notes = plan_from_levels(replace(inputs, earlier=earlier), live)
    except JobError:
        if earlier is None:
            raise
        plan, schedule, notes = plan_from_levels(inputs, live)
    write_schedule(draft / FILE_NAME, schedule)
    shutil.rmtree(draft / FOLDER, ignore_errors=True)
    (draft / FOLDER).mkdir()
    return write_folder(site, plan, draft / FOLDER, notes=notes)


def replan(site: Site, state: Path, levels_m: Mapping[str, float], now: datetime) -> SchedulePlan:
    """Adapt the schedule in force to these levels, and leave it for the controller to take over."""
    from flowmod.nightly.learning import learned_site

    active = open_store(site, state).active_plan()
    if not (live := active.plan) or not (in_force := schedule_in_force(state, live)):
        raise InputError(f"{state}: no plan with a pump schedule is live; make one with flowmod renew")
    if active.index.pinned or site.nightly.approve == "all":
        why = f"plan {live.version} is pinned" if active.index.pinned else 'the site has approve = "all"'
        raise InputError(f"{state}: {why}, so its schedule is not changed; make a plan with flowmod renew")
    curves = read_curves(live.curves) if live.curves else ()
    inputs = ScheduleInputs(
        learned_site(site, live.folder), curves=curves, earlier=resumed(in_force), keeps_buffers=True
    )
    works = LiveState(now, levels_m, in_force, read_link_statuses(state))
    plan, schedule, _ = plan_from_levels(inputs, works, is_interim=True)
    if live.schedule and (
        change := schedule.change_from(read_schedule(live.schedule), site.nightly.max_change_hours)
    ):
        raise JobError(f"the new schedule is not used: {change}")
    write_replanned(state, live, replace(schedule, buffers_m=in_force.buffers_m))  # not any that it eased
    return plan


def plan_from_levels(
    inputs: ScheduleInputs, live: LiveState, *, is_interim: bool = False
) -> tuple[SchedulePlan, PumpSchedule, list[str]]:
    """The plan for 24 hours from now, the same for the controller, and notes on its prices.

    Were each day only to end as it began, errors would add up. So the tanks are to end at their reference
    levels for this time of day, if they can. An interim schedule only aims at them, and runs out
    with the schedule in force, since the nightly one replaces it before its end.
    """
    site, now = inputs.site, live.now
    if not (site.schedule and site.schedule.commanded):
        raise InputError(f"{site.path}: no pump has a command tag, so there is no schedule to renew")
    if missing := [tank for tank in site.schedule.level_tags if tank not in live.levels_m]:
        raise InputError(
            f'{site.path}: the level of tank "{missing[0]}" is needed; give --level {missing[0]}=METRES'
        )
    local = now.astimezone(ZoneInfo(site.control.timezone)).replace(microsecond=0)
    start = local - timedelta(seconds=clock_s(local) % STEP_S)  # the last of EPANET's steps
    peaks_kw = peaks_so_far_kw(live.in_force, start, site.tariff.billing_day)
    free_kw = {} if ends_in_another_month(start, site.tariff.billing_day) else peaks_kw
    priced, notes = with_dated_prices(with_peaks(site, free_kw), start)
    has_run_out = live.in_force and live.in_force.has_run_out(now.timestamp())
    live = replace(live, now=local, in_force=None if has_run_out else live.in_force)
    with Project(site.network.inp, site.network.code_page) as project:
        tanks = {tank.name: tank for tank in read_tanks(project)}
    expires_s = now.timestamp() + DAY_S + GRACE_S
    if is_interim and live.in_force:
        expires_s = min(expires_s, live.in_force.expires_unix_s or expires_s)
    initial = InitialState(
        clock_s(start),
        _start_levels_m(tanks, live, start),
        interim_s=expires_s - start.timestamp() if is_interim else None,
        links=live_states(live.in_force, live.links, start, live.now),
        is_live=live.in_force is not None,
        pattern_day=pattern_day_at(site, start),
    )
    reference_m = _reference_levels_m(live.in_force)
    ends_m = dict(initial.levels_m) | {name: spread(m, clock_s(start)) for name, m in reference_m.items()}
    if is_interim:
        expected_m = expected_levels_m(live.in_force, start) if live.in_force else {}
        ends_m |= {name: min(m, ends_m[name]) for name, m in expected_m.items()}
    else:
        ends_m = {name: max(m, _usual_m(tanks[name])) for name, m in ends_m.items() if name in tanks}
    no_higher_m = {name: min(m, initial.levels_m.get(name, m)) for name, m in ends_m.items()}
    for end_levels_m in (ends_m,) if is_interim or ends_m == no_higher_m else (ends_m, no_higher_m):
        plan = find_schedule(
            replace(inputs, site=priced, initial=replace(initial, end_levels_m=end_levels_m))
        )
        if not plan.breaches:
            schedule = replace(
                controller_schedule(plan),
                peaks_kw=peaks_kw,
                reference_levels_m=reference_m,
                start_unix_s=start.timestamp(),
                expires_unix_s=expires_s,
            )
            return plan, schedule, notes
    raise JobError(obstacles(site, plan.breaches))


def _usual_m(tank: Tank) -> float:
    return min(tank.start_m, (tank.min_m + tank.max_m) / 2)


def _reference_levels_m(in_force: PumpSchedule | None) -> Mapping[str, Sequence[float]]:
    """The first schedule's, handed on. A plan may end higher than it must, so the latest would creep up."""
    if in_force is None:
        return {}
    seconds = range(0, DAY_S, REFERENCE_STEP_S)
    own = {tank: [round(in_force.level_m(tank, t), 3) for t in seconds] for tank in in_force.levels_m}
    return {tank: in_force.reference_levels_m.get(tank) or levels_m for tank, levels_m in own.items()}


def _start_levels_m(tanks: Mapping[str, Tank], live: LiveState, start: datetime) -> dict[str, float]:
    """The measured ones, taken back along the plan. A tank with no gauge is taken to be as planned."""
    levels_m = dict(live.levels_m)
    if live.in_force is None:
        return levels_m
    then_m = planned_start_levels_m(live.in_force, start, live.now)
    now_m = expected_levels_m(live.in_force, live.now)
    for name in now_m.keys() & tanks.keys():
        tank = tanks[name]
        if tank.min_m <= (level_m := levels_m.get(name, now_m[name])) <= tank.max_m:
            levels_m[name] = min(max(level_m + then_m[name] - now_m[name], tank.min_m), tank.max_m)
    return levels_m
