"""The main job: from a site to a plan folder."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from flowmod.base.daytime import format_clock
from flowmod.base.stages import announce
from flowmod.curves.curve import write_curves
from flowmod.curves.design.problem import Adjust, DesignOptions
from flowmod.errors import InputError
from flowmod.optimizer.day import optimize_day, optimize_inputs
from flowmod.optimizer.day_inputs import load_day_inputs
from flowmod.optimizer.pool import worker_count
from flowmod.optimizer.setpoints import OptimalSetpoints
from flowmod.output.console import Progress
from flowmod.output.files import staged, write_csv, write_json
from flowmod.output.page import PageSection
from flowmod.plan.evidence import Evidence
from flowmod.plan.report.comparison import Comparison
from flowmod.plan.result import Plan
from flowmod.plan.rough_flow import held_flow_ratio
from flowmod.site.model import Site

SETPOINT_COLUMNS = ("time", "device", "flow_lps", "setpoint_m", "speed", "efficiency", "power_kw", "mode")
SETPOINTS_SHARE = 0.1  # of a progress bar that covers the curves too
LEARNING_SHARE = 0.4

Certify = Callable[[Site, OptimalSetpoints, Progress | None], tuple[dict[str, Any], PageSection]]
Learn = Callable[[Path, Progress | None], tuple[Site, Evidence]]  # writes into the plan's folder


def find_plan(
    site: Site,
    *,
    workers: int | None = None,
    setpoints_only: bool = False,
    progress: Progress | None = None,
    evidence: Evidence | None = None,
    adjust: Adjust | None = None,
    pump_states: Sequence[Mapping[str, float]] = (),
) -> Plan:
    """With `evidence`, `site` is the calibrated one. The last two are as in DesignOptions."""
    _refuse_without_devices(site)
    announce("Finding the best setpoints")
    if setpoints_only:
        return Plan(site, optimize_day(site, workers=workers, progress=progress), evidence=evidence)
    from flowmod.curves.design.groundwork import lay_groundwork  # slow to load, like the report below
    from flowmod.curves.design.pipeline import CurveDesigning

    inputs, count = load_day_inputs(site), worker_count(workers)
    solve = partial(optimize_inputs, inputs, progress=part_of(progress, 0, SETPOINTS_SHARE))
    ground = lay_groundwork(site, inputs.today, solve, pump_states, count)
    del inputs, solve  # or every worker from here on would hold them too
    options = design_options(site, evidence, adjust, pump_states)
    design = CurveDesigning(site, ground, options, count, part_of(progress, SETPOINTS_SHARE, 1)).run()
    return Plan(site, ground.plan, design, evidence)


def design_options(
    site: Site,
    evidence: Evidence | None = None,
    adjust: Adjust | None = None,
    pump_states: Sequence[Mapping[str, float]] = (),
) -> DesignOptions:
    """With what the site says of its telemetry and its loggers."""
    delay_s = site.control.period_s + site.control.filter_s
    sources = [*site.wired_devices, *site.meter]
    return DesignOptions(
        ensemble=evidence.ensemble if evidence else None,
        lateness_s={source.name: source.lateness_s + delay_s for source in sources if source.lateness_s},
        held_flow=1.0 if site.curves.trust_model else held_flow_ratio(site.control, site.plant),
        logged=[logger.node for logger in site.logger],
        pump_states=pump_states,
        adjust=adjust or tuple,
    )


def trusting_model(site: Site) -> Site:
    """The site with curves.trust_model set."""
    return site.model_copy(update={"curves": site.curves.model_copy(update={"trust_model": True})})


def _refuse_without_devices(site: Site) -> None:
    if not site.devices:
        raise InputError(f"{site.path}: no device to set; add a [[prv]] or [[vsp]], or use flowmod schedule")


def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    if progress is None:
        return None
    return lambda done, total: progress(start + (end - start) * done / max(total, 1e-9), 1.0)


def write_plan(plan: Plan, folder: Path, more: Mapping[str, object] | None = None) -> dict[str, Any]:
    """Write setpoints.csv, summary.json (with more keys, if given) and any curves. Returns the summary."""
    write_csv(folder / "setpoints.csv", SETPOINT_COLUMNS, setpoint_rows(plan))
    if plan.design:
        write_curves(folder / "curves.json", plan.design.curves)
    summary = plan.summary() | {"savings": Comparison(plan).savings()} | dict(more or {})
    write_json(folder / "summary.json", summary)
    return summary


def setpoint_rows(plan: Plan) -> Iterator[tuple[object, ...]]:
    day = plan.setpoints
    for k in day.day.order:
        for j, name in enumerate(day.devices):
            duty = plan.planned.duties.get(name)
            pump = (duty.speed[k], duty.efficiency[k], duty.power_kw[k]) if duty else (math.nan,) * 3
            values = (day.flow_lps[k, j], day.setpoint_m[k, j], *pump)
            numbers = (round(float(value), 4) + 0.0 if math.isfinite(value) else None for value in values)
            yield format_clock(day.times_s[k]), name, *numbers, str(day.mode[k, j])


def make_plan(
    site: Site,
    out: Path,
    *,
    workers: int | None = None,
    setpoints_only: bool = False,
    progress: Progress | None = None,
    units: str = "si",
    certify: Certify | None = None,
    learn: Learn | None = None,
    adjust: Adjust | None = None,
    pump_states: Sequence[Mapping[str, float]] = (),
) -> dict[str, Any]:
    """Find the plan and write its folder, or leave the folder as it was. Returns the summary.

    `learn` calibrates the site first. `certify` adds a lower bound on the optimum to summary and report.
    """
    _refuse_without_devices(site)
    with staged(out, "plan") as folder:
        first, share = LEARNING_SHARE if learn else 0.0, 0.7 if certify else 1.0
        learned, evidence = learn(folder, part_of(progress, 0, first)) if learn else (site, None)
        plan = find_plan(
            learned,
            workers=workers,
            setpoints_only=setpoints_only,
            progress=part_of(progress, first, share),
            evidence=evidence,
            adjust=adjust,
            pump_states=pump_states,
        )
        plan = replace(plan, filed=site)
        more, sections = {}, []
        if certify:
            more["bound"], section = certify(learned, plan.setpoints, part_of(progress, share, 1))
            sections.append(section)
        if not setpoints_only:
            from flowmod.plan.report.plan import write_report

            announce("Writing the report")
            write_report(plan, folder / "report.html", units=units, extra=sections, workers=workers)
        return write_plan(plan, folder, more)
