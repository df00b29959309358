"""What a fit changes in the network file and in the site, by the file's own IDs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flowmod.calibration.observations import timetable, usual_day
from flowmod.calibration.operation import DeviceToday
from flowmod.calibration.parameters import ROUGHNESS_POWER, Parameters
from flowmod.calibration.stages import FinishedFit
from flowmod.calibration.valve_hours import windows
from flowmod.network.model import Ints
from flowmod.network.project import Floats
from flowmod.site.model import Site

RISE = "today_rise_m_per_lps"  # a key of the site's corrections


@dataclass(frozen=True)
class NetworkCorrections:
    """Changes to a network file, in SI. The site's own keys still apply on top of the changed file."""

    roughness: dict[str, float]  # by pipe, a factor
    minor_loss: dict[str, float]  # by link, added
    shut: list[str]
    setting_m: dict[str, float]  # by valve that the site does not control, added
    elevation_m: dict[str, float]  # by junction, added
    head_m: dict[str, float]  # by reservoir, added
    demand: dict[str, float]  # by junction, a factor
    profile_of: dict[str, int]  # by junction
    profiles: Floats  # further factors on demand, by profile and step of the clock
    delay_minutes: int
    emitters: dict[str, float]  # by junction, added: L/s at one metre of pressure
    leak_exponent: float
    filed_leakage: float  # a factor


def profile_groups(parameters: Parameters) -> tuple[Ints, Ints, Ints]:
    """Customers of one zone and neighbourhood share a profile: each one's, and each profile's two."""
    customers = parameters.network.customers
    pairs = np.column_stack([parameters.network.zone_of[customers], parameters.local_of[customers]])
    distinct, of = np.unique(pairs, axis=0, return_inverse=True)
    return of.ravel(), distinct[:, 0], distinct[:, 1]


def zone_factors(fitted: FinishedFit, like: Ints) -> Floats:
    """By zone and step, the logarithm of what brings the fitted demand to the usual day of these rows."""
    fit = fitted.fit
    network = fit.parameters.network
    found = np.zeros((len(network.zones), network.steps))
    if network.days == 1 and len(network.places("meter")):
        usual = fit.on(usual_day(network, fitted.rows.take(like)))
        usual.spread |= {"level": 0.5, "zone": max(fit.spread["zone"], 0.1)}
        by_zone = usual.settle(4).excess_demand()[0]
        found = np.array(
            [np.interp(range(network.steps), usual.rows.step, row, period=network.steps) for row in by_zone]
        )
    return found


def network_corrections(fitted: FinishedFit, by_zone: Floats, delay_minutes: int) -> NetworkCorrections:
    parameters, values = fitted.fit.parameters, fitted.fit.values[:, None]
    network, part, changes = parameters.network, parameters.part, parameters.changes
    model, gauges = network.model, network.gauges
    nodes, links = np.array(model.node_ids), np.array(model.link_ids)

    def by_id(ids: Any, numbers: Floats) -> dict[str, float]:
        return dict(zip(ids.tolist(), numbers.ravel().tolist(), strict=True))

    offsets: dict[str, list[float]] = {}
    for g, offset_m in zip(parameters.offset_gauges, values[part["offset"], 0], strict=True):
        offsets.setdefault(model.node_ids[gauges[g].place], []).append(offset_m)
    valves = [gauges[g].link for g in parameters.setting_gauges]
    profile_of, zones, locals_ = profile_groups(parameters)
    zone, local = parameters.hours(values, np.arange(network.steps))
    emitters = 1000 * parameters.emitters(values)[:, 0]
    rougher = parameters.roughness(values)[0]
    return NetworkCorrections(
        roughness=by_id(links[model.pipes], np.exp(ROUGHNESS_POWER[model.formula] * rougher[model.pipes])),
        minor_loss=by_id(links[list(changes.throttled)], parameters.throttles(values)),
        shut=links[list(changes.shut)].tolist(),
        setting_m={
            model.link_ids[link]: float(metres)
            for link, metres in zip(valves, values[part["setting"], 0], strict=True)
            if link not in [device.link for device in model.controls]
        },
        elevation_m={node: -float(np.mean(found)) for node, found in offsets.items()},
        head_m=by_id(nodes[parameters.sources], values[part["source"]]),
        demand=by_id(nodes[network.customers], np.exp(parameters.demand(values)[0])),
        profile_of=dict(zip(nodes[network.customers].tolist(), profile_of.tolist(), strict=True)),
        profiles=np.exp((zone + by_zone)[zones] + local[locals_]),
        delay_minutes=delay_minutes,
        emitters=by_id(nodes[np.flatnonzero(emitters)], emitters[emitters != 0]),
        leak_exponent=parameters.leak_exponent,
        filed_leakage=1 + float(values[part["filed leakage"]].sum()),
    )


def site_corrections(fitted: FinishedFit, today: list[DeviceToday]) -> dict[str, Any]:
    """What `corrected_site` takes. It holds only what JSON can."""
    network = fitted.fit.parameters.network
    differs = (fitted.shut != timetable(network)).any(axis=0)
    return {
        "today_m": {
            device.name: np.round([device.found_m.mean()] if device.is_fixed else device.found_m, 2)
            .clip(0)
            .tolist()
            for device in today
        },
        RISE: {device.name: device.rise_m_per_lps for device in today},
        "closed": {
            valve.link: windows(fitted.shut[:, v], network.today.times_s)
            for v, valve in enumerate(network.site.boundary_valve)
            if differs[v]
        },
        "leakage_factor": 1 + float(fitted.fit.values[fitted.fit.parameters.part["filed leakage"]].sum()),
    }


def corrected_site(site: Site, corrections: Mapping[str, Any], inp: Path | None = None) -> Site:
    """The site with today's setpoints and its boundary valves' hours as found, on another network file."""
    today_m, closed = corrections.get("today_m", {}), corrections.get("closed", {})

    def as_run(device: Any) -> Any:
        if not (metres := today_m.get(device.name)):
            return device
        # safe_m defaults to today_m, which is the operator's to choose, so that key stays as it is.
        return device.model_copy(update={"today_pattern_m": metres})

    changed: dict[str, Any] = {
        "prv": list(map(as_run, site.prv)),
        "vsp": list(map(as_run, site.vsp)),
        "boundary_valve": [
            valve.model_copy(update={"closed": closed.get(valve.link, valve.closed)})
            for valve in site.boundary_valve
        ],
    }
    if inp:
        changed["network"] = site.network.model_copy(update={"inp": inp})
    if site.leakage:
        lps_per_m = max(corrections.get("leakage_factor", 1.0), 1e-6) * site.leakage.lps_per_m
        changed["leakage"] = site.leakage.model_copy(update={"lps_per_m": lps_per_m})
    return site.model_copy(update={key: value for key, value in changed.items() if value})
