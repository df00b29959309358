"""The risk of a shortfall, as a term of the tuning LP.

With s[n] the worst shortfall of random step n, tuning adds  price * mean(max(s[n] - HELD_M, 0))  to its
objective. This is the Lagrangian of a limit on the conditional value at risk, and at its optimum about
1 / price of the steps fail. Each s[n] is the greatest of a few functions that are linear in the knots.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_law import CurveLaw
from flowmod.curves.design.linear import closed_loop_gain
from flowmod.curves.design.uncertainty import HELD_M, UNSOLVED_M, StepBlock, Uncertainty
from flowmod.network.batch.newton import SolvedBatch
from flowmod.network.batch.response import Response
from flowmod.network.batch.snapshots import ACTIVE, OPEN, Iterate
from flowmod.network.ensemble import Reals
from flowmod.network.model import Ints
from flowmod.network.project import Floats
from flowmod.optimizer.pool import process_map

LIKELY_MOVE = 0.7  # of its limit: a step that only a larger move would fail gets no row
MOST_ROWS = 6  # of a step, which keeps the LP small where there are many devices


@dataclass(frozen=True)
class LinearisedRisk:
    """For a change in the knots, a step is held where room + slope @ change >= 0 in all of its rows."""

    azp_m: float  # the mean over the steps
    gradient: Floats  # of that
    excess_m: Floats  # by step, its shortfall beyond HELD_M
    room: Floats
    slope: sparse.csr_array
    step: Ints  # by row


_Task = tuple[int, Sequence[Curve], Floats, Iterate]
_Result = tuple[LinearisedRisk, Iterate]


class Risk:
    """A fixed set of random steps, against which curves are tuned."""

    def __init__(
        self, blocks: Sequence[StepBlock], price: float, run: Callable[[Iterable[_Task]], Iterator[_Result]]
    ) -> None:
        self.price, self._run, self._iterates = price, run, [block.iterate for block in blocks]

    def linearise(self, curves: Sequence[Curve], moves_m: Floats) -> LinearisedRisk:
        results = list(self._run([(i, curves, moves_m, start) for i, start in enumerate(self._iterates)]))
        parts, self._iterates = [part for part, _ in results], [iterate for _, iterate in results]
        firsts = np.cumsum([0, *(len(part.excess_m) for part in parts)])
        return LinearisedRisk(
            float(np.mean([part.azp_m for part in parts])),
            np.mean([part.gradient for part in parts], axis=0),
            np.concatenate([part.excess_m for part in parts]),
            np.concatenate([part.room for part in parts]),
            sparse.vstack([part.slope for part in parts], format="csr"),
            np.concatenate([part.step + first for part, first in zip(parts, firsts, strict=False)]),
        )


@contextmanager
def open_risk(
    uncertainty: Uncertainty, blocks: Sequence[StepBlock], price: float, workers: int
) -> Iterator[Risk]:
    with process_map(partial(_linearise, uncertainty, blocks), min(workers, len(blocks))) as run:
        yield Risk(blocks, price, run)


def _linearise(uncertainty: Uncertainty, blocks: Sequence[StepBlock], task: _Task) -> _Result:
    place, curves, moves_m, iterate = task
    steps, weights = len(blocks[place].reading), uncertainty.network.weights.astype(np.float32)
    excess_m, azp_m, gradient = np.full(steps, UNSOLVED_M), np.full(steps, np.nan), np.zeros(len(moves_m))
    rooms, slopes, owners = [np.zeros(0)], [sparse.csr_array((0, len(moves_m)))], [np.zeros(0, dtype=int)]
    for batch, law, room_m in uncertainty.solve(blocks[place], curves, iterate):
        if not (solved := batch.converged).any():
            continue
        room_m = np.where(solved, room_m + np.float32(HELD_M), np.float32(np.inf))
        excess_m[batch.rows[solved]] = np.maximum(-room_m.min(axis=0), 0)[solved]
        azp_m[batch.rows[solved]] = (weights @ batch.pressure_m)[solved]
        own_gradient, room, slope, column = _rows(batch, law, room_m, moves_m)
        gradient += own_gradient / steps
        rooms.append(room)
        slopes.append(slope)
        owners.append(batch.rows[column])
    mean_m = float(np.nansum(azp_m) / max(np.isfinite(azp_m).sum(), 1))
    rows = np.concatenate(rooms), sparse.vstack(slopes, format="csr"), np.concatenate(owners)
    return LinearisedRisk(mean_m, gradient, excess_m, *rows), iterate


def _rows(
    batch: SolvedBatch, law: CurveLaw, room_m: Reals, moves_m: Floats
) -> tuple[Floats, Floats, sparse.csr_array, Ints]:
    """The sum of the AZP's gradients; then rooms, slopes, and the batch's column that each row is of.

    A step gets a row for its tightest junction, and one for the junction that each device's move would make
    the tightest. For a valve that is wide open, that row is as if it had begun to throttle.
    """
    assert batch.curve_slope is not None
    response, solved = Response(batch), batch.converged[:, None]
    mode = batch.iterate.mode[: batch.valves.devices].T
    active, gap_m = (mode == ACTIVE) & solved, np.where(solved, batch.setpoint_m - batch.outlet_m, 0)
    left, right, share = law.knots(batch.rows, np.where(solved, batch.flow_lps, 0))
    feedback = np.einsum("bdm,jmb->bdj", batch.curve_slope, response.flow_lps)
    gain = closed_loop_gain(np.where(active[:, None, :], feedback, 0))
    reach_m = LIKELY_MOVE * ((1 - share) * moves_m[left] + share * moves_m[right])
    opened = (mode == OPEN) & solved & (gap_m < reach_m)

    def by_knot(by_outlet: Floats, columns: Ints) -> sparse.csr_array:
        by_curve = np.einsum("rj,rjd->rd", by_outlet, gain[columns])
        values = np.hstack([by_curve * (1 - share[columns]), by_curve * share[columns]])
        starts = np.arange(len(columns) + 1) * values.shape[1]
        knots = np.hstack([left[columns], right[columns]]).ravel()
        return sparse.csr_array((values.ravel(), knots, starts), shape=(len(columns), len(moves_m)))

    every = np.arange(len(mode))
    gradient = np.asarray(by_knot(np.where(active, response.azp_m.T, 0), every).sum(axis=0))
    near = np.flatnonzero(room_m.min(axis=1) <= max(1.5 * reach_m.max(), room_m.min()))
    room_m, change = room_m[near], response.pressure_m(near)
    tightest, rooms, slopes, columns = room_m.argmin(axis=0), [], [], []
    taken = [tightest]
    for j in range(-1, mode.shape[1]):
        counted, junction, new = active.copy(), tightest, np.ones(len(mode), dtype=bool)
        past_m = np.zeros(len(mode))
        if j >= 0:
            counted[:, j] |= opened[:, j]
            past_m = gap_m[:, j] * opened[:, j]
            fall_m = ((reach_m[:, j] - past_m) * counted[:, j]).astype(np.float32)
            junction = (room_m - fall_m * abs(change[j])).argmin(axis=0)
            new = np.where(opened[:, j], change[j, junction, every] > 0, (junction != taken).all(axis=0))
            taken.append(np.where(opened[:, j], tightest, junction))
        slope = change[:, junction, every].T * counted
        slope *= abs(slope) > 0.002
        room = room_m[junction, every] + past_m * slope[:, j]
        kept = np.flatnonzero(new & slope.any(axis=1) & (room < (abs(slope) * reach_m).sum(axis=1)))
        rooms.append(room[kept])
        slopes.append(slope[kept])
        columns.append(kept)
    column, room, slope = np.concatenate(columns), np.concatenate(rooms), np.vstack(slopes)
    kept = _most_at_risk(column, room - (abs(slope) * reach_m[column]).sum(axis=1), len(columns[0]))
    rows = by_knot(slope[kept], column[kept])
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return gradient, room[kept], rows, column[kept]


def _most_at_risk(step: Ints, least_room_m: Floats, first: int) -> Ints:
    """The rows to keep, MOST_ROWS of a step at most: these `first` ones, then by their least room."""
    order = np.lexsort((least_room_m, np.arange(len(step)) >= first, step))
    rank = np.arange(len(step)) - np.searchsorted(step[order], step[order])
    return np.sort(order[rank < MOST_ROWS])
