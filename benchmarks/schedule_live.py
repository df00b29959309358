"""A site's pumps as `flowmod run` works them, on the simulated plant and by the plant's clock.

The controller, the replanner, the nightly job and the plan store are the product's own. The two jobs run in
this process. The result of each is held back for the CPU time that it took, and then until the next cycle.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from flowmod.base.daytime import DAY_S, parse_clock, spread
from flowmod.controller.dispatch import ScheduleDispatcher
from flowmod.controller.pump_schedule import read_schedule
from flowmod.controller.store import StoredPlan
from flowmod.errors import FlowmodError
from flowmod.network import toolkit as en
from flowmod.nightly.job import renew
from flowmod.nightly.link_statuses import LinkStatusFile
from flowmod.nightly.pump_schedule import replan
from flowmod.nightly.replanner import Replanner
from flowmod.optimizer.floors import SHORT_M
from flowmod.replay.harness import FIRST_DAY
from flowmod.replay.run import ReplayHarness
from flowmod.site.fingerprint import open_store
from flowmod.site.model import Site

PERIOD_S = 60  # of the controller
LOADING_S = 3.0  # that a job's own process would take to start
STARTING_S = 3 * PERIOD_S  # in which a controller that has just started takes the pumps
VARIATION = 0.05  # of demand, by day and again by hour
MIDNIGHT = datetime(FIRST_DAY.year, FIRST_DAY.month, FIRST_DAY.day, tzinfo=UTC)


@dataclass
class PlantDay:
    """What happened in 24 hours, as the plant saw it."""

    cost: float = 0.0  # of energy
    handed_back_min: int = 0
    under_reserve_m: float = 0.0
    replans_s: list[float] = field(default_factory=list)  # how long each new schedule took
    failures: list[str] = field(default_factory=list)  # jobs whose schedule did not go live
    starts: Counter[str] = field(default_factory=Counter)
    shortest_s: float = DAY_S  # of the pumps' runs and rests that ended

    @property
    def kept_reserves(self) -> bool:
        return self.under_reserve_m <= SHORT_M


class _InProcessReplanner(Replanner):
    """The replanner, with a call in place of its child process."""

    site: "LiveSite"

    async def _ask(self, levels_m: Mapping[str, float]) -> None:
        live = self.site
        took_s = live.run_job("planning again", lambda: replan(live.site, live.state, levels_m, live.now))
        live.day.replans_s.append(took_s)


class LiveSite:
    """A harness that follows the plans in a state folder, which has a live one to begin with."""

    def __init__(self, site: Site, state: Path, harness: ReplayHarness, *, replans: bool = True) -> None:
        assert site.schedule
        self.site, self.state, self.harness, self._replans = site, state, harness, replans
        sources = harness.controller.command_sources
        self._dispatcher = next(source for source in sources if isinstance(source, ScheduleDispatcher))
        self._replanner = _InProcessReplanner(site.schedule, state, self._dispatcher, (), harness.link.now_s)
        self._replanner.site, self.day = self, PlantDay()
        self._statuses = LinkStatusFile(state, self._dispatcher)
        self._plan, self._busy_until_s = self._stored_plan(), 0.0
        self._is_night_due = self._has_renewed = False
        harness.follow(self._plan.folder)
        assert self._plan.schedule
        self._reserves_m = read_schedule(self._plan.schedule).reserves_m
        self._highest_m = dict.fromkeys(self._reserves_m, 0.0)
        self._running = {link: harness.plant.pump_commands.running(link) for link in site.schedule.commanded}
        self._switched_s = dict.fromkeys(self._running, -DAY_S)
        self.after_cycle: Callable[[], None] = lambda: None

    @property
    def now(self) -> datetime:
        return datetime.fromtimestamp(self.harness.clock.unix_s(), UTC)

    async def run_day(self, *, nightly: bool) -> PlantDay:
        self.day = PlantDay()
        for _ in range(DAY_S // PERIOD_S):
            second = round(self.harness.plant.time_s)
            self._is_night_due |= nightly and second % DAY_S == parse_clock(self.site.nightly.at)
            await self._statuses.save()
            if second >= self._busy_until_s:
                await self._look_after_plans()
            await self.harness.run(PERIOD_S)
            self._account(second)
            self.after_cycle()
        return self.day

    def run_job(self, name: str, job: Callable[[], object]) -> float:
        """Returns the seconds that it took, for which its result is not looked at."""
        began_s = time.process_time()
        try:
            job()
        except FlowmodError as error:
            self.day.failures.append(f"{self.now:%d %H:%M} {name}: {error}")
        took_s = time.process_time() - began_s + LOADING_S
        self._busy_until_s = self.harness.plant.time_s + took_s
        return took_s

    async def _look_after_plans(self) -> None:
        if self._has_renewed and (plan := self._stored_plan()) != self._plan:
            self.harness.follow(plan.folder)
            self._plan = plan
        await self._replanner.poll(self._plan, may_ask=self._replans and not self._is_night_due)
        await asyncio.sleep(0)  # in which a request is carried out
        self._has_renewed, self._is_night_due = self._is_night_due, False
        if self._has_renewed:
            self._renew()

    def _stored_plan(self) -> StoredPlan:
        plan = open_store(self.site, self.state).active_plan().plan
        assert plan
        return plan

    def _renew(self) -> None:
        levels_m = self._dispatcher.levels_m()
        self.run_job("the nightly job", lambda: renew(self.site, self.state, self.now, levels_m=levels_m))
        if (index := open_store(self.site, self.state).active_plan().index).waiting:
            self.day.failures.append(f"{self.now:%d %H:%M} a plan waits for approval: {index.reason}")

    def _account(self, second: int) -> None:
        plant, day = self.harness.plant, self.day
        project, commands = plant.network.project, plant.pump_commands
        for link, was_running in self._running.items():
            self._running[link] = commands.running(link)
            if project.link_type(link) == en.PUMP:
                day.starts[link] += self._running[link] and not was_running
                if self._running[link] != was_running:
                    day.shortest_s = min(day.shortest_s, second - self._switched_s[link])
                    self._switched_s[link] = second
                power_kw = en.getlinkvalue(project.ph, project.link(link), en.ENERGY)
                day.cost += power_kw * spread(self.site.tariff.price_per_kwh or [], second) * PERIOD_S / 3600
        day.handed_back_min += second >= plant.started_s + STARTING_S and not commands.active
        for tank, reserve_m in self._reserves_m.items():  # one that starts under it may fall no further
            level_m = plant.network.level_m(tank)
            self._highest_m[tank] = max(self._highest_m[tank], level_m)
            day.under_reserve_m = max(day.under_reserve_m, min(reserve_m, self._highest_m[tank]) - level_m)
