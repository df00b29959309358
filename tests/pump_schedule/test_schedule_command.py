import numpy as np
import pytest

from flowmod.controller.pump_schedule import PumpSchedule, read_schedule, write_schedule
from flowmod.output.files import staged

LIMITS = "min_run_minutes = 90\nmin_rest_minutes = 120\nmax_starts = 2\n"
WATER = "[treatment]\ncost_per_m3 = { river = %g, well = %g }"


def hourly_m3(day, source):
    drawn = np.concatenate([[0], np.cumsum(-day.demand[source][:-1] * np.diff(day.times))]) / 1000
    return np.diff(np.interp(np.arange(25) * 3600, day.times, drawn))


def assert_tanks_are_kept(day):
    for tank in ("low", "tower"):
        assert day.pressure[tank].min() > 0.02
        assert day.pressure[tank][-1] > day.pressure[tank][0] - 0.05


def test_schedule_is_cheaper_than_today_and_the_referee_agrees(hilltop, planned, referee):
    day = planned(site := hilltop(LIMITS), report=True)
    verdict = referee(site, day.out, script="schedule_referee.py")
    judged = verdict["schedule"]
    assert day.summary["today_cost"] == pytest.approx(verdict["today"]["cost"], abs=0.01)
    assert day.summary["cost"] == pytest.approx(judged["cost"], abs=0.01)
    assert day.bill == pytest.approx(judged["cost"], rel=1e-3)
    assert judged["cost"] < 0.77 * verdict["today"]["cost"]
    assert max(judged["worst_shortfall_m"], judged["worst_level_deficit_m"]) < 0.02
    assert judged["tanks_emptied"] == 0
    assert judged["most_starts"] <= 2
    assert judged["shortest_run_min"] >= 90
    assert judged["shortest_rest_min"] >= 120
    assert judged["speeds"] == [0, 1]
    assert {link for time, link, _ in day.rows if time == "00:00"} == {
        "river1",
        "river2",
        "borehole",
        "booster",
    }
    assert [sorted(station) for station in day.summary["stations"]] == [["river1", "river2"]]
    report = (day.out / "report.html").read_text()
    assert all(words in report for words in ("keeps every limit", "Tariff", "Tank tower", "less than today"))


def test_only_a_pump_with_a_drive_gets_speeds_and_they_save_energy(hilltop, planned):
    fixed = planned(hilltop()).summary["links"]["booster"]["energy_kwh"]
    day = planned(hilltop(tables='[[vsp]]\nname = "lift"\nlink = "booster"\nmin_speed = 0.85'))
    speeds = {setting for _, link, setting in day.rows if link == "booster"} - {0}
    assert 0.85 <= min(speeds) < 1
    assert max(speeds) <= 1
    assert {setting for _, link, setting in day.rows if link != "booster"} == {0, 1}
    assert day.summary["links"]["booster"]["energy_kwh"] < fixed
    assert_tanks_are_kept(day)


def test_cheap_water_is_drawn_up_to_its_daily_volume(hilltop, planned):
    day = planned(
        hilltop('[[schedule.source]]\nnode = "well"\nmax_m3_per_day = 900', tables=WATER % (0.5, 0.01))
    )
    well, river = (hourly_m3(day, source).sum() for source in ("well", "river"))
    assert 870 < well <= 900
    assert day.summary["cost"] == pytest.approx(day.bill + 0.5 * river + 0.01 * well, rel=1e-3)


def test_dear_water_is_drawn_only_as_far_as_it_must_be(hilltop, planned):
    day = planned(
        hilltop('[[schedule.source]]\nnode = "well"\nmin_m3_per_day = 300', tables=WATER % (0.01, 0.5))
    )
    assert 300 <= hourly_m3(day, "well").sum() < 320


def test_station_stays_under_its_peak_power_and_source_changes_slowly(hilltop, planned):
    station = '[[schedule.station]]\nname = "intake"\npumps = ["river1", "river2"]\nmax_kw = 35\n'
    source = '[[schedule.source]]\nnode = "river"\nmax_change_lps_per_hour = 25'
    day = planned(hilltop(station + source, rounds=2))
    assert (day.kw["river1"] + day.kw["river2"]).max() <= 35
    assert np.abs(np.diff(hourly_m3(day, "river"))).max() / 3.6 <= 25
    assert_tanks_are_kept(day)


def test_pump_follows_its_own_tariff_and_tank_its_own_limits(hilltop, planned):
    pump = '[[schedule.pump]]\nlink = "booster"\nprice_per_kwh = [1.0, 0.01, 1.0, 0.01]\n'
    tank = '[[schedule.tank]]\nnode = "low"\nmin_level_m = 2\nmax_level_m = 4.2\nend_level_m = 3.5'
    day = planned(hilltop(pump + tank))
    assert not day.flow["booster"][
        (day.times < 5 * 3600) | ((day.times > 13 * 3600) & (day.times < 17 * 3600))
    ].any()
    assert 1.99 < day.pressure["low"].min() < day.pressure["low"].max() < 4.21
    assert day.pressure["low"][-1] > 3.49
    assert day.summary["cost"] == pytest.approx(day.bill, rel=1e-3)


def test_pressure_floor_keeps_a_tank_up(hilltop, planned):
    day = planned(hilltop(pressure=28.6))
    assert 28.55 < day.pressure["ridge"].min() < 28.8


def test_valves_are_switched_and_set(hilltop, planned):
    edits = {
        " river   20": " river   20\n moor    75",
        " ridge   68 ": " gate    40         0\n ridge   68 ",
        " suction ": " aqueduct moor gate 3000 200 120\n suction ",
        "[STATUS]": "[VALVES]\n meter gate market 200 FCV 5\n\n[STATUS]",
    }
    valve = '[[schedule.valve]]\nlink = "meter"\nsettings = [5, 12]\n'
    day = planned(hilltop(valve, tables="[treatment]\ncost_per_m3 = { moor = 0.02 }", edits=edits))
    assert set(day.flow["meter"].round(1)) <= {0, 5, 12}
    assert day.flow["meter"][day.times < 3 * 3600].max() < 0.1  # pumping is cheaper at night
    assert day.flow["meter"].max() == pytest.approx(12, abs=0.1)
    assert "meter,12" in (day.out / "valves.csv").read_text()
    assert "meter" not in {link for _, link, _ in day.rows}


def test_unscheduled_pump_keeps_the_files_controls(hilltop, planned):
    day = planned(hilltop('unscheduled = ["booster"]\n[[schedule.tank]]\nnode = "tower"\nend_level_m = 2'))
    assert "booster" not in {link for _, link, _ in day.rows}
    assert (day.pressure["tower"].min(), day.pressure["tower"].max()) == pytest.approx((2.2, 3.2), abs=0.02)


def test_tank_that_cannot_be_filled_is_named_and_the_closest_schedule_is_marked(hilltop, planned):
    day = planned(hilltop(edits={"ridge   68         6 ": "ridge   68         17"}), status=1, report=True)
    assert 'tank "tower"' in day.result.stderr
    assert 'tank "low"' not in day.result.stderr
    assert day.summary["feasible"] is False
    assert day.summary["links"]["booster"]["hours"] > 23
    assert "closest" in (day.out / "report.html").read_text()
    assert "CLOSEST" in (day.out / "plan.inp").read_text()
    assert not (day.out / "schedule.json").exists()


def test_node_that_a_weak_pump_leaves_short_is_named(hilltop, planned):
    weak = '[[schedule.pump]]\nlink = "booster"\nmin_speed = 0.5\nmax_speed = 0.5\n'
    tank = '[[schedule.tank]]\nnode = "tower"\nend_level_m = 0'
    wide = {"1   35": "1   300", "2   95": "2   600", "4   260": "4   1200"}
    day = planned(hilltop(weak + tank, pressure=29, edits=wide), status=1)
    assert [(breach["limit"], breach["place"]) for breach in day.summary["breaches"]] == [
        ("min_pressure", "ridge")
    ]
    assert 'node "ridge"' in day.result.stderr


def test_planning_again_counts_the_starts_that_the_earlier_schedules_made(hilltop, cli):
    site = hilltop("max_starts = 2\nunscheduled = ['river1', 'river2', 'borehole']")
    (out := site.parent / "plan").mkdir()
    mornings = {"booster": [(3600 * hour, float(n % 2)) for n, hour in enumerate((0, 1, 4, 6, 12))]}
    write_schedule(earlier := site.parent / "earlier.json", PumpSchedule(0, mornings, {}, {}))
    for start, options in (("10:00", ["--earlier", earlier]), ("11:00", [])):
        levels = ["--levels", "low=3,tower=1.5", "--trust-model", "--no-report"]
        assert cli("schedule", site, "--out", out, "--from", start, *levels, *options).exit_code == 0
        schedule = read_schedule(out / "schedule.json")
        assert not (out / "report.html").exists()
        assert schedule.starts_today == {"booster": 2}
        assert not [second for second in schedule.starts_s("booster") if second > schedule.start_s]


def test_planning_again_starts_from_measured_levels_at_that_time(hilltop, planned):
    site = hilltop(LIMITS, network="demand_pattern = [1.0, 1.2]")
    day = planned(site, "--levels", "low=1.5,tower=3", "--from", "14:32")
    assert day.summary["start"] == "14:30"
    assert (day.pressure["low"][0], day.pressure["tower"][0]) == pytest.approx((1.5, 3))
    assert day.demand["market"][0] == pytest.approx(14 * 1.0 * 1.2)
    assert day.summary["cost"] == pytest.approx(day.bill, rel=1e-3)
    assert_tanks_are_kept(day)
    for second, flow in zip(day.times[:-1], day.flow["booster"], strict=False):
        minute = (14 * 60 + 30 + (second + 1) // 60) % 1440  # EPANET may read a time a second early
        due = [
            on
            for time, link, on in day.rows
            if link == "booster" and time <= f"{minute // 60:02}:{minute % 60:02}"
        ]
        assert (flow > 0) == bool(due[-1])


def test_plan_inp_keeps_us_units_and_a_pumps_horsepower(hilltop, planned):
    edits = {"Units LPS": "Units GPM", "HEAD deep": "POWER 0.2", " 18        0": " 14        0"}
    day = planned(hilltop('[[schedule.source]]\nnode = "well"\nmin_m3_per_day = 20', edits=edits, pressure=0))
    assert day.kw["borehole"].max() == pytest.approx(0.2 * 0.7457 / 0.7, rel=1e-3)
    assert day.summary["cost"] == pytest.approx(day.bill, rel=2e-3)
    assert "LEAKAGE" not in (day.out / "plan.inp").read_text()


@pytest.mark.parametrize(
    ("schedule", "options", "words"),
    [
        ('[[schedule.pump]]\nlink = "rivr1"', [], 'did you mean "river1"'),
        ('[[schedule.pump]]\nlink = "main"', [], "is not a pump"),
        ('[[schedule.source]]\nnode = "low"', [], "is not a reservoir"),
        ('[[schedule.tank]]\nnode = "low"\nmin_level_m = 61', [], "0.00 to 5.00 m"),
        ('[[schedule.pump]]\nlink = "booster"\ntags = { command = "ns=2;s=B" }', [], "tags.active"),
        ('unscheduled = ["river1", "river2", "borehole", "booster"]', [], "no pump or switched valve"),
        ("", ["--levels", "towr=2"], 'did you mean "tower"'),
        ("", ["--levels", "low=63"], "above its floor"),
        ("", ["--levels", "low=full"], "not a level"),
        ("", ["--from", "25:00"], "not a time of day"),
    ],
)
def test_wrong_input_is_explained_and_the_earlier_plan_stays(
    hilltop, cli, tmp_path, schedule, options, words
):
    with staged(tmp_path / "plan", "schedule") as folder:
        (folder / "schedule.csv").write_text("earlier")
    result = cli("schedule", hilltop(schedule), "--out", tmp_path / "plan", *options)
    assert result.exit_code == 2
    assert words in result.stderr
    assert (tmp_path / "plan" / "schedule.csv").read_text() == "earlier"


def test_network_without_tanks_is_sent_to_optimize(town, cli, tmp_path):
    result = cli("schedule", town, "--out", tmp_path / "plan")
    assert result.exit_code == 2
    assert "flowmod optimize" in result.stderr


def test_net3_meets_its_cost_by_the_referee(shared, cli, referee, tmp_path):
    site = shared / "cases" / "net3.toml"
    assert cli("schedule", site, "--out", tmp_path).exit_code == 0
    judged = referee(site, tmp_path, script="schedule_referee.py")["schedule"]
    assert judged["cost"] <= 175
    assert max(judged["worst_shortfall_m"], judged["worst_level_deficit_m"]) <= 0.05
    assert min(judged["shortest_run_min"], judged["shortest_rest_min"]) >= 60
    assert judged["tanks_emptied"] == 0
    assert judged["most_starts"] <= 4
