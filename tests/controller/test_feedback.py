"""Loggers against a zone whose head loss is known: the curve's, plus an error."""

import asyncio
import math
import random
from itertools import pairwise

import pytest
from pytest import approx

from flowmod.live.feedback_file import FILE_NAME, recall_feedback, save_feedback
from tests.controller.scripted_plant import ScriptedPlant, curve, is_ramp, tagged

HOUR, DAY = 3600, 86400
TOP = ("top", "pressure")
SPARE = ((10, 9.0), (50, 9.0))


class Zone:
    """One valve, and a logger that wants 15 m. On the curve it gets that, less `error_m(flow)`."""

    def __init__(self, error_m, every_s=900, period_s=150, spare=SPARE, roles=(), **control):
        logger = {"name": "top", "node": "n", "devices": ["a"]} | (
            {"update_s": every_s} if every_s > 1 else {}
        )
        self.plant = plant = ScriptedPlant(
            [tagged("a", *roles), tagged("b")],
            [curve("a", spare=spare), curve("b")],
            site={"logger": [logger]},
            period_s=period_s,
            frozen_s=0,
            **control,
        )
        plant.noise[TOP], plant.shown[TOP] = 0.01, plant.every(every_s)
        self.error_m, self.flow_lps, self.excess_m = error_m, lambda second: 30.0, []

    def follow_the_day(self):
        self.flow_lps = lambda second: 30 + 18 * math.sin(2 * math.pi * second / DAY)
        return self

    def run(self, seconds):
        self.excess_m.clear()
        self.plant.writes.clear()
        self.plant.run(seconds, self._solve)
        return self

    def _solve(self):
        plant, flow_lps = self.plant, self.plant.values["a", "flow"]
        outlet_m = min(plant.setpoint(), plant.values.get(("a", "inlet"), math.inf))
        self.excess_m.append(outlet_m - curve("a").at(flow_lps) - self.error_m(flow_lps))
        plant.flow(a=self.flow_lps(plant.now_s)).values[TOP] = 15 + self.excess_m[-1]

    @property
    def added_m(self):
        return self.plant.view().boost_m


def test_low_logger_raises_only_the_setpoints_that_reach_it_within_two_minutes_and_lets_go_again():
    zone = Zone(lambda lps: 2, every_s=1, period_s=1).run(120)
    assert 2 <= zone.added_m <= 2.5 and zone.plant.setpoint("b") == 30
    assert is_ramp([30, *zone.plant.written()]) and not zone.plant.alarms()
    zone.error_m = lambda lps: -5
    assert zone.run(900).plant.setpoint() == approx(30, abs=0.1)


def test_first_ramp_down_from_todays_pressure_teaches_the_logger_no_error():
    zone = Zone(lambda lps: -0.5, every_s=1, period_s=30, ramp_down_m_per_min=0.5)
    zone.flow_lps = lambda second: 11 + 2 * second / HOUR
    zone.plant.flow(a=11).values["a", "setpoint"], added_m = 45, []
    for _ in range(30):
        added_m.append(zone.run(600).added_m)
    assert max(added_m) == 0


def test_logger_raises_no_more_than_its_bound():
    zone = Zone(lambda lps: 14, every_s=1, period_s=1).run(300)
    assert zone.plant.setpoint() == approx(35, abs=0.1) and zone.plant.alarms() == {("low_pressure", "top")}


@pytest.mark.parametrize(("every_s", "period_s"), [(1, 1), (60, 10), (900, 60), (DAY, 900)])
@pytest.mark.parametrize("reports_late", [0, 1])
def test_correction_settles_at_any_pace_of_the_logger(every_s, period_s, reports_late):
    zone, settle_s = Zone(lambda lps: 2, every_s, period_s), max(12 * every_s, 1800)
    late, report = zone.plant.late(reports_late * every_s), zone.plant.every(every_s)
    zone.plant.shown[TOP] = lambda metres: report(late(metres))
    written_m = zone.run(settle_s).run(settle_s).plant.written() or [0]
    assert min(zone.excess_m) >= 0 and zone.excess_m[-1] < 1 and max(written_m) - min(written_m) < 1


def test_correction_goes_by_flow_in_both_directions():
    zone = Zone(lambda lps: 5 * (lps / 48) ** 2 - 2.5, lower_max_m=5).follow_the_day().run(4 * DAY).run(DAY)
    assert min(zone.excess_m) >= 0 and max(zone.excess_m) < 1


def test_loggers_never_lower_unless_the_site_allows_it():
    assert Zone(lambda lps: -4).run(DAY).plant.setpoint() == 30


def test_lowering_is_slow_and_stops_at_the_sites_bound():
    zone = Zone(lambda lps: -6, lower_max_m=3)
    hourly_m = [zone.run(HOUR).added_m for _ in range(12)]
    assert (
        all(0 <= before - after <= 0.501 for before, after in pairwise([0, *hourly_m])) and hourly_m[-1] == -3
    )


@pytest.mark.parametrize(("spare", "lowered_m"), [(((10, 3.0), (50, 0.0)), 1.5), ((), 0)])
def test_lowering_stops_where_the_model_has_an_unlogged_customer_at_the_floor(spare, lowered_m):
    assert Zone(lambda lps: -6, spare=spare, lower_max_m=5).run(DAY).added_m == approx(-lowered_m)


def misreading(zone, by_m):
    report = zone.plant.every(900)
    return lambda metres: report(metres + by_m)


FAILURES = {
    "silent": lambda zone: lambda metres: None,
    "frozen": lambda zone: lambda metres, held={}: held.setdefault(id(zone), metres),
    "at zero": lambda zone: lambda metres: random.Random(metres).uniform(0, 0.2),
    "too high": lambda zone: misreading(zone, 6),
}


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize("error_m", [-2, 2])
def test_failed_logger_never_lowers_pressure_and_its_correction_fades(failure, error_m):
    zone = Zone(lambda lps: error_m, lower_max_m=5).run(DAY)
    assert zone.added_m == approx(error_m, abs=0.5)
    before_m, zone.plant.shown[TOP] = zone.plant.setpoint(), FAILURES[failure](zone)
    assert min([before_m, *zone.run(DAY).plant.written()]) >= min(before_m, 30) - 0.11
    assert zone.plant.setpoint() == approx(30, abs=0.1)
    assert ("bad_data", "top") in zone.plant.alarms()


def test_logger_whose_readings_are_hours_old_never_lowers_pressure():
    zone = Zone(lambda lps: -3, lower_max_m=5)
    for _ in range(48):
        zone.plant.stamps[TOP] = zone.plant.unix_s() - 3 * HOUR
        assert zone.run(900).added_m == 0
    assert "check its clock" in zone.plant.controller.alarms.active[0].message


@pytest.mark.parametrize("wrong_s", [-HOUR, 50 * 365 * DAY])
def test_logger_whose_clock_is_ahead_or_was_never_set_still_lowers_pressure(wrong_s):
    zone = Zone(lambda lps: -3, lower_max_m=5)
    for _ in range(48):
        zone.plant.stamps[TOP] = zone.plant.unix_s() - wrong_s
        zone.run(900)
    assert zone.added_m < -2 and not zone.plant.raised()


@pytest.mark.parametrize(
    ("roles", "alarm", "most_m"),
    [(("inlet", "pressure"), "low_inlet", 0), (("pressure",), "not_following", 0), (("inlet",), None, 0)],
)
def test_valve_that_is_wide_open_does_not_wind_the_logger_up(roles, alarm, most_m):
    zone = Zone(lambda lps: -0.2, every_s=1, period_s=1, roles=roles).run(10)
    zone.plant.values["a", "inlet"] = 26
    assert zone.run(900).added_m <= most_m + 0.15
    assert zone.plant.alarms() == {("low_pressure", "top")} | ({(alarm, "a")} if alarm else set())


def test_what_a_logger_has_learned_outlasts_a_new_plan():
    zone = Zone(lambda lps: 2).follow_the_day().run(2 * DAY)
    zone.plant.controller.set_plan([curve("a", table=((10, 21), (50, 41))), curve("b")], "2", "renewed")
    zone.run(DAY)
    assert min(zone.excess_m) >= 0 and max(zone.excess_m) < 0.7


def test_two_feeds_and_two_loggers_settle_on_the_tighter_logger():
    loggers = [{"name": name, "node": name, "update_s": 900} for name in ("east", "west")]
    curves = [curve(name, "a", "b", spare=SPARE) for name in "ab"]
    plant = ScriptedPlant("ab", curves, site={"logger": loggers}, period_s=150, lower_max_m=5, frozen_s=0)
    plant.noise = {("east", "pressure"): 0.01, ("west", "pressure"): 0.01}
    plant.shown = {key: plant.every(900) for key in plant.noise}

    def solve():
        a_m, b_m = plant.setpoint("a"), plant.setpoint("b")
        plant.values["east", "pressure"] = 0.8 * a_m + 0.2 * b_m - 13
        plant.values["west", "pressure"] = 0.3 * a_m + 0.7 * b_m - 11

    plant.flow(a=20, b=10).run(DAY, solve).writes.clear()
    assert 15 <= plant.run(DAY, solve).values["east", "pressure"] < 15.5
    assert len(plant.written()) <= 2 and not plant.raised()


def test_restart_keeps_what_a_logger_needs_before_its_next_report():
    zone = Zone(lambda lps: 3, every_s=DAY, period_s=900).run(4 * DAY + HOUR)
    zone.plant.restart()
    assert min(zone.run(6 * HOUR).excess_m) >= 0


@pytest.mark.parametrize(
    ("break_s", "is_damaged", "is_kept"), [(60, False, True), (60, True, False), (2 * HOUR, False, False)]
)
def test_restart_keeps_a_lowered_valve_where_it_is(tmp_path, break_s, is_damaged, is_kept):
    zone = Zone(lambda lps: -3, lower_max_m=5).run(DAY / 2)
    asyncio.run(save_feedback(zone.plant.controller, tmp_path))
    if is_damaged:
        (tmp_path / FILE_NAME).write_text("{")
    zone.plant.now_s += break_s
    recall_feedback(zone.plant.restart().controller, tmp_path)
    zone.run(600)
    assert zone.added_m < -2.5 and not zone.plant.written() if is_kept else zone.added_m == 0


def test_logger_that_names_one_feed_keeps_the_zones_other_feed_from_being_lowered():
    loggers = [{"name": f"by {name}", "node": name, "update_s": 900, "devices": [name]} for name in "ab"]
    curves = [curve(name, "a", "b", spare=SPARE) for name in "ab"]
    plant = ScriptedPlant("ab", curves, site={"logger": loggers}, period_s=300, lower_max_m=5, frozen_s=0)
    plant.noise = {("by a", "pressure"): 0.01, ("by b", "pressure"): 0.01}
    plant.shown = {key: plant.every(900) for key in plant.noise}

    def solve():
        plant.values["by a", "pressure"] = plant.setpoint("a") - 10
        plant.values["by b", "pressure"] = (plant.setpoint("a") + plant.setpoint("b")) / 2 - 14.7

    assert plant.flow(a=20, b=10).run(DAY / 2, solve).setpoint("a") > 29.7
