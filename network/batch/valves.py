"""The dense part of a Newton step: the heads at the valves' ends, the valves' flows, and their modes.

Each valve adds its flow q as an unknown, and one equation, by its mode:

    active:  outlet head = setpoint(flows); for a PSV the inlet head, and for an FCV the flow
    open:    inlet head - outlet head = loss(q)
    shut:    q = (inlet head - outlet head) / a very large resistance

The modes are a linear complementarity problem, solved by principal pivoting. A meter is always open.

The heads are eliminated once, so that each pivot solves for one unknown a valve. A zone that only valves feed
has no equations of its own for that, so the unknown is r = q - BYPASS * (inlet head - outlet head): with r
given, each valve is a conductance. An affine function of r is an array whose last column is the constant.
Arrays have the snapshot first.
"""

import numpy as np

from flowmod.network import toolkit as en
from flowmod.network.batch.elimination import Reduced
from flowmod.network.batch.laws import SpecialLosses
from flowmod.network.batch.network import BatchNetwork
from flowmod.network.batch.snapshots import ACTIVE, OPEN, SHUT, Modes
from flowmod.network.headloss import CLOSED_RESISTANCE
from flowmod.network.model import Bools
from flowmod.network.project import Floats

SWITCH_M, SWITCH_M3S = 2e-4, 2e-7  # how far past its limit a valve must be to change its mode
PIVOTS, BLOCK_PIVOTS = 12, 3  # after the block pivots one valve changes at a time, which cannot cycle
BYPASS = 0.02  # m3/s per m, like a pipe's. It changes only the rounding.
PER_M3S = 1000.0  # an FCV's excess of a litre per second counts as a metre


class ValveSystem:
    """The equations of a batch's valves. The unknowns are the retained heads, then the flows."""

    def __init__(self, network: BatchNetwork, special: SpecialLosses) -> None:
        model, links, retained = network.model, network.valves, network.elimination.retained
        self.heads, self.count, self.devices = len(retained), len(links), len(model.controls)
        self.inlet, self.outlet = np.searchsorted(retained, network.chains.ends[: self.count]).T
        kind = model.link_type[links]
        self._regulating = special.regulating[: self.count].T & np.isin(kind, (en.PRV, en.PSV, en.FCV))
        self._regulating[:, : self.devices] = ~special.closed[: self.devices].T
        self._can_shut = kind != en.FCV
        self._incidence = np.eye(self.heads)[self.inlet] - np.eye(self.heads)[self.outlet]
        (inlet_m, self.outlet_elevation_m), setting = (
            model.elevation_m[model.ends[links]].T,
            special.setting[: self.count].T,
        )
        psv, fcv = kind == en.PSV, kind == en.FCV
        self._psv, self._fcv = psv, fcv
        self._target = np.select([psv, fcv], [-inlet_m - setting, setting], self.outlet_elevation_m + setting)

    def solve(
        self,
        reduced: Reduced,
        mode: Modes,
        law: tuple[Floats, Floats],
        setpoint: tuple[Floats, Floats | None],
    ) -> tuple[Floats, Modes, Bools]:
        """The unknowns, the modes, and whether those are consistent.

        An open valve loses law[0] + law[1] * q. A device's setpoint is setpoint[0] + setpoint[1] @ flows.
        """
        devices, count, incidence = self.devices, self.count, self._incidence
        given = np.empty((len(mode), self.heads, count + 1))
        given[:, :, :count], given[:, :, count] = -incidence.T, reduced.supply
        self._head = head = _solve(reduced.matrix + BYPASS * incidence.T @ incidence, given)
        held = head[:, self.outlet]
        drop = head[:, self.inlet] - held
        self._flow = flow = BYPASS * drop + np.eye(count, count + 1)
        held[:, self._psv], held[:, self._fcv] = -head[:, self.inlet[self._psv]], PER_M3S * flow[:, self._fcv]
        self._target[:, :devices] = self.outlet_elevation_m[:devices] + setpoint[0]
        held[:, :, count] -= self._target
        if setpoint[1] is not None:
            held[:, :devices] -= setpoint[1] @ flow
        opened, shut = drop - law[1][:, :, None] * flow, drop / CLOSED_RESISTANCE - flow
        opened[:, :, count] -= law[0]
        equations = np.stack([held, opened / np.maximum(law[1], 1.0)[:, :, None], shut])  # by mode
        mode = np.where(self._regulating, mode, OPEN).astype(np.int8)
        rows, valves, free = np.arange(len(mode)), np.arange(count), np.ones((len(mode), count + 1, 1))
        for pivot in range(PIVOTS):
            now = mode[rows]
            chosen = equations[now, rows[:, None], valves]
            free[rows, :count] = _solve(chosen[:, :, :count], -chosen[:, :, count:])
            flow_m3s, excess_m, spare_m = (
                (each[rows] @ free[rows])[:, :, 0] for each in (flow, held, opened)
            )
            wanted = _next_modes(now, flow_m3s * self._can_shut, excess_m, spare_m)
            changes = (wanted != now) & self._regulating[rows]
            if pivot >= BLOCK_PIVOTS:
                changes &= changes.cumsum(axis=1) == 1
            rows, moved = rows[changes.any(axis=1)], np.where(changes, wanted, now)[changes.any(axis=1)]
            if not rows.size or pivot == PIVOTS - 1:
                break
            mode[rows] = moved
        settled = np.ones(len(mode), dtype=bool)
        settled[rows] = False
        self._equations = equations
        return np.hstack([head @ free, flow @ free])[:, :, 0], mode, settled

    def response(self, mode: Modes) -> Floats:
        """By unknown and device: the change for a metre more at that device's outlet, in open loop.

        The other valves keep their modes. A device that is open or shut is taken as if it were active.
        """
        own, count = np.arange(self.devices), self.count
        matrix = self._equations[mode, np.arange(len(mode))[:, None], np.arange(count), :count]
        active = mode[:, own, None] == ACTIVE
        matrix[:, own] = np.where(active, self._head[:, self.outlet[own], :count], matrix[:, own])
        free = _solve(matrix, np.broadcast_to(np.eye(count, self.devices), (len(mode), count, self.devices)))
        change = np.hstack([self._head[:, :, :count] @ free, self._flow[:, :, :count] @ free])
        moved = change[:, self.outlet[own], own]
        return np.asarray(change / np.where(abs(moved) > 1e-9, moved, np.inf)[:, None, :])


def _next_modes(mode: Modes, flow: Floats, excess_m: Floats, spare_m: Floats) -> Modes:
    """`excess_m` is how far a valve is past its setting, and `spare_m` the head that it throttles away."""
    running = np.where(
        mode == ACTIVE,
        np.where(spare_m < -SWITCH_M, OPEN, ACTIVE),
        np.where(excess_m > SWITCH_M, ACTIVE, OPEN),
    )
    opens = (excess_m < -SWITCH_M) & (spare_m > SWITCH_M)
    from_shut = np.where(opens, np.where(spare_m > -excess_m, ACTIVE, OPEN), SHUT)
    return np.where(mode == SHUT, from_shut, np.where(flow < -SWITCH_M3S, SHUT, running)).astype(np.int8)


def _solve(matrix: Floats, right: Floats) -> Floats:
    """One singular matrix, as of an active valve that nothing feeds, must not stop the whole batch."""
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    except np.linalg.LinAlgError:
        size = matrix.shape[1]
        return np.asarray(
            np.linalg.solve(matrix + 1e-10 * np.eye(size) * (1 + np.arange(size) / size), right), dtype=float
        )
