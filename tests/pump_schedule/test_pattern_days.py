"""A model with a week of patterns is planned for the day of the calendar, from any hour of it."""

from datetime import datetime

import numpy as np
import pytest

from flowmod.network import toolkit as en
from flowmod.optimizer.schedule.breaches import Breach, find_breaches, is_no_worse
from flowmod.optimizer.schedule.problem import InitialState, build_problem
from flowmod.optimizer.schedule.schedule import Schedule
from flowmod.optimizer.schedule.simulator import ScheduleSimulator
from flowmod.optimizer.schedule.today import survey_today
from flowmod.pump_schedule.pattern_days import pattern_day_at
from flowmod.site.model import load_site


def week(days=7, start="12 am"):
    """Demand is flat, and a tenth higher each day. A pipe is shut from Monday 12:00 to Tuesday 06:00."""
    rows = "".join(f" week {f'{0.8 + day / 10:.1f} ' * 12}\n" * 2 for day in range(days))
    return {
        "[PATTERNS]\n": f"[PATTERNS]\n{rows}",
        "14      day": "14      week",
        "[CONTROLS]": "[CONTROLS]\n LINK north CLOSED AT TIME 12\n LINK north OPEN AT TIME 30",
        "[TIMES]": f"[TIMES]\n Start ClockTime {start}",
    }


@pytest.mark.parametrize(
    ("edits", "keys", "day"),
    [
        ({}, "", None),
        (week(), "", 2),
        (week(start="7 am"), "", 1),
        (week(), "pattern_start_date = 2026-03-01", 3),
        (week(days=3), "", None),
        (week(days=3), 'pattern_start_date = "2026-03-06"', 1),
    ],
)
def test_day_of_the_patterns_on_a_wednesday_night(hilltop, edits, keys, day):
    assert pattern_day_at(load_site(hilltop(keys, edits=edits)), datetime(2026, 3, 4, 3)) == day


@pytest.mark.parametrize(
    ("day", "factors", "shut_h"), [(0, [0.8, 0.9], 8), (6, [1.4, 0.8], 0), (None, [0.8, 0.8], 24)]
)
def test_plan_from_the_evening_runs_on_into_the_next_day(hilltop, day, factors, shut_h):
    site = load_site(hilltop("unscheduled = ['north']", edits=week()))
    scheduling = build_problem(site, site.schedule, InitialState(22 * 3600, pattern_day=day))
    with scheduling.open(released=False) as project:
        ph, demands, is_open = project.ph, {}, {}
        en.openH(ph)
        en.initH(ph, 0)
        while (second := en.runH(ph)) < 86400:
            demands[second] = en.getnodevalue(ph, project.node("market"), en.DEMAND) / 14
            is_open[second] = en.getlinkvalue(ph, project.link("north"), en.STATUS)
            en.nextH(ph)
    assert [demands[3600], demands[3 * 3600]] == pytest.approx(factors, abs=1e-3)
    assert sum(not is_open[hour * 3600] for hour in range(24)) == shut_h


def test_floors_are_those_of_the_models_own_run(hilltop, epanet_day):
    path = hilltop(edits=week(), pressure=60)
    site, inp = load_site(path), path.with_name("week.inp")
    inp.write_text(
        site.network.inp.read_text().replace("[END]", "[TIMES]\nDuration 168\nHydraulic Timestep 0:05")
    )
    filed = epanet_day(inp)

    def survey(*start, **keys):
        return survey_today(build_problem(site, site.schedule, InitialState(*start, **keys)))[0]

    monday, full = survey(pattern_day=0), survey(3600, {"low": 4.9, "tower": 3.9}, pattern_day=0)
    for margins, hours in ((monday, 24), (full, 168)):
        lowest_m = [
            filed["pressure"][name][filed["times"] <= 3600 * hours].min() for name in margins.junctions
        ]
        assert margins.floor_m == pytest.approx(np.minimum(lowest_m, 60), abs=0.05)
    assert (monday.floor_m - full.floor_m).max() > 0.2
    assert not full.allowances

    drained = survey(3600, {"low": 0.2, "tower": 0.2}, pattern_day=0)
    assert drained.floor_m == pytest.approx(full.floor_m)  # a low tank lowers no floor for good
    assert 0 < drained.allowances[0].until_s < 86400
    assert 0.2 < drained.allowances[0].short_m.max() < 3


@pytest.mark.parametrize(
    ("interim_s", "limits"), [(None, {"end_level", "max_kw"}), (3600, set()), (20 * 3600, {"max_kw"})]
)
def test_interim_plan_answers_for_the_hours_in_which_it_may_be_followed(hilltop, interim_s, limits):
    site = load_site(hilltop('[[schedule.station]]\nname = "well"\npumps = ["borehole"]\nmax_kw = 1'))
    scheduling = build_problem(
        site, site.schedule, InitialState(end_levels_m={"low": 5}, interim_s=interim_s)
    )
    margins, _ = survey_today(scheduling)
    lines = {"borehole": [(0, 0.0), (7200, 1.0), (10800, 0.0)]}
    schedule = Schedule.of(lines.get(switch.link, [(0, 0.0)]) for switch in scheduling.switches)
    with scheduling.open(released=True) as project:
        run = ScheduleSimulator(scheduling, project, margins.junctions).run(schedule)
    assert {breach.limit for breach in find_breaches(margins, run)} & {"end_level", "max_kw"} == limits


@pytest.mark.parametrize(
    ("limit", "place", "metres", "inherited"),
    [
        ("min_pressure", "a", 0.3, True),
        ("min_pressure", "a", 0.4, False),
        ("min_pressure", "b", 0.6, False),
        ("min_pressure", "c", 0.1, False),
        ("min_level", "a", 0.1, False),
    ],
)
def test_interim_plan_inherits_only_a_slight_shortfall_of_the_one_in_force(limit, place, metres, inherited):
    before = [Breach("min_pressure", "a", 0.3, ""), Breach("min_pressure", "b", 2.0, "")]
    assert is_no_worse([Breach(limit, place, metres, "")], before) == inherited


def test_date_chooses_the_day_that_the_command_plans(hilltop, planned):
    day = planned(hilltop("unscheduled = ['north', 'booster']", edits=week()), "--date", "2026-03-04")
    assert day.demand["market"][:-1] == pytest.approx(14, abs=0.01)
