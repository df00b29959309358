import json

import numpy as np
import pytest

from flowmod.calibration import valve_hours
from flowmod.calibration.parameters import LEAST_C_SHARE
from flowmod.errors import InputError
from flowmod.network import toolkit as en
from flowmod.network.batch.network import read_batch_network
from flowmod.network.batch.snapshots import OPEN, Snapshots
from flowmod.network.batch.solver import BatchSolver
from flowmod.network.day import run_day
from flowmod.network.ensemble import Ensemble
from flowmod.network.project import Project
from flowmod.site.model import load_site


def found(calibration, kind):
    return next(finding for finding in calibration.findings if finding.kind == kind)


def worst_error_m(site, truth):
    return abs(run_day(site).pressure_m - run_day(truth).pressure_m).max()


def test_the_command_finds_roughness_and_demand_and_invents_no_fault(site, real, logged, cli, tmp_path):
    truth = real(roughness=0.8, demand_pattern=[1.1, 1.3, 1.2])
    logged(*[truth] * 4).to_csv(export := tmp_path / "scada.csv")
    result = cli("calibrate", site.path, "--history", export, "--out", out := tmp_path / "fitted")
    assert "on days that were not fitted" in result.stdout
    summary = json.loads((out / "summary.json").read_text())
    assert summary["scored_days"] == summary["days"][-1:]
    assert summary["after"]["rmse_m"] < 0.3 < 1 < summary["before"]["rmse_m"]
    assert summary["findings"] == summary["record_faults"] == summary["warnings"] == []
    assert worst_error_m(load_site(out / "calibrated.toml"), truth) < worst_error_m(site, truth) / 8
    with Project(site.network.inp) as filed, Project(out / "calibrated.inp") as fitted:
        assert (fitted.node_ids(), fitted.link_ids()) == (filed.node_ids(), filed.link_ids())
    assert "Measured against modelled" in (out / "report.html").read_text(encoding="utf-8")


def test_the_score_is_of_a_day_that_the_fit_had_not_seen(site, real, logged, calibrated):
    assert calibrated(logged(site, real(roughness=0.8))).after.bias_m > 0.3


def test_a_shut_valve_is_named_and_shut_in_the_file(real, logged, calibrated):
    truth = real("[STATUS]\nw3-w7 Closed", roughness=0.95)
    calibration = calibrated(logged(*[truth] * 3))
    assert found(calibration, "shut").places[0] == "w3-w7"
    assert worst_error_m(calibration.site, truth) < 1.5  # as filed, 12 m


@pytest.mark.parametrize("emitter", [0.06, 0.3])  # about a tenth and a half of all demand
def test_a_leak_is_placed(real, logged, calibrated, emitter):
    calibration = calibrated(logged(*[real(f"[EMITTERS]\nw13 {emitter}")] * 3))
    assert "w13" in found(calibration, "leak").places[:2]
    assert any("Log the pressure" in warning for warning in calibration.warnings)


@pytest.mark.parametrize("junction", ["w9", "w16"])  # in a loop, and on a branch
def test_some_members_are_as_low_as_the_customer_beside_a_leak(real, logged, calibrated, junction):
    truth = real(f"[EMITTERS]\n{junction} 0.12")
    export = logged(*[truth] * 3).drop(columns=["w13 pressure (m)", "w15 pressure (m)"])
    calibration = calibrated(export)
    network, ensemble = read_batch_network(calibration.site), calibration.ensemble
    lower_m, place = network.moments.today_m - 10, network.junction_ids.index(junction)
    true_m = run_day(truth, dict(zip(network.devices, lower_m.T, strict=True))).pressure_m[:, place]
    moment = np.full(ensemble.size, true_m.argmin())
    snapshots = Snapshots(np.arange(ensemble.size), moment, lower_m[moment])
    members_m = (
        BatchSolver(network.for_leaks(ensemble.leaking), ensemble).solve(snapshots).pressure_m[:, place]
    )
    assert np.quantile(members_m, 0.02) < true_m.min() < np.median(members_m) - 2


@pytest.mark.parametrize("metres", [-6, 3])
def test_a_gauge_at_the_wrong_height_is_named_and_bends_no_pipe(site, logged, calibrated, metres):
    export = logged(*[site] * 3)
    export["q4 pressure (m)"] += metres
    calibration = calibrated(export)
    assert found(calibration, "offset").places == ["q4"]
    assert calibration.loggers[-1].offset_m == pytest.approx(metres, abs=0.4)
    assert calibration.roughness_factors == pytest.approx(1, abs=0.1)


def test_a_late_clock_is_named(site, logged, calibrated):
    calibration = calibrated(logged(*[site] * 3).shift(freq="1h"))
    assert "60 minutes later" in found(calibration, "delay").message
    assert run_day(calibration.site).demand_lps == pytest.approx(
        np.roll(run_day(site).demand_lps, 1), rel=0.06, abs=2
    )


def test_how_valves_are_really_run_is_today(real, logged, calibrated):
    truth = real(
        edit=lambda text: text.replace("today_m = 45", "today_m = 41").replace("02:00-04:00", "23:00-06:00")
    )
    calibration = calibrated(logged(*[truth] * 3))
    assert '"north" is run at 41.0 m, where the site has 45.0 m' in found(calibration, "today").message
    # Around 06:00 hardly any water would cross the bridge.
    assert calibration.site.boundary_valve[0].closed in (["23:00-06:00"], ["23:00-07:00"])
    assert worst_error_m(calibration.site, truth) < 0.7


def test_hours_that_single_readings_contradict_are_not_planned_for(site, logged, calibrated, monkeypatch):
    def shut_by_day(fit, usual):  # as when water crosses either way, and so none does on the usual day
        return usual.shut | np.isin(usual.step, range(8, 20))[:, None], fit.values

    monkeypatch.setattr(valve_hours, "_find_hours", shut_by_day)
    calibration = calibrated(logged(*[site] * 3))
    assert (calibration.site.boundary_valve, calibration.findings) == (site.boundary_valve, [])


def test_a_valve_that_follows_its_flow_today_is_known_to(site, logged, calibrated):
    random, days = np.random.default_rng(2), []
    for _ in range(5):
        network = site.network.model_copy(update={"demand_pattern": random.normal(1, 0.1, 24).tolist()})
        day = site.model_copy(update={"network": network})
        by_flow = {"today_pattern_m": (20 + 0.5 * run_day(day).flow_lps["harbour"]).tolist()}
        valves = [prv.model_copy(update=by_flow) if prv.name == "harbour" else prv for prv in site.prv]
        days.append(day.model_copy(update={"prv": valves}))
    rises = calibrated(logged(*days)).ensemble.today_rise_m_per_lps
    assert rises == dict.fromkeys(rises, 0) | {"harbour": pytest.approx(0.5, abs=0.15)}


def test_an_error_that_stays_at_night_is_allowed_for_at_its_logger(site, logged, calibrated):
    export = logged(*[site] * 4)
    export["e4 pressure (m)"] += np.repeat([0.5, -0.5, -0.5, 0.5], len(export) // 4)
    doubt_m = dict(
        zip(run_day(site).junction_ids, calibrated(export).ensemble.offset_m.std(axis=0), strict=True)
    )
    assert doubt_m["e4"] == pytest.approx(0.5, abs=0.15)
    assert doubt_m["w13"] < 0.15


def test_a_valve_may_pass_little_more_than_it_has_been_seen_to(site, logged, calibrated):
    calibration = calibrated(logged(*[site] * 2))
    network, ensemble = read_batch_network(calibration.site), calibration.ensemble
    harbour, peak = network.devices.index("harbour"), network.moments.demand_m3s.sum(axis=1).argmax()

    def wide_open(factor):
        members = np.arange(ensemble.size)
        snapshots = Snapshots(members, 0 * members + peak, multiplier=np.full(len(members), factor))
        only_valves = Ensemble(ensemble.size, minor_loss=ensemble.minor_loss)
        return np.mean(BatchSolver(network, only_valves).solve(snapshots).mode[:, harbour] == OPEN)

    assert wide_open(0.9) == 0
    assert 0.05 < wide_open(1.4) < 0.4


def test_an_unmetered_inner_valve_merges_its_zones(real, logged, calibrated):
    export = logged(*[real(demand_pattern=[1.25])] * 3).drop(columns="harbour flow (L/s)")
    zones = calibrated(export).zones
    assert [zone.name for zone in zones] == ["north + east", "hill"]
    assert [zone.demand_lps / zone.filed_lps for zone in zones] == pytest.approx([1.25] * 2, abs=0.08)


def test_days_before_a_change_of_the_network_are_not_used(site, real, logged, calibrated):
    truth = real("[STATUS]\nw3-w7 Closed")
    calibration = calibrated(logged(*[site] * 4, *[truth] * 2))
    assert len(calibration.days) == 2
    assert str(calibration.days[0]) in found(calibration, "change").message
    assert worst_error_m(calibration.site, truth) < 1.5  # as filed, 12 m


def test_roughness_stays_physical_whatever_the_loggers_say(site, real, logged, calibrated):
    calibration = calibrated(logged(*[real(roughness=0.3, demand_pattern=[0.5])] * 2))
    assert calibration.roughness_factors.min() >= LEAST_C_SHARE
    assert found(calibration, "roughness").places


def test_a_file_in_us_units_is_calibrated_in_them(site, real, logged, calibrated, tmp_path):
    truth = real("[EMITTERS]\nw13 0.1", roughness=0.85)
    with Project(site.network.inp) as project:
        en.setflowunits(project.ph, en.GPM)
        en.saveinpfile(project.ph, str(inp := tmp_path / "us.inp"))
    in_us = site.model_copy(update={"network": site.network.model_copy(update={"inp": inp})})
    calibration = calibrated(logged(*[truth] * 3), in_us)
    assert "GPM" in calibration.site.network.inp.read_text()
    assert worst_error_m(calibration.site, truth) < worst_error_m(site, truth) / 5


def test_too_few_readings_are_refused_and_leave_no_folder(site, logged, cli, tmp_path):
    logged(site).head(3).to_csv(export := tmp_path / "scada.csv")
    result = cli("calibrate", site.path, "--history", export, "--out", out := tmp_path / "fitted")
    assert result.exit_code == 2
    assert "scada.csv: only 3 steps have a good reading" in result.stderr
    assert not out.exists()


def test_flows_in_the_wrong_unit_get_a_warning(site, logged, calibrated):
    export = logged(*[site] * 2).filter(like="flow") * 3.6
    assert any("Check the units" in warning for warning in calibrated(export).warnings)


def test_pressures_in_the_wrong_unit_give_no_plan(site, logged, calibrated):
    export = logged(*[site] * 2)
    export[[f"{logger.name} pressure (m)" for logger in site.logger]] *= 1.422
    calibration = calibrated(export)
    assert any("units" in warning for warning in calibration.warnings)
    with pytest.raises(InputError, match="no plan is made"):
        calibration.evidence()
