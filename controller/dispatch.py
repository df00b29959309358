"""Hands a pump schedule to the PLC, one command at a time, and hands control back when in doubt.

The safe state of pumps is the PLC's own level control, which runs whenever the active tag is false."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

from flowmod.controller.alarms import AlarmKind, Alarms
from flowmod.controller.guard import WriteLimits
from flowmod.controller.ports import CycleTime, Key
from flowmod.controller.pump_schedule import LinkStatus, PumpSchedule, PumpScheduleError
from flowmod.controller.switching import CommandedLink, SwitchingRecord
from flowmod.controller.trust import TrustedReadings

ACTIVE: Key = ("", "active")
HEARTBEAT: Key = ("", "heartbeat")
ALIVE: Key = ("", "alive")
ALARM = "schedule"

UNDER_RESERVE_M = 0.1  # a plan may touch the reserve, and a gauge is no better than this
HANDED_BACK_S = 900.0  # the least time for which the PLC keeps control after a tank or a command failed
RECOVERED = 0.5  # the share of its allowance that a tank must be within, for the schedule to resume
REPLAN_DRIFT = 0.5  # the share of the way to a hand-back at which a new schedule is wanted
ECHO_SHARE = 0.005  # by which a command may read back otherwise
SAME = 1e-6  # stored numbers are rounded
STARTING_S = 120.0  # for a pump to report that it runs


@dataclass
class _LinkState:
    """What is known of a link."""

    switching: SwitchingRecord
    echoed_s: float = -math.inf  # when its command tag last held what was sent
    obeyed_s: float = -math.inf


@dataclass(frozen=True)
class DispatchConfig:
    """What the dispatcher needs to know of a site."""

    links: Sequence[CommandedLink]
    tanks: Sequence[str]
    max_drift_m: float
    stale_s: float
    shadow: bool
    has_heartbeat: bool = False
    reserves_m: Mapping[str, float] = field(default_factory=dict)  # those that the site states
    timezone: str = "UTC"


class ScheduleDispatcher:
    """The pumps' command source. What it proposes goes through the guard, and shadow mode drops it."""

    def __init__(
        self, config: DispatchConfig, alarms: Alarms, note: Callable[[str, str, str, str], None]
    ) -> None:
        self.config, self._alarms, self._note = config, alarms, note
        self.limits: dict[Key, WriteLimits] = {
            (c.link, "command"): WriteLimits(0, c.most) for c in config.links
        }
        self.limits |= {ACTIVE: WriteLimits(0, 1), HEARTBEAT: WriteLimits(0, math.inf)}
        self._schedule: PumpSchedule | None = None
        self._links = {
            c.link: _LinkState(SwitchingRecord(c, ZoneInfo(config.timezone))) for c in config.links
        }
        self._recalled: Mapping[str, LinkStatus] = {}
        self._levels_m: dict[str, float] = {}  # the last that could be trusted
        self._missing: str | None = "no level has been read yet"  # why the levels cannot be used
        self._now: CycleTime | None = None
        self._first_s: float | None = None
        self._commanding = False
        self._fault: tuple[str, float] | None = None  # why the PLC was given control, and when

    def check(self, schedule: PumpSchedule) -> None:
        """Raise if a schedule does not fit the site."""
        cure = "make the schedule again from this site file"
        if odd := sorted(set(schedule.links) ^ set(self._links)):
            raise PumpScheduleError(
                f'"{odd[0]}" is either scheduled or has a command tag, and not both; {cure}'
            )
        if odd := sorted(set(self.config.tanks) - set(schedule.levels_m)):
            raise PumpScheduleError(f'the schedule plans no level for tank "{odd[0]}"; {cure}')
        if schedule.unreserved:
            raise PumpScheduleError(
                f'it keeps no reserve in tank "{schedule.unreserved[0]}", since it was made for a site '
                f"without command tags; {cure}"
            )
        for tank, reserve_m in self.config.reserves_m.items():
            if (kept_m := schedule.reserves_m.get(tank, 0.0)) < reserve_m - SAME:
                raise PumpScheduleError(
                    f'it keeps {kept_m:g} m in tank "{tank}", whose min_level_m is now {reserve_m:g}; {cure}'
                )
        for link in self.config.links:
            for _, setting in schedule.links[link.link]:
                if setting and not link.least - SAME <= setting <= link.most + SAME:
                    raise PumpScheduleError(f'"{link.link}" cannot take the setting {setting:g}; {cure}')
            starts = len(schedule.starts_s(link.link))
            # The first release stored no prices, and did not count a start with which its plan began.
            uncounted = not schedule.price_per_kwh and schedule.start_s in schedule.starts_s(link.link)
            if link.max_starts is not None and starts - uncounted > link.max_starts:
                raise PumpScheduleError(
                    f'it starts "{link.link}" {starts} times, and max_starts is {link.max_starts}; {cure}'
                )

    def recall(self, statuses: Mapping[str, LinkStatus]) -> None:
        """Before the first cycle: go on with the runs, rests and starts that an earlier process knew of."""
        self._recalled = statuses

    def follow(self, schedule: PumpSchedule | None) -> None:
        """Take up a plan's schedule. A start that it needs beyond the day's limit will be left out."""
        if schedule:
            self.check(schedule)
        if schedule != self._schedule:
            self._schedule, self._fault = schedule, None

    def follow_replanned(self, schedule: PumpSchedule) -> None:
        """Take up a schedule in place of the plan's, unless it needs too many starts and that does not."""
        self.check(schedule)
        if (excess := self._out_of_starts(schedule)) and not self._out_of_starts(self._schedule):
            raise PumpScheduleError(f"the new schedule is not used: {excess}")
        if schedule != self._schedule:
            self._note(ALARM, "", "new schedule", "it was made from the tanks' levels")
        self.follow(schedule)

    def reason_to_replan(self) -> str | None:
        """Which tank is on its way to a hand-back, or which link lacks starts, as of the last cycle."""
        schedule, now = self._schedule, self._now
        if not (schedule and now) or self.config.shadow or self._missing:
            return None
        if schedule.has_run_out(now.unix_s):
            return None
        for tank, level_m in self._levels_m.items():
            planned_m = schedule.expected_level_m(tank, now.day_s, now.unix_s)
            spare_m = max(planned_m - schedule.reserves_m[tank], 0) + UNDER_RESERVE_M
            allowed_m = min(self.config.max_drift_m, spare_m if level_m < planned_m else math.inf)
            if abs(level_m - planned_m) > REPLAN_DRIFT * allowed_m:
                return f'tank "{tank}" stands at {level_m:.2f} m where {planned_m:.2f} m was planned'
        return self._out_of_starts(schedule)

    def levels_m(self) -> dict[str, float] | None:
        """The tanks' levels, if all are fresh."""
        return None if self._missing else dict(self._levels_m)

    def link_statuses(self) -> dict[str, LinkStatus]:
        """Of the links whose state is known."""
        known = {name: status for name, state in self._links.items() if (status := state.switching.status)}
        return {**self._recalled, **known}

    def observe(self, trusted: TrustedReadings, now: CycleTime) -> None:
        """Keep up with the tanks and the pumps while another controller commands them."""
        self._read(trusted, now)
        self._commanding, self._now = False, None
        self._alarms.set(ALARM, "", None)
        for link in self.config.links:
            sent = trusted.values.get((link.link, "command"))
            self._keep_up(link, trusted.values.get((link.link, "running"), sent), now)
            self._alarms.set(AlarmKind.NOT_FOLLOWING, f"link {link.link}", None)

    def propose(self, trusted: TrustedReadings, now: CycleTime) -> dict[Key, float]:
        values = trusted.values
        self._read(trusted, now)
        reason = self._reason_to_hand_back(now)
        starting = self._first_s is not None and now.monotonic_s - self._first_s <= self.config.stale_s
        quiet = not reason or (starting and bool(self._missing))
        self._alarms.set(ALARM, "", None if quiet else f"the PLC's own controls have the pumps: {reason}")
        was_commanding, self._commanding = self._commanding, not reason
        if self._commanding != was_commanding:
            self._note(
                ALARM, "", "PLC in control" if reason else "schedule in control", reason or "all is well"
            )
        writes: dict[Key, float] = {HEARTBEAT: 1.0} if self.config.has_heartbeat else {}
        off_schedule: dict[str, str] = {}
        delay_s = 0.0 if was_commanding else now.step_s  # until the active tag follows
        for link in self.config.links:
            state = self._links[link.link]
            by_hand = link.has_remote and not values.get((link.link, "commandable"))
            if by_hand or not was_commanding:
                self._keep_up(link, values.get((link.link, "running")), now)
            if self._schedule and self._commanding and not by_hand:
                writes[link.link, "command"] = sent = state.switching.command(self._schedule, now, delay_s)
                if not self.config.shadow and now.monotonic_s - state.obeyed_s > STARTING_S:
                    off_schedule[link.link] = f"it is told to be {'on' if sent else 'off'}, and is not"
                elif not self.config.shadow and state.switching.is_out_of_starts:
                    off_schedule[link.link] = (
                        f"it has had today's {link.max_starts} starts, so it is left off"
                    )
            elif self._commanding:
                off_schedule[link.link] = "an operator has it, so it is off the schedule"
        for name in self._links:
            self._alarms.set(AlarmKind.NOT_FOLLOWING, f"link {name}", off_schedule.get(name))
        # A batch is not atomic, so the commands go a cycle ahead of the tag that puts them in force.
        return writes | {ACTIVE: float(self._commanding and was_commanding)}

    def release(self) -> dict[Key, float]:
        self._commanding = False
        return {ACTIVE: 0.0}

    def _read(self, trusted: TrustedReadings, now: CycleTime) -> None:
        values, self._now = trusted.values, now
        self._first_s = now.monotonic_s if self._first_s is None else self._first_s
        self._missing = None
        for tank in reversed(self.config.tanks):
            if (fault := trusted.faults.get((tank, "level"))) is None:
                self._levels_m[tank] = values[tank, "level"]
            elif tank not in self._levels_m or now.monotonic_s - fault.since_s > self.config.stale_s:
                self._missing = fault.why
        for link, state in self._links.items():
            if link in self._recalled:
                state.switching.recall(self._recalled[link], now)
            sent, running = state.switching.setting or 0.0, values.get((link, "running"))
            if abs(values.get((link, "command"), math.inf) - sent) <= ECHO_SHARE * max(sent, 1):
                state.echoed_s = now.monotonic_s
            if running is None or bool(running) == (sent > 0):
                state.obeyed_s = now.monotonic_s
        self._recalled = {}

    def _keep_up(self, link: CommandedLink, running: float | None, now: CycleTime) -> None:
        """Keep up with a link that someone else commands."""
        state = self._links[link.link]
        state.echoed_s = state.obeyed_s = now.monotonic_s
        if running is not None:
            state.switching.see(bool(running), now)

    def _out_of_starts(self, schedule: PumpSchedule | None) -> str | None:
        """Which link a schedule would start too often today, if any."""
        for name, state in self._links.items():
            if schedule and self._now and state.switching.lacks_starts(schedule, self._now):
                return f'"{name}" would start more than {state.switching.link.max_starts} times today'
        return None

    def _reason_to_hand_back(self, now: CycleTime) -> str | None:
        if not (schedule := self._schedule):
            return "there is no schedule yet"
        if schedule.has_run_out(now.unix_s):
            return "the schedule has run out"
        if self._missing:
            return self._missing
        if self.config.shadow:  # the tanks do not follow a schedule that is not written
            return None
        if self._fault:
            if now.monotonic_s - self._fault[1] < HANDED_BACK_S or self._tank_fault(schedule, now, RECOVERED):
                return self._fault[0]
            if excess := self._out_of_starts(schedule):
                return f"under the schedule, {excess}"
            self._fault = None
        oldest_s = now.monotonic_s - self.config.stale_s
        unheld = [name for name, link in self._links.items() if self._commanding and link.echoed_s < oldest_s]
        fault = f'the command tag of "{unheld[0]}" does not hold what is written' if unheld else None
        if fault := fault or self._tank_fault(schedule, now, 1.0):
            self._fault = (fault, now.monotonic_s)
        return fault

    def _tank_fault(self, schedule: PumpSchedule, now: CycleTime, share: float) -> str | None:
        """`share` is how much of the allowance counts."""
        for tank, level_m in self._levels_m.items():
            planned_m = schedule.expected_level_m(tank, now.day_s, now.unix_s)
            if level_m < min(schedule.reserves_m[tank], planned_m) - share * UNDER_RESERVE_M:
                return f'tank "{tank}" fell to {level_m:.2f} m, under its reserve'
            if abs(level_m - planned_m) > share * self.config.max_drift_m:
                return f'tank "{tank}" stood at {level_m:.2f} m where {planned_m:.2f} m was planned'
        return None
