"""One day of a site's network as EPANET runs it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flowmod.base.daytime import DAY_S
from flowmod.base.units import IDLE_LPS
from flowmod.network import toolkit as en
from flowmod.network.hydraulics import Hydraulics
from flowmod.network.project import Floats
from flowmod.network.settings import System


@dataclass(frozen=True)
class DayResults:
    """One day of a network as EPANET ran it.

    Arrays have a row per step, by the clock from midnight, and hold the state at the step's start unless they
    say otherwise. The day was run from `start_s`, in the order of `order`.
    """

    times_s: tuple[int, ...]
    junction_ids: tuple[str, ...]
    weights: Floats
    customers: NDArray[np.bool_]
    pressure_m: Floats  # by junction
    flow_lps: dict[str, Floats]  # by device and meter
    outlet_m: dict[str, Floats]  # by device
    lift_m: dict[str, Floats]  # by device
    link_ids: tuple[str, ...]
    velocity_ms: Floats  # by link; 0 for all but pipes
    demand_lps: Floats  # what the customers get
    leakage_lps: Floats  # through emitters and leaking pipes
    source_lps: dict[str, Floats]  # by reservoir or fixed-head tank, out of it; the mean over the step
    pump_kw: dict[str, Floats]  # by pump that no regulator replaced; the mean over the step
    tank_level_m: dict[str, Floats]  # by tank, with one more value for the end of the run
    balanced: NDArray[np.bool_]
    start_s: int = 0  # the model's start, by the clock

    @property
    def order(self) -> list[int]:
        """The rows in the order in which they were run."""
        first = self.times_s.index(self.start_s)
        return [*range(first, len(self.times_s)), *range(first)]

    @property
    def source_m3(self) -> dict[str, float]:
        """The day's net volume out of each source."""
        return {name: float(lps.mean()) * DAY_S / 1000 for name, lps in self.source_lps.items()}

    @property
    def filled_sources(self) -> list[str]:
        """The sources that take in more over the day than they give."""
        return [name for name, lps in self.source_lps.items() if lps.mean() < -IDLE_LPS]

    @property
    def azp_m(self) -> Floats:
        return self.pressure_m @ self.weights

    @property
    def lowest_customer_m(self) -> Floats:
        served = self.pressure_m[:, self.customers] if self.customers.any() else self.pressure_m
        return np.asarray(served.min(axis=1))


def run_day(
    system: System, setpoints: Mapping[str, Sequence[float] | Floats] | None = None, demand: float = 1.0
) -> DayResults:
    """The day with each device's setpoints by step, or today's operation where there are none."""
    with Hydraulics(system, demand, today=setpoints is None) as hydraulics:
        if setpoints is None:
            return record_day(hydraulics, lambda _: hydraulics.solve(hydraulics.today_m))
        return record_day(hydraulics, lambda k: hydraulics.solve({n: v[k] for n, v in setpoints.items()}))


def record_day(hydraulics: Hydraulics, operate: Callable[[int], Mapping[str, float]]) -> DayResults:
    """Run a day. operate(row) solves each step as it sees fit, and returns the last flows."""
    recorder, step_s = DayRecorder(hydraulics), hydraulics.system.step_s
    hydraulics.start()
    while hydraulics.elapsed_s < DAY_S:
        k, within_s = hydraulics.step, hydraulics.elapsed_s % step_s
        if within_s:
            hydraulics.solve({})
            recorder.record_rates(k, within_s / step_s)
        else:
            recorder.record(k, operate(k))
        hydraulics.advance()
    recorder.record_levels(DAY_S // step_s)
    return recorder.day


class DayRecorder:
    """The recorder of a run, which fills `day` from the state that the hydraulics are in."""

    def __init__(self, hydraulics: Hydraulics) -> None:
        self._hydraulics, self._project = hydraulics, hydraulics.project
        node_ids, link_ids = self._project.node_ids(), self._project.link_ids()
        node_types, link_types = self._project.node_types(), self._project.link_types()
        boosters = {device.booster for device in hydraulics.devices.values()}
        fixed_heads = node_types != en.JUNCTION if hydraulics.steady else node_types == en.RESERVOIR
        self._sources = {node_ids[i]: int(i) + 1 for i in np.flatnonzero(fixed_heads)}
        self._tanks = {node_ids[i]: int(i) + 1 for i in np.flatnonzero(node_types == en.TANK)}
        pumps = {link_ids[i]: int(i) + 1 for i in np.flatnonzero(link_types == en.PUMP)}
        self._pumps = {name: i for name, i in pumps.items() if name not in boosters}
        self._junctions, self._pipes = node_types == en.JUNCTION, link_types <= en.PIPE
        self._leaks = [en.EMITTERFLOW] if self._project.node_values(en.EMITTER).any() else []
        if any(self._project.link_values(code).any() for code in (en.LEAK_AREA, en.LEAK_EXPAN)):
            self._leaks.append(en.LEAKAGEFLOW)
        self._rates: dict[int, float] = {}
        self._device_ends = {
            name: (self._project.node(device.inlet) - 1, self._project.node(device.outlet) - 1)
            for name, device in hydraulics.devices.items()
        }

        steps = len(hydraulics.system.times_s)
        self.day = DayResults(
            times_s=tuple(hydraulics.times_s),
            junction_ids=tuple(hydraulics.junction_ids),
            weights=hydraulics.weights,
            customers=hydraulics.customers,
            pressure_m=np.zeros((steps, len(hydraulics.junction_ids))),
            flow_lps={name: np.zeros(steps) for name in hydraulics.metered},
            outlet_m={name: np.zeros(steps) for name in hydraulics.devices},
            lift_m={name: np.zeros(steps) for name in hydraulics.devices},
            link_ids=tuple(link_ids),
            velocity_ms=np.zeros((steps, len(link_ids))),
            demand_lps=np.zeros(steps),
            leakage_lps=np.zeros(steps),
            source_lps={name: np.zeros(steps) for name in self._sources},
            pump_kw={name: np.zeros(steps) for name in self._pumps},
            tank_level_m={name: np.zeros(steps + 1) for name in self._tanks},
            balanced=np.zeros(steps, dtype=bool),
            start_s=hydraulics.start_s,
        )

    def record(self, k: int, flows: Mapping[str, float]) -> None:
        """Take the present state for the start of step k."""
        day, hydraulics, project = self.day, self._hydraulics, self._project
        pressure_m, head_m = project.node_values(en.PRESSURE), project.node_values(en.HEAD)
        day.pressure_m[k] = pressure_m[: len(day.junction_ids)]
        day.velocity_ms[k] = project.link_values(en.VELOCITY) * self._pipes
        day.demand_lps[k] = np.maximum(project.node_values(en.DEMANDFLOW)[self._junctions], 0).sum()
        day.leakage_lps[k] = sum(project.node_values(code)[self._junctions].sum() for code in self._leaks)
        day.balanced[k] = hydraulics.balanced()
        for name, flow in flows.items():
            day.flow_lps[name][k] = flow
        for name, (inlet, outlet) in self._device_ends.items():
            day.outlet_m[name][k], day.lift_m[name][k] = pressure_m[outlet], head_m[outlet] - head_m[inlet]
        self.record_rates(k, 0.0)
        self.record_levels(k)

    def record_rates(self, k: int, elapsed: float) -> None:
        """Let the present outflows and powers hold for the rest of step k, after this share of it."""
        ph = self._project.ph
        rates = [
            (self.day.source_lps[n], -en.getnodevalue(ph, i, en.DEMAND)) for n, i in self._sources.items()
        ]
        rates += [(self.day.pump_kw[n], en.getlinkvalue(ph, i, en.ENERGY)) for n, i in self._pumps.items()]
        for place, (means, rate) in enumerate(rates):
            means[k] = means[k] + (1 - elapsed) * (rate - self._rates[place]) if elapsed else rate
            self._rates[place] = rate

    def record_levels(self, k: int) -> None:
        ph = self._project.ph
        for name, i in self._tanks.items():
            self.day.tank_level_m[name][k] = en.getnodevalue(ph, i, en.HEAD) - en.getnodevalue(
                ph, i, en.ELEVATION
            )
