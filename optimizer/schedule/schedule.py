"""A schedule as a value: each link's setting from each time on.

The day repeats, so starts, runs and rests are counted round the clock: a run that is under way at the end
of the plan and one that is under way at its start are the same run.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from flowmod.base.daytime import DAY_S

Change = tuple[int, float]  # seconds from the start of the plan, and the setting from then on
Line = tuple[Change, ...]  # one link's changes, the first at second 0
State = tuple[float, ...]  # a setting for each scheduled link
Interval = tuple[int, int, bool]  # start, end, and whether the link is on

WORTH_LENGTHENING = 0.5  # a run or rest with less than this share of its least length is dropped instead


@dataclass(frozen=True)
class Schedule:
    """The changes of each scheduled link over 24 hours."""

    changes_by_link: tuple[Line, ...]

    @classmethod
    def of(cls, lines: Iterable[Iterable[Change]]) -> Self:
        return cls(tuple(map(tidy, lines)))

    def at(self, second: float) -> State:
        return tuple(setting_at(line, second) for line in self.changes_by_link)

    @property
    def times_s(self) -> list[int]:
        return sorted({second for line in self.changes_by_link for second, _ in line})


def setting_at(line: Sequence[Change], second: float) -> float:
    return line[bisect_right(line, second, key=lambda change: change[0]) - 1][1]


def tidy(changes: Iterable[Change]) -> Line:
    """Drop the changes that change nothing, or that the next one overtakes."""
    line: list[Change] = []
    for second, setting in changes:
        while line and line[-1][0] >= second:
            line.pop()
        if second < DAY_S and not (line and line[-1][1] == setting):
            line.append((second if line else 0, setting))
    return tuple(line)


def counted_from(line: Sequence[Change], second: int) -> Line:
    """The same repeating day, with its times counted from another of its seconds."""
    moved = sorted(((t - second) % DAY_S, setting) for t, setting in line)
    return tidy([(0, setting_at(line, second % DAY_S)), *moved])


def on_off_intervals(line: Iterable[Change]) -> list[Interval]:
    """A link's runs and rests, cut at the two ends of the plan. A change of speed ends no run."""
    flips = tidy((second, float(setting > 0)) for second, setting in line)
    return [(start, end, bool(on)) for (start, on), (end, _) in pairwise([*flips, (DAY_S, 0.0)])]


def cyclic_intervals(line: Iterable[Change]) -> list[Interval]:
    """A link's whole runs and rests; the last may end past DAY_S. None for a link that never switches."""
    found = on_off_intervals(line)
    if found[0][2] != found[-1][2]:
        return found
    return [*found[1:-1], (found[-1][0], found[0][1] + DAY_S, found[0][2])] if len(found) > 1 else []


def runs(line: Iterable[Change]) -> list[tuple[int, int]]:
    """Cut at the two ends of the plan."""
    return [(start, end) for start, end, on in on_off_intervals(line) if on]


def rests(line: Iterable[Change]) -> list[tuple[int, int]]:
    """Those between two runs within the plan."""
    return [(stop, start) for (_, stop), (start, _) in pairwise(runs(line))]


def count_starts(line: Iterable[Change]) -> int:
    return sum(on for _, _, on in cyclic_intervals(line))


def lengthen(line: Line, run_s: int, rest_s: int) -> Line:
    """Make every run and rest long enough: drop those that are far too short, and lengthen the others."""
    least_s = {True: run_s, False: rest_s}
    while found := cyclic_intervals(line):
        share, start, end, on = min(((b - a) / least_s[on], a, b, on) for a, b, on in found)
        if share >= 1:
            break
        if share >= WORTH_LENGTHENING and sum(least_s[on] for _, _, on in found) <= DAY_S:
            return counted_from(_spaced(counted_from(line, found[0][0]), run_s, rest_s), -found[0][0])
        filling = 0.0 if on else max(setting for _, setting in line)
        line = tidy((t, filling if (t - start) % DAY_S < end - start else setting) for t, setting in line)
    return line


def _spaced(line: Line, run_s: int, rest_s: int) -> Line:
    """Push the switches of a line apart. It starts with a switch, which stays where it is."""
    found = on_off_intervals(line)
    least = [run_s if on else rest_s for _, _, on in found]
    times = [start for start, _, _ in found] + [DAY_S]
    for k in range(1, len(found)):
        times[k] = max(times[k], times[k - 1] + least[k - 1])
    for k in range(len(found) - 1, 0, -1):
        times[k] = min(times[k], times[k + 1] - least[k])
    return tidy(
        (times[k] if t == start else min(max(t, times[k]), times[k + 1]), setting)
        for k, (start, end, _) in enumerate(found)
        for t, setting in line
        if start <= t < end
    )


def joined(line: Line, rest: tuple[int, int]) -> Line:
    """Close the rest between two runs by moving the shorter run up to the longer."""
    (first, stop), (start, last) = next(
        pair for pair in pairwise(runs(line)) if (pair[0][1], pair[1][0]) == rest
    )
    if stop - first < last - start:
        moved = [(t + start - stop, setting) for t, setting in line if first <= t < stop]
        before = [change for change in line if change[0] < first] or [(0, 0.0)]
        return tidy([*before, *moved, *(change for change in line if change[0] >= start)])
    return advanced(line, rest)


def advanced(line: Line, rest: tuple[int, int]) -> Line:
    """Move the run that follows a rest up to the start of that rest."""
    stop, start = rest
    last = dict(runs(line))[start]
    moved = [(t + stop - start, setting) for t, setting in line if start <= t < last]
    before, after = [change for change in line if change[0] < stop], [c for c in line if c[0] > last]
    return tidy([*before, *moved, (last + stop - start, 0.0), *after])


def within_starts(line: Line, most: int | None) -> Line:
    """Join runs until there are few enough. With no start allowed, a link stays as it mostly is."""
    if most is None or count_starts(line) <= most:
        return line
    if not most:
        mostly_on = sum(end - start for start, end in runs(line)) > DAY_S / 2
        return ((0, max(setting for _, setting in line) * mostly_on),)
    # Counted from the start of its longest rest, no run of the line is cut in two.
    _, origin = max((end - start, start) for start, end, on in cyclic_intervals(line) if not on)
    line = counted_from(line, origin)
    while count_starts(line) > most:
        line = joined(line, min(rests(line), key=lambda rest: rest[1] - rest[0]))
    return counted_from(line, -origin)
