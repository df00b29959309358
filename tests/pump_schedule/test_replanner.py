"""The live process's requests for a new schedule, with a script in place of `flowmod renew`."""

import asyncio
import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from flowmod.controller.pump_schedule import PumpSchedule
from flowmod.nightly.replanned import FILE_NAME, read_replanned, write_replanned
from flowmod.nightly.replanner import Replanner
from flowmod.optimizer.schedule.settings import ScheduleSettings

PLAN = SimpleNamespace(version=3, created=datetime(2025, 1, 6, tzinfo=UTC))
SCHEDULE = PumpSchedule(600, {"p": [(0, 1.0)]}, {"t": [1.4, 2.0]}, {"t": 1.0})


class Drifting:
    """A replanner whose dispatcher has a tank off its plan, and whose job fails."""

    def __init__(self, state, **keys):
        self.now_s, self.followed, self.log = 0.0, [], state / "requests"
        self.log.touch()
        script = f"import sys; print(*sys.argv[1:], file=open({str(self.log)!r}, 'a')); sys.exit('no water')"
        dispatcher = SimpleNamespace(
            reason_to_replan=lambda: None if self.followed else "it drifts",
            levels_m=lambda: {"t": 1.4},
            follow_replanned=self.followed.append,
        )
        job = [sys.executable, "-Sc", script]
        self.replanner = Replanner(ScheduleSettings(**keys), state, dispatcher, job, lambda: self.now_s)

    def requests_by(self, second, *, may_ask=True):
        async def poll():
            await self.replanner.poll(PLAN, may_ask=may_ask)
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

        self.now_s = second
        asyncio.run(poll())
        return self.log.read_text().splitlines()


def test_new_schedule_is_asked_for_from_the_live_levels_at_a_limited_rate(tmp_path):
    site = Drifting(tmp_path, replan_minutes=30)
    assert site.requests_by(0) == ["--schedule-only --level=t=1.4"]
    assert site.replanner.failure == "no water"
    assert [len(site.requests_by(second)) for second in (1799, 1800)] == [1, 2]
    write_replanned(tmp_path, PLAN, SCHEDULE)
    assert [len(site.requests_by(second)) for second in (4000, 8000)] == [2, 2]
    assert (site.followed, site.replanner.failure) == ([SCHEDULE], "")


@pytest.mark.parametrize(("minutes", "may_ask"), [(0, True), (60, False)])
def test_nothing_is_asked_where_the_site_or_a_pin_forbids_it(tmp_path, minutes, may_ask):
    assert Drifting(tmp_path, replan_minutes=minutes).requests_by(0, may_ask=may_ask) == []


def test_schedule_for_another_plan_or_a_damaged_one_is_not_taken(tmp_path):
    write_replanned(tmp_path, PLAN, SCHEDULE)
    assert read_replanned(tmp_path, SimpleNamespace(version=4, created=PLAN.created)) is None
    (path := tmp_path / FILE_NAME).write_text(path.read_text().replace("1.4", "1.5"))
    assert read_replanned(tmp_path, PLAN) is None
