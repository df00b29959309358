"""report.html of a plan."""

from collections.abc import Sequence
from pathlib import Path

from flowmod.optimizer.pool import process_map, worker_count
from flowmod.output.page import PageSection, Table, counted, write_page
from flowmod.output.units import UNITS, Units, number
from flowmod.plan.report.comparison import USUAL_LEAKAGE_EXPONENT, Comparison
from flowmod.plan.report.devices import curves_section, devices_section
from flowmod.plan.report.gate import gate_section
from flowmod.plan.report.model_error import model_error_section
from flowmod.plan.report.pressures import day_section, limits_section, network_section
from flowmod.plan.report.pumps import pumps_section
from flowmod.plan.report.reliability import reliability_section
from flowmod.plan.report.verdict import COSTS, key_figures, verdict
from flowmod.plan.result import Plan

MOST_WORKERS = 4  # as many as there are slow sections
OBJECTIVES = {
    "azp": "average zone pressure",
    "excess_pressure": "pressure above the minimum",
    "leakage": "leakage",
    "energy": "pump energy",
    "energy_cost": "the cost of energy",
    "treatment_cost": "the cost of treatment",
}


def write_report(
    plan: Plan, path: Path, units: str = "si", extra: Sequence[PageSection] = (), workers: int | None = 1
) -> None:
    """`units` is "si" or "us". `extra` sections stand first, straight after the verdict."""
    facts, shown = Comparison(plan), UNITS[units]
    parts = (
        network_section,
        reliability_section,
        day_section,
        limits_section,
        devices_section,
        curves_section,
        pumps_section,
        gate_section,
        lambda facts, units: model_error_section(facts.optimum.model_error, units),
        _basis,
    )

    def draw(place: int) -> PageSection:
        return parts[place](facts, shown)

    with process_map(draw, min(worker_count(workers), MOST_WORKERS)) as run:
        network, reliability, *rest = run(range(len(parts)))
    write_page(
        path,
        title=(plan.filed or plan.site).path.stem,
        subtitle="Pressure plan",
        verdict=verdict(facts, shown),
        figures=key_figures(facts, shown),
        sections=[*extra, network, reliability, *(plan.evidence.sections if plan.evidence else ()), *rest],
    )


def _basis(facts: Comparison, units: Units) -> PageSection:
    site, today = facts.site, facts.today
    objective = " and ".join(OBJECTIVES[name] for name in facts.objectives)
    objective = f"a weighted sum of {objective}" if len(facts.objectives) > 1 else objective
    leakage = (
        "From the leaks in the model."
        if facts.models_leakage
        else f"The model has no leaks. The estimate is for leaks spread evenly along the pipes, which follow "
        f"pressure to the power {USUAL_LEAKAGE_EXPONENT:g}."
    )
    source = "following its curve" if facts.design else "at its setpoints"
    junctions, steps = counted(len(today.junction_ids), "junction"), counted(len(today.times_s), "step")
    name = (facts.plan.filed or site).network.inp.name + (", calibrated" if facts.plan.evidence else "")
    rows = [
        ["Network", f"{name}: {junctions}, {int(today.customers.sum()):,} with customers."],
        ["Made least", f"{objective.capitalize()}, over {steps} of {site.network.step_minutes} minutes."],
        [
            "Today",
            "EPANET's day with each device as it is set now."
            if not facts.plan.evidence
            else "EPANET's day with each device run as the readings show.",
        ],
        ["Planned", f"EPANET's day with each device {source}. It is not measured in the field."],
        ["Zone pressure", "The mean over the junctions, each weighted by half the length of its pipes."],
        ["Leakage", leakage],
        *(
            [
                f"{label} cost",
                f"{number(costs[1], 2)} a day; today {number(costs[0], 2)}. In the site's currency.",
            ]
            for name, label in COSTS.items()
            if any(costs := facts.totals(name))
        ),
    ]
    return PageSection("Basis", [Table(["", ""], rows)])
