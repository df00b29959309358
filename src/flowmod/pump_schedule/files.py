"""A schedule's tables, and the schedule as the controller follows it. Times are by the site's clock."""

from pathlib import Path

import numpy as np

from flowmod.base.daytime import DAY_S, format_clock
from flowmod.controller.pump_schedule import PumpSchedule
from flowmod.network.standalone import STEP_S
from flowmod.optimizer.schedule.day import SchedulePlan
from flowmod.optimizer.schedule.linear import steps_within
from flowmod.optimizer.schedule.schedule import Line, counted_from
from flowmod.output.files import write_csv
from flowmod.pump_schedule.inp import write_inp

LEVEL_TIMES_S = np.arange(0.0, DAY_S + 1, STEP_S)


def write_files(plan: SchedulePlan, folder: Path) -> None:
    """schedule.csv, any valves.csv, levels.csv and plan.inp."""
    scheduling, switches = plan.scheduling, plan.scheduling.switches
    changes = sorted((t, n, setting) for n, line in enumerate(clock_lines(plan)) for t, setting in line)
    for name, regulates in (("schedule.csv", False), ("valves.csv", True)):
        rows = [
            (format_clock(t), switches[n].link, f"{setting:g}")
            for t, n, setting in changes
            if switches[n].regulates == regulates
        ]
        if rows or not regulates:
            write_csv(folder / name, ("time", "link", "setting"), rows)
    levels = plan.run.between(plan.run.readings.level_m, LEVEL_TIMES_S).round(3).tolist()
    write_csv(
        folder / "levels.csv",
        ("time", *(tank.name for tank in scheduling.tanks)),
        [(scheduling.clock(t), *row) for t, row in zip(LEVEL_TIMES_S, levels, strict=True)],
    )
    write_inp(plan, folder / "plan.inp")


def clock_lines(plan: SchedulePlan) -> list[Line]:
    """Each link's changes by the clock, from midnight."""
    return [counted_from(line, -plan.scheduling.start_s) for line in plan.schedule.changes_by_link]


def controller_schedule(plan: SchedulePlan) -> PumpSchedule:
    scheduling, run = plan.scheduling, plan.run
    tanks, supplies = [tank.name for tank in scheduling.tanks], scheduling.charges.names
    levels_m = run.between(run.readings.level_m, LEVEL_TIMES_S)
    power_kw = [
        run.charged_kw[steps_within(run, second, second + STEP_S)].max(axis=0)
        for second in range(0, DAY_S, STEP_S)
    ]
    return PumpSchedule(
        start_s=scheduling.start_s,
        links={s.link: line for s, line in zip(scheduling.switches, clock_lines(plan), strict=True)},
        levels_m=dict(zip(tanks, levels_m.T.round(3).tolist(), strict=True)),
        reserves_m=dict(zip(tanks, scheduling.low_m.tolist(), strict=True)),
        unreserved=[tank for tank, has in zip(tanks, scheduling.reserved, strict=True) if not has],
        starts_today={
            switch.link: present.starts_today + (0 in present.starts_in(line))
            for switch, line in zip(scheduling.switches, plan.schedule.changes_by_link, strict=True)
            if (present := switch.present)
        },
        buffers_m={
            tank: m for tank, m in zip(tanks, plan.buffer_m.T.round(3).tolist(), strict=True) if any(m)
        },
        power_kw=dict(zip(supplies, np.array(power_kw).T.round(2).tolist(), strict=True)),
        stations=plan.stations,
        price_per_kwh=scheduling.clock_prices,
    )
