"""The readings as arrays by gauge, each row tied to a moment of the model."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from flowmod.base.daytime import in_windows
from flowmod.calibration.gauged import GaugedNetwork
from flowmod.history.readings import Readings
from flowmod.network import toolkit as en
from flowmod.network.model import Bools, Ints
from flowmod.network.project import Floats

HELD_M = 0.02  # a valve whose node is this near its setting regulates
TRICKLE_M3S = 1e-6
SETPOINT_DOUBT, GUESS_DOUBT = 5.0, 20.0  # an outlet known only by its setpoint, or by its usual pressure


@dataclass(frozen=True)
class Observations:
    """Rows of readings. Flows are in L/s, pressures in metres, and NaN is a gap."""

    time_s: Floats
    date: Ints  # ordinal
    step: Ints
    moment: Ints
    values: Floats  # by gauge
    doubt: Floats  # by gauge, a factor on its noise
    regulating: Bools  # by regulator: whether its loss is unknown; else it is wide open
    controlled: Bools  # by regulator: whether flowmod was setting it
    shut: Bools  # by boundary valve

    def __len__(self) -> int:
        return len(self.time_s)

    def take(self, rows: Ints | Bools) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def sample(self, count: int) -> Self:
        """At most so many rows, spread evenly over the hours of the day and over the dates."""
        if len(self) <= count:
            return self
        order = np.lexsort((self.date, self.step))
        stride = len(self) / count
        scattered = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1  # so that no date is met at every stride
        return self.take(np.unique(order[((np.arange(count) + scattered) * stride).astype(int)]))

    def usual_day(self, meters: Ints) -> Self:
        """A row for each step that was read: the mean of its middle days, by their total flow."""
        chosen, values = [], []
        for step in np.unique(self.step):
            rows = np.flatnonzero(self.step == step)
            known = np.isfinite(self.values[rows][:, meters]).sum(axis=1)
            rows = rows[known == known.max()]
            rows = rows[np.argsort(np.nansum(abs(self.values[rows][:, meters]), axis=1), kind="stable")]
            trimmed = (len(rows) + 1) // 4
            rows = rows[trimmed : len(rows) - trimmed]
            chosen.append(rows[len(rows) // 2])
            values.append(pd.DataFrame(self.values[rows]).mean().to_numpy())
        return replace(self.take(np.array(chosen)), values=np.array(values))


def observations(network: GaugedNetwork, readings: Readings, first_pattern_day: int = 0) -> Observations:
    """The rows that have a reading. The date with ordinal 0 is taken for that day of the model's patterns."""
    site, model = network.site, network.model
    local = readings.local_times(site.control.timezone)
    step = ((local.hour * 3600 + local.minute * 60) // site.step_s).to_numpy().astype(int)
    date = np.array([day.toordinal() for day in local.date], dtype=int)
    pattern_day = date - (step < network.today.order[0])  # it begins at the model's start
    moment = (pattern_day + first_pattern_day) % network.days * network.steps + step
    values = np.full((len(step), len(network.gauges)), np.nan)
    doubt, read = np.ones_like(values), np.zeros(len(step), dtype=bool)
    regulating = np.ones((len(step), len(network.regulators)), dtype=bool)
    controlled = np.zeros_like(regulating)
    tables = {"meter": readings.flow_lps, "inlet": readings.inlet_m}
    for g, gauge in enumerate(network.gauges):
        if gauge.kind in ("setting", "flow setting"):
            values[:, g] = _settings(network, g)[moment]
            regulating[:, network.regulators.index(gauge.link)] = np.isfinite(values[:, g])
            continue
        series = tables.get(gauge.kind, readings.pressure_m)[gauge.name]
        read |= series.notna().to_numpy()
        if gauge.kind == "outlet":
            setpoint = readings.setpoint_m[gauge.name]
            doubt[:, g] = np.where(
                series.notna(), 1.0, np.where(setpoint.notna(), SETPOINT_DOUBT, GUESS_DOUBT)
            )
            series = series.fillna(setpoint)
            series = series.fillna(series.groupby(step).transform("median")).fillna(series.median())
        values[:, g] = series
    names = [device.name for device in model.controls]
    controlled[:, : len(names)] = readings.controlled.reindex(
        readings.times_s, columns=names, fill_value=False
    )
    rows = Observations(
        readings.times_s.to_numpy(), date, step, moment, values, doubt, regulating, controlled,
        timetable(network)[step],
    )  # fmt: skip
    return rows.take(read)


def usual_day(network: GaugedNetwork, rows: Observations) -> Observations:
    """The usual readings by step, on the day of the model's patterns that was read most."""
    days = rows.moment // network.steps
    return rows.take(days == np.bincount(days).argmax()).usual_day(network.places("meter"))


def timetable(network: GaugedNetwork) -> Bools:
    """By step and boundary valve, whether the site file has it shut."""
    valves = network.site.boundary_valve
    shut = [[in_windows(valve.closed, second) for valve in valves] for second in network.today.times_s]
    return np.array(shut, dtype=bool).reshape(network.steps, len(valves))


def _settings(network: GaugedNetwork, g: int) -> Floats:
    """By moment, what a regulator without a gauge holds in the model, or NaN where it is open or shut."""
    model, gauge = network.model, network.gauges[g]
    nodes = [0 if gauge.is_flow else gauge.place, *model.ends[gauge.link]]
    flow_m3s = np.array([moment.flow_m3s[gauge.link] for moment in network.moments])
    heads_m = np.array([moment.head_m[nodes] for moment in network.moments]).T
    held = 1000 * flow_m3s if gauge.is_flow else heads_m[0] - model.elevation_m[gauge.place]
    devices = {device.link: device.kind for device in model.controls}
    if gauge.link in devices:
        active = (abs(heads_m[1] - heads_m[2]) > HELD_M) | (devices[gauge.link] == "vsp")
    else:
        active = abs(held - [moment.setting[gauge.link] for moment in network.moments]) < HELD_M
    running = (flow_m3s > TRICKLE_M3S) | (model.link_type[gauge.link] == en.FCV)
    return np.where(active & running, held, np.nan)
