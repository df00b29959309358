"""A pump schedule as the controller follows it, and the file schedule.json. Standard library only."""

import json
import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from flowmod.base.daytime import DAY_S
from flowmod.errors import InputError

FORMAT = 1
FILE_NAME = "schedule.json"
MAX_FILE_MB = 10


class PumpScheduleError(InputError, ValueError):
    """A schedule that cannot be followed."""


@dataclass(frozen=True)
class LinkStatus:
    """What a pump or valve is doing, whoever commands it."""

    setting: float
    since_unix_s: float | None  # when it last went on or off, if that was seen
    starts_unix_s: tuple[float, ...] = ()  # those of the last two days that were sent or seen


@dataclass(frozen=True)
class PumpSchedule:
    """A day's commands and planned levels. Times are seconds of the site's clock, and the day repeats."""

    start_s: float  # when the plan begins
    links: Mapping[str, Sequence[tuple[float, float]]]  # each change, as time and setting, the first at 0
    levels_m: Mapping[str, Sequence[float]]  # planned, evenly from start_s to 24 hours later
    reserves_m: Mapping[str, float]
    expires_unix_s: float | None = None
    unreserved: Sequence[str] = field(default_factory=list)  # the tanks that it may draw empty
    # The controller does not use the rest, which the next schedule is planned from.
    buffers_m: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by tank, hourly from start_s
    power_kw: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by charged supply, from start_s
    price_per_kwh: Sequence[float] = field(default_factory=list)  # hourly from midnight
    peaks_kw: Mapping[str, float] = field(default_factory=dict)  # of the billing month, before start_unix_s
    start_unix_s: float | None = None
    stations: Sequence[Sequence[str]] = field(default_factory=list)  # of like pumps in parallel
    starts_today: Mapping[str, int] = field(default_factory=dict)  # from midnight to start_s inclusive
    # The levels that each night's plan returns to, evenly from midnight. By default this schedule's own.
    reference_levels_m: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        numbers = [self.start_s, self.expires_unix_s or 0, *self.reserves_m.values()]
        numbers += [self.start_unix_s or 0, *self.peaks_kw.values(), *self.price_per_kwh]
        series = (self.buffers_m, self.power_kw, self.reference_levels_m)
        numbers += [value for rows in series for row in rows.values() for value in row]
        for link, changes in self.links.items():
            times = [second for second, _ in changes]
            if not times or times[0] != 0 or any(a >= b for a, b in pairwise([*times, DAY_S])):
                raise PumpScheduleError(f'the times of "{link}" must rise from 0, within one day')
            numbers += [*times, *(setting for _, setting in changes)]
        for tank, levels in self.levels_m.items():
            if len(levels) < 2 or tank not in self.reserves_m:
                raise PumpScheduleError(f'tank "{tank}" lacks its levels or its reserve')
            numbers += levels
        if not all(map(math.isfinite, numbers)):
            raise PumpScheduleError("it holds a number that is not finite")

    def setting(self, link: str, day_s: float) -> float:
        changes = self.links[link]
        return changes[bisect_right(changes, day_s % DAY_S, key=lambda change: change[0]) - 1][1]

    def starts_s(self, link: str) -> list[float]:
        """The times at which a link goes on. A run that goes on past midnight starts once."""
        changes = self.links[link]
        return [t for (_, before), (t, on) in pairwise([changes[-1], *changes]) if on and not before]

    def is_in_overnight_run(self, link: str, day_s: float) -> bool:
        """Whether the link is on, and has been since before midnight."""
        changes = self.links[link]
        return bool(changes[-1][1]) and all(setting for second, setting in changes if second <= day_s)

    def level_m(self, tank: str, day_s: float) -> float:
        levels = self.levels_m[tank]
        whole, share = divmod((day_s - self.start_s) % DAY_S / DAY_S * (len(levels) - 1), 1)
        return levels[int(whole)] * (1 - share) + levels[int(whole) + 1] * share

    def expected_level_m(self, tank: str, day_s: float, unix_s: float) -> float:
        """As level_m. Past its 24 hours, a dated schedule goes on from the levels at which it ended."""
        levels, level_m = self.levels_m[tank], self.level_m(tank, day_s)
        lap_began_s = unix_s - (day_s - self.start_s) % DAY_S
        if self.start_unix_s is None or lap_began_s - self.start_unix_s < DAY_S / 2:
            return level_m
        return min(max(level_m + levels[-1] - levels[0], min(levels)), max(levels))

    def has_run_out(self, unix_s: float) -> bool:
        return self.expires_unix_s is not None and unix_s > self.expires_unix_s

    def change_from(self, other: "PumpSchedule", limit_h: float) -> str:
        """Which link runs more than this many hours longer or shorter than in another schedule, if any.

        Only the hours until this one runs out count. Like pumps may share their hours otherwise. Only if
        their sum has changed by that much is the one that runs longest set against the one that did.
        """
        span_s: float = DAY_S
        if self.start_unix_s is not None and self.expires_unix_s is not None:
            span_s = min(self.expires_unix_s - self.start_unix_s, DAY_S)
        hours, before = (each.running_hours(self.start_s, span_s) for each in (self, other))
        for station in self.stations:
            pumps = sorted(hours.keys() & before.keys() & set(station), key=hours.__getitem__)
            is_same_sum = abs(sum(hours[pump] - before[pump] for pump in pumps)) <= limit_h
            compared = hours if is_same_sum else before
            before |= zip(pumps, sorted(compared[pump] for pump in pumps), strict=True)
        for link in sorted(hours.keys() & before.keys()):
            if abs(hours[link] - before[link]) > limit_h:
                change = f"for {hours[link]:.1f} h in place of {before[link]:.1f}"
                return f'it runs "{link}" {change}, and nightly.max_change_hours is {limit_h:g}'
        return ""

    def running_hours(self, from_s: float = 0.0, span_s: float = DAY_S) -> dict[str, float]:
        """For how long each link is on or open, in at most a day from a time of the clock."""
        return {
            link: sum(
                max(min(end + lap_s, from_s + span_s) - max(start + lap_s, from_s), 0)
                for (start, on), (end, _) in pairwise([*changes, (DAY_S, 0.0)])
                for lap_s in (0, DAY_S)
                if on
            )
            / 3600
            for link, changes in self.links.items()
        }


def write_schedule(path: Path, schedule: PumpSchedule) -> None:
    path.write_text(json.dumps({"format": FORMAT, **asdict(schedule)}) + "\n", encoding="utf-8")


def schedule_from(stored: Mapping[str, Any]) -> PumpSchedule:
    """From its JSON, in which only the first five keys are required."""
    return PumpSchedule(
        start_s=float(stored["start_s"]),
        links={link: [(float(t), float(v)) for t, v in rows] for link, rows in stored["links"].items()},
        levels_m=_series(stored["levels_m"]),
        reserves_m={tank: float(level) for tank, level in stored["reserves_m"].items()},
        expires_unix_s=None if stored["expires_unix_s"] is None else float(stored["expires_unix_s"]),
        unreserved=list(map(str, stored.get("unreserved", []))),
        starts_today={link: int(count) for link, count in stored.get("starts_today", {}).items()},
        buffers_m=_series(stored.get("buffers_m", {})),
        reference_levels_m=_series(stored.get("reference_levels_m", {})),
        power_kw=_series(stored.get("power_kw", {})),
        stations=[list(map(str, pumps)) for pumps in stored.get("stations", [])],
        price_per_kwh=list(map(float, stored.get("price_per_kwh", []))),
        peaks_kw={supply: float(kw) for supply, kw in stored.get("peaks_kw", {}).items()},
        start_unix_s=None if stored.get("start_unix_s") is None else float(stored["start_unix_s"]),
    )


def _series(stored: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    return {name: list(map(float, values)) for name, values in stored.items()}


def read_schedule(path: Path) -> PumpSchedule:
    cure = "make it again with flowmod schedule"
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_MB * 10**6 + 1)
        if len(raw) > MAX_FILE_MB * 10**6:
            raise PumpScheduleError(f"it is larger than the limit of {MAX_FILE_MB} MB")
        stored = json.loads(raw)
        if stored["format"] != FORMAT:
            cure = "upgrade flowmod, or make it again with this version"
            raise PumpScheduleError(
                f"it has format {stored['format']}, and this flowmod reads format {FORMAT}"
            )
        return schedule_from(stored)
    except OSError as error:
        raise PumpScheduleError(f"{path}: cannot be read: {error.strerror}; {cure}") from None
    except PumpScheduleError as error:
        raise PumpScheduleError(f"{path}: {error}; {cure}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise PumpScheduleError(f"{path}: it is damaged, or is not a pump schedule; {cure}") from None
