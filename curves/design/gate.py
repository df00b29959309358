"""The gate: no curve is released until it has held every limit, and settled, in closed loop."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_loop import BatchLoopSimulator
from flowmod.curves.design.cases import LARGE_DAY, DesignCase
from flowmod.curves.design.closed_loop import ClosedLoopRun, ClosedLoopSimulator, Start
from flowmod.curves.design.limits import Criteria
from flowmod.curves.design.linear import LinearisedLimits, linearise
from flowmod.curves.design.result import Candidate, GateVerdict
from flowmod.curves.design.verdict import verdict_on
from flowmod.network.batch.snapshots import Iterate
from flowmod.network.errors import HydraulicsError
from flowmod.network.project import Floats
from flowmod.optimizer.pool import process_map

Trial = tuple[DesignCase, Start]
Simulator = ClosedLoopSimulator | BatchLoopSimulator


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
        if tuple(curves) != self._curves:
            self._curves, self._outcomes = tuple(curves), {}
        new = [trial for trial in trials if moves_m is not None or trial not in self._outcomes]
        for outcome in self._run([(curves, trial, moves_m, self._guesses.get(trial)) for trial in new]):
            self._outcomes[outcome.trial] = outcome
            self._guesses[outcome.trial] = outcome.run.iterate if outcome.run else None
            self.work += outcome.work
        return [self._outcomes[trial] for trial in trials]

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
    """A large network has many like steps, so there one day starts them high and low in turn."""
    restarts: Sequence[Start] = ("high or low",) if criteria.day_work > LARGE_DAY else ("high", "low")
    if isinstance(simulator, BatchLoopSimulator):
        restarts = ()
    with process_map(partial(_attempt, simulator, criteria), min(workers, len(cases))) as run:
        yield Gate(criteria, cases, run, restarts)


def _attempt(simulator: Simulator, criteria: Criteria, task: _Task) -> TrialOutcome:
    curves, trial, moves_m, guess = task
    simulate = (
        partial(simulator.run, guess=guess) if isinstance(simulator, BatchLoopSimulator) else simulator.run
    )
    try:
        run = simulate(curves, *trial, probe=moves_m is not None)
    except HydraulicsError as error:  # such as water that these curves trap between two shut valves
        verdict = GateVerdict(trial[0].name, trial[0].demand, math.nan, math.nan, 0.0, 0, 0, 1, (str(error),))
        return TrialOutcome(trial, verdict, None, 0.0, 0.0, 0.0)
    linear = None if moves_m is None else linearise(run, curves, criteria, moves_m)
    slacks = list(criteria.slacks(run.case, run.day))
    misses = [(slack.hard, np.maximum(-slack.room - slack.give, 0).max(axis=1)) for slack in slacks]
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
