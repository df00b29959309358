"""What each tag of a site should read, by the site file, the live plan and the model's day."""

import math
import statistics
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from flowmod.base.daytime import DAY_S
from flowmod.controller import plausibility
from flowmod.controller.plausibility import PHYSICAL_RANGES, Range
from flowmod.controller.ports import Key, Tag
from flowmod.controller.store import CURVES
from flowmod.curves.curve import Curve, read_curves
from flowmod.errors import FlowmodError
from flowmod.site.fingerprint import open_store
from flowmod.site.model import Site

# `run` must allow for a fire. Nobody commissions during one, so twice the day's peak is too much here.
MOST_FLOW_IN_PEAKS = 2.0

_HIGHEST_MAIN_M = 250.0
_LIKELY_FLOW_FACTORS = (0.4, 1.4)  # of the day's least and greatest flow
_FLOW_SLACK_LPS = 2.0
_FAR_TOO_SMALL = 0.01
_NEAR_IN_TIME_S = 5400
_MOST_FLOW_NOW = 2.5  # times the model's at about this time of day; m3/h is 3.6 times L/s


@dataclass(frozen=True)
class Expectation:
    """In L/s or metres. A reading outside `possible` is wrong, and one outside `likely` is doubtful."""

    possible: Range
    likely: Range
    usual: float | None = None
    today_m: float | None = None  # a device's fixed setpoint, before flowmod has it
    most_now_lps: float = math.inf  # more is doubtful at this time of day


@dataclass(frozen=True)
class _ModelDay:
    """Today's operation by the model, by name. Each list has a value for each step from midnight."""

    flow_lps: Mapping[str, list[float]]
    pressure_m: Mapping[str, list[float]]
    zone_feeds: Sequence[tuple[str, ...]]  # of each zone whose whole inflow is measured


def expectations(
    site: Site, tags: Mapping[Key, Tag], values: Mapping[Key, float], state: Path, plan: Path | None
) -> dict[Key, Expectation]:
    """For each flow, pressure and level. `values` are the readings, since feeds share their zone's flow."""
    curves, model = _plan_curves(site, state, plan), _model_day(site)
    model_m = model.pressure_m
    found = {
        key: Expectation(PHYSICAL_RANGES[key[1]], PHYSICAL_RANGES[key[1]])
        for key in tags
        if key[1] in PHYSICAL_RANGES
    }
    for device in site.wired_devices:
        name, setpoint = device.name, tags[device.name, "setpoint"]
        usual_m = [metres for metres in (device.safe_m, device.today_m) if metres is not None]
        usual_m += [metres for curve in curves if curve.device == name for _, metres in curve.table]
        if not usual_m and name in model_m:
            usual_m = [min(model_m[name]), max(model_m[name])]
        limits = (setpoint.low, setpoint.high if usual_m else min(setpoint.high, _HIGHEST_MAIN_M), usual_m)
        usual = statistics.median(
            usual_m or [max(setpoint.low, min(setpoint.high, 2 * site.limits.min_pressure_m))]
        )
        possible, gauge = plausibility.pressure_range_m(*limits), plausibility.gauge_range_m(*limits)
        if not usual_m:  # nothing tells where it stands, but it must serve its customers
            least_m = max(possible[0], site.limits.min_pressure_m / 3)
            possible, gauge = (least_m, possible[1]), (least_m, gauge[1])
        today_m = device.today_m
        if today_m is None and name in model_m:
            today_m = statistics.median(model_m[name])
        found[name, "setpoint"] = found[name, "feedback"] = Expectation(
            possible, (setpoint.low, setpoint.high), usual, None if curves else today_m
        )
        found[name, "pressure"] = Expectation(gauge, gauge, usual)
        inlet = (gauge[0] if device in site.prv else PHYSICAL_RANGES["inlet"][0], 2 * _HIGHEST_MAIN_M)
        found[name, "inlet"] = Expectation(inlet, inlet, 1.5 * usual if device in site.prv else None)
    for logger in site.logger:
        min_m = site.limits.min_pressure_m if logger.min_m is None else logger.min_m
        low_m, high_m = plausibility.logger_range_m(min_m, logger.gauge_height_m)
        # `run` must believe a real collapse of pressure. Here a reading in bar is far likelier.
        day_m = model_m.get(logger.name, [min_m, 2 * min_m])
        low_m = max(low_m, min(min(day_m) / 3, 0.75 * min_m))
        likely, usual = (min(min(day_m), min_m) / 2, high_m), statistics.median(day_m)
        found[logger.name, "pressure"] = Expectation((low_m, high_m), likely, usual if usual > 0 else None)
    found |= _model_flows(model, values) | _planned_flows(curves, model, values)
    now = datetime.now(ZoneInfo(site.control.timezone))
    for name, day_lps in model.flow_lps.items():
        if (most_lps := _most_around(day_lps, 3600 * now.hour + 60 * now.minute)) > _FLOW_SLACK_LPS / 2:
            found[name, "flow"] = replace(found[name, "flow"], most_now_lps=_MOST_FLOW_NOW * most_lps)
    return {key: expectation for key, expectation in found.items() if key in tags}


def _model_flows(model: _ModelDay, values: Mapping[Key, float]) -> dict[Key, Expectation]:
    """A feed is judged with the others of its zone. Where a tank may take its place, with the whole site."""
    found: dict[Key, Expectation] = {}
    for feeds in [tuple(model.flow_lps), *model.zone_feeds] if model.flow_lps else ():
        own = {name: _span(model.flow_lps[name]) for name in feeds}
        found |= _flows(own, _span(_total_lps(model, feeds)), values)
    return found


def _planned_flows(
    curves: Sequence[Curve], model: _ModelDay, values: Mapping[Key, float]
) -> dict[Key, Expectation]:
    found: dict[Key, Expectation] = {}
    # A feed that is alone for some hours and shares its zone for the others is judged as one that shares.
    for names in sorted({curve.input for curve in curves}, key=len):
        same = [curve.designed_lps for curve in curves if curve.input == names]
        total = (min(low for low, _ in same), max(high for _, high in same))
        own = {name: _span(model.flow_lps.get(name, (0.0, total[1]))) for name in names}
        found |= _flows(own if len(own) > 1 else dict.fromkeys(own, total), total, values)
        if len(names) == 1 and total[0] > 0:  # as `run` judges it
            alone = found[names[0], "flow"]
            low_lps = plausibility.LOW_SHARE_OF_DESIGN * total[0]
            found[names[0], "flow"] = replace(alone, possible=(low_lps, alone.possible[1]))
    return found


def _total_lps(model: _ModelDay, names: Sequence[str]) -> list[float]:
    return [sum(map(abs, step)) for step in zip(*(model.flow_lps[name] for name in names), strict=True)]


def _most_around(day: Sequence[float], day_s: float) -> float:
    step_s = DAY_S / len(day)
    first, last = (math.floor((day_s + shift_s) / step_s) for shift_s in (-_NEAR_IN_TIME_S, _NEAR_IN_TIME_S))
    return max(day[step % len(day)] for step in range(first, last + 1))


def _flows(own: Mapping[str, Range], total: Range, values: Mapping[Key, float]) -> dict[Key, Expectation]:
    """One feed may rest while another takes its share, so a feed is wrong only if their sum is, or by far."""
    read_lps = [values.get((name, "flow"), math.nan) for name in own]
    sum_lps = sum(abs(flow) for flow in read_lps)
    least_sum_lps, most_lps = plausibility.flow_range_lps(*total)
    most_sum_lps = MOST_FLOW_IN_PEAKS * abs(total[1]) + _FLOW_SLACK_LPS
    found = {}
    for (name, (least, most)), flow in zip(own.items(), read_lps, strict=True):
        peak = max(abs(least), abs(most))
        high = min(most_lps, most_sum_lps)
        if sum_lps > _LIKELY_FLOW_FACTORS[1] * abs(total[1]) + _FLOW_SLACK_LPS:  # it took no other's share
            high = MOST_FLOW_IN_PEAKS * peak + _FLOW_SLACK_LPS
        low = plausibility.flow_range_lps(least, most)[0]
        if len(own) > 1 and not sum_lps < least_sum_lps and abs(flow) <= _FLOW_SLACK_LPS:
            low = min(low, _FAR_TOO_SMALL * least if flow > 0 else -_FLOW_SLACK_LPS)
        elif len(own) > 1 and not sum_lps < least_sum_lps and flow > 0:
            low = min(low, 0.0)
        below, above = _LIKELY_FLOW_FACTORS
        likely = (
            below * least if least > 0 else above * least - _FLOW_SLACK_LPS,
            above * peak + _FLOW_SLACK_LPS,
        )
        usual = math.sqrt(max(least, most / 4) * most) if most > 0 else None
        found[name, "flow"] = Expectation((max(low, -high), high), likely, usual)
    return found


def _span(day: Sequence[float]) -> Range:
    return min(day), max(day)


def _plan_curves(site: Site, state: Path, plan: Path | None) -> Sequence[Curve]:
    if plan:
        return read_curves(plan if plan.name == CURVES else plan / CURVES) if site.devices else ()
    with suppress(FlowmodError, OSError):
        if state.is_dir() and (live := open_store(site, state).active_plan().plan) and live.curves:
            return read_curves(live.curves)
    return ()


def _model_day(site: Site) -> _ModelDay:
    """Empty for a zone with no model, and in an install with no EPANET."""
    with suppress(ImportError, FlowmodError):
        from flowmod.network.day import run_day
        from flowmod.network.hydraulics import Hydraulics
        from flowmod.network.zones import find_zones

        day = run_day(site)
        with Hydraulics(site) as hydraulics:
            zones = find_zones(hydraulics)
        logged_m = {
            logger.name: day.pressure_m[:, day.junction_ids.index(logger.node)]
            for logger in site.logger
            if logger.node in day.junction_ids
        }
        return _ModelDay(
            {name: flows.tolist() for name, flows in day.flow_lps.items()},
            {name: metres.tolist() for name, metres in (day.outlet_m | logged_m).items()},
            [zone.feeds for zone in zones if zone.feeds and not zone.sources],
        )
    return _ModelDay({}, {}, [])
