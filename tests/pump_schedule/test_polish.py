"""What one step of the polish does to a schedule that is plainly wrong in one way."""

from contextlib import ExitStack

import pytest

from flowmod.optimizer.schedule.linear import Lineariser
from flowmod.optimizer.schedule.polish import PolishStep
from flowmod.optimizer.schedule.problem import InitialState, build_problem
from flowmod.optimizer.schedule.schedule import Schedule, runs
from flowmod.optimizer.schedule.simulator import ScheduleSimulator
from flowmod.optimizer.schedule.snapshot import SnapshotSolver, all_running
from flowmod.optimizer.schedule.soft_limits import soft_limits_for
from flowmod.optimizer.schedule.stations import find_groups
from flowmod.optimizer.schedule.today import survey_today
from flowmod.site.model import site_from

REACH_MIN = 15


@pytest.fixture
def step(examples):
    """Valley's two pumps, each with runs in minutes of the day; and the runs after one step."""

    def take(*minutes, end_level_m=0.0, keeps_end=False, prices=(0.1,), charge=0, **limits):
        data = {
            "network": {"inp": "valley.inp"},
            "limits": {"min_pressure_m": 0},
            "tariff": {"price_per_kwh": list(prices), "demand_charge_per_kw_day": charge},
            "schedule": {"tank": [{"node": "hill", "end_level_m": end_level_m}], **limits},
        }
        site = site_from(data, examples / "site.toml")
        scheduling = build_problem(site, site.schedule, InitialState())
        margins, _ = survey_today(scheduling)
        schedule = Schedule.of(
            [
                (0, 0.0),
                *((60 * minute, on) for run in own for minute, on in zip(run, (1.0, 0.0), strict=True)),
            ]
            for own in minutes
        )
        with ExitStack() as stack:
            days, moments = (stack.enter_context(scheduling.open(released=True)) for _ in range(2))
            run = ScheduleSimulator(scheduling, days, margins.junctions).run(schedule)
            if keeps_end:
                scheduling.end_m[:] = run.readings.level_m[-1]
            snapshots = SnapshotSolver(margins, moments, [])
            lineariser = Lineariser(snapshots, soft_limits_for(snapshots))
            groups = find_groups(snapshots, all_running(scheduling))
            moved = PolishStep(lineariser, groups, schedule, run, REACH_MIN, attempt=1).solve()
        return [[(start // 60, end // 60) for start, end in runs(line)] for line in moved.changes_by_link]

    return take


def test_needless_run_shrinks_by_the_reach_at_both_ends(step):
    assert step([(90, 810)], []) == [[(105, 795)], []]


def test_run_grows_while_the_tank_would_end_too_low(step):
    assert step([(90, 810)], [], end_level_m=3.0) == [[(75, 825)], []]


def test_switch_moves_no_further_than_the_next_hour(step):
    assert step([(115, 785)], []) == [[(120, 780)], []]


def test_run_does_not_shrink_under_its_least_length(step):
    [_, [(start, end)]] = step([(90, 810)], [(1170, 1240)], min_run_minutes=60)
    assert end - start == 60


def test_rest_across_midnight_keeps_its_least_length(step):
    [[(start, end)], _] = step([(390, 1170)], [], end_level_m=5.9, min_rest_minutes=650)
    assert start + 1440 - end == 650


def test_run_slides_toward_the_cheap_hours_and_lifts_the_same_water(step):
    [[(start, end)], _] = step([(390, 1230)], [], keeps_end=True, prices=(0.1, 0.3))
    assert start == 375
    assert 1213 <= end <= 1217


def test_charged_overlap_of_two_pumps_is_closed(step):
    [[(_, stop)], [(start, _)]] = step([(90, 515)], [(505, 930)], end_level_m=4.0, charge=100)
    assert stop <= start
