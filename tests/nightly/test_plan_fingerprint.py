import json
import re
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from flowmod.controller.store import PlanStore
from flowmod.controller.store_files import read_sealed
from flowmod.site.fingerprint import check_plan_fits, made_for, open_store
from flowmod.site.model import load_site

NOW = datetime(2026, 1, 1, tzinfo=UTC)


def edit(path, old, new):
    text = path.read_text()
    assert re.search(old, text)
    path.write_text(re.sub(old, new, text, count=1))


def start_at(town, clock):
    inp = town.with_suffix(".inp")
    text = re.sub(r"(?im)^\s*start clocktime.*$", "", inp.read_text())
    inp.write_text(text.replace("[TIMES]", f"[TIMES]\n Start ClockTime {clock}"))


def as_first_release(town, state, folder):
    old = replace(made_for(load_site(town)), basis=None)
    (folder / "summary.json").write_text(json.dumps({"made_for": {"site": old.site, "network": old.network}}))
    PlanStore(state, old).add(folder, NOW)


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [
        (".toml", "min_pressure_m = 20", "min_pressure_m = 18"),
        (".toml", r"\Z", '\n[[meter]]\nname = "new"\nlink = "any"\n'),
        (".toml", r"\Z", '\n[[logger]]\nname = "new"\nnode = "any"\n'),
        (".toml", r"(?s)(\[\[prv\]\].*?)(\[\[prv\]\].*?)(\[\[prv\]\])", r"\2\1\3"),
        (".inp", r"\A", "; surveyed again\n"),
        (".inp", r"\[COORDINATES\]", "[coordinates]\nelsewhere 1 2"),
        (".inp", r"(\[PIPES\]\n(?:;.*\n)*\s*\S+)\s+", "\\1\t\t"),
    ],
)
def test_harmless_edit_leaves_the_live_plan_in_control(town, state, plan_folder, suffix, old, new):
    open_store(load_site(town), state).add(folder := plan_folder(), NOW)
    edit(town.with_suffix(suffix), old, new)
    active = open_store(load_site(town), state).active_plan()
    assert active.plan.version == 1 and not active.problems
    assert check_plan_fits(load_site(town), folder) == []


@pytest.mark.parametrize(
    ("suffix", "old", "new", "words"),
    [
        (".toml", "min_pressure_m = 20", "min_pressure_m = 21", "other devices, valves or limits"),
        (".toml", "min_pressure_m = 20", "min_pressure_m = 20\nmax_velocity_ms = 2", "or limits"),
        (".toml", r'(name = "north"\nlink = )"', r'\1"other-', "other devices"),
        (".inp", r"\[JUNCTIONS\]", "[JUNCTIONS]\nnew 10 1", "another network file"),
    ],
)
def test_run_refuses_a_plan_that_no_longer_fits(cli, town, state, plan_folder, suffix, old, new, words):
    folder = plan_folder()
    edit(town.with_suffix(suffix), old, new)
    result = cli("run", town, "--plan", folder)
    assert result.exit_code == 2 and words in result.stderr and not state.exists()


def test_run_refuses_a_curve_that_max_m_would_cut_off(cli, town, plan_folder):
    result = cli("run", town, "--plan", plan_folder(300))
    assert result.exit_code == 2 and "rises to 305.0 m, and its max_m is" in result.stderr


def test_run_refuses_a_damaged_summary(cli, town, plan_folder):
    ((folder := plan_folder()) / "summary.json").write_text('{"made_for": {"site": "a", "net')
    result = cli("run", town, "--plan", folder)
    assert result.exit_code == 2 and "summary.json: cannot be read" in result.stderr


@pytest.mark.parametrize("clock", ["12 am", "0:00", "12:00 AM", "00:00:00 AM", "0"])
def test_first_release_plan_fits_a_model_that_starts_at_midnight(town, state, plan_folder, clock):
    start_at(town, clock)
    as_first_release(town, state, folder := plan_folder())
    active = open_store(load_site(town), state).active_plan()
    assert active.plan and not active.problems and check_plan_fits(load_site(town), folder) == []


@pytest.mark.parametrize("clock", ["7 am", "12 pm", "12:30 AM", "12", "19:00"])
def test_first_release_plan_with_the_wrong_clock_is_out_of_date(cli, town, state, plan_folder, clock):
    start_at(town, clock)
    as_first_release(town, state, folder := plan_folder())
    assert [row["state"] for row in json.loads(cli("plans", town, "--json").stdout)] == ["out of date"]
    assert open_store(load_site(town), state).active_plan().plan is None
    result = cli("run", town, "--plan", folder)
    assert result.exit_code == 2 and "out of date" in result.stderr


def test_out_of_date_curves_stay_in_control_where_nothing_goes_by_the_clock(town, state, plan_folder):
    edit(town, r"(?s)\[\[boundary_valve\]\].*?\n\n", "")
    start_at(town, "7 am")
    as_first_release(town, state, folder := plan_folder())
    active = open_store(load_site(town), state).active_plan()
    assert active.plan and "out of date" in active.problems[0]
    assert "out of date" in check_plan_fits(load_site(town), folder)[0]


def test_manifest_keeps_the_keys_that_the_first_release_reads(town, state, plan_folder):
    plan = open_store(load_site(town), state).add(plan_folder(), NOW)
    assert set(read_sealed(plan.folder / "manifest.json")["made_for"]) == {"site", "network"}


def test_plan_for_prompter_flows_stays_in_control_with_a_warning(town, plan_folder):
    folder = plan_folder()
    edit(town, r"\[\[prv\]\]", "[[prv]]\nupdate_s = 900")
    (warning,) = check_plan_fits(load_site(town), folder)
    assert "now arrives later than this plan allows for" in warning
    assert check_plan_fits(load_site(town), plan_folder()) == []
