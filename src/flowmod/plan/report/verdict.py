"""The top of a plan's report: what changes, and whether it is safe."""

from collections.abc import Iterator

from flowmod.optimizer.floors import SHORT_M
from flowmod.output.page import KeyFigure, Tone, Verdict, compared, counted
from flowmod.output.units import MISSING, Unit, Units, number
from flowmod.plan.report.comparison import Comparison
from flowmod.plan.report.reliability import percent

COSTS = {"energy_cost": "Energy", "treatment_cost": "Treatment"}
NOTABLE_RISE = 1.02  # a reader will ask about whatever the plan makes worse
NOTABLE_M = 0.05
NOTABLE_LEVEL_M = 0.15


def verdict(facts: Comparison, units: Units) -> Verdict:
    warnings = list(_warnings(facts, units))
    short_m = -float(facts.margin_m.min())
    tone: Tone = "warn" if warnings or not facts.design or not facts.checked_by else "good"
    if short_m > SHORT_M:
        tone, promise = "bad", f"but a junction is {units.pressure.text(short_m)} under its floor"
    elif facts.below_minimum(facts.planned):
        promise = "and no customer who is short of pressure today gets less"
    elif any(group.min_pressure_m is not None for group in facts.site.limits.group):
        promise = "and every customer keeps their minimum"
    else:
        promise = f"and every customer keeps at least {units.pressure.text(facts.site.limits.min_pressure_m)}"
    return Verdict(
        tone,
        f"{_gain(facts, units)}, {promise}.",
        [
            *_basis_in_fact(facts, units),
            *_gate(facts, units),
            *warnings,
            *_more_energy(facts, units),
            *_dearer_water(facts, units),
        ],
    )


def _gain(facts: Comparison, units: Units) -> str:
    """The change in pressure, after that of the objective where the site has another."""
    before, after = facts.totals("azp")
    if abs(before - after) < NOTABLE_M:
        pressure = f"average pressure stays at {units.pressure.text(after)}"
    else:
        way = "falls" if after < before else "rises"
        pressure = (
            f"average pressure {way} from {units.pressure.number(before)} to {units.pressure.text(after)}"
        )
    names = {
        "leakage": "Leakage",
        "energy": "Pump energy",
        "energy_cost": "The cost of energy",
        "treatment_cost": "The cost of treatment",
    }
    for objective in facts.objectives:
        today, planned = facts.totals(objective)
        if objective in names and today > 0 and abs(change := 100 * (planned / today - 1)) >= 0.5:
            return (
                f"{names[objective]} {'falls' if change < 0 else 'rises'} by {abs(change):.0f}%, {pressure}"
            )
    return pressure[0].upper() + pressure[1:]


def _gate(facts: Comparison, units: Units) -> Iterator[str]:
    if not (design := facts.design):
        yield "These are setpoints for the model's day only. No curves were made, so the gate has not run."
        return
    demands = [100 * day.demand for day in design.chosen.verdicts]
    span = f"{min(demands):g}% to {max(demands):g}%" if min(demands) < max(demands) else f"{demands[0]:g}%"
    yield (
        f"The curves passed the gate: in closed loop they held every pressure floor and settled, on "
        f"{counted(len(demands), 'test day')} with {span} of the expected demand."
    )
    if (kept := design.gain_kept) is not None:
        share = "over 99%" if kept > 0.99 else f"{kept:.0%}"
        margin_m = facts.site.curves.margin_m
        means = f"and a safety margin of {units.pressure.text(margin_m)}" if margin_m else "alone"
        means = "and at that reliability" if design.reliability else means
        yield f"With flow meters {means}, they keep {share} of what perfect setpoints would gain."


def _basis_in_fact(facts: Comparison, units: Units) -> Iterator[str]:
    """What the plan rests on, which comes before all else."""
    found = facts.design.reliability if facts.design else None
    if loggers := facts.checked_by:
        yield f"The model was calibrated against {counted(len(loggers), 'pressure logger')}."
    else:
        wins_m = found.logging_wins_m if found else None
        wins = f" A fortnight of logging would win back about {units.pressure.text(wins_m)}."
        yield f"No logger has checked this plan.{wins if wins_m and wins_m >= NOTABLE_M else ''}"
    if found:
        yield (
            f"On days that vary, and with the model's error, the curves hold {percent(found.held)} of steps; "
            f"{100 * found.target:g}% was asked for."
        )
        if found.rough_flow_adds_m >= NOTABLE_M:
            yield (
                "These figures are for a smooth flow. The controller follows the peaks of a rough one, "
                f"which adds about {units.pressure.text(found.rough_flow_adds_m)} to the average pressure."
            )


def _warnings(facts: Comparison, units: Units) -> Iterator[str]:
    if below := facts.below_minimum(facts.planned):
        today = len(facts.below_minimum(facts.today))
        nodes = counted(len(below), "customer node")
        yield f"The plan leaves {nodes} below the minimum (today: {today:,}); see “Limits not met”."
    if missed := sorted({s.limit for s in facts.optimum.shortfalls} - {"min_pressure_m"}):
        yield f"The plan cannot meet {' or '.join(missed)} everywhere; see “Limits not met”."
    elif facts.design and facts.design.chosen.cautions:
        yield "On some test days the curves miss a soft limit; see “Limits not met”."
    evidence, design = facts.plan.evidence, facts.design
    for note in (
        *(evidence.warnings if evidence else ()),
        *facts.plan.notes,
        *(design.notes if design else ()),
    ):
        yield f"{note[0].upper()}{units.reword(note[1:]).rstrip('.')}."
    if facts.design:
        if facts.site.curves.trust_model:
            yield (
                "The model is taken as exact, and the curves fit its test days closely. A day between those "
                "can be short. A real network differs from the model, and will often be short."
            )
        if (found := facts.design.reliability) and found.falls_short:
            yield "The curves miss the reliability asked for: a device's range or a limit is in the way."
    for tank, levels_m in facts.planned.tank_level_m.items():
        if (lower_m := facts.today.tank_level_m[tank][-1] - levels_m[-1]) > NOTABLE_LEVEL_M:
            yield f"Tank {tank} ends the day {units.head.text(lower_m)} lower than it does today."
    if steps := int((~facts.today.balanced).sum()):
        yield f"EPANET finds no balance in {counted(steps, 'step')} of today's day, so its figures are rough."


def _more_energy(facts: Comparison, units: Units) -> Iterator[str]:
    today_kwh, planned_kwh = facts.totals("energy")
    if not 0 < today_kwh * NOTABLE_RISE < planned_kwh:
        return
    more_kw = {
        name: float((duty.power_kw - facts.figures[0].duties[name].power_kw).mean())
        for name, duty in facts.figures[1].duties.items()
    }
    cause = ""
    if more_kw and more_kw[pump := max(more_kw, key=more_kw.__getitem__)] > 0:
        days, head, flow = (facts.today, facts.planned), units.head, units.flow
        (lps, more_lps), (m, more_m) = zip(
            *((day.flow_lps[pump].mean(), day.lift_m[pump].mean()) for day in days), strict=True
        )
        cause = (
            f": on average {pump} lifts {flow.text(more_lps)} by {head.text(more_m)}, "
            f"against {flow.text(lps)} by {head.text(m)} today"
        )
    elif facts.planned.pump_kw:
        before, after = facts.today.pump_kw, facts.planned.pump_kw
        pump = max(after, key=lambda link: after[link].sum() - before[link].sum())
        cause = f", most of all at {pump}, which the plan does not control"
    yield f"Pump energy rises by {planned_kwh / today_kwh - 1:.0%}{cause}."


def _dearer_water(facts: Comparison, units: Units) -> Iterator[str]:
    today, planned = facts.totals("treatment_cost")
    if not 0 < today * NOTABLE_RISE < planned:
        return
    prices = facts.site.treatment.cost_per_m3
    more_m3 = {
        name: float((flow_lps - facts.today.source_lps[name]).sum()) * facts.site.step_s / 1000
        for name, flow_lps in facts.planned.source_lps.items()
    }
    source = max(more_m3, key=lambda name: more_m3[name] * prices.get(name, 0))
    yield (
        f"The cost of treatment rises by {planned / today - 1:.0%}: "
        f"{source} supplies {units.volume.text(more_m3[source])} more a day."
    )


def key_figures(facts: Comparison, units: Units) -> list[KeyFigure]:
    today_m, planned_m = (float(day.lowest_customer_m.min()) for day in (facts.today, facts.planned))
    pressure, energy_kwh = units.pressure, facts.totals("energy")
    figures = [
        compared("Average pressure", *facts.totals("azp"), pressure),
        KeyFigure(
            "Lowest customer",
            pressure.number(planned_m),
            pressure.symbol,
            f"today {pressure.number(today_m)}",
        ),
        _leakage(facts, units),
        compared("Pump energy", *energy_kwh, _daily("kWh/day", energy_kwh))
        if any(energy_kwh)
        else KeyFigure("Pump energy", MISSING, note="no pump runs"),
    ]
    if facts.design and (found := facts.design.reliability):
        figures.insert(
            2, KeyFigure("Steps held", percent(found.held), note=f"asked for {100 * found.target:g}%")
        )
    costs = {label: facts.totals(name) for name, label in COSTS.items() if any(facts.totals(name))}
    if costs:
        today, planned = map(sum, zip(*costs.values(), strict=True))
        label = "Running cost" if len(costs) > 1 else f"{next(iter(costs))} cost"
        figures.append(compared(label, today, planned, _daily("a day", (today, planned))))
    return figures


def _daily(symbol: str, values: tuple[float, float], factor: float = 1.0) -> Unit:
    return Unit(symbol, factor, 0 if max(values) * factor >= 100 else 1)


def _leakage(facts: Comparison, units: Units) -> KeyFigure:
    if facts.models_leakage:
        lost = facts.totals("leakage")
        return compared("Leakage", *lost, _daily(f"{units.volume.symbol}/day", lost, units.volume.factor))
    return KeyFigure(
        "Leakage", f"{number(-100 * facts.leakage_saved, 0, signed=True)}%", note="estimated from pressure"
    )
