"""Asks for a new pump schedule when a tank drifts from its plan. It runs in the live process."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from flowmod.controller.dispatch import ScheduleDispatcher
from flowmod.controller.pump_schedule import PumpSchedule, PumpScheduleError
from flowmod.controller.store import StoredPlan
from flowmod.nightly.child import level_options, run_child
from flowmod.nightly.replanned import read_replanned
from flowmod.optimizer.schedule.settings import ScheduleSettings

SEARCHES = 2  # that one request may need, each within schedule.time_limit_s
STARTING_S = 120.0

log = logging.getLogger(__name__)


class Replanner:
    """Starts `renew --schedule-only` at a limited rate, and gives the dispatcher what comes of it."""

    def __init__(
        self,
        settings: ScheduleSettings,
        state: Path,
        dispatcher: ScheduleDispatcher,
        job: Sequence[str],
        monotonic_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self._settings, self._state, self._dispatcher = settings, state, dispatcher
        self._job, self._monotonic_s = job, monotonic_s
        self._asked_s = -math.inf
        self._task: asyncio.Task[None] | None = None
        self._taken: tuple[StoredPlan, PumpSchedule | None] | None = None
        self.failure = ""  # of the last request, until the tanks are on a plan again

    async def poll(self, plan: StoredPlan, *, may_ask: bool) -> None:
        """`plan` is the one in control."""
        is_idle = self._task is None or self._task.done()  # before the read, which must see the job's result
        if self._taken is None:  # after a restart, no cycle may come between the plan's schedule and this
            self._take(plan, read_replanned(self._state, plan))
        self._take(plan, await asyncio.to_thread(read_replanned, self._state, plan))
        if not (reason := self._dispatcher.reason_to_replan()):
            self.failure = ""
            return
        gap_s, levels_m = 60 * self._settings.replan_minutes, self._dispatcher.levels_m()
        if may_ask and gap_s and is_idle and levels_m and self._monotonic_s() - self._asked_s >= gap_s:
            log.info("a new schedule is asked for: %s", reason)
            self._asked_s = self._monotonic_s()
            self._task = asyncio.create_task(self._ask(levels_m))

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _take(self, plan: StoredPlan, schedule: PumpSchedule | None) -> None:
        if (plan, schedule) != self._taken and schedule:
            try:
                self._dispatcher.follow_replanned(schedule)
            except PumpScheduleError as error:
                self.failure = str(error)
        self._taken = (plan, schedule)

    async def _ask(self, levels_m: Mapping[str, float]) -> None:
        limit_s = SEARCHES * self._settings.time_limit_s + STARTING_S
        self.failure = await run_child(
            [*self._job, "--schedule-only", *level_options(levels_m)], limit_s, "schedule.time_limit_s"
        )
