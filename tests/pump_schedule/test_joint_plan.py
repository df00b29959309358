"""Curves and a schedule together, on the shipped example that has both."""

import json
import shutil
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

from flowmod.curves.curve import read_curves, write_curves
from flowmod.errors import JobError
from flowmod.nightly.job import renew
from flowmod.pump_schedule.joint import design_for_pump_states
from flowmod.site.fingerprint import open_store
from flowmod.site.model import load_site

QUICK = "[curves]\ntrust_model = true\n\n[opcua]"
STREETS = ("bridge", "mill", "quay", "meadow")


@pytest.fixture(scope="module")
def valley(examples, cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("valley")
    shutil.copy(examples / "valley.inp", folder)
    text = (
        (examples / "valley.toml").read_text().replace("[opcua]", QUICK).replace("rounds = 4", "rounds = 1")
    )
    (site := folder / "valley.toml").write_text(text.replace("[limits]", "step_minutes = 60\n[limits]"))
    result = cli("schedule", site, "--out", folder / "plan", "--with-curves", "--workers", 1, "--json")
    assert result.exit_code == 0, result.stderr
    return SimpleNamespace(site=site, plan=folder / "plan", summary=json.loads(result.stdout))


def test_one_epanet_run_keeps_the_floors_with_the_valve_on_its_curve(valley, epanet_day):
    day, joint = SimpleNamespace(**epanet_day(valley.plan / "plan.inp")), valley.summary["joint"]
    [curve] = read_curves(valley.plan / "curves.json")
    on_curve_m = [curve.at(flow) for flow in day.flow["valley"][:-1]]
    assert day.pressure["bridge"][:-1] == pytest.approx(on_curve_m, abs=0.1)
    lowest_m = np.min([day.pressure[node] for node in STREETS], axis=0)
    assert 19.99 < lowest_m[day.times % 3600 > 0].min() < 20.1
    assert lowest_m.min() > 19.9  # just after demand jumps, EPANET's leaks are still some centimetres off
    assert day.pressure["hill"].min() > 1.0
    assert day.pressure["hill"][-1] > 2.95
    peak_kw = np.max(day.kw["duty"] + day.kw["assist"])
    assert valley.summary["cost"] == pytest.approx(day.bill + 0.2 * peak_kw, rel=2e-3)
    assert valley.summary["cost"] < joint["schedule_alone_cost"]  # less leaks, so less is pumped
    assert joint["azp_m"] < joint["curves_alone_azp_m"] + 0.3 < valley.summary["today_azp_m"]
    assert joint["pump_states_tried"] == joint["pump_states"] == 4


def test_replay_follows_both(valley, cli):
    result = cli("replay", valley.site, "--plan", valley.plan, "--period", 60, "--json")
    assert result.exit_code == 0, result.stderr
    replayed = json.loads(result.stdout)
    assert replayed["scheduled_share"] > 0.99
    # A noisy meter keeps the valve a little above its curve, since the law rises quickly and falls slowly.
    assert 0 < replayed["azp_m"] - valley.summary["joint"]["azp_m"] < 1.5
    assert not replayed["alarms"]


def test_planning_again_keeps_the_folders_curves_in_the_loop(valley, cli, epanet_day, tmp_path):
    plan = shutil.copytree(valley.plan, tmp_path / "plan")
    result = cli(
        "schedule", valley.site, "--out", plan, "--from", "14:30", "--level", "hill=4", "--no-report"
    )
    assert (result.exit_code, "today's setpoints" in result.stderr) == (0, False)
    day, [curve] = epanet_day(plan / "plan.inp"), read_curves(plan / "curves.json")
    on_curve_m = [curve.at(flow) for flow in day["flow"]["valley"][:-1]]
    assert day["pressure"]["bridge"][:-1] == pytest.approx(on_curve_m, abs=0.1)
    assert not (plan / "report.html").exists()  # which was the earlier schedule's


def test_curves_that_fall_short_in_a_state_of_the_pumps_are_refused(valley, tmp_path):
    [curve], asked = read_curves(valley.plan / "curves.json"), []
    low = replace(curve, table=tuple((flow, metres - 2) for flow, metres in curve.table))

    def design(states):
        asked.append(list(states))
        write_curves(tmp_path / "curves.json", [low])

    with pytest.raises(
        JobError, match=r'hold in every state of the pumps.* node "\w+" is [12]\.\d\d m short'
    ):
        design_for_pump_states(load_site(valley.site), tmp_path, design)
    assert asked[0] == [{"duty": 1, "assist": 1}, {"duty": 0, "assist": 0}]


def test_optimize_into_the_same_folder_keeps_the_schedule(valley, cli, tmp_path):
    folder = shutil.copytree(valley.plan, tmp_path / "plan")
    assert cli("optimize", valley.site, "--out", folder, "--setpoints-only", "--workers", 1).exit_code == 0
    assert (folder / "schedule.json").read_bytes() == (valley.plan / "schedule.json").read_bytes()
    assert {"cost", "azp_m"} <= set(json.loads((folder / "summary.json").read_bytes()))


def test_schedule_into_the_same_folder_keeps_the_curves_and_says_that_it_ignores_them(valley, cli, tmp_path):
    folder = shutil.copytree(valley.plan, tmp_path / "plan")
    result = cli("schedule", valley.site, "--out", folder, "--earlier", folder)
    assert (result.exit_code, "add --with-curves" in result.stderr) == (0, True)
    assert (folder / "curves.json").read_bytes() == (valley.plan / "curves.json").read_bytes()
    summary = json.loads((folder / "summary.json").read_bytes())
    assert ("azp_m" in summary, "joint" in summary) == (True, False)


def test_nightly_job_stores_both_with_the_schedule_proven_on_its_curves(valley, tmp_path):
    site = load_site(valley.site)
    renew(site, tmp_path, datetime(2025, 1, 6, 2, tzinfo=UTC), levels_m={"hill": 3.4})
    stored = open_store(site, tmp_path).active_plan().plan
    summary = json.loads((stored.folder / "schedule" / "summary.json").read_bytes())
    assert stored.curves.exists()
    assert (summary["with_curves"], summary["start"]) == (True, "02:00")
    assert summary["tanks"]["hill"]["start_m"] == pytest.approx(3.4)


def test_site_without_a_device_is_told_to_leave_the_option_out(hilltop, cli, tmp_path):
    result = cli("schedule", hilltop(), "--out", tmp_path / "plan", "--with-curves")
    assert (result.exit_code, "leave out --with-curves" in result.stderr) == (2, True)


def test_drill_judges_both_through_a_lost_link(valley, cli, tmp_path):
    (scenario := tmp_path / "ours.toml").write_text(
        'start = "00:00"\nhours = 0.4\n[[fault]]\nkind = "lost_link"\nafter_minutes = 5\nminutes = 5\n'
    )
    options = ["--scenario", scenario, "--workers", 1, "--out", tmp_path / "drill"]
    result = cli("drill", valley.site, "--plan", valley.plan, *options)
    assert result.exit_code == 0, result.stdout + result.stderr
    assert "own controls take the pumps" in (tmp_path / "drill" / "drill.json").read_text()
