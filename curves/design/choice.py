"""Which of the proven sets of curves is released, or why none is."""

from collections.abc import Sequence

from flowmod.curves.curve import Curve
from flowmod.curves.design.fallback import fall_back
from flowmod.curves.design.gate import Gate
from flowmod.curves.design.problem import Adjust, DesignProblem
from flowmod.curves.design.result import Candidate
from flowmod.curves.design.tuning import Tuner


def best_candidate(site: DesignProblem, paper: Candidate, tried: Sequence[Candidate]) -> Candidate | None:
    offered = [paper] if site.curves.method == "paper" else [c for c in tried if c.name.endswith("tuned")]
    return min((c for c in offered if c.passed), key=lambda candidate: candidate.objective, default=None)


def no_worse_than_today(
    chosen: Candidate | None, tried: list[Candidate], as_today: Sequence[Curve], gate: Gate, adjust: Adjust
) -> tuple[Candidate | None, list[Candidate], list[str]]:
    """The choice, all that was tried, and remarks.

    Tuned curves that gain nothing stay only if they meet a limit that today's setpoints miss.
    """
    today = gate.judge("today's setpoints", as_today)[0]
    if not today.passed or (
        chosen and (chosen.objective <= today.objective or len(chosen.cautions) < len(today.cautions))
    ):
        return chosen, [*tried, today], []
    if chosen:
        found, notes = today, ["every device stays as today, since no lower curves hold the floors"]
    else:
        found, notes = fall_back(today, tried[0].curves, gate)
    if (adjusted := tuple(adjust(found.curves))) == found.curves:
        return found, [*tried, found], notes
    proven = Tuner(gate).prove(f"{found.name}, adjusted", adjusted)
    return proven if proven.passed else None, [*tried, found, proven], notes


def refusal(site: DesignProblem, paper: Candidate, tried: Sequence[Candidate]) -> str:
    lines = [f"{site.path}: no curves pass the gate, so none are released and any earlier plan stays:"]
    for candidate in [paper] if site.curves.method == "paper" else tried:
        lines += [f"  {candidate.name}: {fault}" for fault in candidate.faults[:3]]
    if any(candidate.passed for candidate in tried):
        lines.append('The tuned curves do pass: remove method = "paper" from [curves].')
    else:
        lines.append(
            "Not even today's setpoints pass. Widen a device's min_m..max_m so that it takes today's, ease "
            "the limit that is named, or remove a device that the file's own controls switch on and off."
        )
    return "\n".join(lines)
