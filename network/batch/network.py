"""A site's network as the batched solver takes it: arrays alone, with no EPANET project open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from flowmod.base.units import IDLE_LPS
from flowmod.network import toolkit as en
from flowmod.network.batch.chains import Chains, find_chains
from flowmod.network.batch.elimination import BatchLimitError, Elimination
from flowmod.network.conditions import Conditions, read_conditions
from flowmod.network.day import DayResults, record_day
from flowmod.network.ensemble import Reals
from flowmod.network.headloss import link_laws
from flowmod.network.hydraulics import Hydraulics
from flowmod.network.model import Bools, Ints, NetworkModel, read_model
from flowmod.network.project import Floats
from flowmod.network.regulators import BOOSTER_HEAD_M, WIDE_OPEN_M
from flowmod.network.settings import System

MOST_VALVES = 250  # devices, meters and regulating valves, which make a dense system
LARGE_LEAK = 0.01  # of the peak demand, at TYPICAL_M: a junction that leaks more stays in the skeleton
TYPICAL_M = 30.0


@dataclass(frozen=True)
class Moments:
    """What EPANET made of some moments of today's operation. Each array has a row per moment."""

    times_s: Ints  # by the clock
    demand_m3s: Reals  # by junction
    head_m: Reals  # by node: given at tanks and reservoirs, and a first guess elsewhere
    flow_m3s: Reals  # by link, a first guess
    closed: Bools  # by link, like the next five
    forward: Bools
    backward: Bools
    regulating: Bools
    setting: Reals
    quadratic: Reals  # the minor loss in m per (m3/s)^2, as if the link were open
    today_m: Floats  # by device
    today_lift_m: Floats  # by device, the most head that it adds today

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.times_s)


@dataclass(frozen=True)
class BatchNetwork:
    """A network with its devices in, and the moments at which it can be solved."""

    model: NetworkModel
    moments: Moments
    junction_ids: tuple[str, ...]  # the file's own, which are the model's first nodes
    pipe_length_m: Floats  # by junction, half that of the pipes that meet there
    customers: Bools
    metered: Mapping[str, tuple[int, int]]  # link and sign of each device, then of each meter
    leaking: tuple[int, ...] = ()  # junctions that stay in the skeleton

    def for_leaks(self, junctions: Ints) -> "BatchNetwork":
        """The same network, in which Newton's method copes with a large leak at any of these."""
        return replace(self, leaking=tuple(junctions.tolist())) if len(junctions) else self

    @property
    def devices(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.model.controls)

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(self.pipe_length_m / self.pipe_length_m.sum())

    @cached_property
    def peak_demand_m3s(self) -> float:
        return max(float(np.maximum(self.moments.demand_m3s, 0).sum(axis=1).max()), 1e-9)

    @cached_property
    def valves(self) -> Ints:
        """The links whose flow is an unknown of its own: devices first, then meters and regulating valves."""
        regulates = np.isin(self.model.link_type, (en.PRV, en.PSV, en.FCV)) & self.moments.regulating.any(0)
        links = [link for link, _ in self.metered.values()] + np.flatnonzero(regulates).tolist()
        return np.array(list(dict.fromkeys(links)), dtype=int)

    @cached_property
    def chains(self) -> Chains:
        model, moments = self.model, self.moments
        special = np.isin(model.link_type, (en.PUMP, en.GPV, en.PBV))
        special |= (moments.closed | ~moments.forward | ~moments.backward).any(axis=0)
        special |= (moments.quadratic != moments.quadratic[0]).any(axis=0)
        special[self.valves] = False
        kept = np.arange(len(model.node_ids)) >= model.free_count
        if model.demand_law:
            kept[: len(self.junction_ids)] = (moments.demand_m3s > 0).any(axis=0)
        for leak in model.leaks:
            large = leak.coefficient * TYPICAL_M**leak.exponent > LARGE_LEAK * self.peak_demand_m3s
            kept[: model.free_count] |= large
        kept[list(self.leaking)] = True
        return find_chains(model.ends, np.r_[self.valves, np.flatnonzero(special)], kept)

    @cached_property
    def elimination(self) -> Elimination:
        """Raises BatchLimitError for a network that is past the solver's limits."""
        if (count := len(self.valves)) > MOST_VALVES:
            raise BatchLimitError(
                f"{count} devices, meters and control valves, and the limit is {MOST_VALVES}"
            )
        ends = self.chains.ends
        return Elimination(ends[count:], len(self.chains.nodes), np.unique(ends[:count]))


def read_batch_network(system: System, demand: float = 1.0) -> BatchNetwork:
    """With a moment for each step of today's day."""
    with Hydraulics(system, demand, today=True) as hydraulics:
        if len(hydraulics.today_m) == len(system.devices):
            return _observe(hydraulics, None)
        today = record_day(hydraulics, lambda _: hydraulics.solve(hydraulics.today_m))
    with Hydraulics(system, demand) as hydraulics:
        return _observe(hydraulics, today, [d.name for d in system.devices if d.today_m is None])


def _observe(hydraulics: Hydraulics, today: DayResults | None, as_filed: Sequence[str] = ()) -> BatchNetwork:
    """Where the file itself runs a device, `today` says how. A pump then adds the head that it does there."""
    model, conditions = read_model(hydraulics), dict[int, Conditions]()
    shape = len(hydraulics.system.times_s), len(hydraulics.devices)
    today_m, lift_m = np.zeros(shape), np.tile(most_lift_m(model), (shape[0], 1))

    def operate(k: int) -> dict[str, float]:
        filed = {name: today.outlet_m[name][k] for name in as_filed} if today else {}
        setpoints = hydraulics.today_m | filed
        flows = hydraulics.solve(setpoints)
        conditions[k] = read_conditions(hydraulics, model)
        today_m[k] = [setpoints[name] for name in hydraulics.devices]
        return flows

    record_day(hydraulics, operate)
    for j, control in enumerate(model.controls):
        if today and control.kind == "vsp" and control.name in as_filed:
            today_m[:, j] = np.where(today.flow_lps[control.name] > IDLE_LPS / 10, WIDE_OPEN_M, -WIDE_OPEN_M)
            lift_m[:, j] = np.maximum(today.lift_m[control.name], 0)
    return batch_network(hydraulics, [conditions[k] for k in sorted(conditions)], today_m, lift_m, model)


def batch_network(
    hydraulics: Hydraulics,
    conditions: Sequence[Conditions],
    today_m: Floats | None = None,
    today_lift_m: Floats | None = None,
    model: NetworkModel | None = None,
) -> BatchNetwork:
    """With these moments of a network whose every device is regulated, by default at its today_m."""
    model, count = model or read_model(hydraulics), len(hydraulics.junction_ids)
    if today_m is None:
        own = [hydraulics.today_m.get(name, WIDE_OPEN_M) for name in hydraulics.devices]
        today_m = np.tile(np.array(own, dtype=float), (len(conditions), 1))

    def stack(name: str, dtype: type) -> Reals:
        return np.array([getattr(moment, name) for moment in conditions], dtype=dtype)

    moments = Moments(
        np.array([moment.time_s for moment in conditions]),
        stack("demand_m3s", np.float32)[:, :count],
        stack("head_m", np.float32),
        stack("flow_m3s", np.float32),
        closed=stack("closed", bool) > 0,
        forward=stack("forward", bool) > 0,
        backward=stack("backward", bool) > 0,
        regulating=stack("regulating", bool) > 0,
        setting=stack("setting", np.float32),
        quadratic=_minor_losses(model, conditions),
        today_m=today_m,
        today_lift_m=np.tile(most_lift_m(model), (len(conditions), 1))
        if today_lift_m is None
        else today_lift_m,
    )
    metered = {name: (link - 1, sign) for name, (link, sign) in hydraulics.metered.items()}
    ids = tuple(hydraulics.junction_ids)
    return BatchNetwork(model, moments, ids, hydraulics.pipe_length_m, hydraulics.customers, metered)


def most_lift_m(model: NetworkModel) -> Floats:
    """By device. Like EPANET's stand-in for it, a pump adds more head than it has use for."""
    return np.array([2 * BOOSTER_HEAD_M if control.kind == "vsp" else 0.0 for control in model.controls])


def _minor_losses(model: NetworkModel, conditions: Sequence[Conditions]) -> Reals:
    """Under Hazen and Williams's law, the quadratic term holds no friction."""
    links, found, rows = np.arange(len(model.link_ids)), dict[bytes, Floats](), []
    for moment in conditions:
        if (key := moment.setting.tobytes() + moment.regulating.tobytes()) not in found:
            opened = replace(moment, closed=np.zeros(len(links), dtype=bool))
            found[key] = link_laws(replace(model, formula="H-W"), opened, links).quadratic
        rows.append(found[key])
    return np.array(rows, dtype=np.float32)
