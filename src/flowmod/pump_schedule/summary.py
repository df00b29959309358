"""The content of a schedule's summary.json."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from flowmod.optimizer.floors import SHORT_M
from flowmod.optimizer.schedule.breaches import listed
from flowmod.optimizer.schedule.day import SchedulePlan
from flowmod.optimizer.schedule.margins import DRY_M
from flowmod.optimizer.schedule.schedule import count_starts, runs
from flowmod.optimizer.schedule.simulator import ScheduleRun

FORMAT = 1


def summarise(plan: SchedulePlan, notes: Sequence[str] = ()) -> dict[str, Any]:
    scheduling, run, charges = plan.scheduling, plan.run, plan.scheduling.charges
    tanks = zip(scheduling.tanks, run.readings.level_m.T, plan.buffer_m[-1], strict=True)
    supplies = zip(charges.names, charges.per_kw, charges.free_kw, run.peak_kw, strict=True)
    return {
        "format": FORMAT,
        "feasible": not plan.breaches,
        "breaches": [asdict(breach) for breach in plan.breaches],
        "warnings": [*notes, *_warnings(plan)],
        "start": scheduling.clock(0),
        "with_curves": scheduling.law is not None,
        **_figures(plan, run),
        **{f"today_{key}": value for key, value in _figures(plan, plan.today).items()},
        "links": _links(plan),
        "tanks": {
            tank.name: {
                "start_m": m[0],
                "lowest_m": m.min(),
                "highest_m": m.max(),
                "end_m": m[-1],
                "buffer_m": buffer_m,
            }
            for tank, m, buffer_m in tanks
        },
        "reserves": plan.reserves and asdict(plan.reserves),
        "source_m3": dict(zip(scheduling.sources, run.step_m3.sum(axis=0).tolist(), strict=True)),
        "station_peak_kw": {s.name: peak_kw(plan, run, s.pumps) for s in scheduling.settings.station},
        "demand_charges": {
            name: {"per_kw_day": per_kw, "peak_so_far_kw": free_kw, "peak_kw": kw}
            for name, per_kw, free_kw, kw in supplies
        },
        "stations": plan.stations,
        "reduction": plan.reduction and asdict(plan.reduction),
        "adapted": plan.adapted,
        "rounds": plan.rounds,
        "epanet_days": plan.epanet_days,
        "cut_short": plan.cut_short,
        "solve_s": plan.solve_s,
    }


def peak_kw(plan: SchedulePlan, run: ScheduleRun, pumps: Sequence[str]) -> float:
    return float(run.readings.power_kw[:-1, np.isin(plan.scheduling.pumps, pumps)].sum(axis=1).max())


def _warnings(plan: SchedulePlan) -> Iterator[str]:
    scheduling, check = plan.scheduling, plan.reserves
    if plan.inherited:
        yield f"{listed(plan.inherited)}, as under the schedule in force; no quick change mends that"
    is_early = plan.run.times_s < max((each.until_s for each in plan.margins.allowances), default=0)
    short_m = (plan.margins.floor_m - plan.run.readings.pressure_m[is_early]).max(axis=0, initial=0.0)
    if not (plan.breaches or plan.inherited) and short_m.max(initial=0.0) > SHORT_M:
        node, cause = (
            plan.margins.junctions[short_m.argmax()],
            "a tank starts low, or a pump cannot be switched yet",
        )
        yield f'node "{node}" is up to {short_m.max():.2f} m short at first, since {cause}'
    if plan.cut_short:
        yield "schedule.time_limit_s cut the search short; a longer one may find a cheaper schedule"
    if check is None or check.held >= check.wanted:
        return
    worst = min(check.held_by_tank, key=check.held_by_tank.__getitem__)
    place = [tank.name for tank in scheduling.tanks].index(worst)
    if scheduling.reserved[place] and check.reserves_held_until_drift >= check.wanted:
        return
    if not scheduling.reserved[place]:
        harm, cure = "runs empty", "give it min_level_m in [[schedule.tank]] to plan for such days"
    else:
        harm, cure = "falls under its reserve", "no greater buffer fits, so calibrate with --history"
    days = f"{1 - check.held:.1%} of {check.days} days of varying demand"
    yield f'if the schedule is never changed, a tank {harm} on {days}, most often "{worst}"; {cure}'


def _figures(plan: SchedulePlan, run: ScheduleRun) -> dict[str, float]:
    scheduling, levels = plan.scheduling, run.readings.level_m
    shortfalls_m = plan.margins.floor_m - run.readings.pressure_m.min(axis=0)
    return {
        "cost": run.cost,
        "energy_cost": float(run.step_cost.sum()),
        "demand_cost": run.demand_cost,
        "water_cost": run.water_cost,
        "energy_kwh": float(run.energy_kwh.sum()),
        "peak_kw": peak_kw(plan, run, scheduling.pumps),
        "worst_shortfall_m": float(shortfalls_m.max(initial=0.0)),
        "worst_level_deficit_m": float((scheduling.end_m - levels[-1]).max(initial=0.0)),
        "tanks_emptied": int((levels.min(axis=0) < [tank.min_m + DRY_M for tank in scheduling.tanks]).sum()),
    }


def _links(plan: SchedulePlan) -> dict[str, dict[str, float]]:
    scheduling, found = plan.scheduling, {}
    for switch, line in zip(scheduling.switches, plan.schedule.changes_by_link, strict=True):
        hours = sum(end - start for start, end in runs(line)) / 3600
        found[switch.link] = {"hours": hours, "starts": count_starts(line)}
        if switch.pump:
            place = scheduling.pumps.index(switch.link)
            found[switch.link]["energy_kwh"] = float(plan.run.energy_kwh[place])
            found[switch.link]["cost"] = float(plan.run.step_cost[:, place].sum())
    return found
