"""The limits that a day in EPANET did not keep, each with the tank, node or pump that is in the way."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.schedule.margins import DRY_M, M_PER_SHARE, WORST_M, LimitMargins
from flowmod.optimizer.schedule.problem import SchedulingProblem
from flowmod.optimizer.schedule.simulator import ScheduleRun
from flowmod.optimizer.schedule.soft_limits import HOURS_S

MOST_NAMED = 5
VOLUME_NOISE_M3 = 0.5
MOST_INHERITED_M = 0.5
IDLE_S = 120  # a pump may run against a shut outlet for this long in a day, as when two start in turn


@dataclass(frozen=True)
class Breach:
    """One limit that was not kept at one place."""

    limit: str
    place: str
    amount: float  # in the unit that the message names
    message: str


def find_breaches(margins: LimitMargins, run: ScheduleRun) -> list[Breach]:
    """Tanks first, since a dry tank is the cause of the pressures behind it; then the worst first."""
    scheduling = margins.scheduling
    moments = sorted(_of_moments(margins, run), key=lambda breach: -breach.amount)
    found = [*_of_tanks(scheduling, run), *moments, *_of_sources(scheduling, run)]
    if run.unbalanced_s:
        message = f"EPANET finds no balanced solution at {scheduling.clock(run.unbalanced_s[0])}"
        found.append(Breach("balance", "", len(run.unbalanced_s), message))
    return found


def is_no_worse(breaches: Sequence[Breach], before: Sequence[Breach]) -> bool:
    """Whether all are slight shortfalls of pressure that were there before, as behind a tank that is low."""
    short_m = {each.place: each.amount for each in before if each.limit == "min_pressure"}
    return all(
        each.limit == "min_pressure"
        and each.amount <= min(short_m.get(each.place, 0.0) + SHORT_M, MOST_INHERITED_M)
        for each in breaches
    )


def listed(breaches: Sequence[Breach]) -> str:
    """The first few, as part of a sentence."""
    named = "; ".join(breach.message for breach in breaches[:MOST_NAMED])
    return named + f"; and {len(breaches) - MOST_NAMED:,} more" * (len(breaches) > MOST_NAMED)


def _of_tanks(scheduling: SchedulingProblem, run: ScheduleRun) -> Iterator[Breach]:
    for i, (tank, levels) in enumerate(zip(scheduling.tanks, run.readings.level_m.T, strict=True)):
        name, start_m = tank.name, levels[0]
        dry = (levels < tank.min_m + DRY_M) & (
            (start_m >= tank.min_m + DRY_M) | (run.readings.inflow_m3s[:, i] <= 0)
        )
        if dry.any():
            hours = float(dry[:-1] @ np.diff(run.times_s) / 3600)
            when = scheduling.clock(run.times_s[dry.argmax()])
            yield Breach("empty", name, hours, f'tank "{name}" runs dry at {when}, for {hours:.1f} h in all')
        elif (under_m := min(scheduling.low_m[i], start_m) - levels.min()) > SHORT_M:
            when = scheduling.clock(run.times_s[levels.argmin()])
            yield Breach(
                "min_level", name, under_m, f'tank "{name}" falls {under_m:.2f} m under its reserve at {when}'
            )
        if (over_m := levels.max() - max(scheduling.high_m[i], start_m)) > SHORT_M:
            when = scheduling.clock(run.times_s[levels.argmax()])
            yield Breach(
                "max_level", name, over_m, f'tank "{name}" rises {over_m:.2f} m over its limit at {when}'
            )
        if (down_m := scheduling.must_end_m[i] - levels[-1]) > SHORT_M:
            yield Breach("end_level", name, down_m, f'tank "{name}" ends the day {down_m:.2f} m too low')


def _of_moments(margins: LimitMargins, run: ScheduleRun) -> Iterator[Breach]:
    scheduling, table = margins.scheduling, margins.of_run(run)
    limits_kw = {station.name: station.max_kw or 0.0 for station in scheduling.settings.station}
    for m in np.flatnonzero(table.min(axis=0) < 0):
        (kind, place), amount = margins.labels[m], -float(table[:, m].min())
        when = scheduling.clock(run.times_s[table[:, m].argmin()])
        if kind == "pressure" and amount > SHORT_M:
            how = "is cut off" if amount >= WORST_M else f"is {amount:.2f} m short of its pressure"
            yield Breach("min_pressure", place, amount, f'node "{place}" {how} at {when}')
        elif kind == "high pressure" and amount > SHORT_M:
            yield Breach(
                "max_pressure", place, amount, f'node "{place}" has {amount:.2f} m too much at {when}'
            )
        elif kind == "power":
            kw = amount / M_PER_SHARE * limits_kw[place]
            yield Breach("max_kw", place, kw, f'station "{place}" draws {kw:.1f} kW too much at {when}')
        elif kind == "efficiency":
            points = 100 * amount / M_PER_SHARE
            message = f'pump "{place}" is {points:.1f} points under its least efficiency at {when}'
            yield Breach("min_efficiency", place, points, message)
        elif kind == "idle" and (seconds := (table[:-1, m] < 0) @ np.diff(run.times_s)) > IDLE_S:
            message = (
                f'pump "{place}" runs without delivering at {when}, for {seconds / 60:.0f} minutes in all'
            )
            yield Breach("idle", place, float(seconds) / 60, message)


def _of_sources(scheduling: SchedulingProblem, run: ScheduleRun) -> Iterator[Breach]:
    for source in scheduling.settings.source:
        name = source.node
        hourly_m3 = run.totals(run.step_m3, HOURS_S)[:, scheduling.sources.index(name)]
        if (
            source.max_m3_per_day is not None
            and (over := hourly_m3.sum() - source.max_m3_per_day) > VOLUME_NOISE_M3
        ):
            yield Breach("max_m3_per_day", name, over, f'source "{name}" gives {over:,.0f} m3 too much')
        if (
            source.min_m3_per_day is not None
            and (under := source.min_m3_per_day - hourly_m3.sum()) > VOLUME_NOISE_M3
        ):
            yield Breach("min_m3_per_day", name, under, f'source "{name}" gives {under:,.0f} m3 too little')
        changes_lps = np.abs(np.diff(hourly_m3)) / 3.6
        if (over := changes_lps.max() - (source.max_change_lps_per_hour or np.inf)) > 0:
            when = scheduling.clock(HOURS_S[changes_lps.argmax() + 1])
            message = f'the output of source "{name}" changes by {over:.1f} L/s too much at {when}'
            yield Breach("max_change_lps_per_hour", name, over, message)
