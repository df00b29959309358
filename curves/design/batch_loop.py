"""Runs curves in closed loop on the batched solver, so that a large network is tuned in seconds.

It finds where the loop rests, and gives the same record of a day as EPANET does. It proves nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_law import CurveLaw
from flowmod.curves.design.cases import DesignCase, closed_at, day_work
from flowmod.curves.design.closed_loop import PROBE_M, ClosedLoopRun, Perturbation, Start
from flowmod.curves.design.problem import DesignProblem
from flowmod.network.batch.network import BatchNetwork, Moments, read_batch_network
from flowmod.network.batch.newton import SolvedBatch
from flowmod.network.batch.response import Response
from flowmod.network.batch.snapshots import ACTIVE, Iterate, Snapshots
from flowmod.network.batch.solver import BatchSolver
from flowmod.network.day import DayResults
from flowmod.network.model import Ints
from flowmod.network.project import Floats
from flowmod.sim.closed_loop import GAIN

AGREES_M = 0.1  # with EPANET at every customer today, or the batched solver is not used
PATIENCE = 9  # of Newton's steps, for curves that may never settle


@dataclass(frozen=True)
class BatchDays:
    """A site's network with the moments of several days: its own first, then each of its whole pattern."""

    network: BatchNetwork
    moments: tuple[Ints, ...]  # by day

    @classmethod
    def joined(cls, days: Sequence[BatchNetwork]) -> "BatchDays":
        moments = Moments.joined([day.moments for day in days])
        ends = np.cumsum([len(day.moments) for day in days])
        return cls(replace(days[0], moments=moments), tuple(np.split(np.arange(len(moments)), ends[:-1])))

    def difference_m(self, today: DayResults) -> float:
        """From EPANET's own day, in all but the worst twentieth of the steps. Raises BatchLimitError."""
        states = BatchSolver(self.network).solve(Snapshots(0 * self.moments[0], self.moments[0]))
        worst_m = abs(states.pressure_m - today.pressure_m)[:, today.customers].max(axis=1, initial=0)
        return float(np.quantile(np.where(states.converged, worst_m, 1e3) * today.balanced, 0.95))


def read_day(site: DesignProblem, demand: float = 1.0) -> BatchNetwork:
    """With another `demand`, tanks and pumps are as on such a day, and the demand is as on the usual one."""
    network = read_batch_network(site, demand)
    usual = replace(network.moments, demand_m3s=network.moments.demand_m3s / np.float32(demand))
    return replace(network, moments=usual)


class BatchLoopSimulator:
    """Stands in for ClosedLoopSimulator where no tank ties one step to the next."""

    def __init__(self, site: DesignProblem, days: BatchDays, today: Mapping[DesignCase, DayResults]) -> None:
        self.site, self._days, self._today = site, days, today
        self._solver, model = BatchSolver(days.network), days.network.model
        self._solver.batch_size = max(map(len, days.moments))
        at_source = np.flatnonzero((model.ends >= model.free_count).any(axis=1))
        few = np.union1d(at_source, np.array(list(model.pumps), dtype=int))
        self._links = np.arange(len(model.link_ids)) if site.limits.max_velocity_ms else few

    def restarts(self, work: int) -> Sequence[Start]:
        """None, since it does not follow the loop on its way to rest."""
        return ()

    def run(
        self,
        curves: Sequence[Curve],
        case: DesignCase,
        start: Start = "carried",
        *,
        probe: bool = False,
        guess: Iterate | None = None,
    ) -> ClosedLoopRun:
        network, today = self._days.network, self._today[case]
        snapshots, steps = self._snapshots(case), np.arange(len(today.times_s))
        law = CurveLaw(network, curves, np.array([case.curve_time_s(t) for t in today.times_s]))
        iterate = self._solver.first_guess(snapshots)
        batch = SolvedBatch(
            self._solver, snapshots, steps, guess or iterate, law, last=True, patience=PATIENCE
        )
        iterate.put(solved := steps[batch.converged], batch.iterate.take(solved))
        response, model = Response(batch), network.model
        pump_ends = model.ends[list(model.pumps)].reshape(-1, 2).T
        pump_heads = batch.iterate.head_m[network.chains.root[pump_ends]]
        state = [
            batch.pressure_m.T.astype(float, order="C"),
            *(batch.flow_lps.T, batch.outlet_m.T, batch.lift_m.T, batch.link_flow_m3s(self._links)),
            *(pump_heads[1] - pump_heads[0], 1000 * batch.outflows.leakage_m3s),
        ]
        day, probes = self._day(today, snapshots, *state), []
        if probe:
            pressure_m, (inlet_m, outlet_m) = response.pressure_m(slice(None)), response.ends_m
            leaking = batch.outflow_slope * pressure_m if model.leaks else 0 * pressure_m[:, :1]
            changes = (
                map(np.ascontiguousarray, pressure_m.transpose(0, 2, 1)),
                *(response.flow_lps, outlet_m, outlet_m - inlet_m),
                response.link_flow_m3s(self._links),
                response.skeleton_head_m(pump_ends[1]) - response.skeleton_head_m(pump_ends[0]),
                1000 * leaking.sum(axis=1),
            )
            for change in zip(*changes, strict=True):
                nudged = [value + PROBE_M * more for value, more in zip(state, change, strict=True)]
                probes.append(
                    Perturbation(self._day(today, snapshots, *nudged), np.full(len(steps), PROBE_M))
                )
        assert batch.curve_slope is not None
        active = batch.iterate.mode[: len(network.devices)].T == ACTIVE
        feedback = np.einsum("bdm,jmb->bdj", batch.curve_slope, response.flow_lps) * active[:, None, :]
        growth = abs(1 - GAIN + GAIN * np.linalg.eigvals(np.nan_to_num(feedback))).max(axis=1)
        restless = np.flatnonzero(~batch.converged | (growth > 1)).tolist()
        unsettled = {k: network.devices[int(abs(feedback[k]).sum(axis=1).argmax())] for k in restless}
        work = day_work(day) * (1 + len(probes))
        return ClosedLoopRun(case, start, day, batch.setpoint_m, unsettled, tuple(probes), work, iterate)

    def _snapshots(self, case: DesignCase) -> Snapshots:
        network, moments = (
            self._days.network,
            self._days.moments[0 if case.pattern is None else case.pattern + 1],
        )
        ones, closed, drawn = np.ones(len(moments)), {}, {}
        if case.held_s is not None:
            shut = closed_at(self.site, case.held_s)
            for valve in self.site.boundary_valve:
                closed[network.model.link_ids.index(valve.link)] = ones * (valve.link in shut) > 0
        if case.fire:
            drawn[network.junction_ids.index(case.fire.node)] = ones * case.fire.flow_lps / 1000
        return Snapshots(0 * moments, moments, closed=closed, multiplier=case.demand * ones, draw_m3s=drawn)

    def _day(self, today: DayResults, snapshots: Snapshots, *state: Floats) -> DayResults:
        """Today's record, with all that the setpoints change replaced."""
        pressure_m, flow_lps, outlet_m, lift_m, link_m3s, pump_lift_m, leakage_lps = state
        network, model, links = self._days.network, self._days.network.model, self._links
        sources, pump_kw = {}, {}
        for node in range(model.free_count, len(model.node_ids)):
            leaves = (model.ends[links] == node) @ np.array([1000.0, -1000.0])
            sources[model.node_ids[node]] = leaves @ link_m3s
        for (link, pump), head_m in zip(model.pumps.items(), pump_lift_m, strict=True):
            speed = np.maximum(network.moments.setting[snapshots.moment, link].astype(float), 1e-3)
            flow_m3s = np.maximum(link_m3s[np.searchsorted(links, link)], 0)
            pump_kw[model.link_ids[link]] = pump.power_kw(flow_m3s, abs(head_m), speed)
        velocity_ms = np.zeros((len(pressure_m), 0))
        if self.site.limits.max_velocity_ms:
            velocity_ms = abs(link_m3s.T) * (model.pipes / model.area_m2)
        return replace(
            today,
            pressure_m=pressure_m,
            flow_lps=dict(zip(network.metered, flow_lps, strict=True)),
            outlet_m=dict(zip(network.devices, outlet_m, strict=True)),
            lift_m=dict(zip(network.devices, lift_m, strict=True)),
            link_ids=model.link_ids,
            velocity_ms=velocity_ms,
            leakage_lps=leakage_lps,
            source_lps=sources,
            pump_kw=pump_kw,
            balanced=np.ones(len(pressure_m), dtype=bool),
        )
