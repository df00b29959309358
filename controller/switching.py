"""One pump's or valve's limits on switching, which hold whatever the schedule says.

Runs and rests are timed on the monotonic clock. Starts are counted from midnight by the site's clock.
"""

import math
from dataclasses import dataclass
from datetime import datetime, time
from zoneinfo import ZoneInfo

from flowmod.base.daytime import DAY_S
from flowmod.controller.ports import CycleTime
from flowmod.controller.pump_schedule import LinkStatus, PumpSchedule

REMEMBERED_S = 2 * DAY_S


@dataclass(frozen=True)
class CommandedLink:
    """A pump or valve with a command tag."""

    link: str
    least: float  # of its settings other than 0
    most: float
    min_run_s: float
    min_rest_s: float
    has_remote: bool = False
    max_starts: int | None = None


def midnight_unix_s(unix_s: float, zone: ZoneInfo) -> float:
    """The start of the day on which starts are being counted."""
    return datetime.combine(datetime.fromtimestamp(unix_s, zone), time(), zone).timestamp()


class SwitchingRecord:
    """What a link has been sent, or was seen to do. A change that was not seen holds nothing up."""

    def __init__(self, link: CommandedLink, zone: ZoneInfo) -> None:
        self.link, self._zone = link, zone
        self.setting: float | None = None
        self.is_out_of_starts = False  # so that the last command left it off
        self._changed_s = -math.inf
        self._changed_unix_s: float | None = None
        self._starts_unix_s: tuple[float, ...] = ()

    @property
    def status(self) -> LinkStatus | None:
        if self.setting is None:
            return None
        return LinkStatus(self.setting, self._changed_unix_s, self._starts_unix_s)

    def recall(self, status: LinkStatus, now: CycleTime) -> None:
        """Go on from what an earlier process knew."""
        setting = status.setting and min(max(status.setting, self.link.least), self.link.most)
        self.setting, self._starts_unix_s = setting, status.starts_unix_s
        self._changed_unix_s = status.since_unix_s
        if status.since_unix_s is not None:
            self._changed_s = now.monotonic_s - max(now.unix_s - status.since_unix_s, 0)

    def see(self, running: bool, now: CycleTime) -> None:
        """Keep up with a link that someone else commands."""
        if running and self.setting == 0:
            self._count_start(now.unix_s)
        self._take(self.link.most * running, now)

    def command(self, schedule: PumpSchedule, now: CycleTime, delay_s: float) -> float:
        """The schedule's setting, once the run or rest has lasted long enough, and if a start is left.

        `delay_s` may pass before it is obeyed.
        """
        wanted, self.is_out_of_starts = schedule.setting(self.link.link, now.day_s), False
        if self.setting is not None and (wanted > 0) != (self.setting > 0):
            least_s = self.link.min_run_s if self.setting else self.link.min_rest_s
            wanted = self.setting if now.monotonic_s - self._changed_s < least_s else wanted
        if wanted and not self.setting:
            self.setting = 0.0  # one whose state is unknown may have been off
            if (due_unix_s := self._due_yesterday_unix_s(schedule, now)) is not None:
                self._count_start(due_unix_s)
            elif self._starts_left(now) > 0:
                self._count_start(now.unix_s)
            else:
                wanted, self.is_out_of_starts = 0.0, True
        self._take(wanted, now, delay_s)
        return wanted

    def lacks_starts(self, schedule: PumpSchedule, now: CycleTime) -> bool:
        """Whether the rest of the day under this schedule needs more starts than are left."""
        name = self.link.link
        coming_s = [second - now.day_s for second in schedule.starts_s(name) if second > now.day_s]
        needed = sum(not schedule.has_run_out(now.unix_s + second) for second in coming_s)
        if schedule.setting(name, now.day_s) and not self.setting:
            needed += self._due_yesterday_unix_s(schedule, now) is None
        return needed > self._starts_left(now)

    def _due_yesterday_unix_s(self, schedule: PumpSchedule, now: CycleTime) -> float | None:
        """A schedule that repeats may join its overnight run late, once, on yesterday's count.

        Otherwise that run's next start would have to wait for midnight, and so on every day.
        """
        if schedule.start_unix_s is not None or not schedule.is_in_overnight_run(self.link.link, now.day_s):
            return None
        due_unix_s = midnight_unix_s(now.unix_s, self._zone) - 1
        return None if due_unix_s in self._starts_unix_s else due_unix_s

    def _starts_left(self, now: CycleTime) -> float:
        if self.link.max_starts is None:
            return math.inf
        midnight_s = midnight_unix_s(now.unix_s, self._zone)
        made = sum(midnight_unix_s(second, self._zone) == midnight_s for second in self._starts_unix_s)
        return max(self.link.max_starts - made, 0)

    def _count_start(self, unix_s: float) -> None:
        if self.link.max_starts is not None:
            recent = [second for second in self._starts_unix_s if abs(unix_s - second) < REMEMBERED_S]
            self._starts_unix_s = (*recent, unix_s)

    def _take(self, setting: float, now: CycleTime, delay_s: float = 0.0) -> None:
        if self.setting is not None and (setting > 0) != (self.setting > 0):
            self._changed_s, self._changed_unix_s = now.monotonic_s + delay_s, now.unix_s
        self.setting = setting
