"""A run's limits and objective as linear functions of the pressures in the tables.

A valve that opens wide or shuts is a kink in every pressure. Each kink within reach that would harm a
limit gets a row of its own, so that the LP sees it before it gets there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from flowmod.curves.curve import Curve
from flowmod.curves.design.closed_loop import ACTIVE_M, ClosedLoopRun, read_lps
from flowmod.curves.design.limits import TOLERANCE_M, Criteria
from flowmod.network.project import Floats

MOST_LOOP_GAIN = 0.9
CALM_GAIN = 0.6
SURE_SHARE = 0.02  # of a table's greatest flow, per metre: a smaller effect may be EPANET's noise
NOISE = 0.002  # metres per metre


@dataclass(frozen=True)
class LinearisedLimits:
    """For a change in the knots, limits hold where room + slope @ change >= 0."""

    gradient: Floats  # of the objective
    flowing: Floats  # the share of the day in which each knot sets a device that is not shut
    room: Floats
    slope: sparse.csr_array
    hard: Floats  # 1 or 0


@dataclass(frozen=True)
class _Modes:
    """The devices in one step. Past kink j, the outlet of device j moves by offset[j] + line[j] @ du more."""

    active: Floats
    reach: Floats  # how far each setpoint can move
    side: Floats  # the sign of that further move
    offset: Floats
    line: Floats


def linearise(
    run: ClosedLoopRun, curves: Sequence[Curve], criteria: Criteria, moves_m: Floats
) -> LinearisedLimits:
    day, names = run.day, list(run.day.outlet_m)
    nudge = np.column_stack([probe.nudge_m for probe in run.probes])
    gap = run.setpoint_m - np.column_stack(list(day.outlet_m.values()))
    active = (abs(gap) <= ACTIVE_M) * 1.0
    response, calm_room, calm_slope = _feedback(run, curves, active / nudge)
    reach = abs(response) @ moves_m

    # An active PRV opens wide when the head that it drops is gone, whichever device takes it away.
    drop = -np.column_stack(list(day.lift_m.values()))
    drops = np.stack([-np.column_stack(list(p.day.lift_m.values())) - drop for p in run.probes], axis=2)
    drops *= (active / nudge)[:, None, :]
    own = np.maximum(-np.einsum("kjj->kj", drops), 1.0)
    is_valve = np.arange(len(names)) < len(criteria.site.prv)
    offset = np.where(active, np.where(is_valve, np.maximum(drop, 0) / own, 1e6), gap)
    line = np.where(active[:, :, None], drops / own[:, :, None], np.eye(len(names)))
    side = np.where(gap < -ACTIVE_M, 1.0, -1.0)

    rooms, slopes, hard = [calm_room], [calm_slope], [0.0] * len(calm_room)
    days = (day, *(probe.day for probe in run.probes))
    for slack, *probed in zip(*(criteria.slacks(run.case, d) for d in days), strict=True):
        room = slack.room + slack.give
        if slack.gains is not None:
            gains = np.column_stack([other.gains - slack.gains for other in probed]) * active / nudge
            rooms.append(room.min(axis=0))
            slopes.append(np.einsum("kd,kdn->n", gains, response)[None])
            hard.append(slack.hard)
            continue
        if slack.stored:
            with np.errstate(invalid="ignore"):
                rises = np.nan_to_num(np.hstack([other.room - slack.room for other in probed]))
            if np.isfinite(room).all():  # the last level's rows follow, and share these
                summed = np.einsum("kd,kdn->kn", rises * active / nudge, response)
                summed[day.order] = summed[day.order].cumsum(axis=0)
            k = int(room.argmin())
            rooms.append(room[k])
            slopes.append(summed[k : k + 1])
            hard.append(slack.hard)
            continue
        is_near = room < 2 * reach.max(axis=1, keepdims=True)
        for k in np.flatnonzero(is_near.any(axis=1)).tolist():
            near = is_near[k].nonzero()[0]
            change = np.array([other.room[k].take(near) for other in probed]) - slack.room[k].take(near)
            sensitivity = np.where(np.isfinite(change), change, 0) / nudge[k, :, None]
            sensitivity *= abs(sensitivity) > NOISE
            modes = _Modes(active[k], reach[k], side[k], offset[k], line[k])
            for left, rows in _rows(room[k].take(near), sensitivity, modes):
                rooms.append(left)
                slopes.append(rows.T @ response[k])
                hard += [slack.hard] * len(left)
    base = criteria.objective(day)
    gains = np.column_stack([criteria.objective(probe.day) - base for probe in run.probes]) * active / nudge
    return LinearisedLimits(
        np.einsum("kd,kdn->n", gains, response),
        np.einsum("kd,kdn->n", side < 0, abs(response)) / len(base),
        np.concatenate(rooms),
        sparse.csr_array(np.vstack(slopes)),
        np.array(hard, dtype=float),
    )


def _rows(room: Floats, sensitivity: Floats, modes: _Modes) -> Iterator[tuple[Floats, Floats]]:
    """Rooms, and slopes by device and place. Neighbours move alike, so only the worst places are kept."""
    slope = sensitivity * modes.active[:, None]
    harm = sensitivity * modes.side[:, None]
    # Where the active devices cannot mend a miss, an idle one that would help is drawn toward its kink.
    stuck = room + modes.reach @ abs(slope) < -TOLERANCE_M / 2
    helping = sensitivity * (1 - modes.active[:, None]) * (harm > 0) * stuck

    at_corners = room + (_corners(len(modes.reach)) * modes.reach) @ slope
    worst = np.array(sorted(set(at_corners.argmin(axis=1).tolist())))
    worst = worst[room[worst] < modes.reach @ abs(slope[:, worst])]
    yield room[worst] - modes.reach @ abs(helping[:, worst]), (slope + helping)[:, worst]

    for j in np.flatnonzero(abs(modes.offset) < abs(modes.line) @ modes.reach):
        past, rows = room + sensitivity[j] * modes.offset[j], slope + np.outer(modes.line[j], sensitivity[j])
        least = np.where((harm[j] < 0) & ~stuck, past - modes.reach @ abs(rows), np.inf)
        if least.min() < 0:
            worst = np.array(sorted({least.argmin(), np.where(least < 0, past, np.inf).argmin()}))
            yield past[worst], rows[:, worst]


@cache
def _corners(devices: int) -> Floats:
    """The moves that are looked at: none, all devices together, and each alone, up and down."""
    ones, alone = np.ones(devices), np.eye(devices)
    return np.vstack([0 * ones, ones, -ones, alone, -alone])


def _feedback(
    run: ClosedLoopRun, curves: Sequence[Curve], per_nudge: Floats
) -> tuple[Floats, Floats, Floats]:
    """How setpoints follow the knots, by step, device and knot: du = weights dy + slope * d(input)/du du.

    Also the rooms and slopes of limits that keep a curve from feeding on its own setpoint.
    """
    steps, count = run.setpoint_m.shape
    weights = np.zeros((steps, count, sum(len(curve.table) for curve in curves)))
    feedback, rooms, slopes = np.zeros((steps, count, count)), [], []
    days, first = (run.day, *(probe.day for probe in run.probes)), 0
    for curve in curves:
        flows, metres = np.array(curve.table).T
        j = list(run.day.outlet_m).index(curve.device)
        k = np.array(run.steps(curve), dtype=int)
        read, *probed = (read_lps(curve, day)[k] for day in days)
        right = np.clip(np.searchsorted(flows, read), 1, len(flows) - 1)
        share = np.clip((read - flows[right - 1]) / (flows[right] - flows[right - 1]), 0, 1)
        weights[k, j, first + right - 1], weights[k, j, first + right] = 1 - share, share
        slope = (np.diff(metres) / np.diff(flows))[right - 1] * (flows[0] < read) * (read < flows[-1])
        feedback[k, j] = (slope * (np.array(probed) - read)).T * per_nudge[k]
        own = np.zeros(len(flows))  # the most that the input rises with the setpoint, below each knot
        np.maximum.at(
            own, right, (probed[j] - read) * per_nudge[k, j] * (flows[0] < read) * (read < flows[-1])
        )
        for i in np.flatnonzero(own > SURE_SHARE * abs(flows).max()):
            rooms.append(CALM_GAIN * (flows[i] - flows[i - 1]) / own[i] - (metres[i] - metres[i - 1]))
            slopes.append(np.zeros(weights.shape[2]))
            slopes[-1][first + i - 1 : first + i + 1] = 1, -1
        first += len(flows)
    return closed_loop_gain(feedback) @ weights, np.array(rooms), np.reshape(slopes, (-1, weights.shape[2]))


def closed_loop_gain(feedback: Floats) -> Floats:
    """By step, how each setpoint follows each curve, from how each curve's value follows each setpoint."""
    feedback = feedback * (abs(feedback) > 10 * NOISE)
    gain = np.tile(np.eye(feedback.shape[1]), (len(feedback), 1, 1))
    if (fed := np.flatnonzero(feedback.any(axis=(1, 2)))).size:
        largest = np.linalg.eigvals(feedback[fed]).real.max(axis=1)
        calmed = feedback[fed] * (MOST_LOOP_GAIN / np.maximum(largest, MOST_LOOP_GAIN))[:, None, None]
        gain[fed] = np.linalg.inv(gain[fed] - calmed)
    return gain
