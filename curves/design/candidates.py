"""The sets of curves that are tuned and proven, for the plan to choose from."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from flowmod.base.stages import announce
from flowmod.curves.curve import Curve
from flowmod.curves.design.gate import Gate
from flowmod.curves.design.lateness import allow_for_lateness, curve_lateness_s
from flowmod.curves.design.problem import DesignOptions
from flowmod.curves.design.reliability import ReliabilityPlanner
from flowmod.curves.design.result import Candidate
from flowmod.curves.design.tuning import Tuner

FEW_CASES = 6  # that a trusted model is tuned on from the start, on the batched solver


@dataclass(frozen=True)
class Designer:
    """Tunes curves on the `quick` gate, which may be the batched solver's, and proves them on EPANET's."""

    gate: Gate
    quick: Gate
    planner: ReliabilityPlanner | None
    options: DesignOptions
    screen: int  # as in Gate.judge
    worthwhile: float  # the least gain in the objective for which other inputs are tuned
    report: Callable[[float], None]

    def candidates(
        self, paper: Sequence[Curve], fitted: Mapping[str, Sequence[Curve]], as_today: Sequence[Curve]
    ) -> tuple[Candidate, list[Candidate]]:
        """The paper's curves with their verdicts, and all others that were tried.

        `fitted` has a set for each choice of inputs, by name, the likeliest first.
        """
        rivals = {} if self.planner else {f"{name}, fitted": fitted[name] for name in list(fitted)[1:]}
        if self.gate.site.curves.method == "paper":
            judged = self.gate.judge_each({"paper": self.options.adjust(paper)}, self.screen)
            judged |= self.quick.judge_each(rivals, self.screen)
        else:
            judged = self.quick.judge_each({"paper": paper} | rivals, self.screen)
        return judged["paper"], list(self._tuned(fitted, judged, as_today))

    def _tuned(
        self,
        fitted: Mapping[str, Sequence[Curve]],
        judged: Mapping[str, Candidate],
        as_today: Sequence[Curve],
    ) -> Iterator[Candidate]:
        """Once a choice of inputs has passed, another is tuned only if it starts better."""
        best = math.inf
        for name, curves in fitted.items():
            if best < math.inf:
                if self.planner:
                    break
                start = judged[f"{name}, fitted"]
                if not (start.passed and start.objective < best - self.worthwhile):
                    yield start
                    continue
            yield (candidate := self._tune(f"{name}, tuned", tuple(curves)))
            best = min(best, candidate.objective) if candidate.passed else best
        if best == math.inf:
            yield self._tune("from today's setpoints, tuned", tuple(as_today))

    def _tune(self, name: str, start: tuple[Curve, ...]) -> Candidate:
        announce("Tuning the curves")
        tuner, gate, late_s = Tuner(self.quick), self.gate, self.options.lateness_s
        if self.quick is not gate and not self.planner and len(gate.carried_trials) <= FEW_CASES:
            tuner.trials = list(gate.carried_trials)
        curves: Sequence[Curve]
        curves = (
            self.planner.tune(start, tuner, self.report)
            if self.planner
            else tuner.improve(start, self.report)
        )
        late = any(curve_lateness_s(curve, late_s) for curve in curves)
        if self.quick is not gate or late:
            curves = tuner.prove(name, curves).curves
        if late:
            runs = [
                o.run
                for o in self.quick.attempt(curves, gate.carried_trials)
                if o.run and o.trial[0].ordinary
            ]
            curves = allow_for_lateness(gate.site, curves, runs, late_s)
        curves = self.options.adjust(curves)
        announce("Proving the curves on EPANET")
        return (tuner if self.quick is gate else Tuner(gate)).prove(name, curves)
