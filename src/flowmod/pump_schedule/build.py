"""From a site to the folder of its pump schedule."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flowmod.controller.pump_schedule import FILE_NAME, PumpSchedule, write_schedule
from flowmod.curves.curve import Curve, curve_at
from flowmod.network.batch.network import read_batch_network
from flowmod.network.ensemble import DemandVariation, Ensemble
from flowmod.network.ensemble_prior import QUALITIES, TYPICAL_ERROR, draw_prior
from flowmod.optimizer.schedule.breaches import Breach, listed
from flowmod.optimizer.schedule.day import EarlierSchedule, SchedulePlan, plan_schedule
from flowmod.optimizer.schedule.problem import DeviceLaw, InitialState
from flowmod.optimizer.schedule.reserves import VaryingDays
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.output.console import Progress
from flowmod.output.files import staged, write_json
from flowmod.output.units import UNITS
from flowmod.pump_schedule.files import controller_schedule, write_files
from flowmod.pump_schedule.summary import summarise
from flowmod.site.fingerprint import made_for
from flowmod.site.model import Site

PRIOR_MEMBERS = 200


@dataclass(frozen=True)
class ScheduleInputs:
    """What a schedule is planned from."""

    site: Site  # calibrated if there are readings, with the day's prices and the month's peaks
    initial: InitialState = field(default_factory=InitialState)
    curves: Sequence[Curve] = ()  # without any, PRVs stay as they are today
    ensemble: Ensemble | None = None  # from calibration; by default the prior for the model's quality
    earlier: EarlierSchedule | None = None
    keeps_buffers: bool = False  # those of the earlier schedule, if it has any, and runs no varying days
    notes: Sequence[str] = ()  # what the user should know of these inputs


def find_schedule(inputs: ScheduleInputs, progress: Progress | None = None) -> SchedulePlan:
    site, earlier, days = inputs.site, inputs.earlier, None
    settings = site.schedule or ScheduleSettings()
    if site.curves.trust_model:
        earlier = earlier and replace(earlier, buffers_m={})
    elif not (inputs.keeps_buffers and earlier and _has_buffers(earlier, settings)):
        drifts_m = dict.fromkeys(settings.level_tags if settings.commanded else (), settings.max_drift_m)
        days = replace(varying_days(site, inputs.ensemble), max_drift_m=drifts_m)
    law = curve_law(inputs.curves) if inputs.curves else None
    return plan_schedule(site, settings, inputs.initial, progress, law=law, days=days, earlier=earlier)


def _has_buffers(earlier: EarlierSchedule, settings: ScheduleSettings) -> bool:
    reserved = {tank.node for tank in settings.tank if tank.min_level_m is not None or settings.commanded}
    return reserved <= set(earlier.buffers_m)


def varying_days(site: Site, ensemble: Ensemble | None = None) -> VaryingDays:
    network, random = read_batch_network(site), np.random.default_rng(site.curves.seed)
    if ensemble is None:
        error = TYPICAL_ERROR.scaled(QUALITIES[site.curves.model_quality])
        prior = draw_prior(network, error, PRIOR_MEMBERS, random)
        ensemble = replace(prior, variation=DemandVariation(local=site.curves.unevenness))
    return VaryingDays(network, ensemble, site.curves.reliability, site.curves.seed)


def curve_law(curves: Sequence[Curve]) -> DeviceLaw:
    return partial(_setpoints_m, tuple(curves), tuple(dict.fromkeys(curve.device for curve in curves)))


def _setpoints_m(
    curves: Sequence[Curve], devices: Sequence[str], clock_s: int, flows_lps: Mapping[str, float]
) -> dict[str, float]:
    in_force = (curve_at(curves, device, clock_s) for device in devices)
    return {curve.device: curve.at(sum(flows_lps[name] for name in curve.input)) for curve in in_force}


def resumed(schedule: PumpSchedule) -> EarlierSchedule:
    """A stored schedule, as the start of a new one."""
    links = {link: [(round(t), setting) for t, setting in line] for link, line in schedule.links.items()}
    return EarlierSchedule(links, schedule.buffers_m, schedule.price_per_kwh)


def make_schedule(
    site: Site,
    out: Path,
    inputs: ScheduleInputs,
    *,
    units: str = "si",
    report: bool = True,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Plan, and write the folder or leave it as it was. `site` is as the user wrote it. Returns the summary.

    Where the limits cannot be kept, the closest schedule is written, but no file for a controller.
    """
    with staged(out, "schedule") as folder:
        plan = find_schedule(inputs, progress)
        if not plan.breaches:
            write_schedule(folder / FILE_NAME, controller_schedule(plan))
        return write_folder(site, plan, folder, units=units, report=report, notes=inputs.notes)


def write_folder(
    site: Site,
    plan: SchedulePlan,
    folder: Path,
    *,
    units: str = "si",
    report: bool = True,
    notes: Sequence[str] = (),
    more: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Write all but the controller's file. Returns the summary, which has `more` keys too."""
    summary = dict(more or {}) | summarise(plan, notes) | {"made_for": asdict(made_for(site))}
    write_files(plan, folder)
    write_json(folder / "summary.json", summary)
    if report:
        from flowmod.pump_schedule.report import write_report  # its charts take a second to load

        write_report(plan, summary, site.path.stem, UNITS[units], folder / "report.html")
    return summary


def obstacles(site: Site, breaches: Sequence[Breach]) -> str:
    """Why no schedule was found, for an error."""
    return f"{site.path}: no schedule was found that keeps the limits. In the closest, {listed(breaches)}"
