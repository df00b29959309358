"""The gate: no curve is released until it has held every limit, and settled, in closed loop."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np

from flowmod.curves.curve import Curve
from flowmod.curves.design.cases import DesignCase
from flowmod.curves.design.closed_loop import ClosedLoopRun, Start
from flowmod.curves.design.limits import Criteria
from flowmod.curves.design.linear import LinearisedLimits, linearise
from flowmod.curves.design.result import Candidate, GateVerdict
from flowmod.curves.design.verdict import verdict_on
from flowmod.network.batch.snapshots import Iterate
from flowmod.network.errors import HydraulicsError
from flowmod.network.project import Floats
from flowmod.optimizer.pool import process_map

Trial = tuple[DesignCase, Start]


class Simulator(Protocol):
    """What runs a day of curves in closed loop: EPANET, or the batched solver."""

    def restarts(self, work: int) -> Sequence[Start]:
        """The starts, other than "carried", from which a day of this day_work may rest elsewhere."""

    def run(
        self, curves: Sequence[Curve], case: DesignCase, start: Start, *, probe: bool, guess: Iterate | None
    ) -> ClosedLoopRun:
        """`guess` is the iterate of an earlier run of that case, if it gave one."""


@dataclass(frozen=True)
class TrialOutcome:
    """What one day in closed loop has shown."""

    trial: Trial
    verdict: GateVerdict
    linear: LinearisedLimits | None
    missed_m: float  # the most of any hard limit, beyond what tuning may take
    soft_missed_m: float  # the sum over the soft limits and the steps
    work: float
    run: ClosedLoopRun | None = None  # without its pressures and velocities
    spare_m: Floats | None = (
        None  # by step and device, over the floors of the junctions that Criteria watches
    )


_Task = tuple[Sequence[Curve], Trial, Floats | None, Iterate | None]


class Gate:
    """Runs trials, on several cores if it has them. `work` is what they have cost, as in day_work."""

    def __init__(
        self,
        criteria: Criteria,
        cases: Sequence[DesignCase],
        run: Callable[[Iterable[_Task]], Iterator[TrialOutcome]],
        restarts: Sequence[Start],
    ) -> None:
        self.site, self._run, self.work = criteria.site, run, 0.0
        self._curves: tuple[Curve, ...] = ()
        self._outcomes: dict[Trial, TrialOutcome] = {}  # of those curves
        self._guesses: dict[Trial, Iterate | None] = {}  # kept here, so that no result depends on the worker
        main = [case for case in cases if not case.between]
        self.main_trials: list[Trial] = [(case, "carried") for case in main]
        self.carried_trials: list[Trial] = [(case, "carried") for case in cases]
        self._stages: list[list[Trial]] = [
            self.carried_trials,
            [(case, start) for case in main for start in restarts],
        ]

    def attempt(
        self, curves: Sequence[Curve], trials: Sequence[Trial], moves_m: Floats | None = None
    ) -> list[TrialOutcome]:
        """With moves_m, each is also linearised for moves of the knots up to that size."""
        known = self._outcomes if tuple(curves) == self._curves and moves_m is None else {}
        new = [trial for trial in trials if trial not in known]
        self._keep(curves, self._run([(curves, trial, moves_m, self._guesses.get(trial)) for trial in new]))
        return [self._outcomes[trial] for trial in trials]

    def _keep(self, curves: Sequence[Curve], outcomes: Iterable[TrialOutcome]) -> None:
        if tuple(curves) != self._curves:
            self._curves, self._outcomes = tuple(curves), {}
        for outcome in outcomes:
            self._outcomes[outcome.trial] = outcome
            self._guesses[outcome.trial] = outcome.run.iterate if outcome.run else None
            self.work += outcome.work

    def judge_each(self, sets: Mapping[str, Sequence[Curve]], screen: int) -> dict[str, Candidate]:
        """The verdicts on several sets, by name, with all their first stages run side by side."""
        first, judged = self.main_trials[:screen], {}
        outcomes = self._run([(curves, trial, None, None) for curves in sets.values() for trial in first])
        for name, curves in sets.items():
            self._keep(curves, islice(outcomes, len(first)))
            judged[name] = self.judge(name, curves, screen=screen)[0]
        self._guesses.clear()  # a loop that has not settled is a poor start for other curves
        return judged

    def judge(self, name: str, curves: Sequence[Curve], *, screen: int = 0) -> tuple[Candidate, list[Trial]]:
        """The verdicts, and the trials that failed. A stage that fails is the last.

        With screen, the first stage is that many trials only: a loop that never settles is slow to run.
        """
        outcomes: dict[Trial, TrialOutcome] = {}
        for stage in (self.main_trials[:screen], *self._stages):
            outcomes |= {o.trial: o for o in self.attempt(curves, stage)}
            if failed := [trial for trial, outcome in outcomes.items() if not outcome.verdict.passed]:
                break
        verdicts: dict[DesignCase, GateVerdict] = {}
        for (case, _), outcome in outcomes.items():
            verdicts[case] = _worse(verdicts.get(case, outcome.verdict), outcome.verdict)
        return Candidate(name, tuple(curves), tuple(verdicts.values())), failed


@contextmanager
def open_gate(
    simulator: Simulator, criteria: Criteria, cases: Sequence[DesignCase], workers: int
) -> Iterator[Gate]:
    with process_map(partial(_attempt, simulator, criteria), min(workers, len(cases))) as run:
        yield Gate(criteria, cases, run, simulator.restarts(criteria.day_work))


def _attempt(simulator: Simulator, criteria: Criteria, task: _Task) -> TrialOutcome:
    curves, trial, moves_m, guess = task
    try:
        run = simulator.run(curves, *trial, probe=moves_m is not None, guess=guess)
    except HydraulicsError as error:  # such as water that these curves trap between two shut valves
        verdict = GateVerdict(trial[0].name, trial[0].demand, math.nan, math.nan, 0.0, 0, 0, 1, (str(error),))
        return TrialOutcome(trial, verdict, None, 0.0, 0.0, 0.0)
    linear = None if moves_m is None else linearise(run, curves, criteria, moves_m)
    slacks = list(criteria.slacks(run.case, run.day))
    misses = [(slack.hard, np.maximum(-(slack.room + slack.give).min(axis=1), 0)) for slack in slacks]
    hard_m = max(float(missed.max()) for hard, missed in misses if hard)
    soft_m = sum(float(missed.sum()) for hard, missed in misses if not hard)
    spare_m = np.array([slacks[0].room[:, own].min(axis=1, initial=np.inf) for own in criteria.watched]).T
    nothing = np.zeros((0, 0))
    light = replace(
        run,
        day=replace(run.day, pressure_m=nothing, velocity_ms=nothing, junction_ids=(), link_ids=()),
        probes=(),
    )
    return TrialOutcome(
        trial, verdict_on(run, criteria, slacks), linear, hard_m, soft_m, run.work, light, spare_m
    )


def _worse(first: GateVerdict, other: GateVerdict) -> GateVerdict:
    return replace(
        first,
        worst_shortfall_m=max(first.worst_shortfall_m, other.worst_shortfall_m),
        steps_short=max(first.steps_short, other.steps_short),
        steps_restless=max(first.steps_restless, other.steps_restless),
        steps_unbalanced=max(first.steps_unbalanced, other.steps_unbalanced),
        faults=first.faults or other.faults,
    )
