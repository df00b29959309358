import csv
import json
import socket

import pytest

from flowmod.errors import InputError
from flowmod.replay.plant import load_scenario
from flowmod.replay.run import replay
from flowmod.sim.scenario import Fault, Scenario, bundled_scenarios
from flowmod.site.model import load_site


def test_a_replayed_day_agrees_with_the_referees_closed_loop(amend, town, plan, cli, referee, tmp_path):
    amend("[plant]\nsmooth_demand = false\nflow_span = 0")
    result = cli("replay", town, "--plan", plan, "--period", 30, "--json", "--out", tmp_path / "out")
    summary, verdict = json.loads(result.stdout), referee(town, plan)
    assert summary["today_azp_m"] == pytest.approx(verdict["today"]["azp_m"], abs=0.01)
    assert summary["azp_m"] == pytest.approx(verdict["closed_loop"]["azp_m"], abs=0.2)
    assert summary["lasting_shortfall_m"] < 0.05 < summary["worst_shortfall_m"]
    assert summary["out_of_range"] == summary["too_fast"] == summary["alarms"] == 0
    with (tmp_path / "out" / "replay.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 1440
    assert float(rows[5]["north.setpoint_m"]) == pytest.approx(41, abs=0.6)  # from 45, at 1 m a minute
    assert (tmp_path / "out" / "replay.html").read_text().count("<svg") >= 8


def test_a_shadow_site_in_another_time_zone_is_replayed_live_and_on_time(amend, plan):
    site = amend(a=('mode = "live"', 'mode = "shadow"\ntimezone = "Asia/Kolkata"'))
    curves = json.loads((plan / "curves.json").read_text())
    harbour = next(curve for curve in curves["curves"] if curve["device"] == "harbour")
    curves["curves"].append(harbour | {"hours": ["02:00-04:00"], "table": [[1, 35]]})
    harbour["hours"] = ["04:00-02:00"]
    (plan / "curves.json").write_text(json.dumps(curves))
    setpoints = replay(site, plan, Scenario(start="01:30", hours=0.7), period_s=10).series(
        "setpoint_m", "harbour"
    )
    assert setpoints[22] < 15
    assert setpoints[-1] == 35


def test_a_lost_link_strikes_only_the_devices_behind_it(amend, plan):
    site = amend(a=('link = "hill-pump"', 'link = "hill-pump"\nendpoint = "opc.tcp://hill.invalid:4840"'))
    scenario = Scenario(hours=0.4, fault=[Fault(kind="lost_link", device="hill", after_minutes=15)])
    trace = replay(site, plan, scenario, period_s=5, over_sockets=False)
    assert [name for name, _ in trace.watchdog_trips] == ["hill"]
    assert trace.samples[-1].setpoint_m["hill"] == 77
    assert trace.samples[-1].setpoint_m["north"] < 40


def test_over_opcua_the_sites_endpoint_is_left_alone_and_the_result_is_the_same(amend, plan):
    with socket.create_server(("127.0.0.1", 0)) as real_plc:
        site = amend(
            "frozen_s = 0\n[plant]\nflow_noise = 0",
            a=(":4840", f":{real_plc.getsockname()[1]}"),
            b=('link = "north-prv"', 'link = "north-prv"\nflow_unit = "MGD"\npressure_unit = "psi"'),
        )
        direct, wired = (
            replay(site, plan, Scenario(start="06:00", hours=0.4), period_s=10, over_sockets=over)
            for over in (False, True)
        )
        real_plc.setblocking(False)
        with pytest.raises(BlockingIOError):
            real_plc.accept()
    assert wired.series("setpoint_m", "north") == pytest.approx(
        direct.series("setpoint_m", "north"), abs=0.02
    )
    assert wired.audit.changes > 100
    assert not wired.alarms


def test_a_plan_for_another_site_is_refused(amend, town, plan, cli):
    amend(a=('name = "harbour"', 'name = "quay"'))
    result = cli("replay", town, "--plan", plan)
    assert result.exit_code == 2
    assert 'curves.json: a curve is for "harbour"' in result.stderr


def test_every_bundled_scenario_loads_and_has_its_own_title():
    assert len({load_scenario(name).title for name in bundled_scenarios()}) == len(bundled_scenarios()) > 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "upgrade flowmod"),
        ('[[fault]]\nkind = "brust"', 'did you mean "burst"'),
        ('[[fault]]\nkind = "zero_meter"\nflow_lps = 3', "flow_lps means nothing"),
        ('hours = 1\n[[fault]]\nkind = "fire"\nafter_minutes = 90', "raise hours"),
        ('start = "25:00"', "write HH:MM"),
        ('controllers = 2\n[[fault]]\nkind = "other_plc"', "write controllers = 1"),
        ("hours = 1e9", "hours: must be less than"),
    ],
)
def test_a_wrong_scenario_file_is_refused_with_its_cure(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml: .*{message}"):
        load_scenario(tmp_path / "mine.toml")


def test_a_scenario_that_is_not_unicode_is_read_in_the_networks_code_page(tmp_path):
    (tmp_path / "mine.toml").write_text('title = "Пожар"', encoding="cp1251")
    assert load_scenario(tmp_path / "mine.toml", code_page="cp1251").title == "Пожар"


def test_an_unknown_scenario_lists_the_bundled_ones():
    with pytest.raises(InputError, match=r'did you mean "fire".*zero-meter'):
        load_scenario("fires")


def test_the_shortest_scenario_still_gives_figures(town, plan):
    assert replay(load_site(town), plan, Scenario(hours=0.001), period_s=60).summary()["azp_m"] > 40


def test_with_plant_the_controller_meets_that_network_and_not_the_model(town, plan, cli, tmp_path):
    (busy := tmp_path / "busy.inp").write_text(
        town.with_suffix(".inp").read_text().replace("[OPTIONS]", "[OPTIONS]\nDemand Multiplier 1.5")
    )
    (morning := tmp_path / "morning.toml").write_text('start = "07:00"\nhours = 1')
    options = ("--plan", plan, "--scenario", morning, "--period", 30, "--json")
    model, real = (
        json.loads(cli("replay", town, *options, *more).stdout) for more in ((), ("--plant", busy))
    )
    assert real["today_lowest_customer_m"] < model["today_lowest_customer_m"] - 3
    assert real["quarter_hours_held"] < model["quarter_hours_held"] == 1


@pytest.mark.parametrize("command", ["replay", "drill", "sim"])
def test_a_plant_without_the_sites_links_is_refused_by_name(town, plan, cli, tmp_path, command):
    (other := tmp_path / "other.inp").write_text(
        town.with_suffix(".inp").read_text().replace("east-prv", "v9")
    )
    options = {"replay": ["--plan", plan], "drill": ["--plan", plan, "--out", tmp_path / "out"], "sim": []}
    result = cli(command, town, "--plant", other, *options[command])
    assert result.exit_code == 2
    assert '"east-prv" is not in other.inp' in result.stderr


@pytest.mark.parametrize("command", ["replay", "drill", "sim", "demo"])
def test_a_site_with_no_model_is_told_what_the_plant_needs(plan, cli, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (site := tmp_path / "zone.toml").write_text(
        'limits.min_pressure_m = 15\nprv = [{ name = "hill" }]\nlogger = [{ name = "church" }]\n'
        'opcua.security = "none"'
    )
    result = cli(command, site, *(["--plan", plan] if command == "replay" else []))
    assert result.exit_code == 2
    assert "the simulated plant needs one" in result.stderr


def test_a_plan_that_learned_from_readings_is_replayed_on_its_calibrated_model(town, plan, cli, tmp_path):
    filed = town.with_suffix(".inp")
    (plan / "calibrated.inp").write_text(
        filed.read_text().replace("[OPTIONS]", "[OPTIONS]\nDemand Multiplier 0.5")
    )
    (plan / "summary.json").write_text(json.dumps({"calibration": {"site": {}}}))
    (morning := tmp_path / "morning.toml").write_text('start = "07:00"\nhours = 0.2')
    options = ("--plan", plan, "--scenario", morning, "--period", 30, "--json")
    calibrated, as_filed = (
        json.loads(cli("replay", town, *options, *more).stdout) for more in ((), ("--plant", filed))
    )
    assert calibrated["today_azp_m"] > as_filed["today_azp_m"] + 2
