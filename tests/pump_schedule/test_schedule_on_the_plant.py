"""The nightly job, the store, the controller and the simulated plant together."""

import asyncio
import json
import shutil
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from flowmod.controller.pump_schedule import LinkStatus, read_schedule
from flowmod.errors import InputError, JobError
from flowmod.live.service import build_controller, take_plan
from flowmod.nightly.job import renew
from flowmod.nightly.link_statuses import LinkStatusFile, write_link_statuses
from flowmod.nightly.pump_schedule import replan
from flowmod.nightly.replanned import schedule_in_force
from flowmod.plan.build import trusting_model
from flowmod.replay.run import open_harness
from flowmod.replay.virtual_time import run_in_virtual_time
from flowmod.sim.scenario import Fault, Scenario
from flowmod.site.fingerprint import open_store
from flowmod.site.model import load_site

NIGHT = datetime(2025, 1, 6, tzinfo=UTC)
LEVELS = {"low": 3.0, "tower": 2.5}


@pytest.fixture(scope="module")
def site(examples):
    site = trusting_model(load_site(examples / "hilltop.toml"))
    plant = site.plant.model_copy(update={"smooth_demand": False, "flow_span": 0})
    return site.model_copy(
        update={"plant": plant, "schedule": site.schedule.model_copy(update={"rounds": 1})}
    )


@pytest.fixture(scope="module")
def stored(site, tmp_path_factory):
    state = tmp_path_factory.mktemp("state")
    renew(site, state, NIGHT, levels_m=LEVELS)
    return open_store(site, state).active_plan().plan


def on_the_plant(site, folder, hours, *, over_sockets=False, **scenario):
    async def run():
        day = Scenario(start="00:00", hours=hours, **scenario)
        async with open_harness(
            site, day, period_s=30, first_day=NIGHT.date(), over_sockets=over_sockets
        ) as harness:
            harness.follow(folder)
            await harness.run(hours * 3600)
            return harness.finish()

    return run_in_virtual_time(run())


def worst_drift_m(trace, timetable):
    return max(
        abs(level_m - timetable.level_m(tank, sample.time_s))
        for sample in trace.samples
        for tank, level_m in sample.level_m.items()
    )


def test_plant_follows_the_nightly_schedule_all_day(site, stored):
    trace, timetable = on_the_plant(site, stored.folder, 23.9), read_schedule(stored.schedule)
    assert worst_drift_m(trace, timetable) < 0.15
    assert max(timetable.levels_m["low"]) > 4.7  # higher than the file's controls ever fill it
    assert not trace.alarms


def test_schedule_reaches_the_plc_over_opc_ua(site, stored):
    trace = on_the_plant(site, stored.folder, 1.5, over_sockets=True)
    assert worst_drift_m(trace, read_schedule(stored.schedule)) < 0.06
    assert not trace.alarms


def test_burst_gives_the_pumps_back_to_the_plc_before_a_tank_is_empty(site, stored):
    burst = Fault(kind="burst", after_minutes=360, node="market", flow_lps=35)
    trace = on_the_plant(site, stored.folder, 22, fault=[burst])
    assert any(alarm.kind == "schedule" and 'tank "low"' in alarm.message for alarm in trace.alarms)
    assert trace.series("level_m", "low").min() > 0.5


def test_shadow_mode_computes_commands_and_writes_nothing(site, stored):
    async def run():
        async with open_harness(
            site, Scenario(start="00:00", hours=1), period_s=30, first_day=NIGHT.date()
        ) as harness:
            control = harness.site.control.model_copy(update={"mode": "shadow"})
            harness.controller = build_controller(
                harness.site.model_copy(update={"control": control}), harness.link, harness.clock
            )
            take_plan(harness.controller, stored.folder, "1", "test")
            await harness.run(300)
            return harness.controller.source_commands, harness.plant.pump_commands.active

    commands, active = asyncio.run(run())
    assert commands["booster", "command"] == read_schedule(stored.schedule).setting("booster", 270)
    assert commands["", "active"] == 1
    assert not active


def test_nightly_plan_starts_from_the_live_levels_and_refills_a_low_tank(site, tmp_path):
    renew(site, tmp_path, now := NIGHT.replace(hour=2, minute=3), levels_m={"low": 1.2, "tower": 3.5})
    plan = open_store(site, tmp_path).active_plan().plan
    timetable = read_schedule(plan.schedule)
    assert (timetable.start_s, timetable.expires_unix_s) == (7200, now.timestamp() + 26 * 3600)
    assert [timetable.levels_m[tank][0] for tank in LEVELS] == [1.2, 3.5]
    assert timetable.levels_m["low"][-1] > 2.45
    assert json.loads((plan.folder / "schedule" / "summary.json").read_text())["feasible"]


def test_schedule_that_breaks_limits_never_reaches_the_store(site, tmp_path):
    network = site.network.model_copy(update={"demand_pattern": [4.0]})
    with pytest.raises(JobError, match="tank"):
        renew(thirsty := site.model_copy(update={"network": network}), tmp_path, NIGHT, levels_m=LEVELS)
    assert open_store(thirsty, tmp_path).active_plan().plan is None


@pytest.fixture
def state(stored, tmp_path):
    return shutil.copytree(stored.folder.parents[1], tmp_path / "state")


def test_new_schedule_takes_a_drifted_tank_back_to_its_plan_and_keeps_the_present_runs(site, state):
    live, noon_s = open_store(site, state).active_plan().plan, 12 * 3600
    before = read_schedule(live.schedule)
    levels_m = {"low": before.level_m("low", noon_s) - 0.6, "tower": before.level_m("tower", noon_s)}
    plan = replan(site, state, levels_m, NIGHT.replace(hour=12))
    after = schedule_in_force(state, live)
    assert (after.start_s, plan.adapted) == (noon_s, True)
    assert after.expires_unix_s == before.expires_unix_s
    assert after.level_m("low", noon_s) == pytest.approx(levels_m["low"], abs=0.001)
    assert after.levels_m["low"][-1] > levels_m["low"] + 0.55
    for link in before.links:
        if (on := before.setting(link, noon_s) > 0) != (before.setting(link, noon_s - 1500) > 0):
            assert (after.setting(link, noon_s) > 0) == on
    assert open_store(site, state).active_plan().plan == live


def test_new_schedule_lets_a_run_last_that_the_plc_began(site, state):
    live, noon = open_store(site, state).active_plan().plan, NIGHT.replace(hour=12)
    before = read_schedule(live.schedule)
    assert not before.setting("borehole", 12 * 3600)
    write_link_statuses(state, {"borehole": LinkStatus(1.0, noon.timestamp() - 600)})
    replan(site, state, {tank: before.level_m(tank, 12 * 3600) for tank in LEVELS}, noon)
    after = schedule_in_force(state, live)
    assert all(after.setting("borehole", 12 * 3600 + 60 * minute) for minute in range(50))


def test_pumps_keep_their_starts_through_a_new_schedule_and_a_restart(site, state):
    """The booster has made all but one of its starts by 06:00, when its schedule has more to come."""
    live, now = open_store(site, state).active_plan().plan, NIGHT.replace(hour=6)
    before, day_s = read_schedule(live.schedule), 6 * 3600
    assert sum(second > day_s for second in before.starts_s("booster")) > 1
    starts_s = tuple(now.timestamp() - 3600 * hours for hours in (5, 3))
    write_link_statuses(
        state, {"booster": LinkStatus(before.setting("booster", day_s), starts_s[1], starts_s)}
    )
    replan(site, state, {tank: before.level_m(tank, day_s) for tank in LEVELS}, now)

    async def run():
        day, sent = Scenario(start="06:00", hours=18), [before.setting("booster", day_s) > 0]
        async with open_harness(site, day, period_s=60, first_day=NIGHT.date()) as harness:
            harness.follow(live.folder)
            harness.plant.pump_commands.commands["booster"] = before.setting("booster", day_s)
            LinkStatusFile(state, dispatcher := harness.controller.command_sources[0])
            dispatcher.follow_replanned(schedule_in_force(state, live))
            harness.observers.append(lambda: sent.append(harness.plant.pump_commands.commands["booster"] > 0))
            await harness.run(18 * 3600 - 60)
            return sent, harness.finish()

    sent, trace = asyncio.run(run())
    assert sum(b > a for a, b in pairwise(sent)) <= 1
    assert not trace.alarms  # no start had to be left out, and no tank left its plan


def test_next_night_starts_from_the_live_schedule_and_uses_up_water_that_was_not_needed(site, state):
    before = read_schedule(open_store(site, state).active_plan().plan.schedule)
    levels_m = {"low": before.levels_m["low"][-1] + 0.4, "tower": before.levels_m["tower"][-1]}
    renew(site, state, NIGHT.replace(day=7), levels_m=levels_m)
    plan = open_store(site, state).active_plan().plan
    summary = json.loads((plan.folder / "schedule" / "summary.json").read_bytes())
    assert (plan.version, summary["adapted"], summary["rounds"]) == (2, True, 1)
    assert summary["tanks"]["low"]["end_m"] == pytest.approx(before.levels_m["low"][-1], abs=0.1)
    assert read_schedule(plan.schedule).reference_levels_m["low"][::4] == before.levels_m["low"][:-1:12]


def test_schedule_is_not_changed_where_every_plan_needs_approval(site, state):
    strict = site.model_copy(update={"nightly": site.nightly.model_copy(update={"approve": "all"})})
    with pytest.raises(InputError, match="its schedule is not changed"):
        replan(strict, state, LEVELS, NIGHT.replace(hour=12))


def test_stored_schedule_is_refused_once_the_site_asks_for_a_higher_reserve(site, stored):
    tanks = [tank.model_copy(update={"min_level_m": 1.5}) for tank in site.schedule.tank]
    raised = site.model_copy(update={"schedule": site.schedule.model_copy(update={"tank": tanks})})
    with pytest.raises(InputError, match=r'keeps 1 m in tank "low", whose min_level_m is now 1\.5'):
        on_the_plant(raised, stored.folder, 0.1)
