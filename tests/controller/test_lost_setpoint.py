"""What stands in for a setpoint that the PLC has lost, and what does not."""

import pytest

from tests.controller.scripted_plant import ScriptedPlant, is_ramp, tagged

SETPOINT, GAUGE, FLOW = ("a", "setpoint"), ("a", "pressure"), ("a", "flow")


def at_40_m(*roles):
    plant = ScriptedPlant([tagged("a", *roles)]).flow(a=50).run(120)
    plant.valves_follow = False
    plant.writes.clear()
    return plant


def restart_plc(plant):
    plant.links_down = {"opc.tcp://127.0.0.1:4840": "lost"}
    plant.run(100).links_down, plant.values[SETPOINT] = {}, 0
    plant.writes.clear()
    return plant


def test_slow_gauge_gives_a_start_only_at_a_report_that_repeats_the_one_before():
    plant = ScriptedPlant([tagged("a", "pressure", "heartbeat") | {"update_s": 300}], period_s=10)
    plant.valves_follow, plant.noise = False, {GAUGE: 0.02, FLOW: 1}
    plant.shown = {GAUGE: plant.every(300), FLOW: plant.every(300)}
    plant.values |= {SETPOINT: 0, GAUGE: 18}
    plant.run(10).values[GAUGE] = 37
    assert not plant.run(580).writes and plant.alarms() == {("bad_data", "a")}
    assert is_ramp([37, *plant.run(400).written()], 1.1, 0.3)


@pytest.mark.parametrize("has_inlet", [True, False])
def test_valve_that_is_wide_open_is_not_restarted_from_its_low_gauge(has_inlet):
    plant = at_40_m("pressure", "heartbeat", *["inlet"] * has_inlet)
    plant.values |= {GAUGE: 22, ("a", "inlet"): 22.3}
    restart_plc(plant.run(0 if has_inlet else 5)).values[GAUGE] = 22.1
    assert not plant.run(100).writes and ("bad_data", "a") in plant.alarms()
    plant.values |= {GAUGE: 40, ("a", "inlet"): 70}
    assert plant.run(10).written() == [pytest.approx(40, abs=0.02)]


def test_gauge_that_has_not_moved_since_the_outage_gives_no_start_until_it_does():
    plant = at_40_m("pressure", "heartbeat")
    plant.values[GAUGE] = 38.5
    assert not restart_plc(plant.run(5)).run(60).writes
    plant.values[GAUGE] = 35
    assert is_ramp([35, *plant.run(10).written()])


def test_gauge_that_ignores_the_writes_is_not_started_from_again():
    plant = ScriptedPlant([tagged("a", "pressure", "heartbeat")]).run(20)
    plant.valves_follow, plant.values[GAUGE], plant.shown[SETPOINT] = False, 30.1, lambda _: 0
    assert is_ramp([30, *plant.flow(a=50).run(600).written()])


def test_last_write_is_not_restored_once_the_tag_has_shown_someone_elses_value():
    plant = at_40_m()
    plant.values[SETPOINT] = 25
    plant.run(2).values[SETPOINT] = 0
    assert not plant.run(60).written() and plant.alarms() == {("bad_data", "a")}


@pytest.mark.parametrize("roles", [(), ("heartbeat",), ("heartbeat", "pressure")])
def test_cleared_setpoint_is_not_restored_where_no_gauge_shows_the_plcs_scale(roles):
    plant = at_40_m(*roles)
    plant.values[SETPOINT], plant.keep = 0, lambda metres: 10 * metres
    if "pressure" in roles:
        plant.shown[GAUGE] = lambda _: None
    assert not plant.run(40).written() and plant.alarms() == {("bad_data", "a")}
    plant.writes.clear()
    assert not plant.run(60).writes


@pytest.mark.parametrize("roles", [(), ("heartbeat", "pressure")])
def test_valve_that_has_obeyed_a_cleared_setpoint_and_shut_gets_the_last_one_back(roles):
    plant = at_40_m(*roles)
    plant.values |= {SETPOINT: 0, GAUGE: 0} if roles else {SETPOINT: 0, FLOW: 0}
    assert plant.run(5).written() == [40]


def test_with_no_gauge_one_write_restores_a_shut_valve_and_then_the_watchdog_must():
    plant = at_40_m("heartbeat").flow(a=0)
    plant.shown[SETPOINT] = lambda _: 0
    assert len(plant.run(120).written()) == 1 and plant.alarms() == {("bad_data", "a")}
    plant.writes.clear()
    assert not plant.run(60).writes


def test_with_no_gauge_a_refused_restore_is_not_tried_again():
    plant = at_40_m("heartbeat").flow(a=0)
    plant.values[SETPOINT], plant.refusing[SETPOINT] = 0, "is in local"
    plant.run(10).refusing.clear()
    assert not plant.run(60).written() and ("bad_data", "a") in plant.alarms()


def test_gauge_whose_every_digit_stands_still_gives_no_start():
    plant = ScriptedPlant([tagged("a", "pressure", "heartbeat")])
    plant.valves_follow = False
    plant.values |= {SETPOINT: 0, GAUGE: 25.4937}
    assert not plant.run(100).writes and plant.alarms() == {("bad_data", "a")}
    plant.values[GAUGE], plant.noise = 41, {GAUGE: 0.001}
    assert plant.run(10).written()[0] == pytest.approx(41, abs=0.01)


def test_error_code_is_known_as_a_coarse_tag_rounds_it():
    plant = ScriptedPlant([tagged("a", "pressure", setpoint={"address": "s=Setpoint", "resolution": 0.1})])
    plant.run(20).valves_follow, plant.values[SETPOINT] = False, 327.7
    assert plant.run(5).setpoint() == 30


@pytest.mark.parametrize("outage_s", [3, 20])
def test_after_even_a_short_outage_the_ramp_starts_from_the_gauge_and_not_the_last_write(outage_s):
    plant = at_40_m("pressure", "heartbeat")
    plant.links_down, plant.noise = {"opc.tcp://127.0.0.1:4840": "lost"}, {GAUGE: 0.001}
    plant.values |= {SETPOINT: 0, GAUGE: 31}
    plant.run(outage_s).links_down = {}
    assert is_ramp([31, *plant.run(30).written()], down_m=0.01)


@pytest.mark.parametrize("offset_m", [-1.5, 0.6])
def test_gauge_that_reads_as_far_off_as_before_a_short_outage_confirms_the_last_write(offset_m):
    plant = at_40_m("pressure", "heartbeat")
    plant.values[GAUGE], plant.noise = 40 + offset_m, {GAUGE: 0.03}
    plant.run(5).links_down = {"opc.tcp://127.0.0.1:4840": "lost"}
    plant.values[SETPOINT] = 0
    plant.run(10).links_down = {}
    assert plant.run(10).written() == [40]


def test_gauge_that_reads_0_while_water_flows_is_no_shut_valve_after_an_outage():
    plant = at_40_m("pressure", "heartbeat")
    plant.links_down = {"opc.tcp://127.0.0.1:4840": "lost"}
    plant.values |= {SETPOINT: 0, GAUGE: 0}
    plant.run(10).links_down = {}
    assert not plant.run(10).written()
    assert plant.flow(a=0).run(5).written() == [40]


def test_coarse_gauge_gives_a_start_only_once_the_flow_shows_that_the_plc_runs():
    plant = ScriptedPlant([tagged("a", pressure={"address": "s=Outlet", "resolution": 1})]).flow(a=30.1234)
    plant.valves_follow, plant.values[SETPOINT] = False, 0
    assert not plant.run(100).written() and plant.alarms() == {("bad_data", "a")}
    assert plant.flow(a=30.2345).run(1).written() == [30]
