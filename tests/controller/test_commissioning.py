import pytest

from flowmod.controller.alarms import AlarmKind
from flowmod.controller.plc_codes import ALARM_CODES, STATE_CODES
from tests.controller.scripted_plant import ScriptedPlant, curve, is_ramp, prv, tagged

SETPOINT, GAUGE, FLOW = ("a", "setpoint"), ("a", "pressure"), ("a", "flow")
BAR, KPA, TENTHS, CENTIMETRES = 0.0981, 9.81, 10, 100


@pytest.mark.parametrize("limits", [{}, {"min_m": None, "max_m": None}])
@pytest.mark.parametrize("keys", [[SETPOINT], [GAUGE], [SETPOINT, GAUGE]])
@pytest.mark.parametrize("factor", [BAR, KPA, TENTHS, CENTIMETRES])
def test_pressure_in_a_wrong_unit_keeps_the_device_out_of_live_and_gets_no_write(limits, keys, factor):
    plant = ScriptedPlant([prv("a", **limits), "b"]).flow(a=40, b=40)
    plant.shown = dict.fromkeys(keys, lambda metres: metres * factor)
    assert plant.run(60).alarms() == {("commissioning", "a")} and plant.setpoint("b") == 35
    assert [event.value for event in plant.events("state") if event.subject == "a"] == ["safe"]
    assert not plant.written() and not plant.written("heartbeat") and plant.values["a", "alarm"] == 32


@pytest.mark.parametrize("factor", [0.001, 3.6, 15.85, 60])
def test_flow_in_a_wrong_unit_keeps_the_device_out_of_live(factor):
    plant = ScriptedPlant()
    plant.shown[FLOW] = lambda lps: lps * factor
    assert plant.run(100).alarms() == {("commissioning", "a")}
    assert plant.run(5).setpoint() == (38 if factor < 1 else 40)  # the curve's top, since it may be a fire
    assert [event.value for event in plant.events("state")] == ["safe"]


def test_flow_that_never_reaches_half_of_the_curves_first_is_suspect_after_five_minutes():
    plant = ScriptedPlant().flow(a=3)
    assert not plant.run(290).raised()
    assert plant.run(200).alarms() == {("commissioning", "a")} and plant.setpoint() == 38
    assert not plant.flow(a=6).run(10).flow(a=4).run(600).alarms()


@pytest.mark.parametrize("key", [SETPOINT, GAUGE])
def test_psi_that_passes_for_metres_is_found_by_the_gauge(key):
    plant = ScriptedPlant().flow(a=40)
    plant.shown[key] = lambda metres: metres * 1.4223
    assert plant.run(200).alarms() == {("commissioning", "a")}
    assert not plant.written() + plant.written("heartbeat")
    plant.shown.clear()
    assert plant.run(60).setpoint() == 35 and not plant.alarms()


@pytest.mark.parametrize("key", [SETPOINT, FLOW])
def test_gap_in_the_readings_does_not_clear_a_wrong_unit(key):
    plant = ScriptedPlant()
    plant.shown[key] = lambda value: value * TENTHS if plant.now_s % 3 else None
    assert plant.run(100).raised() == ["commissioning"] and len(plant.events("state")) == 1


def test_plc_that_is_given_another_scale_gets_no_more_writes():
    plant = ScriptedPlant().start().flow(a=50).run(10)
    plant.shown[SETPOINT] = lambda metres: metres * TENTHS
    plant.writes.clear()
    assert ("bad_data", "a") in plant.run(60).alarms() and not plant.written() + plant.written("heartbeat")


def test_shadow_mode_reports_a_wrong_unit_too():
    plant = ScriptedPlant(mode="shadow")
    plant.shown[SETPOINT] = lambda metres: metres * BAR
    assert plant.run(2).alarms() == {("commissioning", "a")}


def test_valve_that_stands_wide_open_far_above_its_curve_is_no_wrong_unit():
    plant = ScriptedPlant([prv("a", max_m=None)])
    plant.values |= {SETPOINT: 95, GAUGE: 95}
    assert is_ramp([95, *plant.run(60).written()]) and not plant.raised()


def test_each_state_has_its_number():
    codes = {state.value: code for state, code in STATE_CODES.items()}
    assert codes == {"shadow": 0, "live": 1, "operator": 2, "safe": 3, "standby": 4}
    plant = ScriptedPlant().start()
    plant.values["a", "remote"] = 0
    plant.run(1).flow(a=float("nan")).values["a", "remote"] = 1
    assert list(dict.fromkeys(plant.run(40).written("state"))) == [1, 2, 3]


def _bad_data(plant):
    plant.flow(a=float("nan")).run(40)


def _burst_or_fire(plant):
    plant.flow(a=100).run(5)


def _not_following(plant):
    plant.valves_follow, plant.values[GAUGE] = False, 20
    plant.run(130)


def _hunting(plant):
    for _ in range(6):
        plant.flow(a=20).run(10).flow(a=40).run(10)


def _write_failed(plant):
    plant.refusing[SETPOINT] = "is refused"
    plant.flow(a=40).run(3)


def _commissioning(plant):
    plant.shown[GAUGE] = lambda metres: metres * KPA
    plant.restart().start()


def _low_inlet(plant):
    plant.values["a", "inlet"] = 20
    plant.run(130)


CAUSES = {
    _bad_data: 1,
    _burst_or_fire: 2,
    _not_following: 4,
    _hunting: 8,
    _write_failed: 16,
    _commissioning: 32,
    _low_inlet: 64,
}


@pytest.mark.parametrize(("cause", "code"), CAUSES.items())
def test_each_alarm_reaches_the_plc_as_its_number(cause, code):
    device = tagged("a", "pressure", "inlet", "alarm")
    plant = ScriptedPlant([device], [curve("a")], tags={"alarms": "s=Alarms"}).start()
    assert (plant.values["a", "alarm"], plant.values["", "alarms"]) == (0, 0)
    cause(plant)
    assert (plant.values["a", "alarm"], plant.values["", "alarms"]) == (code, 1)
    assert ALARM_CODES[AlarmKind(cause.__name__[1:])] == code and len(ALARM_CODES) == len(CAUSES)
