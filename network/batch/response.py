"""How solved snapshots respond to their devices, from the factorisation of their last Newton step."""

import numpy as np

from flowmod.network.batch.chains import summing
from flowmod.network.batch.newton import SolvedBatch
from flowmod.network.ensemble import Reals
from flowmod.network.model import Ints
from flowmod.network.project import Floats

MOST_GAIN = 3.0  # metres per metre; more comes only from a device whose outlet another one holds


class Response:
    """The changes for a metre more at one device's outlet, in open loop, while the others keep their modes.

    The first axis of each array is that device, and the last is the snapshot.
    """

    def __init__(self, batch: SolvedBatch) -> None:
        self._batch, solver, valves = batch, batch.solver, batch.valves
        self._chains = chains = solver.network.chains
        with np.errstate(all="ignore"):
            change = np.nan_to_num(valves.response(batch.iterate.mode.T).T)
        expand = solver.network.elimination.expand
        self._head = np.array([expand(batch.reduced, own[: valves.heads], change=True) for own in change])
        self._drop = self._head[:, chains.ends[:, 0]] - self._head[:, chains.ends[:, 1]]
        pipes = batch.conductance * self._drop[:, valves.count :]
        self._flow_m3s = np.concatenate([change[:, valves.heads :], pipes], axis=1)
        # A node takes its chain's change of head loss by its share of the chain's slope.
        total = np.maximum(solver.by_chain @ batch.link_slope, np.float32(1e-9))
        self._share = solver.chain_paths @ batch.link_slope
        self._share /= total[chains.chain_of_node[: len(self._share)]]

    def pressure_m(self, junctions: Ints | slice) -> Reals:
        count = len(self._share)
        root, chain = self._chains.root[:count][junctions], self._chains.chain_of_node[:count][junctions]
        change = np.empty((len(self._head), len(root), self._share.shape[1]), dtype=np.float32)
        share = self._share[junctions]
        for own, head, drop in zip(change, self._head, self._drop, strict=True):
            lost = drop.astype(np.float32).take(chain, axis=0)
            lost *= share
            np.subtract(head.astype(np.float32).take(root, axis=0), lost, out=own)
            np.clip(own, -MOST_GAIN, MOST_GAIN, out=own)
            if np.isnan(own.sum()):  # in a snapshot that has diverged
                np.nan_to_num(own, copy=False)
        return change

    @property
    def azp_m(self) -> Floats:
        solver, weights = self._batch.solver, self._batch.solver.network.weights
        along = summing(self._chains.chain_of_node[: len(weights)], len(self._chains.ends), np.float32)
        shares = along @ (weights[:, None].astype(np.float32) * self._share)
        change = (solver.by_root @ weights) @ self._head - (shares * self._drop).sum(axis=1)
        return np.asarray(np.clip(change, -MOST_GAIN, MOST_GAIN))

    @property
    def flow_lps(self) -> Floats:
        """By device and meter."""
        return np.asarray(self._batch.solver.metering @ self._flow_m3s[:, : self._batch.valves.count])

    @property
    def ends_m(self) -> tuple[Floats, Floats]:
        """By device: the heads at its inlet and at its outlet."""
        inlets, outlets = self._chains.ends[: len(self._head)].T
        return self._head[:, inlets], self._head[:, outlets]

    def link_flow_m3s(self, links: Ints) -> Floats:
        rows = self._batch.solver.link_rows[links]
        inside = rows < len(self._chains.chain_of_link)
        signs = (self._chains.signs[rows] * inside)[:, None]
        return np.asarray(signs * self._flow_m3s[:, self._chains.chain_of_link[rows * inside]])

    def skeleton_head_m(self, nodes: Ints) -> Floats:
        return self._head[:, self._chains.root[nodes]]
