"""Newton's method on the skeleton of a network, for one batch of snapshots.

The unknowns are the flow x of each chain, the head h of each skeleton node, and each valve's mode:

    energy, by chain:  the sum of its links' losses = h[start] - h[end]
    mass, by node:     inflow(x) = the outflow of all that hangs from it
    by valve:          the equation of its mode, in valves.py

A step eliminates x, then all heads but those at the valves (elimination.py), and solves the dense rest.
Tanks are given heads. Where setpoints follow flows, that law is part of the same step. Inside a batch the
last axis of an array is the snapshot.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flowmod.network.batch.laws import LinkLosses, Outflows, SpecialLosses, by_snapshot
from flowmod.network.batch.network import most_lift_m
from flowmod.network.batch.snapshots import SHUT, Feedback, Iterate, Snapshots
from flowmod.network.batch.valves import ValveSystem
from flowmod.network.ensemble import Reals
from flowmod.network.model import Bools, Ints
from flowmod.network.project import Floats
from flowmod.network.quadratic import HW_EXPONENT

if TYPE_CHECKING:
    from flowmod.network.batch.solver import BatchSolver

BALANCED_M = 1e-3  # by default, the most that any chain's energy equation may be out
BALANCED_SHARE = 5e-5  # of the peak demand, for the outflows that follow pressure
FIRST_STEPS, MOST_STEPS = 8, 60  # the snapshots that the first steps leave go on in batches of their own
STRAGGLERS = 0.15  # the share of a batch that may be left so
SEVERAL = 4  # unsolved snapshots, which are unlikely all to come right
DAMPING = 0.5  # of every third of those later steps, which breaks a cycle
SOURCE_CONDUCTANCE = 1e8  # m3/s per m, from a tank or a reservoir to its given head


class SolvedBatch:
    """Some snapshots after Newton's steps. `rows` are their numbers among all that were asked for."""

    def __init__(
        self,
        solver: "BatchSolver",
        batch: Snapshots,
        rows: Ints,
        start: Iterate,
        feedback: Feedback | None,
        last: bool,
        patience: int = MOST_STEPS,
    ) -> None:
        """It gives up once `patience` steps in a row have solved no more, and several are left."""
        self.solver, self.snapshots, self.rows, self._feedback = solver, batch, rows, feedback
        self._network = network = solver.network
        self._losses = LinkLosses(network, solver.friction, solver.ensemble, batch)
        self._special, self.outflows = (
            SpecialLosses(network, batch),
            Outflows(network, solver.ensemble, batch),
        )
        self.valves = ValveSystem(network, self._special)
        self._given_m = network.moments.head_m[
            batch.moment, network.chains.nodes[solver.sources, None]
        ].astype(float)
        for node, added_m in solver.ensemble.head_m.items():
            self._given_m[node - network.model.free_count] += added_m[batch.member]
        for node, head_m in batch.head_m.items():
            self._given_m[node - network.model.free_count] = head_m
        today = batch.setpoint_m is None and feedback is None
        self.setpoint_m = (
            network.moments.today_m[batch.moment] if batch.setpoint_m is None else batch.setpoint_m
        )
        if batch.raised_m is not None:
            self.setpoint_m = self.setpoint_m + batch.raised_m
        self._lift_m = (
            network.moments.today_lift_m[batch.moment].T if today else most_lift_m(network.model)[:, None]
        )
        self.iterate = Iterate(start.flow_m3s.astype(float), start.head_m.astype(float), start.mode)
        self._carry(self.outflows.demand_m3s)
        with np.errstate(all="ignore"):  # a snapshot that diverges is only marked so
            self._run(last, patience)

    def _run(self, last: bool, patience: int) -> None:
        self._evaluate()
        fewest, gained_at = len(self.rows), 0
        for step in range(MOST_STEPS if last else FIRST_STEPS):
            before = self.iterate
            self.converged = self._step()
            if self.converged.mean() >= (1 if last else 1 - STRAGGLERS):
                break
            if (left := int((~self.converged).sum())) < fewest:
                fewest, gained_at = left, step
            elif left >= SEVERAL and step - gained_at >= patience:
                break
            if last and step % 3 == 1 and step < MOST_STEPS - 2:
                kept = DAMPING * ~self.converged
                self.iterate = replace(
                    self.iterate,
                    flow_m3s=self.iterate.flow_m3s + kept * (before.flow_m3s - self.iterate.flow_m3s),
                    head_m=self.iterate.head_m + kept * (before.head_m - self.iterate.head_m),
                )
                self._evaluate()

    def _carry(self, outflow_m3s: Reals) -> None:
        self._base_m3s = self.solver.carried @ outflow_m3s
        self._drawn_m3s = (self.solver.by_root @ outflow_m3s).astype(float)

    def _evaluate(self) -> None:
        """The losses, outflows and setpoints of the present iterate, and their slopes."""
        solver, chains, flow = self.solver, self._network.chains, self.iterate.flow_m3s
        links = slice(len(chains.chain_of_link))
        link_flow = flow.astype(np.float32)[chains.chain_of_link]
        link_flow += self._base_m3s[links]
        self._link_loss, self.link_slope = self._losses.at(link_flow, links)
        self._draw_slope: Reals | None = None
        if self.outflows.follow_pressure:
            before = self._base_m3s[links]
            outflow, slope = self.outflows.at(self._pressure_m())
            self._carry(outflow)
            self._link_loss += self.link_slope * (self._base_m3s[links] - before)
            self._draw_slope, self.outflow_slope = solver.by_root @ slope, slope
        self._loss = (solver.by_chain @ self._link_loss).astype(float)
        slope = (solver.by_chain @ self.link_slope).astype(float)
        own_loss, own_slope = self._special.at(np.asarray(flow[: chains.special_count], dtype=float))
        own_loss[: self.valves.devices] -= self._lift_m
        for j, station in solver.stations.items():
            head_m, rise, _ = station.pump.head(np.maximum(flow[j], 0) / station.count, station.max_speed)
            own_slope[j] -= (head_m < self._lift_m[j]) * rise / station.count
            own_loss[j] += np.maximum(self._lift_m[j] - head_m, 0)
        self._loss[: chains.special_count] += own_loss
        slope[: chains.special_count] += own_slope
        self._slope = np.maximum(slope, solver.least_slope)
        self.curve_slope: Floats | None = None
        if self._feedback:
            self.setpoint_m, self.curve_slope = self._feedback(self.rows, self.flow_lps)

    def _step(self) -> Bools:
        """One Newton step. Returns which snapshots it has solved."""
        solver, elimination, count = self.solver, self._network.elimination, self.valves.count
        flow, head_m, loss, slope = self.iterate.flow_m3s, self.iterate.head_m, self._loss, self._slope
        self.conductance = 1 / slope[count:]
        unforced = flow[count:] - self.conductance * loss[count:]
        ground = (
            np.full_like(head_m, 1e-30)
            if self._draw_slope is None
            else self._draw_slope.astype(float) + 1e-30
        )
        drawn, draw_slope = self._drawn_m3s, self._draw_slope
        supply = solver.inflow @ unforced - drawn
        if draw_slope is not None:
            supply += ground * head_m
        ground[solver.sources] += SOURCE_CONDUCTANCE
        supply[solver.sources] += SOURCE_CONDUCTANCE * self._given_m
        self.reduced = elimination.reduce(self.conductance, np.asarray(ground, dtype=float), supply)

        level, gain = (
            self.setpoint_m,
            None if self.curve_slope is None else self.curve_slope @ solver.metering,
        )
        if gain is not None:
            level = level - np.einsum("bdv,vb->bd", gain, flow[:count])
        law = (loss[:count] - slope[:count] * flow[:count]).T, slope[:count].T
        unknowns, mode, solved = self.valves.solve(self.reduced, self.iterate.mode.T, law, (level, gain))
        new_m = elimination.expand(self.reduced, unknowns[:, : self.valves.heads].T)
        start, end = self._network.chains.ends[count:].T
        new = np.vstack(
            [unknowns[:, self.valves.heads :].T, unforced + self.conductance * (new_m[start] - new_m[end])]
        )
        self.iterate = Iterate(new, new_m, mode.T)

        self._evaluate()
        error_m = abs(self._loss - loss - slope * (new - flow))
        error_m[:count] *= mode.T != SHUT
        solved &= error_m.max(axis=0) < solver.balanced_m
        if gain is not None:
            expected_m = level + np.einsum("bdv,vb->bd", gain, new[:count])
            solved &= abs(self.setpoint_m - expected_m).max(axis=1, initial=0) < solver.balanced_m
        if draw_slope is not None:
            error_m3s = abs(self._drawn_m3s - drawn - draw_slope * (new_m - head_m)).sum(axis=0)
            solved &= error_m3s < BALANCED_SHARE * self._network.peak_demand_m3s
        return solved

    def _pressure_m(self) -> Reals:
        links, junctions = len(self._link_loss), len(self._network.junction_ids)
        branches = self._losses.at(self._base_m3s[links:], slice(links, None))[0]
        pressure_m = self.iterate.head_m.astype(np.float32)[self._network.chains.root[:junctions]]
        pressure_m -= self._network.model.elevation_m[:junctions, None].astype(np.float32)
        pressure_m -= self.solver.paths @ np.vstack([self._link_loss, branches])
        return pressure_m

    @cached_property
    def pressure_m(self) -> Reals:
        """By junction and snapshot, with each member's error."""
        ensemble, batch = self.solver.ensemble, self.snapshots
        with np.errstate(all="ignore"):
            pressure_m = self._pressure_m()
        if ensemble.offset_m is not None:
            pressure_m += by_snapshot(ensemble.offset_m, batch.member)
        errors = [] if ensemble.peak_error_m is None else [by_snapshot(ensemble.peak_error_m, batch.member)]
        if ensemble.scatter_m is not None and batch.scatter is not None:
            errors.append(np.outer(ensemble.scatter_m.astype(np.float32), batch.scatter.astype(np.float32)))
        for error_m in errors:
            share = np.maximum(self.outflows.demand_m3s, 0).sum(axis=0) / self._network.peak_demand_m3s
            pressure_m += error_m * share**HW_EXPONENT
        return pressure_m

    def node_pressure_m(self, nodes: Ints) -> Reals:
        """By node and snapshot. Those that are not the file's junctions are all in the skeleton."""
        own = nodes < len(self.pressure_m)
        pressure_m = (
            self.iterate.head_m[self._network.chains.root[nodes]]
            - self._network.model.elevation_m[nodes, None]
        )
        pressure_m[own] = self.pressure_m[nodes[own]]
        return pressure_m

    def link_flow_m3s(self, links: Ints) -> Floats:
        """By link and snapshot."""
        chains, rows = self._network.chains, self.solver.link_rows[links]
        flow, inside = self._base_m3s[rows].astype(float), rows < len(chains.chain_of_link)
        flow[inside] += self.iterate.flow_m3s[chains.chain_of_link[rows[inside]]]
        return np.asarray(flow * chains.signs[rows, None], dtype=float)

    @property
    def flow_lps(self) -> Floats:
        """By snapshot, and device or meter."""
        return np.asarray((self.solver.metering @ self.iterate.flow_m3s[: self.valves.count]).T, dtype=float)

    @property
    def outlet_m(self) -> Floats:
        """By snapshot and device."""
        outlets = self._network.chains.ends[: self.valves.devices, 1]
        return np.asarray(self.iterate.head_m[outlets].T - self.valves.outlet_elevation_m[: len(outlets)])

    @property
    def lift_m(self) -> Floats:
        """By snapshot and device, the head that it adds."""
        inlet_m, outlet_m = self.iterate.head_m[self._network.chains.ends[: self.valves.devices].T]
        return np.asarray((outlet_m - inlet_m).T, dtype=float)
