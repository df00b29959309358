import math
from datetime import UTC, datetime

import pytest
from pytest import approx

from flowmod.live.config import controller_config
from flowmod.live.service import build_controller, reach_from_child
from flowmod.network.hydraulics import Hydraulics
from flowmod.network.zones import pressure_zones
from flowmod.site.model import load_site
from tests.controller.scripted_plant import ScriptedPlant, curve, is_ramp, tagged


def test_burst_raises_an_alarm_and_the_setpoint_stops_at_the_curves_top():
    plant = ScriptedPlant(filter_s=20).run(1).flow(a=200).run(300)
    assert plant.alarms() == {("burst_or_fire", "a")} and max(plant.written()) == 40
    assert not plant.flow(a=30).run(200).alarms() and plant.setpoint() < 40


def test_fire_flow_never_lowers_pressure():
    plant = ScriptedPlant(curves=[curve("a", table=((10, 30), (30, 30), (50, 20)))], filter_s=20).run(1)
    assert plant.flow(a=120).run(600).setpoint() == 30 and not plant.written()


def test_meter_that_fails_during_a_fire_does_not_lower_pressure_to_safe():
    plant = ScriptedPlant().flow(a=120).run(200).flow(a=math.nan).run(300)
    assert (plant.view().state, plant.setpoint()) == ("safe", 40)


def test_flow_a_little_above_the_designed_range_is_no_burst():
    assert not ScriptedPlant().flow(a=60).run(200).alarms()


def test_stuck_valve_raises_an_alarm():
    plant = ScriptedPlant().run(1).flow(a=40)
    plant.valves_follow = False
    assert not plant.run(120).alarms()
    assert plant.run(60).alarms() == {("not_following", "a")}
    plant.valves_follow = True
    assert not plant.run(31).alarms()


@pytest.mark.parametrize(
    ("flow_lps", "outlet_m", "inlet_m", "alarms"),
    [
        (50, 33, None, []),
        (50, 33, 33.2, []),
        (50, 30, None, ["not_following"]),
        (50, 30, 30.2, ["low_inlet"]),
        (50, 33, 70, ["not_following"]),
        (39, 31, None, ["not_following"]),
    ],
)
def test_valve_that_is_wide_open_as_its_plan_expects_raises_no_alarm(flow_lps, outlet_m, inlet_m, alarms):
    device = tagged("a", "pressure", *["inlet"] * bool(inlet_m))
    plant = ScriptedPlant([device], [curve("a", ceiling=((40, 35), (50, 33)))]).run(1).flow(a=flow_lps)
    plant.valves_follow = False
    plant.values |= {("a", "pressure"): outlet_m, ("a", "inlet"): inlet_m}
    assert plant.run(400).raised() == alarms


def test_feeds_that_hunt_raise_an_alarm_and_noise_does_not():
    plant = ScriptedPlant(["a", "b"], [curve("a", "a", "b"), curve("b", "a", "b")], filter_s=20).flow(
        a=15, b=15
    )
    plant.noise = {("a", "flow"): 1, ("b", "flow"): 1}
    assert not plant.run(900).alarms()
    for second in range(400):
        swing = 12 * math.sin(second / 10)
        plant.flow(a=15 + swing, b=15 - swing).run(1)
    assert plant.alarms() == {("hunting", "a"), ("hunting", "b")}
    assert not plant.flow(a=15, b=15).run(400).alarms()


def test_setpoint_that_keeps_swinging_raises_an_alarm():
    plant = ScriptedPlant()
    for _ in range(6):
        plant.flow(a=34).run(60).flow(a=28).run(150)
    assert plant.alarms() == {("hunting", "a")}


def test_logger_that_names_no_devices_is_reached_by_its_zones_feeds(town):
    with Hydraulics(load_site(town)) as hydraulics:
        node = pressure_zones(hydraulics)["harbour"].junctions[-1]
    town.write_text(f'{town.read_text()}\n[[logger]]\nname = "quay-gauge"\nnode = "{node}"\n')
    site = load_site(town)
    assert build_controller(site, None, None).config.loggers[-1].devices == ("harbour",)
    assert reach_from_child(site)["quay-gauge"] == ["harbour"]
    site.network.inp.unlink()
    assert len(controller_config(site, reach_from_child(site)).loggers[-1].devices) == len(site.devices)


def bounded(start, tagged=(), links=("v",), **control):
    """Device a has a curve at 35 m while the valves are shut, and one at 30 m while they are open."""
    valves = [
        {"link": link, "closed": ["01:00-04:00"]}
        | ({"tags": {"position": f"s={link}"}} if link in tagged else {})
        for link in links
    ]
    shut = curve("a", table=((10, 35), (50, 35)), hours=("01:00-04:00",))
    curves = [shut, curve("a", hours=("04:00-01:00",)), curve("b")]
    unix_s = datetime(*start, tzinfo=UTC).timestamp()
    return ScriptedPlant(["a", "b"], curves, unix_s, {"boundary_valve": valves}, **control)


def test_curves_change_by_the_sites_time_zone_without_a_jump():
    plant = bounded((2026, 6, 1, 4, 58), timezone="America/New_York")
    assert plant.run(50).setpoint() == 30
    assert plant.run(130).setpoint() == 35 and is_ramp([30, *plant.written()])
    assert plant.events("curve")[0].value == "01:00-04:00"


def test_setpoint_rises_before_the_boundary_valves_move_and_falls_only_after():
    assert bounded((2026, 6, 1, 0, 58)).run(110).setpoint() == approx(35)
    plant = bounded((2026, 6, 1, 3, 55))
    assert plant.run(299).setpoint() == 35 and plant.run(60).setpoint() == approx(34)


def test_idle_feed_gets_ready_for_its_share_before_the_zone_splits():
    joined = curve("a", "a", "b", table=((0, 30), (100, 30)), hours=("04:00-01:00",))
    alone = curve("a", table=((0, 30), (40, 38)), hours=("01:00-04:00",))
    site = {"boundary_valve": [{"link": "v", "closed": ["01:00-04:00"]}]}
    unix_s = datetime(2026, 6, 1, 0, 58, tzinfo=UTC).timestamp()
    plant = ScriptedPlant(["a", "b"], [joined, alone, curve("b")], unix_s, site).flow(a=1, b=39)
    assert plant.run(110).setpoint() == approx(34)


@pytest.mark.parametrize("start", [(2026, 3, 29, 0, 58), (2026, 10, 25, 0, 58)])
def test_daylight_saving_does_no_harm(start):
    plant = bounded(start, timezone="Europe/London").run(300)
    assert plant.setpoint() == 35 and is_ramp([30, *plant.written()])
    assert not plant.alarms() and len(plant.events("state")) == 2


@pytest.mark.parametrize("step_s", [-10 * 3600, 14 * 3600, 20 * 365 * 86400 - 10 * 3600])
def test_clock_step_makes_no_jump_and_no_stale_data(step_s):
    plant = bounded((2026, 6, 1, 12, 0)).run(5).flow(a=math.nan).run(5)
    plant.offset_s += step_s
    assert plant.run(5).view().state == "live"
    assert plant.flow(a=30).run(60).setpoint() == 35 and is_ramp([30, *plant.written()])


def test_position_tag_overrules_the_clock():
    plant = bounded((2026, 6, 1, 12, 0), tagged="v")
    plant.values["v", "position"] = 0
    assert plant.run(60).setpoint() == 35
    assert bounded((2026, 6, 1, 2, 0), tagged="v").run(60).setpoint() == 30


@pytest.mark.parametrize("position", [math.nan, 0])
def test_unknown_or_unplanned_valve_positions_send_devices_with_several_curves_to_safe(position):
    plant = bounded((2026, 6, 1, 12, 0), tagged="vw", links="vw")
    plant.values["v", "position"] = position
    assert (plant.run(120).setpoint("a"), plant.setpoint("b")) == (38, 30)
    assert plant.alarms() == {("bad_data", "a")}
