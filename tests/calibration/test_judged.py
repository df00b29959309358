"""By the referees, on networks and readings that are not ours."""

import importlib

import pytest

from flowmod.calibration.calibrate import NETWORK_FILE, calibrate_exports
from flowmod.site.model import load_site


@pytest.fixture
def benchmark(shared):
    return importlib.import_module("benchmarks.calibration")


def test_a_learned_plan_holds_in_a_real_network_at_low_pressure(benchmark, shared, tmp_path):
    path = shared / "cases" / "net25-logged.toml"
    field, _ = benchmark.real_field(path, 4, "", tmp_path)
    benchmark.write_export(field, "", export := tmp_path / "history.csv")
    summary = benchmark.learned_plan(path, export, plan := tmp_path / "plan")
    judged = field.judge(benchmark.read_curves(plan), 40)
    assert judged["steps_held"] >= 0.985
    assert judged["azp_m"] <= 33.5
    proposed = {place["node"] for place in summary["curves"]["reliability"]["next_loggers"]}
    assert not proposed & {logger.node for logger in load_site(path).logger}


def test_a_real_zone_is_predicted_on_later_days(benchmark, shared, tmp_path):
    path, first, later = (
        shared / "cases/stkl.toml",
        *(shared / f"measured/stkl-{n}.csv" for n in ("first", "later")),
    )
    calibrate_exports(load_site(path), [first], tmp_path)
    assert benchmark.judge_network(path, later, tmp_path / NETWORK_FILE)["rmse_m"] <= 0.35
