from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowmod.errors import InputError
from flowmod.network import toolkit as en
from flowmod.network.day import run_day
from flowmod.network.project import Project
from flowmod.network.settings import System
from flowmod.network.skeleton import reduce_project
from flowmod.network.standalone import standalone
from flowmod.optimizer.schedule.problem import InitialState, build_problem
from flowmod.optimizer.schedule.reduced import choose_snapshots
from flowmod.optimizer.schedule.schedule import (
    Schedule,
    count_starts,
    cyclic_intervals,
    lengthen,
    runs,
    tidy,
    within_starts,
)
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.optimizer.schedule.stations import StationGroup, share_out
from flowmod.optimizer.schedule.switches import PresentState, ScheduledSwitch
from flowmod.optimizer.schedule.today import survey_today
from flowmod.pump_schedule.levels import parse_levels
from flowmod.site.model import load_site

CHAIN = """[JUNCTIONS]
a 0 0\nb 0 0\nc 0 {demand}\nd 0 0\ne 5 3\nf 0 0
[RESERVOIRS]\nup 50\ndown 40
[PIPES]
ua up a 100 300 100 0 CV\nab1 a b 500 200 100\nab2 a b 700 150 120 5\nbc b c 400 250 100\ncd c d 900 200 110
de d e 300 100 100\ndf d f 200 200 100\nfd f down 100 300 100 0 CV
[OPTIONS]\nUNITS LPS\nACCURACY 0.00001\n[END]
"""


def through_flow(project):
    en.openH(project.ph)
    en.initH(project.ph, 0)
    en.runH(project.ph)
    flows = project.link_values(en.FLOW)
    en.closeH(project.ph)
    return flows, flows[project.link("fd") - 1]


@pytest.mark.parametrize(("demand", "error_lps"), [(0, 0.05), (4, 0.2)])
def test_reduced_pipes_carry_the_flow_of_those_they_replace(tmp_path, demand, error_lps):
    (inp := tmp_path / "chain.inp").write_text(CHAIN.format(demand=demand))
    with Project(inp) as project:
        flows, before = through_flow(project)
        skeleton = reduce_project(project, System(network={"inp": inp}), [], np.abs(flows), 0)
        assert skeleton.steps["parallel pipes"] == skeleton.steps["branches"] == 1
        assert set(project.node_ids()) <= {"a", "c", "d", "f", "up", "down"}
        assert set(skeleton.stand_ins.values()) <= set(project.node_ids())
        assert through_flow(project)[1] == pytest.approx(before, abs=error_lps)
        assert before > 20


def test_ky8_shrinks_to_a_third_and_its_error_is_measured(shared):
    site = load_site(shared / "cases" / "ky8.toml")
    margins, _ = survey_today(build_problem(site, site.schedule, InitialState()))
    _, found = choose_snapshots(margins, [])
    assert found.used
    assert found.reduced_nodes < found.nodes / 3
    assert {"parallel pipes", "sequences with demand", "short pipes"} <= set(found.steps)
    assert 0 < found.head_error_m < 0.1
    assert 0 < found.tank_flow_error_lps < 1
    assert margins.floor_m.min() > 10  # though every tank runs dry today


def test_standalone_project_repeats_the_sites_day(hilltop):
    network = 'demand_pattern = [0.8, 1.3, 1.1]\ndemand_group = [{ nodes = ["ridge"], pattern = [1.5, 0.5] }]'
    site = load_site(
        hilltop(network=network, tables='[[boundary_valve]]\nlink = "north"\nclosed = ["22:00-03:00"]')
    )
    _, today = survey_today(build_problem(site, ScheduleSettings(), InitialState()))
    expected = run_day(
        site.model_copy(update={"network": site.network.model_copy(update={"step_minutes": 5})})
    )
    levels = today.between(today.readings.level_m, np.arange(0.0, 86401, 300))
    assert levels == pytest.approx(np.array([expected.tank_level_m[t] for t in ("low", "tower")]).T, abs=0.02)


def test_later_start_finds_a_timed_valve_as_it_was_left(hilltop):
    site = load_site(hilltop(tables='[[boundary_valve]]\nlink = "north"\nclosed = ["02:00-04:00"]'))
    with standalone(site, 3 * 3600).project as project:
        en.openH(project.ph)
        en.initH(project.ph, 0)
        shut = []
        while (second := en.runH(project.ph)) < 86400:
            shut += [second] * (not en.getlinkvalue(project.ph, project.link("north"), en.STATUS))
            en.nextH(project.ph)
    assert {second // 3600 for second in shut} == {0, 23}


LEAST_MINUTES = st.integers(10, 400)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sets(st.integers(1, 1439), max_size=20), st.booleans(), LEAST_MINUTES, LEAST_MINUTES, st.integers(0, 5)
)
def test_any_line_is_brought_within_the_limits_on_switching(minutes, first, run, rest, starts):
    line = tidy((60 * minute, float((n + first) % 2)) for n, minute in enumerate([0, *sorted(minutes)]))
    fewer = within_starts(line, starts)
    assert not starts or sum(b - a for a, b in runs(fewer)) == sum(b - a for a, b in runs(line))
    mended = lengthen(fewer, 60 * run, 60 * rest)
    assert all(end - start >= 60 * (run if on else rest) for start, end, on in cyclic_intervals(mended))
    assert count_starts(mended) <= starts


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sets(st.integers(1, 1439), max_size=12),
    st.tuples(*[st.booleans()] * 2),
    st.integers(0, 4),
    st.integers(1, 288),
)
def test_any_line_is_brought_within_the_starts_that_are_left_today(minutes, ons, made, steps_to_midnight):
    line = tidy((60 * minute, float((n + ons[0]) % 2)) for n, minute in enumerate([0, *sorted(minutes)]))
    present = PresentState(float(ons[1]), 600, starts_today=made, midnight_s=300 * steps_to_midnight)
    mended = ScheduledSwitch("p", True, (1.0,), False, 3600, 1800, 3, present).allowed(line)
    today = [present.setting, *(setting for second, setting in mended if second < present.midnight_s)]
    assert sum(b > a for a, b in pairwise(today)) <= max(3 - made, 0)
    assert count_starts(mended) <= 3


def test_station_deals_the_days_runs_to_the_pump_that_has_starts_left(hilltop):
    site = load_site(hilltop("max_starts = 2"))
    links = {name: PresentState(0, 7200, 0, made, 6 * 3600) for name, made in (("river1", 2), ("river2", 0))}
    scheduling = build_problem(site, site.schedule, InitialState(18 * 3600, links=links))
    lead = [(3600 * hour, float(n % 2)) for n, hour in enumerate((0, 1, 2, 3, 4, 8, 12))]
    shared = share_out(scheduling, [StationGroup(((0, 1),), ([],))], Schedule.of([lead, *[[(0, 0.0)]] * 3]))
    assert [[a // 3600 for a, _ in runs(line)] for line in shared.changes_by_link[:2]] == [[8], [1, 3]]


def test_station_deals_its_starts_to_its_pumps(hilltop):
    site = load_site(hilltop("max_starts = 2"))
    scheduling, groups = build_problem(site, site.schedule, InitialState()), [StationGroup(((0, 1),), ([],))]

    def lead_runs(count):
        lead = [(3600 * hour, float(hour % 2)) for hour in range(2 * count + 1)]
        return Schedule.of([lead, *[[(0, 0.0)]] * 3])

    shared = share_out(scheduling, groups, lead_runs(4))
    assert [count_starts(line) for line in shared.changes_by_link[:2]] == [2, 2]
    assert sorted(runs(shared.changes_by_link[0]) + runs(shared.changes_by_link[1])) == runs(
        lead_runs(4).changes_by_link[0]
    )
    assert share_out(scheduling, groups, lead_runs(5)) is None


@pytest.mark.parametrize(
    "saved",
    [
        b"tank,level_m\nlow,1.5\ntower,3\n",
        b"low,1.5\r\ntower,3",
        "Levels at noon\n\nLevel (m);Tank\n1,5;low\n3; tower\n;\n".encode("utf-16"),
    ],
)
def test_levels_are_read_as_spreadsheets_save_them(tmp_path, saved):
    (tmp_path / "levels.csv").write_bytes(saved)
    assert parse_levels([str(tmp_path / "levels.csv")]) == {"low": 1.5, "tower": 3}


@pytest.mark.parametrize("saved", ["tank,level_ft\nlow,5\n", "tank,level_m\nlow,1,5\n", "low,1\nlow,2\n", ""])
def test_levels_that_could_be_misread_are_refused(tmp_path, saved):
    (tmp_path / "levels.csv").write_text(saved)
    with pytest.raises(InputError, match=r"levels\.csv"):
        parse_levels([str(tmp_path / "levels.csv")])
