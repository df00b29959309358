import asyncio
import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest

from flowmod.controller.alarms import Alarms
from flowmod.controller.dispatch import ACTIVE, ALIVE, DispatchConfig, ScheduleDispatcher
from flowmod.controller.ports import CycleTime, RawReadings, Tag
from flowmod.controller.pump_schedule import (
    LinkStatus,
    PumpSchedule,
    PumpScheduleError,
    read_schedule,
    write_schedule,
)
from flowmod.controller.settings import ControlSettings
from flowmod.controller.switching import CommandedLink
from flowmod.controller.trust import TrustedReadings
from flowmod.nightly.link_statuses import LinkStatusFile

COMMAND, LEVEL, RUNNING = ("p", "command"), ("t", "level"), ("p", "running")
PLAN = PumpSchedule(0, {"p": [(0, 0.0), (600, 0.9), (7200, 0.0)]}, {"t": [2.0, 2.0]}, {"t": 1.8}, 90_000)


class Plc:
    """Holds what is written, and reads back what a test sets."""

    def __init__(self, has_alive=False, **keys):
        self.alarms = Alarms(SimpleNamespace(unix_s=lambda: 0.0), lambda alarm: None)
        config = replace(
            DispatchConfig([CommandedLink("p", 0.7, 1, 3600, 1800)], ["t"], 1.0, 30, shadow=False), **keys
        )
        self.dispatcher = ScheduleDispatcher(config, self.alarms, lambda *note: None)
        self.dispatcher.follow(PLAN)
        read = [COMMAND, LEVEL, RUNNING, ("p", "commandable"), *[ALIVE] * has_alive]
        tags, control = dict.fromkeys(read, Tag("", "")), ControlSettings(period_s=10, stale_s=30)
        self.trusted, self.is_standby = (
            TrustedReadings(SimpleNamespace(control=control, tags=tags, loggers=())),
            False,
        )
        self.tags, self.second, self.ignores_commands = {LEVEL: 2.0}, 0, False
        self.booted_s = self.ahead_s = 0  # of the site's clock, on UTC
        self.switches = [(0, False)]  # as they were sent

    def run_to(self, second, step_s=10):
        while self.second < second:
            self.second += step_s
            monotonic_s, day_s = self.second - self.booted_s, (self.second + self.ahead_s) % 86400
            now = CycleTime(monotonic_s, self.second, day_s, step_s, stalled=False)
            self.trusted.update(RawReadings(dict(self.tags)), now)
            if self.is_standby:
                self.dispatcher.observe(self.trusted, now)
                continue
            writes = self.dispatcher.propose(self.trusted, now)
            self.tags |= {
                key: value for key, value in writes.items() if not (self.ignores_commands and key == COMMAND)
            }
            if COMMAND in writes and bool(writes[COMMAND]) != self.switches[-1][1]:
                self.switches.append((self.second, bool(writes[COMMAND])))
        return self.tags

    def restart(self, state):
        asyncio.run(self.file.save())
        self.dispatcher = ScheduleDispatcher(self.dispatcher.config, self.alarms, lambda *note: None)
        self.file, self.booted_s = LinkStatusFile(state, self.dispatcher), self.second

    @property
    def starts_by_day(self):
        return Counter((second + self.ahead_s) // 86400 for second, on in self.switches if on)

    @property
    def messages(self):
        return " ".join(alarm.message for alarm in self.alarms.active)


def test_commands_go_ahead_of_the_active_tag_and_follow_the_clock():
    plc = Plc()
    assert (plc.run_to(10)[COMMAND], plc.tags[ACTIVE]) == (0, 0)
    assert plc.run_to(20)[ACTIVE] == 1
    assert [plc.run_to(second)[COMMAND] for second in (590, 600, 7190, 7200)] == [0, 0.9, 0.9, 0]
    assert not plc.messages
    assert plc.dispatcher.release() == {ACTIVE: 0}


def test_new_plan_cannot_cut_a_run_short():
    plc = Plc()
    plc.run_to(900)
    plc.dispatcher.follow(replace(PLAN, links={"p": [(0, 0.0)]}))
    assert [plc.run_to(second)[COMMAND] for second in (4190, 4200)] == [0.9, 0]


def test_pump_that_the_plc_has_just_stopped_gets_its_rest():
    plc = Plc()
    plc.dispatcher.follow(None)
    plc.tags[RUNNING] = 1
    plc.run_to(990)
    plc.tags[RUNNING] = 0
    plc.run_to(1000)
    plc.dispatcher.follow(PLAN)
    assert [plc.run_to(second)[COMMAND] for second in (2790, 2800)] == [0, 0.9]


@pytest.mark.parametrize(("level_m", "words"), [(1.6, "under its reserve"), (3.2, "was planned")])
def test_tank_off_its_plan_gives_the_plc_control_until_it_is_well_back(level_m, words):
    plc = Plc()
    plc.run_to(100)
    plc.tags[LEVEL] = level_m
    assert plc.run_to(110)[ACTIVE] == 0
    assert words in plc.messages
    plc.tags[LEVEL] = 2.7
    assert plc.run_to(2000)[ACTIVE] == 0
    plc.tags[LEVEL] = 2.1
    assert plc.run_to(2020)[ACTIVE] == 1


@pytest.mark.parametrize(("level_m", "wanted"), [(2.45, False), (2.55, True), (1.88, False), (1.83, True)])
def test_new_schedule_is_wanted_halfway_to_a_hand_back(level_m, wanted):
    plc = Plc()
    plc.tags[LEVEL] = level_m
    assert plc.run_to(100)[ACTIVE] == 1
    assert bool(plc.dispatcher.reason_to_replan()) == wanted


def test_standby_controller_asks_for_nothing_and_respects_the_run_that_it_takes_over():
    plc = Plc()
    plc.is_standby, plc.second = True, 6000
    plc.tags |= {RUNNING: 0, LEVEL: 2.7}
    plc.run_to(6500)
    plc.tags[RUNNING] = 1
    assert ACTIVE not in plc.run_to(7000)
    assert not plc.dispatcher.reason_to_replan()
    plc.is_standby = False
    assert [bool(plc.run_to(second)[COMMAND]) for second in (10_100, 10_110)] == [True, False]


def test_lost_level_gives_the_plc_control_and_holds_the_nightly_job():
    plc = Plc()
    plc.run_to(100)
    assert plc.dispatcher.levels_m() == {"t": 2.0}
    del plc.tags[LEVEL]
    assert [plc.run_to(second)[ACTIVE] for second in (140, 150)] == [1, 0]
    assert plc.dispatcher.levels_m() is None
    assert "has no good value" in plc.messages


@pytest.mark.parametrize("count", [7, math.nan, math.inf])
def test_counter_that_is_frozen_or_no_number_gives_the_plc_control(count):
    plc = Plc(has_alive=True)
    plc.tags[ALIVE] = count
    assert [plc.run_to(second)[ACTIVE] for second in (30, 60)] == [1, 0]


def test_command_that_the_plc_does_not_take_gives_it_control():
    plc = Plc()
    plc.run_to(500)
    plc.ignores_commands = True
    assert plc.run_to(700)[ACTIVE] == 0
    assert "does not hold what is written" in plc.messages


def test_schedule_that_has_run_out_is_not_followed():
    plc = Plc()
    plc.second = 89_900
    assert [plc.run_to(second)[ACTIVE] for second in (90_000, 90_010)] == [1, 0]


def test_operators_pump_is_left_alone_and_one_that_does_not_start_is_reported():
    plc = Plc(links=[CommandedLink("p", 0.7, 1, 600, 600, has_remote=True)])
    plc.tags |= {("p", "commandable"): 0, RUNNING: 0}
    assert COMMAND not in plc.run_to(700)
    assert "an operator has it" in plc.messages
    plc.tags["p", "commandable"] = 1
    plc.run_to(900)
    assert "told to be on" in plc.messages


@pytest.mark.parametrize("links", [{"p": [(0, 1.2)]}, {"p": [(0, 0.3)]}, {"other": [(0, 1.0)]}])
def test_schedule_that_does_not_fit_the_site_is_refused(links):
    with pytest.raises(PumpScheduleError):
        Plc().dispatcher.follow(replace(PLAN, links=links))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 1', '"format": 2', "upgrade"),
        ("0.9", "NaN", "not finite"),
        ("7200", "5", "rise"),
        ("}", "", "damaged"),
    ],
)
def test_damaged_or_newer_file_is_refused(tmp_path, old, new, words):
    write_schedule(path := tmp_path / "schedule.json", PLAN)
    assert read_schedule(path) == PLAN
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(PumpScheduleError, match=words):
        read_schedule(path)


def test_like_pumps_that_change_places_are_no_change_of_schedule():
    busy, idle = [(0, 1.0), (20 * 3600, 0.0)], [(0, 0.0)]
    before, after = replace(PLAN, links={"a": busy, "b": idle}), replace(PLAN, links={"a": idle, "b": busy})
    assert 'it runs "a" for 0.0 h in place of 20.0' in after.change_from(before, 8)
    assert not replace(after, stations=[["a", "b"]]).change_from(before, 8)
    in_turn = {"a": [(0, 1.0), (36_000, 0.0)], "b": [(0, 0.0), (36_000, 1.0), (72_000, 0.0)]}
    assert not replace(after, links=in_turn, stations=[["a", "b"]]).change_from(before, 8)
    assert replace(after, links={"a": busy, "b": busy}, stations=[["a", "b"]]).change_from(before, 8)


@pytest.mark.parametrize(("hours", "is_change"), [(10, False), (16, True)])
def test_hours_after_a_schedule_has_run_out_are_no_change(hours, is_change):
    nights = {"p": [(0, 1.0), (3600, 0.0), (19 * 3600, 1.0)]}
    evening = replace(PLAN, start_s=19 * 3600, links=nights, start_unix_s=0, expires_unix_s=3600 * hours)
    assert bool(evening.change_from(replace(PLAN, links={"p": [(0, 1.0)]}), 8)) == is_change


@pytest.mark.parametrize(("start_unix_s", "active"), [(0, 1), (None, 0)])
def test_tank_that_was_refilled_as_planned_is_on_its_plan_while_the_next_one_is_made(start_unix_s, active):
    plc = Plc()
    plc.dispatcher.follow(replace(PLAN, levels_m={"t": [2.0, 3.5]}, start_unix_s=start_unix_s))
    plc.second, plc.tags[LEVEL] = 86_000, 3.5
    assert plc.run_to(87_000)[ACTIVE] == active
    assert bool(plc.dispatcher.reason_to_replan()) != active


def test_planning_jobs_are_told_since_when_a_pump_runs():
    plc = Plc()
    plc.run_to(590)
    assert plc.dispatcher.link_statuses() == {"p": LinkStatus(0, None)}
    plc.run_to(900)
    assert plc.dispatcher.link_statuses() == {"p": LinkStatus(0.9, 600)}


TWO_STARTS = [CommandedLink("p", 0.7, 1, 3600, 1800, max_starts=2)]


def switched_at(*hours, start_unix_s=0, overnight=False):
    changes = [(3600 * hour, float((n + overnight) % 2)) for n, hour in enumerate((0, *hours))]
    return replace(PLAN, links={"p": changes}, expires_unix_s=None, start_unix_s=start_unix_s)


@pytest.mark.parametrize(("timezone", "ahead_h"), [("UTC", 0), ("Asia/Tokyo", 9)])
def test_limits_on_switching_hold_through_new_plans_restarts_and_midnights(tmp_path, timezone, ahead_h):
    plc, pick = Plc(links=TWO_STARTS, timezone=timezone), random.Random(ahead_h)
    plc.file, plc.ahead_s = LinkStatusFile(tmp_path, plc.dispatcher), 3600 * ahead_h
    while plc.second < 8 * 86400:
        if pick.random() < 0.5:
            plc.restart(tmp_path)
        hours = sorted(quarter / 4 for quarter in pick.sample(range(1, 96), 4))
        plc.dispatcher.follow(switched_at(*hours, overnight=pick.random() < 0.5))
        plc.run_to(plc.second + pick.choice((600, 1200, 10_800)), step_s=300)
    assert set(plc.starts_by_day.values()) <= {1, 2}
    assert sum(plc.starts_by_day.values()) >= 15
    assert all(b - a >= (3600 if on else 1800) for (a, on), (b, _) in pairwise(plc.switches[1:]))


def test_start_beyond_the_days_limit_waits_for_midnight_and_a_new_schedule_is_wanted():
    plc = Plc(links=TWO_STARTS)
    plc.dispatcher.follow(None)
    for hour, running in enumerate((0, 1, 0, 1, 0), 1):  # the PLC's own starts count too
        plc.tags[RUNNING] = running
        plc.run_to(3600 * hour, step_s=300)
    del plc.tags[RUNNING]
    plc.dispatcher.follow(switched_at(2, 22, overnight=True))
    assert plc.dispatcher.reason_to_replan() == '"p" would start more than 2 times today'
    assert plc.run_to(86_100, step_s=300)[COMMAND] == 0
    assert "has had today's 2 starts" in plc.messages
    assert plc.run_to(86_400, step_s=300)[COMMAND] == 1
    assert not plc.messages


def test_plc_keeps_the_pumps_while_the_schedule_needs_starts_that_it_has_used():
    plc = Plc(links=TWO_STARTS)
    plc.dispatcher.follow(switched_at(12, 14, 20, 22))
    plc.tags |= {LEVEL: 1.0, RUNNING: 0}
    plc.run_to(3600, step_s=300)
    plc.tags[RUNNING] = 1
    plc.run_to(7200, step_s=300)
    plc.tags |= {LEVEL: 2.0, RUNNING: 0}
    assert [plc.run_to(3600 * hour, step_s=300)[ACTIVE] for hour in (13, 15)] == [0, 1]


def test_new_schedule_that_needs_more_starts_than_are_left_is_not_taken_up():
    plc = Plc(links=TWO_STARTS)
    plc.dispatcher.follow(switched_at(1, 3, 20, 22))
    plc.run_to(12 * 3600, step_s=300)
    with pytest.raises(PumpScheduleError, match='"p" would start more than 2 times'):
        plc.dispatcher.follow_replanned(switched_at(13, 15, 20, 22))
    plc.dispatcher.follow_replanned(switched_at(1, 3, 18, 22))
    plc.run_to(86_400, step_s=300)
    assert [second / 3600 for second, on in plc.switches if on] == [1, 18]


def test_repeating_schedule_joins_its_overnight_run_on_yesterdays_count():
    plc = Plc(links=TWO_STARTS)
    plc.dispatcher.follow(switched_at(6, 12, 14, 22, start_unix_s=None, overnight=True))
    plc.run_to(2 * 86_400, step_s=300)
    assert [second // 3600 for second, on in plc.switches if on] == [0, 12, 22, 36, 46]


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        (switched_at(1, 3, 5, 7, 9, 11), "3 times"),
        (replace(PLAN, unreserved=["t"]), 'no reserve in tank "t"'),
    ],
)
def test_schedule_that_was_made_for_looser_limits_is_refused(schedule, words):
    with pytest.raises(PumpScheduleError, match=words):
        Plc(links=TWO_STARTS).dispatcher.follow(schedule)


def test_first_releases_schedule_with_an_uncounted_start_is_followed_within_the_limit():
    plc, stored = Plc(links=TWO_STARTS), switched_at(2, 8, 10, 16, 18, start_unix_s=None, overnight=True)
    with pytest.raises(PumpScheduleError, match="3 times"):
        plc.dispatcher.follow(replace(stored, price_per_kwh=[0.1] * 24))
    plc.dispatcher.follow(stored)
    plc.run_to(86_100, step_s=300)
    assert plc.starts_by_day == {0: 2}
