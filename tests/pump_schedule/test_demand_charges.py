from datetime import UTC, datetime

import pytest

from flowmod.controller.pump_schedule import PumpSchedule
from flowmod.errors import JobError
from flowmod.nightly.pump_schedule import LiveState, plan_from_levels
from flowmod.pump_schedule.billing import month_start, peaks_so_far_kw
from flowmod.pump_schedule.build import ScheduleInputs
from flowmod.site.model import load_site

PUMPS = ("river1", "river2", "borehole", "booster")
INTAKE = '[[schedule.station]]\nname = "intake"\npumps = ["river1", "river2"]\ndemand_charge_per_kw_day = 3\n'


def peak_kw(day, pumps=PUMPS):
    return sum(day.kw[pump] for pump in pumps)[:-1].max()


def test_demand_charge_lowers_the_peak_and_the_referee_agrees_on_the_bill(hilltop, planned, referee):
    site = hilltop(tables="demand_charge_per_kw_day = 3", rounds=2)
    free = planned(site, "--peak-kw", "500")
    assert free.summary["demand_cost"] == 0
    day = planned(site)
    verdict = referee(site, day.out, script="schedule_referee.py")
    assert peak_kw(day) < 0.7 * peak_kw(free)
    assert day.summary["cost"] == pytest.approx(verdict["schedule"]["cost"], abs=0.01)
    assert day.summary["today_cost"] == pytest.approx(verdict["today"]["cost"], abs=0.01)
    assert day.summary["cost"] < free.bill + 3 * peak_kw(free)
    assert "demand charges" in day.result.stdout


def test_network_files_own_charge_is_paid_above_the_months_peak(hilltop, planned):
    day = planned(hilltop(tables="peak_so_far_kw = 10", edits={"[ENERGY]": "[ENERGY]\n Demand Charge 0.5"}))
    assert day.summary["cost"] == pytest.approx(day.bill + 0.5 * (peak_kw(day) - 10), rel=1e-3)


def test_charged_station_runs_one_pump_at_a_time(hilltop, planned):
    day = planned(hilltop(INTAKE), "--peak-kw", "intake=5")
    intake_kw = peak_kw(day, PUMPS[:2])
    assert intake_kw == max(day.kw[pump][:-1].max() for pump in PUMPS[:2])
    assert day.summary["demand_cost"] == pytest.approx(3 * (intake_kw - 5), rel=1e-3)


@pytest.mark.parametrize(("peak", "words"), [("intak=5", 'did you mean "intake"'), ("-5", "is not a power")])
def test_wrong_peak_is_explained(hilltop, cli, tmp_path, peak, words):
    result = cli("schedule", hilltop(INTAKE), "--out", tmp_path / "plan", f"--peak-kw={peak}")
    assert (result.exit_code, words in result.stderr) == (2, True)


def at(month, day, hour=0):
    return datetime(2025, month, day, hour, tzinfo=UTC)


@pytest.mark.parametrize(
    ("now", "billing_day", "peak"),
    [(at(3, 31, 6), 1, 50), (at(3, 31, 20), 1, 80), (at(4, 1, 3), 1, 30), (at(4, 1, 3), 15, 80)],
)
def test_peak_so_far_is_what_has_been_drawn_in_this_billing_month(now, billing_day, peak):
    power_kw = [20] * 8 + [80] + [10] * 12 + [30] * 3  # hourly from 03:00
    start = {"start_s": 10800, "start_unix_s": at(3, 31, 3).timestamp()}
    earlier = PumpSchedule(
        **start, links={}, levels_m={}, reserves_m={}, power_kw={"a": power_kw}, peaks_kw={"a": 50}
    )
    assert peaks_so_far_kw(earlier, now, billing_day) == {"a": peak}


def test_billing_month_may_begin_in_the_year_before():
    assert month_start(at(1, 9, 12), 10) == datetime(2024, 12, 10, tzinfo=UTC)


@pytest.mark.parametrize(("day", "free_kw"), [(30, 70), (31, 0)])
def test_nightly_plan_has_the_months_peak_free_unless_it_runs_into_the_next(
    examples, monkeypatch, day, free_kw
):
    def stop_at_the_search(inputs):
        raise JobError(f"{inputs.site.tariff.peak_so_far_kw:g} kW are free")

    monkeypatch.setattr("flowmod.nightly.pump_schedule.find_schedule", stop_at_the_search)
    now = datetime(2025, 1, day, 3, tzinfo=UTC)
    power_kw = {"all pumps": [20, 70] + [20] * 286}  # for five minutes, just before the new plan
    in_force = PumpSchedule(10_200, {}, {}, {}, power_kw=power_kw, start_unix_s=now.timestamp() - 600)
    inputs = ScheduleInputs(load_site(examples / "hilltop.toml"))
    with pytest.raises(JobError, match=f"^{free_kw} kW"):
        plan_from_levels(inputs, LiveState(now, {"low": 3, "tower": 2}, in_force))
