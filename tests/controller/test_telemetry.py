"""Slow, coarse and noisy sources."""

import math
import random
from itertools import pairwise

import pytest

from flowmod.controller.timer import PersistenceTimer
from tests.controller.scripted_plant import ScriptedPlant, is_ramp, prv, tagged

FLOW, GAUGE, ALIVE = ("a", "flow"), ("a", "pressure"), ("a", "alive")


def rough(plant, mean_lps=lambda second: 30.0):
    """For `each_cycle`: a flow that spans 30% in a quarter hour, in swings of 15 s and 3 minutes."""
    rng, period_s, parts = random.Random(2), plant.config.control.period_s, {15: 0.0, 180: 0.0}

    def draw():
        for lasts_s, value in parts.items():
            kept = math.exp(-period_s / lasts_s)
            parts[lasts_s] = kept * value + rng.gauss(0, 0.044 * math.sqrt(1 - kept**2))
        plant.flow(a=mean_lps(plant.now_s) * math.exp(sum(parts.values())))

    return draw


def deadband(size):
    last = [math.inf]

    def show(value):
        last[0] = value if abs(value - last[0]) > size else last[0]
        return last[0]

    return show


@pytest.mark.parametrize("keys", [{"update_s": 900}, {"max_age_s": 2250}, {}])
@pytest.mark.parametrize("counter", ["none", "on the same telemetry", "the gateway's own"])
def test_telemetry_that_stops_is_noticed_within_its_age_limit(keys, counter):
    roles = () if counter == "none" else ("alive",)
    plant = ScriptedPlant([tagged("a", *roles) | keys], period_s=30)
    plant.shown[FLOW] = plant.every(900, until_s=4 * 3600 + 1)
    if counter == "on the same telemetry":
        plant.shown[ALIVE] = plant.every(900, until_s=4 * 3600 + 1)
    draw = rough(plant)
    plant.run(0 if keys else 1830, draw).records.clear()  # the time to learn the counter's pace
    assert plant.run(4 * 3600 + 2220 - plant.now_s, draw).view().state == "live" and not plant.raised()
    assert plant.run(90, draw).view().state == "safe" and plant.alarms() == {("bad_data", "a")}


def test_steady_value_is_fresh_while_its_timestamp_moves_whatever_the_sources_clock_says():
    plant = ScriptedPlant([tagged("a") | {"max_age_s": 300}], period_s=10)
    assert not plant.run(3000, lambda: plant.stamps.update({FLOW: plant.now_s // 100 - 1e6})).raised()
    assert plant.run(320).view().state == "safe" and "too old" in plant.view().reason


def test_each_source_has_its_own_age_limit():
    plant = ScriptedPlant([prv("a", max_age_s=600), prv("b")], period_s=10).run(50)
    plant.plc_counts = False
    assert [view.state for view in plant.run(100).controller.snapshot.devices] == ["live", "safe"]
    assert plant.run(520).view().state == "safe"


@pytest.mark.parametrize("count", [math.nan, math.inf, None])
def test_counter_that_is_no_number_is_bad_data(count):
    plant = ScriptedPlant().run(5)
    plant.shown[ALIVE] = lambda _: count
    assert plant.run(32).view().state == "safe"


@pytest.mark.parametrize("noise", [0.005, 0.02])
def test_meter_with_a_deadband_is_never_taken_for_frozen(noise):
    plant, rng = ScriptedPlant(period_s=4), random.Random(3)
    plant.shown[FLOW] = deadband(0.15)

    def day():
        plant.flow(a=(17 + 15 * math.sin(plant.now_s / 3000)) * rng.gauss(1, noise))

    assert not plant.run(6 * 3600, day).raised()


def test_frozen_gauge_raises_an_alarm_and_a_coarse_one_may_rest():
    plant = ScriptedPlant(["a", "b"])
    plant.noise = {GAUGE: 0.05, ("b", "pressure"): 0.1}
    plant.shown["b", "pressure"] = lambda metres: round(metres, 1)
    plant.run(60).noise.clear()
    assert plant.run(100).alarms() == {("bad_data", "a")} and plant.view().state == "live"


def test_meter_that_collapses_to_a_small_offset_is_bad_data():
    assert ScriptedPlant().run(5).flow(a=0.8).run(200).setpoint() == 38


@pytest.mark.parametrize("factor", [10, 1000])
def test_spike_on_a_meter_is_soon_forgotten(factor):
    plant = ScriptedPlant(filter_s=20).run(5).flow(a=30 * factor).run(3).flow(a=30).run(600)
    assert plant.setpoint() < 30.2 and plant.view().state == "live" and not plant.alarms()


def test_late_read_does_not_restart_the_timer_of_a_stuck_valve():
    plant = ScriptedPlant().start()
    plant.valves_follow, plant.values[GAUGE] = False, 10
    plant.shown = dict.fromkeys([GAUGE, ("a", "setpoint")], lambda m: m if plant.now_s % 90 else None)
    assert plant.run(125).alarms() == {("not_following", "a")}
    assert plant.run(600).raised() == ["not_following"]


def test_meter_that_gives_one_good_reading_in_twenty_raises_an_alarm():
    plant = ScriptedPlant().start()
    plant.shown[FLOW] = lambda lps: None if plant.now_s % 20 else lps
    assert plant.run(300).raised() == ["bad_data"] and plant.setpoint() > 37
    assert len(plant.events("state")) <= 4 and plant.view().state == "safe"


def test_timer_pauses_without_data_and_runs_down_without_the_condition():
    timer = PersistenceTimer()
    holds = [True] * 6 + [None] * 50 + [True] * 6 + [False] * 3
    assert [i for i, value in enumerate(holds) if timer.update(value, 1, 10)] == [61, 62, 63]


def test_slow_gauge_raises_no_alarm_while_the_setpoint_moves_and_shows_a_stuck_valve():
    plant = ScriptedPlant([prv("a", update_s=900)], period_s=30)
    plant.shown = {key: plant.every(900) for key in (FLOW, GAUGE, ALIVE)}
    assert not plant.run(4 * 3600, lambda: plant.flow(a=30 + 19 * math.sin(plant.now_s / 2000))).raised()
    plant.valves_follow, plant.values[GAUGE] = False, 12
    assert plant.run(1100).alarms() == {("not_following", "a")}


def test_real_noise_does_not_wear_the_valve_and_never_leaves_it_under_the_curve():
    plant, under_m = ScriptedPlant(filter_s=20, period_s=2), []
    draw = rough(plant)

    def cycle():
        draw()
        if plant.now_s > 10:
            under_m.append(plant.curves[0].at(plant.view().input_lps) - plant.view().target_m)

    plant.run(1800, cycle).writes.clear()
    travel_m = sum(abs(after - before) for before, after in pairwise(plant.run(4 * 3600, cycle).written()))
    assert travel_m < 7 and max(under_m) <= 0.1 and not plant.raised()


def test_held_flow_lets_go_of_a_real_fall_in_demand():
    plant = ScriptedPlant(filter_s=20, period_s=2)
    plant.run(3600, rough(plant)).run(900, rough(plant, lambda second: 12.0))
    assert plant.setpoint() < 23.5 and is_ramp(plant.written(), 0.2, 2 / 60)


def test_slow_meter_that_stands_still_while_its_timestamps_go_on_raises_the_setpoint_slowly():
    plant = ScriptedPlant([tagged("a") | {"update_s": 900}], period_s=30)

    def stamp():
        plant.stamps[FLOW] = plant.now_s // 900

    assert plant.run(2250, stamp).setpoint() == 30
    assert plant.run(900, stamp).setpoint() == pytest.approx(35, abs=0.2)
    assert plant.flow(a=30.2).run(600, stamp).setpoint() < 30.3 and not plant.raised()
    assert plant.run(5400, stamp).setpoint() < 30.3  # it has shown that it can rest


@pytest.mark.parametrize("period_s", [60, 120])
def test_meter_that_has_never_rested_is_called_frozen_within_ten_minutes_at_a_long_period(period_s):
    plant = ScriptedPlant([tagged("a")], period_s=period_s, stale_s=3 * period_s)
    for flow_lps in [30, 31, 30.6, 32, 30.9, 31.7, 29.9, 31.2] * 3:
        plant.flow(a=flow_lps + plant.now_s / 1e5).run(period_s)
    assert not plant.raised() and plant.run(600).alarms() == {("bad_data", "a")}


def test_meter_with_a_deadband_that_moves_at_even_times_by_chance_is_not_slow_telemetry():
    plant = ScriptedPlant([tagged("a")], period_s=2)
    for flow_lps, seconds in [
        (30, 4),
        (30.2, 10),
        (30, 6),
        (30.3, 300),
        (30.1, 300),
        (30.6, 300),
        (30.2, 1200),
    ]:
        plant.flow(a=flow_lps).run(seconds)
    assert not plant.raised()


@pytest.mark.parametrize("hidden_as", [None, 0.0])
def test_meter_that_freezes_while_its_readings_are_bad_is_called_frozen_within_ten_minutes(hidden_as):
    plant = ScriptedPlant([tagged("a")], period_s=120, stale_s=360)
    for flow_lps in [30, 31, 30.6, 32, 30.9, 31.7, 29.9, 31.2] * 3:
        plant.flow(a=flow_lps + plant.now_s / 1e5).run(120)
    plant.flow(a=31.5).shown[FLOW] = lambda _: hidden_as
    plant.run(240).shown.clear()
    assert plant.run(480).alarms() == {("bad_data", "a")} and "frozen" in plant.view().reason


@pytest.mark.parametrize("failed_as", [None, 0.0])
def test_meter_that_freezes_and_then_fails_has_been_bad_since_it_froze(failed_as):
    plant = ScriptedPlant([tagged("a")], period_s=120, stale_s=360)
    for flow_lps in [30, 31, 30.6, 32, 30.9, 31.7, 29.9, 31.2] * 3:
        plant.flow(a=flow_lps + plant.now_s / 1e5).run(120)
    plant.run(360).shown[FLOW] = lambda _: failed_as
    assert not plant.raised() and plant.run(120).alarms() == {("bad_data", "a")}


@pytest.mark.parametrize("period_s", [5, 60])
def test_meter_that_freezes_before_it_has_shown_its_noise_raises_the_setpoint(period_s):
    plant = ScriptedPlant([tagged("a")], period_s=period_s, stale_s=3 * period_s).flow(a=20.1234)
    lowest_m = plant.run(180).setpoint()
    assert lowest_m + 2 < plant.run(420).setpoint() < lowest_m + 3
    assert plant.run(3000).setpoint() == 40 and is_ramp(plant.written(), period_s / 10, period_s / 60)
    plant.noise[FLOW] = 0.01
    assert plant.run(1200).setpoint() < 25.3 and not plant.raised()


@pytest.mark.parametrize("factor", [0, 0.0158, 1000])
def test_dead_telemetry_that_is_back_from_a_wrong_value_with_the_same_digits_is_still_as_old(factor):
    plant = ScriptedPlant([tagged("a") | {"update_s": 900}], period_s=30, stale_s=90).flow(a=30.1234)
    plant.run(1200).shown[FLOW] = lambda lps: lps * factor
    plant.run(60).shown.clear()
    assert not plant.run(960).raised() and plant.run(90).alarms() == {("bad_data", "a")}
