"""Sites whose curves must hold on more than the model's first day, or that tuning cannot improve."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from flowmod.curves.curve import curve_at, read_curves
from flowmod.curves.design import candidates
from flowmod.network import toolkit as en
from flowmod.network.hydraulics import Hydraulics
from flowmod.plan.build import design_options
from flowmod.site.model import load_site

ONE_FEED = {"network": 'closed = ["east"]\nsource_heads_m = { r1 = 140 }', "rest": "", "today_m": 120}


def lowest_customer_m(site, curves, days=1, step_s=None, prepare=lambda plant: None):
    """By step, in EPANET, with the loop closed."""
    lowest_m = []
    with Hydraulics(site) as plant:
        prepare(plant)
        plant.start(duration_s=days * 86400, step_s=step_s)
        setpoints = {curve.device: curve.top_m for curve in curves}
        while plant.elapsed_s < days * 86400:
            for _ in range(4):
                flows = plant.solve(setpoints)
                active = [curve_at(curves, name, plant.time_s) for name in setpoints]
                setpoints = {c.device: c.at(sum(flows[name] for name in c.input)) for c in active}
            lowest_m.append(plant.pressures_m()[plant.customers].min())
            plant.advance()
    return np.array(lowest_m)


@pytest.mark.parametrize(("name", "days"), [("quiet-first-day", 7), ("twenty-minute-pattern", 1)])
def test_curves_hold_in_every_period_of_the_models_pattern(shared, cli, tmp_path, name, days):
    inp, path = shutil.copy(shared / "faults" / "models" / f"{name}.inp", tmp_path), tmp_path / "site.toml"
    assert cli("init", inp, "--out", path).exit_code == 0
    result = cli("optimize", path, "--out", tmp_path / "plan", "--trust-model", "--workers", 1, "--json")
    site, summary = load_site(path), json.loads(result.stdout)
    lowest_m = lowest_customer_m(site, read_curves(tmp_path / "plan" / "curves.json"), days, 300)
    assert lowest_m.min() > site.limits.min_pressure_m - 0.05
    assert summary["curves"]["azp_m"] < summary["today_azp_m"] - 5


def test_curves_hold_with_the_pump_off_only_if_that_state_is_given(street, design):
    def pump_off(plant):
        en.setlinkvalue(plant.ph, plant.project.link("well"), en.INITSTATUS, en.CLOSED)

    inp = "[RESERVOIRS]\nr3 0\n[PUMPS]\nwell r3 d HEAD lift\n[CURVES]\nlift 4 45\n"
    site = street("trust_model = true\ndemand_range = 0", inp=inp, **ONE_FEED)
    usual, either = design(site).curves, design(site, pump_states=[{"well": 0.0}]).curves
    assert lowest_customer_m(site, usual, prepare=pump_off).min() < 19
    assert lowest_customer_m(site, either, prepare=pump_off).min() > 19.95


def test_late_flow_still_asks_for_the_pressure_that_is_needed_now(street, design):
    site = street(**ONE_FEED)
    prompt, late = design(site), design(site, lateness_s={"west": 900})
    flow_before_lps, needed_m = np.roll(prompt.day.flow_lps["west"], 1), prompt.day.outlet_m["west"]

    def short_m(result):
        return max(needed_m - [result.curves[0].at(flow) for flow in flow_before_lps])

    assert short_m(prompt) > 5 and short_m(late) < 0.05
    assert design(site, lateness_s={"west": 30}).curves == prompt.curves


def test_site_tells_the_design_how_late_its_flows_are(street):
    tags = 'update_s = 900\ntags = { flow = "ns=2;s=Flow", setpoint = "ns=2;s=Setpoint" }'
    assert not design_options(street()).lateness_s
    assert design_options(street(west=tags)).lateness_s["west"] > 900


def raised(curves):
    return [replace(c, table=tuple((q, max(m + 5, 60.0)) for q, m in c.table)) for c in curves]


@pytest.mark.parametrize("method", ["tuned", "paper"])
def test_adjustment_is_in_the_curves_that_are_proven(street, design, method):
    site = street(f'trust_model = true\ndemand_range = 0\nmethod = "{method}"', **ONE_FEED)
    result = design(site, adjust=raised)
    assert result.chosen.passed and result.day.outlet_m["west"].min() == pytest.approx(60, abs=0.01)


def test_when_tuning_finds_nothing_each_device_goes_as_far_as_it_safely_can(street, design, monkeypatch):
    def too_low(self, name, start):
        return self.gate.judge(name, [replace(c, table=tuple((q, 10.0) for q, _ in c.table)) for c in start])[
            0
        ]

    monkeypatch.setattr(candidates.Designer, "_tune", too_low)
    site = street(**ONE_FEED)
    site = site.model_copy(update={"network": site.network.model_copy(update={"demand_pattern": [0.3, 0.9]})})
    result = design(site)
    assert result.chosen.passed and result.day.outlet_m["west"] == pytest.approx(65, abs=0.01)
    assert (
        result.notes[0].startswith('"west" goes only 50% of the way') and "under its floor" in result.notes[0]
    )


def test_site_with_nothing_to_gain_gets_a_plan_no_worse_than_today(street, design):
    site = street(**ONE_FEED | {"today_m": 9})
    site = site.model_copy(update={"prv": [site.prv[0].model_copy(update={"max_m": 9.0})]})
    result = design(site)
    assert result.chosen.passed and result.day.outlet_m["west"] == pytest.approx(9, abs=0.05)
