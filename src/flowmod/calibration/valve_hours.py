"""When the boundary valves are really shut."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowmod.base.daytime import DAY_S, format_clock
from flowmod.calibration.fit import ModelFit
from flowmod.calibration.observations import Observations, timetable, usual_day
from flowmod.calibration.operation import covers_the_day
from flowmod.network.model import Bools
from flowmod.network.project import Floats

NOTABLY_SHUT_M, NOTABLY_OPEN_M = 1.0, 2.0  # at a logger, for a boundary valve against its timetable
SWITCH_COST, SITE_BONUS = 12.0, 1.0  # of misfit: for each move of a valve, and each hour as the site has it
CHOKED_M = 10.0  # lost in a boundary valve while it is open
THROTTLED = 2.0  # of the throttle parameter
HALF_HOURS = 48
CONFIRMING_ROWS, MOST_AGAINST = 12, 0.25  # single readings in a window, and the share that may contradict it


def with_valve_hours(fit: ModelFit, rows: Observations) -> tuple[ModelFit, Bools, Bools]:
    """The fit under the boundary valves' real hours; by step and valve, whether it is shut, and seems so."""
    network = fit.parameters.network
    shut = seems_shut = timetable(network)
    if not (network.boundaries and covers_the_day(rows, network.steps)):
        return fit, shut, seems_shut
    usual = usual_day(network, rows)
    if len(usual) > max(len(fit.rows), HALF_HOURS):
        usual = usual.take(np.arange(0, len(usual), -(-len(usual) // HALF_HOURS)))
    for _ in range(2):  # the first fit was bent by the wrong hours
        usual = replace(usual, shut=shut[usual.step])
        found, values = _find_hours(fit, usual)
        latest = np.searchsorted(usual.step, np.arange(network.steps), side="right") - 1
        tried = replace(fit, values=values)
        seems_shut = np.where((found != usual.shut).any(axis=0), found[latest], shut)
        seems_shut = _confirmed(tried, rows, shut, seems_shut)
        if not (moved := _hours_that_matter(tried, usual, seems_shut[usual.step])).any():
            break
        fit.values, shut = values, np.where(moved, seems_shut, shut)
        fit = fit.on(replace(fit.rows, shut=shut[fit.rows.step])).settle(2).iterate(5, learn="noise")
    return fit, shut, seems_shut


def _find_hours(fit: ModelFit, usual: Observations) -> tuple[Bools, Floats]:
    """By step of the usual day and boundary valve, whether it is shut; and the parameters that go with it."""
    parameters, shut, values = fit.parameters, usual.shut.copy(), fit.values
    network = parameters.network
    bonus = SITE_BONUS * 24 / len(usual)

    def misfits(positions: Bools, tried: Floats) -> Floats:
        return _misfits(replace(fit, values=tried), usual, positions)

    present = misfits(shut, values)
    for v, link in enumerate(network.boundaries):
        flipped = shut ^ (np.arange(shut.shape[1]) == v)
        other = misfits(flipped, values)
        as_shut, options = (
            np.where(shut[:, v], present, other),
            [(values, np.where(shut[:, v], other, present))],
        )
        if link in parameters.changes.throttled:
            place = parameters.part["throttle"].start + parameters.changes.throttled.index(link)
            if values[place] > THROTTLED:  # it may only seem so because it is shut for longer than filed
                free = np.where(np.arange(len(values)) == place, 0.0, values)
                options.append((free, misfits(shut & (np.arange(shut.shape[1]) != v), free)))
        plans = [
            (
                *_cheapest(np.array([as_open + bonus * shut[:, v], as_shut + bonus * ~shut[:, v]])),
                tried,
                as_open,
            )
            for tried, as_open in options
        ]
        cost, hours, tried, as_open = min(plans, key=lambda plan: plan[0])
        moves = (shut[:, v] != np.roll(shut[:, v], 1)).sum()
        if cost < present.sum() + SWITCH_COST * (moves - 1 - 2 * (not hours.any() or hours.all())):
            shut[:, v], values, present = hours, tried, np.where(hours, as_shut, as_open)
    return shut, values


def _hours_that_matter(fit: ModelFit, usual: Observations, found: Bools) -> Bools:
    """By boundary valve, whether its found hours move a logger notably from what the filed do.

    Hours that do not are hard to be sure of, and no reason to switch curves at other times than the site's.
    """
    network, matter = fit.parameters.network, np.zeros(found.shape[1], dtype=bool)
    loggers = network.places("logger")
    for v in np.flatnonzero((found != usual.shut).any(axis=0)):
        rows = usual.take(found[:, v] != usual.shut[:, v])
        flipped = replace(rows, shut=rows.shut ^ (np.arange(found.shape[1]) == v))
        moves = abs(fit.predict(flipped) - fit.predict(rows))
        # Curves for a shut valve let each side supply itself, which is mostly safe while it is open too.
        least_m = np.where(flipped.shut[:, v], NOTABLY_SHUT_M, NOTABLY_OPEN_M)[:, None]
        # A valve that passes little today may be one that a plan would lean on, unless it is choked.
        start_m, end_m = fit.states.head_m[network.core.ends[network.core_link[network.boundaries[v]]]]
        lost_m = abs(start_m - end_m)[~fit.rows.shut[:, v]]
        usable = flipped.shut[:, v].any() and not (len(lost_m) and np.median(lost_m) > CHOKED_M)
        matter[v] = usable or not len(loggers) or (moves[:, loggers] > least_m).any()
    return matter


def _confirmed(fit: ModelFit, rows: Observations, shut: Bools, found: Bools) -> Bools:
    """The found positions by step, less each change that single readings do not bear out.

    Water that crosses a valve one way on some days and the other way on others leaves none in the usual day.
    """
    kept = found.copy()
    for v in range(shut.shape[1]):
        changed = np.flatnonzero(found[:, v] != shut[:, v])
        for steps in np.split(changed, np.flatnonzero(np.diff(changed) > 1) + 1):
            own = rows.take(np.isin(rows.step, steps)).sample(CONFIRMING_ROWS)
            if not len(own):
                continue
            flipped = found[own.step] ^ (np.arange(shut.shape[1]) == v)
            gain = _misfits(fit, own, flipped) - _misfits(fit, own, found[own.step])
            if gain.sum() < 0 or (gain < -SITE_BONUS).mean() > MOST_AGAINST:
                kept[steps, v] = shut[steps, v]
    return kept


def _misfits(fit: ModelFit, rows: Observations, shut: Bools) -> Floats:
    """By reading, with the boundary valves in these positions."""
    other = fit.on(replace(rows, shut=shut)).settle(3)
    assert other.misfits is not None
    return other.misfits


def _cheapest(costs: Floats) -> tuple[float, Bools]:
    """The cost and positions of the best day round the clock. Costs are by position (open, shut) and step."""
    found = []
    for first in (0, 1):
        best, choices = np.where(np.arange(2) == first, 0.0, np.inf), []
        for step in costs.T:
            moved = best[::-1] + SWITCH_COST
            choices.append(moved < best)
            best = np.minimum(best, moved) + step
        position, positions = first, []
        for moves in reversed(choices):
            positions.append(position)
            position ^= int(moves[position])
        found.append((float(best[first]), np.array(positions[::-1], dtype=bool)))
    return min(found, key=lambda day: day[0])


def windows(shut: Bools, times_s: Sequence[int]) -> list[str]:
    """The hours in which a valve is shut, as a site file writes them."""
    if shut.all():
        return ["00:00-24:00"]
    starts, ends = (np.flatnonzero(edge) for edge in (shut & ~np.roll(shut, 1), ~shut & np.roll(shut, 1)))
    ends = np.roll(ends, -1) if len(ends) and ends[0] < starts[0] else ends
    return [
        f"{format_clock(times_s[a])}-{format_clock(times_s[b] or DAY_S)}"
        for a, b in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
