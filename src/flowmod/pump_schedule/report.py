"""The report of a pump schedule."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from flowmod.base.daytime import DAY_S
from flowmod.optimizer.schedule.breaches import listed
from flowmod.optimizer.schedule.day import SchedulePlan
from flowmod.optimizer.schedule.schedule import runs
from flowmod.output.charts import LIMIT, PLANNED, SERIES, TODAY, chart
from flowmod.output.page import Block, KeyFigure, PageSection, Table, Verdict, compared, counted, write_page
from flowmod.output.units import Unit, Units, number
from flowmod.pump_schedule.summary import peak_kw

COST, ENERGY = Unit("a day"), Unit("kWh", decimals=0)


def write_report(
    plan: SchedulePlan, summary: Mapping[str, Any], title: str, units: Units, path: Path
) -> None:
    starts = sum(link["starts"] for link in summary["links"].values())
    write_page(
        path,
        title=title,
        subtitle="Pump schedule" if summary["feasible"] else "Closest pump schedule: it breaks limits",
        verdict=_verdict(plan, summary, units),
        figures=[
            compared("Cost", plan.today.cost, plan.run.cost, COST),
            compared("Energy", summary["today_energy_kwh"], summary["energy_kwh"], ENERGY),
            KeyFigure("Starts", str(starts), note="by all pumps and valves"),
        ],
        sections=[
            PageSection("Runs and tariff", _runs(plan, summary)),
            PageSection("Tanks", _tanks(plan, units)),
            PageSection("Cost", _costs(plan, summary, units)),
            PageSection("Method", _method(plan, units)),
        ],
    )


def _verdict(plan: SchedulePlan, summary: Mapping[str, Any], units: Units) -> Verdict:
    if plan.breaches:
        headline = "No schedule was found that keeps the limits. This is the closest; do not run it as it is."
        return Verdict("bad", headline, [units.reword(f"With it, {listed(plan.breaches)}.")])
    scheduling, cost, today = plan.scheduling, plan.run.cost, plan.today.cost
    headline = f"The schedule keeps every limit and costs {COST.text(cost)}"
    if today > 0 and abs(cost - today) > 5e-4 * today:
        change = f"{number(100 * abs(cost / today - 1))}% {'less' if cost < today else 'more'}"
        headline += f", {change} than today"
    levels = plan.run.readings.level_m
    shares = (levels - scheduling.low_m) / (scheduling.high_m - scheduling.low_m)
    step, i = np.unravel_index(shares.argmin(), shares.shape)
    lowest = f"{levels[step, i]:.2f} m at {plan.scheduling.clock(int(plan.run.times_s[step]))}"
    findings = [f'Tank "{scheduling.tanks[i].name}" comes nearest to its least level, with {lowest}.']
    more_m3 = float(
        (scheduling.volumes_m3(levels[-1]) - scheduling.volumes_m3(plan.today.readings.level_m[-1])).sum()
    )
    if abs(more_m3) > 0.002 * np.abs(plan.run.step_m3).sum():
        findings.append(
            f"The tanks end with {units.volume.text(abs(more_m3))} {'more' if more_m3 > 0 else 'less'} than "
            "under today's controls, so the two costs are not for quite the same water."
        )
    if plan.today_breaches:
        findings.append(f"Under today's controls, {listed(plan.today_breaches)}.")
    if not scheduling.price_per_kwh.any():
        findings.append("Neither the site nor the network file has prices for power.")
    if scheduling.law:
        findings.append(
            "The valves follow their curves in this run, and plan-report.html shows those curves."
        )
    if (check := plan.reserves) and check.held >= check.wanted:
        findings.append(
            f"Every tank keeps its reserve on {check.held:.1%} of {check.days} days of varying demand."
        )
    elif check and check.drifted and check.reserves_held_until_drift >= check.wanted:
        findings.append(
            f"Unchanged, it would keep the reserves on {check.reserves_held:.1%} of {check.days} days of "
            f"varying demand. On {check.reserves_held_until_drift:.1%} they hold all day, or until a tank "
            "has drifted so far that the controller plans again or hands the pumps back."
        )
    findings += [f"{warning[0].upper()}{warning[1:]}." for warning in summary["warnings"]]
    return Verdict("good", f"{headline}.", list(map(units.reword, findings)))


def _hours_axis(plan: SchedulePlan, ax: Axes) -> None:
    start_s = plan.scheduling.start_s
    ticks = range(-start_s % 14400, DAY_S + 1, 14400)
    ax.set_xlim(0, 24)
    ax.set_xticks([t / 3600 for t in ticks], [plan.scheduling.clock(t) for t in ticks])


def _runs(plan: SchedulePlan, summary: Mapping[str, Any]) -> list[Block]:
    scheduling = plan.scheduling
    rows = [
        (
            switch.link,
            *(summary["links"][switch.link].get(key) for key in ("hours", "starts", "energy_kwh", "cost")),
            ", ".join(
                f"{plan.scheduling.clock(a)}\N{EN DASH}{plan.scheduling.clock(b)}" for a, b in runs(line)
            )
            or "never",
        )
        for switch, line in zip(scheduling.switches, plan.schedule.changes_by_link, strict=True)
    ]
    caption = (
        "A thinner bar is a lower speed or setting. The darker the background, the dearer that pump's power."
    )
    height_in = 0.9 + 0.3 * len(rows)
    return [
        chart("Runs", partial(_paint_runs, plan), caption, half=False, height_in=height_in, fit_labels=True),
        chart("Tariff", partial(_paint_tariffs, plan)),
        chart("Power of all pumps, by the quarter hour", partial(_paint_power, plan)),
        Table(["Link", "Hours", "Starts", "Energy (kWh)", "Cost", "On or open"], rows),
    ]


def _paint_runs(plan: SchedulePlan, ax: Axes) -> None:
    scheduling = plan.scheduling
    for row, (switch, line) in enumerate(
        zip(scheduling.switches, plan.schedule.changes_by_link, strict=True)
    ):
        prices = (
            scheduling.price_per_kwh[:, scheduling.pumps.index(switch.link)] if switch.pump else np.zeros(1)
        )
        edges = [0, *(np.flatnonzero(np.diff(prices)) + 1).tolist(), len(prices)]
        for a, b in pairwise(edges) if np.ptp(prices) else ():
            dearness = float((prices[a] - prices.min()) / np.ptp(prices))
            ax.barh(row, (b - a) / 60, 1.0, a / 60, color=SERIES[1], alpha=0.22 * dearness, linewidth=0)
        colour, label = (PLANNED, "Pump on") if switch.pump else (SERIES[2], "Valve open")
        for (a, setting), (b, _) in pairwise([*line, (DAY_S, 0.0)]):
            if setting:
                height = 0.55 * setting / switch.settings[-1]
                ax.barh(row, (b - a) / 3600, height, a / 3600, color=colour, label=label, zorder=2)
    if np.ptp(scheduling.price_per_kwh, axis=0).any():
        ax.barh(0, 0, color=SERIES[1], alpha=0.22, label="Dearest power")
    ax.set_yticks(range(len(scheduling.switches)), [switch.link for switch in scheduling.switches])
    ax.set_ylim(len(scheduling.switches) - 0.5, -0.5)
    ax.grid(visible=False)
    _hours_axis(plan, ax)


def _paint_tariffs(plan: SchedulePlan, ax: Axes) -> None:
    payers: dict[tuple[float, ...], list[str]] = {}
    for pump, prices in zip(plan.scheduling.pumps, plan.scheduling.price_per_kwh.T.tolist(), strict=True):
        payers.setdefault(tuple(prices), []).append(pump)
    for tariff, pumps in payers.items():
        label = "Every pump" if len(payers) == 1 else ", ".join(pumps)
        ax.plot(np.arange(len(tariff) + 1) / 60, [*tariff, tariff[-1]], drawstyle="steps-post", label=label)
    ax.set_ylabel("Price of a kWh")
    ax.set_ylim(bottom=plan.scheduling.price_per_kwh.min(initial=0.0))
    _hours_axis(plan, ax)


def _paint_power(plan: SchedulePlan, ax: Axes) -> None:
    quarters_s = np.arange(0.0, DAY_S + 1, 900)
    for run, colour, label in ((plan.today, TODAY, "Today"), (plan.run, PLANNED, "Planned")):
        mean_kw = 4 * run.totals(run.step_kwh, quarters_s).sum(axis=1)
        ax.plot(quarters_s / 3600, [*mean_kw, mean_kw[-1]], drawstyle="steps-post", color=colour, label=label)
    ax.set_ylabel("Power (kW)")
    _hours_axis(plan, ax)


def _tanks(plan: SchedulePlan, units: Units) -> list[Block]:
    scheduling, factor = plan.scheduling, units.head.factor

    def paint(i: int, ax: Axes) -> None:
        for run, colour, label in ((plan.today, TODAY, "Today"), (plan.run, PLANNED, "Planned")):
            ax.plot(run.times_s / 3600, factor * run.readings.level_m[:, i], color=colour, label=label)
        for level_m in (scheduling.low_m[i], scheduling.high_m[i]):
            ax.axhline(factor * level_m, color=LIMIT, linestyle="--", linewidth=1, label="Limits")
        if plan.buffer_m[:, i].any():
            low_m = scheduling.low_m[i]
            buffered = factor * (low_m + plan.buffer_m[:, i])
            ax.fill_between(
                range(len(buffered)),
                factor * low_m,
                buffered,
                color=LIMIT,
                alpha=0.12,
                linewidth=0,
                label="Buffer",
            )
        ax.set_ylabel(units.head.label("Level"))
        _hours_axis(plan, ax)

    rows = [
        (tank.name, *(factor * float(m) for m in (now[0], now.min(), now.max(), now[-1], today[-1])))
        for tank, now, today in zip(
            scheduling.tanks, plan.run.readings.level_m.T, plan.today.readings.level_m.T, strict=True
        )
    ]
    header = ["Tank", *map(units.head.label, ("Start", "Lowest", "Highest", "End", "End today"))]
    order = sorted((tank.name, i) for i, tank in enumerate(scheduling.tanks))
    charts = [chart(f"Tank {name}", partial(paint, i), height_in=2.1) for name, i in order]
    return [*charts, Table(header, sorted(rows), decimals=2)]


def _costs(plan: SchedulePlan, summary: Mapping[str, Any], units: Units) -> list[Block]:
    scheduling, both = plan.scheduling, (plan.today, plan.run)
    rows: list[tuple[object, ...]] = [
        (label, summary[f"today_{key}"], summary[key])
        for label, key, shown in (
            ("Energy", "energy_cost", True),
            ("Demand charges", "demand_cost", bool(scheduling.charges.names)),
            ("Water", "water_cost", scheduling.cost_per_m3.any()),
            ("In all", "cost", True),
        )
        if shown
    ]
    uses = [
        (
            units.volume.label(f"Source {source}"),
            *(units.volume.number(run.step_m3[:, i].sum()) for run in both),
        )
        for i, source in enumerate(scheduling.sources)
    ]
    uses.append(("Peak of all pumps (kW)", number(summary["today_peak_kw"]), number(summary["peak_kw"])))
    uses += [
        (f"Peak of {station.name} (kW)", *(number(peak_kw(plan, run, station.pumps)) for run in both))
        for station in scheduling.settings.station
    ]
    return [
        Table(["Cost of the day", "Today", "Planned"], rows, decimals=2, marked=len(rows) - 1, half=True),
        Table(["Use", "Today", "Planned"], uses, half=True),
    ]


def _method(plan: SchedulePlan, units: Units) -> list[Block]:
    blocks: list[Block] = [
        "Every figure here is EPANET's, for the full network in steps of five minutes; plan.inp repeats the "
        f"run. The search took {counted(plan.rounds, 'round')} and {plan.epanet_days:,} days in EPANET"
        f"{', and was cut short by its time limit' if plan.cut_short else ''}. It does not prove an optimum."
    ]
    blocks += [
        f"{', '.join(pumps)} were planned as one station, and share its runs." for pumps in plan.stations
    ]
    if found := plan.reduction:
        head = f"{number(found.head_error_m * units.head.factor, 2)} {units.head.symbol}"
        blocks.append(
            f"Reduction took the network from {found.nodes:,} nodes to {found.reduced_nodes:,}. At sample "
            f"moments it erred by at most {head} in a head, {units.flow.text(found.tank_flow_error_lps)} in "
            f"a tank's flow and {number(found.power_error_kw, 2)} kW in a pump's power. The search "
            f"{'took its slopes from it' if found.used else 'did not use it'}."
        )
    return blocks
