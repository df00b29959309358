"""Curves and a pump schedule, planned and proven together.

The curves come first, and are made to hold under the file's own controls, which are the PLC's fallback, and
under any state of the pumps. The schedule is then fitted to the pressures and the leakage that they give.
Its day in EPANET, with the curves in closed loop, is the proof of both.
"""

import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flowmod.controller.pump_schedule import FILE_NAME, write_schedule
from flowmod.controller.store import CURVES
from flowmod.curves.curve import read_curves
from flowmod.errors import InputError, JobError
from flowmod.network.hydraulics import Hydraulics
from flowmod.optimizer.schedule.day import SchedulePlan
from flowmod.optimizer.schedule.pump_states import (
    PumpState,
    PumpStateCheck,
    check_pump_states,
    extreme_states,
)
from flowmod.optimizer.schedule.settings import ScheduleSettings
from flowmod.optimizer.schedule.simulator import ScheduleSimulator
from flowmod.output.console import Progress
from flowmod.output.files import staged
from flowmod.plan.build import make_plan, part_of
from flowmod.plan.evidence import Evidence
from flowmod.pump_schedule.build import (
    ScheduleInputs,
    curve_law,
    find_schedule,
    obstacles,
    resumed,
    write_folder,
)
from flowmod.pump_schedule.files import controller_schedule
from flowmod.site.model import Site

DESIGNS = 3  # of the curves, each with the states of the pumps in which the last fell short
ADDED_STATES = 2
NOTABLE_RISE = 0.02  # in the cost of pumping, or in its energy where it has no price
ALONE_SHARE, CURVES_SHARE = 0.45, 0.9  # of the progress bar, when each is done


def design_for_pump_states(
    site: Site, folder: Path, design: Callable[[Sequence[PumpState]], object]
) -> PumpStateCheck:
    """Have `design` write curves.json into a folder, until those curves hold in every state of the pumps."""
    settings = site.schedule or ScheduleSettings()
    states = extreme_states(site, settings)
    for _ in range(DESIGNS):
        design(states)
        check = check_pump_states(site, settings, curve_law(read_curves(folder / CURVES)))
        if not check.shortfalls:
            return check
        if not (added := [each.state for each in check.shortfalls if each.state not in states]):
            break
        states += added[:ADDED_STATES]
    worst = check.shortfalls[0]
    running = ", ".join(link for link, setting in worst.state.items() if setting) or "no pump"
    raise JobError(
        f"{site.path}: no curves were found that hold in every state of the pumps. With {running} on at "
        f'{worst.time}, node "{worst.node}" is {worst.short_m:.2f} m short; raise curves.margin_m, or max_m'
    )


def make_joint_plan(
    site: Site,
    out: Path,
    inputs: ScheduleInputs,
    *,
    evidence: Evidence | None = None,
    workers: int | None = None,
    units: str = "si",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write one plan folder with both, or leave it as it was. `site` is as the user wrote it.

    Returns the summary, which has the keys of a plan's and of a schedule's.
    """
    if not site.devices:
        raise InputError(
            f"{site.path}: no device for a curve; add a [[prv]] or [[vsp]], or leave out --with-curves"
        )
    with staged(out, "plan", supersedes=["schedule"]) as folder:
        alone = find_schedule(inputs, part_of(progress, 0, ALONE_SHARE))
        bar = part_of(progress, ALONE_SHARE, CURVES_SHARE)

        def learned(draft: Path, _: Progress | None) -> tuple[Site, Evidence]:
            assert evidence
            shutil.copy(inputs.site.network.inp, draft)
            return inputs.site, evidence

        def design(states: Sequence[PumpState]) -> None:
            learn = learned if evidence else None
            make_plan(
                site, folder, workers=workers, units=units, progress=bar, learn=learn, pump_states=states
            )

        check = design_for_pump_states(inputs.site, folder, design)
        of_curves = json.loads((folder / "summary.json").read_bytes())
        earlier = resumed(controller_schedule(alone))
        plan = find_schedule(
            replace(inputs, curves=read_curves(folder / CURVES), earlier=earlier, keeps_buffers=False)
        )
        if plan.breaches:
            raise JobError(f"{obstacles(site, plan.breaches)}; ease a limit, or raise curves.margin_m")
        joint = {
            "azp_m": _azp_m(plan),
            "curves_alone_azp_m": of_curves["curves"]["azp_m"],
            "schedule_alone_cost": None if alone.breaches else alone.run.cost,
            "schedule_alone_energy_kwh": None if alone.breaches else float(alone.run.energy_kwh.sum()),
            "pump_states_tried": check.states,
            "pump_states": check.all_states,
        }
        whole = replace(
            plan,
            adapted=alone.adapted,
            rounds=alone.rounds + plan.rounds,
            epanet_days=alone.epanet_days + plan.epanet_days,
            cut_short=alone.cut_short or plan.cut_short,
            solve_s=alone.solve_s + plan.solve_s,
        )
        notes = [*inputs.notes, *_dearer_pumping(alone, plan)]
        with staged(folder, "schedule") as own:
            write_schedule(own / FILE_NAME, controller_schedule(plan))
            write_folder(site, whole, own, units=units, notes=notes, more={"joint": joint})
        return dict(json.loads((folder / "summary.json").read_bytes()))


def _dearer_pumping(alone: SchedulePlan, joint: SchedulePlan) -> Iterator[str]:
    """A pump that draws from a zone must make up the head that the curves take out of it."""
    before, after = alone.run, joint.run
    what, was, now = "cost", before.cost, after.cost
    if was <= 0:
        what, was, now = "energy", float(before.energy_kwh.sum()), float(after.energy_kwh.sum())
    if not alone.breaches and now > (1 + NOTABLE_RISE) * was > 0:
        pump = joint.scheduling.pumps[int((after.energy_kwh - before.energy_kwh).argmax())]
        yield (
            f'the curves raise the {what} of pumping by {now / was - 1:.0%}, most of all at "{pump}"; '
            "if it draws from a zone whose pressure they lower, weigh that against the leakage saved"
        )


def _azp_m(plan: SchedulePlan) -> float:
    """Of the day under both the schedule and the curves."""
    scheduling = plan.scheduling
    with Hydraulics(scheduling.problem) as zone, scheduling.open(released=True) as project:
        run = ScheduleSimulator(scheduling, project, zone.junction_ids).run(plan.schedule)
    return float(np.average(run.readings.pressure_m[:-1] @ zone.weights, weights=np.diff(run.times_s)))
