"""What a live plan takes the pumps and tanks to be doing, when it begins a few minutes in the past."""

from datetime import UTC, datetime

import pytest

from flowmod.controller.pump_schedule import LinkStatus, PumpSchedule
from flowmod.optimizer.schedule.switches import ScheduledSwitch
from flowmod.pump_schedule.present import live_states, planned_start_levels_m

START = datetime(2025, 1, 6, 6, 40, tzinfo=UTC)
START_S, UNIX_S = 6 * 3600 + 40 * 60, START.timestamp()


def stopping_after(minutes):
    """The tank rises by 1 cm a minute until the pump stops, and then falls by 2."""
    stop_s = START_S + 60 * minutes
    levels_m = [3 + min(t - stop_s, 2 * (stop_s - t)) / 6000 for t in range(0, 86401, 300)]
    return PumpSchedule(0, {"p": [(0, 0.0), (7200, 1.0), (stop_s, 0.0)]}, {"t": levels_m}, {"t": 0})


@pytest.mark.parametrize(
    ("minutes", "status"),
    [
        (2, LinkStatus(0.0, UNIX_S + 120, (UNIX_S - 9000,))),
        (5, LinkStatus(1.0, None, (UNIX_S - 9000,))),
        (2, None),
    ],
    ids=["seen", "due while the plan is made", "with no word from the controller"],
)
def test_plan_cannot_undo_a_stop_that_comes_before_it_is_in_force(minutes, status):
    schedule, now = stopping_after(minutes), START.replace(minute=44)
    present = live_states(schedule, {"p": status} if status else {}, START, now)["p"]
    assert (present.starts_today, present.midnight_s) == (1, 86400 - START_S)
    line = ScheduledSwitch("p", True, (1.0,), False, 3600, 3600, 4, present).allowed(
        ((0, 1.0), (30_000, 0.0))
    )
    assert line[:2] == ((0, 0.0), (3600 + 60 * minutes, 1.0))
    assert planned_start_levels_m(schedule, START, now)["t"] == pytest.approx(3 + 0.02 * minutes)


def test_yesterdays_starts_are_not_counted_and_its_run_goes_on():
    start = START.replace(hour=0, minute=10)
    status = LinkStatus(1.0, start.timestamp() - 1200, (start.timestamp() - 1200,))
    present = live_states(None, {"p": status}, start, start)["p"]
    assert (present.setting, present.since_s, present.starts_today) == (1, 1200, 0)
