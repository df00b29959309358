"""Where a ramp starts, whatever the setpoint tag shows."""

from itertools import pairwise

import pytest
from pytest import approx

from flowmod.controller.ports import NOT_SENT
from tests.controller.scripted_plant import ScriptedPlant, curve, is_ramp, prv, tagged

SETPOINT, GAUGE = ("a", "setpoint"), ("a", "pressure")
WITH_AND_WITHOUT_GAUGE = pytest.mark.parametrize("roles", [("heartbeat", "pressure"), ("heartbeat",)])


def at_40_m(*roles):
    """A valve that rests at the top of its curve."""
    plant = ScriptedPlant([tagged("a", *roles)]).flow(a=50).run(120)
    assert plant.setpoint() == 40
    plant.writes.clear()
    return plant


def seconds_to_reach(plant, metres):
    began_s = plant.now_s
    while plant.setpoint() != approx(metres, abs=0.101):
        assert plant.run(1).now_s - began_s < 3000
    return plant.now_s - began_s


@WITH_AND_WITHOUT_GAUGE
@pytest.mark.parametrize("stray_m", [0, -1, 4, 16, 39.2, 44, 50, 400, 6553.5, float("nan")])
@pytest.mark.parametrize("readings", [1, 3])
def test_stray_read_back_moves_nothing(roles, stray_m, readings):
    plant = at_40_m(*roles)
    plant.shown[SETPOINT] = lambda _: stray_m
    plant.run(readings).shown.clear()
    assert set(plant.run(60).written()) <= {40} and plant.view().state == "live" and not plant.raised()


@pytest.mark.parametrize("roles", [("heartbeat", "pressure"), ("pressure",)])
def test_plc_that_restarts_with_a_setpoint_of_zero_gets_the_last_one_back(roles):
    plant = at_40_m(*roles)
    plant.valves_follow, plant.values[SETPOINT] = False, 0
    assert plant.run(5).written() == [40] and not plant.raised()


@pytest.mark.parametrize(
    ("shown_m", "is_restored"), [(999, True), (6553.5, True), (400, False), (6, False), (3.2767, False)]
)
def test_error_code_is_overwritten_and_a_value_that_may_be_in_another_unit_is_not(shown_m, is_restored):
    plant = at_40_m("heartbeat", "pressure")
    plant.valves_follow, plant.values[SETPOINT] = False, shown_m
    assert plant.run(5).written() == [40] * is_restored
    plant.values[SETPOINT] = 0
    assert plant.run(5).written() == [40, 40] * is_restored


@WITH_AND_WITHOUT_GAUGE
def test_small_change_by_someone_else_is_not_taken_for_rounding(roles):
    plant = at_40_m(*roles).run(100)
    plant.values[SETPOINT] = 39.2
    assert plant.run(60).setpoint() == 40 and is_ramp([39.2, *plant.written()])


def test_zero_at_the_start_waits_for_a_good_gauge_and_writes_nothing_until_then():
    plant = ScriptedPlant()
    plant.valves_follow = False
    plant.values |= {SETPOINT: 0, GAUGE: 41}
    plant.shown[GAUGE] = lambda _: None
    assert ("bad_data", "a") in plant.run(60).alarms() and not plant.written() + plant.written("heartbeat")
    plant.shown.clear()
    assert is_ramp([41, *plant.run(20).written()]) and plant.written("heartbeat")


def test_zero_is_not_ramped_from_a_gauge_whose_plc_does_not_count():
    plant = ScriptedPlant()
    plant.valves_follow = plant.plc_counts = False
    plant.values |= {SETPOINT: 0, GAUGE: 22}
    assert not plant.run(100).written()


def test_zero_after_a_long_outage_is_left_to_the_watchdog_where_no_gauge_shows_the_valve():
    plant = at_40_m("heartbeat")
    plant.links_down = {"opc.tcp://127.0.0.1:4840": "lost"}
    plant.run(100).links_down, plant.values[SETPOINT] = {}, 0
    assert plant.run(100).alarms() == {("bad_data", "a")} and not plant.writes


def test_read_back_that_stays_wrong_ends_in_an_alarm_and_no_heartbeat():
    plant = at_40_m("heartbeat", "pressure")
    plant.shown[SETPOINT] = lambda _: 20
    beats = len(plant.run(60).written("heartbeat"))
    plant.values[SETPOINT] = 30  # the watchdog acts, and the gauge now confirms neither value
    assert plant.run(300).alarms() == {("bad_data", "a"), ("not_following", "a")}
    assert not plant.written() and len(plant.written("heartbeat")) == beats


@WITH_AND_WITHOUT_GAUGE
def test_setpoint_that_someone_else_has_set_is_ramped_from(roles):
    plant = at_40_m(*roles)
    plant.values[SETPOINT] = 25
    assert plant.run(200).setpoint() == 40 and is_ramp([25, *plant.written()])


@pytest.mark.parametrize(("found_m", "flow_lps", "end_m"), [(48, 50, 40), (12, 30, 30)])
def test_setpoint_a_little_out_of_range_is_ramped_back_where_the_gauge_confirms_it(found_m, flow_lps, end_m):
    plant = ScriptedPlant().flow(a=flow_lps)
    plant.values[SETPOINT] = found_m
    assert plant.run(600).setpoint() == end_m and is_ramp([found_m, *plant.written()])


def test_setpoint_out_of_range_with_no_gauge_gets_neither_setpoint_nor_heartbeat():
    plant = ScriptedPlant([tagged("a", "heartbeat")])
    plant.values[SETPOINT] = 48
    assert plant.run(60).alarms() == {("bad_data", "a")} and not plant.writes


@WITH_AND_WITHOUT_GAUGE
@pytest.mark.parametrize("late_s", [10, 60])
@pytest.mark.parametrize("is_late_from_the_start", [True, False])
def test_late_read_back_keeps_the_pace_of_the_ramps(roles, late_s, is_late_from_the_start):
    plant = ScriptedPlant([tagged("a", *roles)])
    if not is_late_from_the_start:
        plant.flow(a=31).run(20).flow(a=30).run(60)
    plant.shown[SETPOINT] = plant.late(late_s)
    assert seconds_to_reach(plant.start().flow(a=50), 40) <= 101
    assert seconds_to_reach(plant.flow(a=40), 35) <= 301
    assert is_ramp([30, *plant.run(200).written()]) and not plant.raised()


def test_gauge_and_read_back_that_are_both_late_raise_no_alarm():
    plant = ScriptedPlant([prv("a", max_m=60)], None)
    plant.shown = {SETPOINT: plant.late(60), GAUGE: plant.late(60)}
    plant.start().flow(a=10).run(700).flow(a=50)
    assert seconds_to_reach(plant, 40) <= 201 and not plant.run(200).raised()


@WITH_AND_WITHOUT_GAUGE
@pytest.mark.parametrize("step_m", [0.1, 0.703, 1.0197])
@pytest.mark.parametrize("rounding", [round, int])
def test_coarse_read_back_keeps_the_pace_of_the_ramps(roles, step_m, rounding):
    plant = ScriptedPlant([tagged("a", *roles)])
    plant.values[SETPOINT] = start_m = round(30 / step_m) * step_m
    plant.shown[SETPOINT] = lambda metres: rounding(metres / step_m + 1e-9) * step_m
    assert seconds_to_reach(plant.start().flow(a=20), 25) <= 330
    assert seconds_to_reach(plant.run(300).flow(a=float("nan")), 38) <= 165
    assert is_ramp([start_m, *plant.run(300).written()]) and plant.raised() == ["bad_data"]


def test_stated_resolution_covers_a_coarser_read_back():
    plant = ScriptedPlant([tagged("a", setpoint={"address": "s=Setpoint", "resolution": 5})])
    plant.shown[SETPOINT] = lambda metres: round(metres / 5) * 5
    assert plant.start().flow(a=14).run(900).setpoint() == 22
    assert is_ramp([30, *plant.written()]) and not plant.raised()


def test_late_read_back_is_waited_for_after_an_outage_in_which_the_watchdog_acted():
    plant = ScriptedPlant([tagged("a", "heartbeat")])
    plant.shown[SETPOINT] = plant.late(60)
    plant.start().flow(a=20).run(400).writes.clear()
    plant.links_down = {"opc.tcp://127.0.0.1:4840": "lost"}
    plant.run(60).values[SETPOINT] = 38
    plant.run(10).flow(a=24).links_down = {}
    assert is_ramp([38, *plant.run(200).written()])


def test_feedback_tag_is_the_read_back_where_the_setpoint_tag_cannot_be_read():
    plant = ScriptedPlant([tagged("a", "feedback")]).flow(a=40)
    plant.shown = {SETPOINT: lambda _: None, ("a", "feedback"): lambda _: plant.setpoint()}
    assert plant.run(100).setpoint() == 35 and is_ramp([30, *plant.written()]) and not plant.raised()


def test_write_that_a_busy_link_drops_is_not_ramped_from():
    plant = ScriptedPlant().start().flow(a=50).run(10)
    plant.refusing = dict.fromkeys(plant.values, NOT_SENT)
    plant.run(10).refusing = {}
    assert is_ramp([30, *plant.run(100).written()]) and not plant.raised()


@WITH_AND_WITHOUT_GAUGE
@pytest.mark.parametrize("flow_lps", [10, 50])
def test_writes_that_the_plc_does_not_keep_raise_an_alarm_and_stop_the_heartbeat(roles, flow_lps):
    plant = ScriptedPlant([tagged("a", *roles)]).flow(a=flow_lps)
    plant.keep = lambda metres: 30
    assert {"write_failed", "bad_data"} & {kind for kind, _ in plant.run(240).alarms()}
    beats = len(plant.written("heartbeat"))
    assert len(plant.run(300).written("heartbeat")) == beats


def test_second_writer_raises_an_alarm():
    plant = ScriptedPlant().flow(a=50)
    for _ in range(4):
        plant.run(30).values[SETPOINT] = 25
    assert plant.run(5).alarms() == {("write_failed", "a")}
    assert not plant.run(600).alarms()


@pytest.mark.parametrize("step_m", [0.25, 0.5, 1])
def test_read_back_that_turns_coarse_is_not_another_writer(step_m):
    plant = ScriptedPlant(period_s=2, ramp_down_m_per_min=0.5).flow(a=10).run(100)
    plant.noise["a", "pressure"] = 0.005
    plant.shown["a", "setpoint"] = lambda metres: step_m * round(metres / step_m)
    assert plant.run(1300).setpoint() < 20.2 and not plant.raised()


@pytest.mark.parametrize("nudge_m", [-0.6, 0.12, 0.9])
@pytest.mark.parametrize("roles", [(), ("pressure", "heartbeat")])
def test_operators_nudge_in_the_middle_of_a_ramp_is_not_taken_for_an_echo(roles, nudge_m):
    plant = ScriptedPlant([tagged("a", *roles)], period_s=10).flow(a=10).run(100)
    plant.refusing[SETPOINT] = "is in local"
    plant.run(10).values[SETPOINT] += nudge_m
    found_m = plant.run(200).setpoint()
    plant.refusing.clear()
    plant.writes.clear()
    assert is_ramp([found_m, *plant.run(100).written()], 1, 1 / 6)


def test_watchdog_that_puts_back_an_earlier_value_is_not_taken_for_a_late_echo():
    plant = ScriptedPlant(period_s=30, stale_s=90, ramp_down_m_per_min=0.97).flow(a=10).run(210)
    before_m = plant.setpoint()
    plant.refusing[SETPOINT] = "is refused"
    plant.run(300).refusing.clear()
    plant.run(30).values[SETPOINT] = before_m
    plant.writes.clear()
    assert is_ramp([before_m, *plant.run(300).written()], 3, 0.5)


def test_heartbeat_returns_when_the_plc_keeps_writes_again():
    plant = ScriptedPlant().start().flow(a=50)
    plant.keep = lambda metres: 30
    assert ("write_failed", "a") in plant.run(300).alarms()
    plant.keep = lambda metres: metres
    plant.run(200).writes.clear()
    assert plant.setpoint() == 40 and len(plant.run(10).written("heartbeat")) == 10


def test_coarse_read_back_that_shows_round_steps_exactly_may_still_round_the_last():
    plant = ScriptedPlant(period_s=60, stale_s=180).flow(a=20.6)
    plant.shown[SETPOINT] = round
    assert plant.run(1800).setpoint() == 25.3 and is_ramp([30, *plant.written()], 0, 1) and not plant.raised()


@WITH_AND_WITHOUT_GAUGE
def test_read_back_that_falls_back_to_a_value_of_a_moment_ago_is_waited_for(roles):
    plant = ScriptedPlant([tagged("a", *roles)]).run(20).flow(a=32).run(15)
    plant.shown[SETPOINT] = lambda _: 30
    plant.run(40).shown.clear()
    assert is_ramp([30, *plant.flow(a=34).run(60).written()]) and not plant.raised()


def test_write_that_the_tag_and_then_the_plc_round_is_still_an_echo():
    psi = 0.703
    plant = ScriptedPlant([tagged("a", setpoint={"address": "s=Setpoint", "resolution": psi})], period_s=10)
    plant.values[SETPOINT] = start_m = 64 * psi
    plant.keep = lambda metres: round(metres / psi) * psi
    plant.shown[SETPOINT] = lambda metres: round(round(metres) / psi) * psi
    assert plant.flow(a=10).run(1700).setpoint() < 20.5 and not plant.raised()
    assert is_ramp([start_m, *plant.written()], 0, 1 / 6)


def test_setpoint_a_hair_out_of_range_keeps_to_the_ramp():
    plant = ScriptedPlant([tagged("a")])
    plant.values[SETPOINT] = 45.01
    assert is_ramp([45.01, *plant.run(60).written()]) and plant.setpoint() < 45


def test_small_change_by_someone_else_after_round_steps_is_not_taken_for_rounding():
    plant = ScriptedPlant([tagged("a")], period_s=60, stale_s=180).flow(a=40).run(300)
    plant.values[SETPOINT] += 0.4
    plant.writes.clear()
    assert is_ramp([35.4, *plant.flow(a=20).run(900).written()], 0, 1)


def test_plc_that_refuses_only_some_values_does_not_get_its_heartbeat_back():
    plant = ScriptedPlant().start().flow(a=50)
    write = plant.write

    async def write_up_to_32_m(values):
        plant.refusing = {SETPOINT: "is out of range"} if values.get(SETPOINT, 0) > 32 else {}
        return await write(values)

    plant.write = write_up_to_32_m
    plant.run(30).writes.clear()
    assert not plant.run(100).written("heartbeat") and plant.alarms() == {("write_failed", "a")}


def test_someone_elses_value_that_shows_late_is_not_ramped_from_once_it_is_overwritten():
    plant = ScriptedPlant([tagged("a")])
    plant.shown[SETPOINT] = plant.late(40)
    plant.run(10).values[SETPOINT] = 44
    assert is_ramp([30, *plant.run(20).flow(a=20).run(500).written()]) and plant.setpoint() == 25


@pytest.mark.parametrize("found_m", [13.357, 46.398])
def test_coarse_tag_takes_its_last_step_into_the_range_no_sooner_than_the_ramp_allows(found_m):
    psi, sent = 0.703, []
    tags = {"setpoint": {"address": "s=Setpoint", "resolution": psi}}
    plant = ScriptedPlant([tagged("a", "pressure", **tags) | {"max_m": 45.6}], ramp_up_m_per_min=1)
    plant.values[SETPOINT] = found_m

    def round_into_range(metres):
        steps = round(metres / psi)
        return psi * (min(max(steps, 22), 64) if 15 <= metres <= 45.6 else steps)

    plant.keep = round_into_range
    plant.run(200, lambda: sent.append(plant.setpoint()))
    steps_s = [second for second, pair in enumerate(pairwise(sent)) if abs(pair[1] - pair[0]) > 0.1]
    assert len(steps_s) > 2 and min(after - before for before, after in pairwise(steps_s)) >= 60 * psi - 1.5


def test_target_beyond_the_tags_last_step_in_the_range_is_that_step():
    tags = {"setpoint": {"address": "s=Setpoint", "resolution": 0.7}}
    plant = ScriptedPlant([tagged("a", **tags) | {"max_m": 39}]).flow(a=50)
    assert max(plant.run(100).written()) == approx(38.5)


def test_read_back_on_slow_telemetry_is_waited_for_after_an_outage():
    plant = ScriptedPlant([tagged("a") | {"update_s": 900}], period_s=10)
    plant.shown[SETPOINT], plant.noise["a", "flow"] = plant.every(900), 0.01
    plant.run(910).flow(a=20).run(120).links_down = {"opc.tcp://127.0.0.1:4840": "lost"}
    plant.run(60).links_down = {}
    assert is_ramp([30, *plant.run(1500).written()], 1, 1 / 6) and plant.setpoint() == approx(25, abs=0.2)


@WITH_AND_WITHOUT_GAUGE
def test_setpoint_that_turns_to_bar_is_not_believed_under_a_curve_that_low(roles):
    low_curve = curve("a", table=((10.0, 3.0), (50.0, 40.0)))
    plant = ScriptedPlant([tagged("a", *roles) | {"min_m": 0}], [low_curve]).flow(a=50).run(120)
    plant.values[SETPOINT] = 3.92
    plant.writes.clear()
    assert not plant.run(300).written() and plant.alarms() == {("bad_data", "a")}


def test_new_plan_ramps_up_from_a_setpoint_far_under_its_own_curve():
    low_curve = curve("a", table=((10.0, 2.0), (50.0, 40.0)))
    plant = ScriptedPlant([tagged("a") | {"min_m": 0}], [low_curve], ramp_down_m_per_min=60).flow(a=10)
    assert plant.run(60).setpoint() == 2
    plant.controller.set_plan([curve("a")], "2", "higher")
    assert plant.run(200).setpoint() == 20 and not plant.raised()
