"""Designs a site's curves: fit, tune, prove, choose, and measure their reliability."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from flowmod.base.stages import announce
from flowmod.curves.design.batch_loop import BatchLoopSimulator
from flowmod.curves.design.candidates import Designer
from flowmod.curves.design.cases import BATCHED_DAY, day_work, with_margin
from flowmod.curves.design.choice import best_candidate, no_worse_than_today, refusal
from flowmod.curves.design.closed_loop import ClosedLoopSimulator
from flowmod.curves.design.fitting import falling_needs
from flowmod.curves.design.gate import Gate, Simulator, open_gate
from flowmod.curves.design.groundwork import Groundwork, lay_groundwork
from flowmod.curves.design.initial import InitialCurves
from flowmod.curves.design.lateness import drift
from flowmod.curves.design.limits import Criteria
from flowmod.curves.design.problem import DesignOptions, DesignProblem
from flowmod.curves.design.release import released
from flowmod.curves.design.reliability import ReliabilityPlanner
from flowmod.curves.design.result import Candidate, CurveDesign
from flowmod.curves.design.tuning import Tuner
from flowmod.curves.design.uncertainty import Uncertainty
from flowmod.errors import JobError
from flowmod.network.day import DayResults
from flowmod.network.ensemble import DemandVariation
from flowmod.network.ensemble_prior import QUALITIES, TYPICAL_ERROR
from flowmod.optimizer.floors import minimum_m
from flowmod.optimizer.notes import side_effects
from flowmod.optimizer.pool import worker_count
from flowmod.optimizer.setpoints import OptimalSetpoints

WORTHWHILE = 0.01  # of the setpoints' gain
USUAL_DEVICES = 4  # for BATCHED_DAY: EPANET solves each step again for each device
READING_ERROR = 0.02  # of a meter, and of what the flow filter makes of rough flow
NO_OPTIONS = DesignOptions()

Progress = Callable[[float, float], None]


def design_curves(
    site: DesignProblem,
    plan: OptimalSetpoints,
    *,
    workers: int | None = None,
    options: DesignOptions = NO_OPTIONS,
) -> CurveDesign:
    """`plan` is the site's optimum at expected demand. Raises JobError if not even today's setpoints pass."""
    ground = lay_groundwork(site, plan.today, lambda _: plan, options.pump_states, worker_count(workers))
    return CurveDesigning(site, ground, options, worker_count(workers)).run()


class CurveDesigning:
    """One design of a site's curves, from its groundwork on."""

    def __init__(
        self,
        site: DesignProblem,
        ground: Groundwork,
        options: DesignOptions,
        workers: int,
        progress: Progress | None = None,
    ) -> None:
        self._site, self._ground, self._options, self._workers = site, ground, options, workers
        self._progress, self._done = progress, 0.0
        self._safer, self._cases = with_margin(site), list(ground.today)
        self._best = [optimum.day for case, optimum in ground.optima.items() if case.ordinary]
        self._criteria = self._criteria_given(self._best)
        self._initial = InitialCurves(self._safer, ground.specs, ground.optima, ground.today, workers)
        self._at_today = self._objective(ground.plan.today)
        self._gain = self._at_today - self._objective(ground.plan.day)
        self._planner = None if site.curves.trust_model or ground.obstacle else self._reliability_planner()

    def run(self) -> CurveDesign:
        """Raises JobError if not even today's setpoints pass."""
        began, site, initial, reliability = time.perf_counter(), self._site, self._initial, None
        self._report(0.1)
        with ClosedLoopSimulator(self._safer) as simulator:
            batched = self._batch_simulator()
            with (
                self._open_gate(simulator) as gate,
                self._open_gate(batched) if batched else nullcontext(gate) as quick,
            ):
                paper, chosen, tried, notes = self._choose(simulator, gate, quick)
                outcomes = gate.attempt(chosen.curves, gate.carried_trials)
            self._report(0.8)
            assert outcomes[0].run
            day = simulator.replay(outcomes[0].run)
            if self._planner:
                announce("Checking the reliability on fresh days")
                with self._open_gate(batched or simulator) as quick:
                    reliability = self._planner.measure(
                        chosen.curves,
                        chosen.curves if chosen is paper else initial.like(chosen.curves),
                        minimum_m(site.limits, day),
                        Tuner(quick),
                        lambda share: self._report(0.8 + 0.2 * share),
                    )
        self._report(1.0)
        final = replace(chosen, curves=released(chosen.curves, outcomes))
        candidates = tuple(final if candidate is chosen else candidate for candidate in (*tried, paper))
        points = initial.points(chosen.curves, paper=chosen is paper)
        notes = [*self._ground.notes, *notes, *side_effects(self._ground.plan.today, day)]
        notes += falling_needs(chosen.curves, points) if not site.curves.allow_dips else []
        gains = self._gain > 1e-3 * abs(self._at_today)
        kept = (self._at_today - self._objective(day)) / self._gain if gains else None
        taken_s = time.perf_counter() - began
        return CurveDesign(final, candidates, points, day, kept, reliability, taken_s, tuple(notes))

    def _choose(
        self, simulator: ClosedLoopSimulator, gate: Gate, quick: Gate
    ) -> tuple[Candidate, Candidate, list[Candidate], list[str]]:
        """The paper's curves, those that are chosen, all others that were tried, and remarks."""
        site, ground, initial = self._site, self._ground, self._initial
        screen = 3 if day_work(ground.plan.today) < BATCHED_DAY else 1
        worthwhile = WORTHWHILE * abs(self._gain)

        def report(share: float) -> None:
            self._report(0.1 + 0.6 * share)

        designer = Designer(gate, quick, self._planner, self._options, screen, worthwhile, report)
        as_today = initial.as_today(ground.days.network.moments.today_m)
        paper, tried = designer.candidates(initial.paper(ground.plan), initial.fitted(), as_today)
        chosen, notes = best_candidate(site, paper, tried), list[str]()
        if site.curves.method != "paper" and (not chosen or chosen.objective > self._at_today - worthwhile):
            announce("Falling back toward today's setpoints")
            with nullcontext(gate) if chosen else self._open_gate(simulator, self._as_today()) as own:
                chosen, tried, notes = no_worse_than_today(chosen, tried, as_today, own, self._options.adjust)
        if not chosen:
            raise JobError(refusal(site, paper, tried))
        return paper, chosen, tried, notes

    def _report(self, share: float) -> None:
        self._done = max(self._done, share)
        if self._progress:
            self._progress(self._done, 1.0)

    def _objective(self, day: DayResults) -> float:
        return float(self._criteria.objective(day).sum())

    def _open_gate(
        self, simulator: Simulator, criteria: Criteria | None = None
    ) -> AbstractContextManager[Gate]:
        return open_gate(simulator, criteria or self._criteria, self._cases, self._workers)

    def _batch_simulator(self) -> BatchLoopSimulator | None:
        """Where it can stand in for EPANET, and is quicker."""
        ground = self._ground
        probing = day_work(ground.plan.today) * max(len(self._site.devices) / USUAL_DEVICES, 1)
        coupled = any(case.forced or day.tank_level_m for case, day in ground.today.items())
        if ground.obstacle or coupled or probing <= BATCHED_DAY:
            return None
        return BatchLoopSimulator(self._safer, ground.days, ground.today)

    def _criteria_given(self, best: Sequence[DayResults]) -> Criteria:
        """Where the site has loggers, each device's junctions that have none are watched."""
        ground, logged = self._ground, set(self._options.logged)
        unlogged = {spec.device: spec.supplied - logged for spec in ground.specs if logged}
        junctions = ground.plan.today.junction_ids
        watched = [np.flatnonzero([name in nodes for name in junctions]) for nodes in unlogged.values()]
        return Criteria(self._safer, ground.today, best, watched)

    def _as_today(self) -> Criteria:
        """What today's operation misses cannot be asked of curves that stand in for it."""
        days = (day for case, day in self._ground.today.items() if case.ordinary and not case.between)
        return self._criteria_given([*self._best, *days])

    def _reliability_planner(self) -> ReliabilityPlanner:
        settings, days, ensemble = self._site.curves, self._ground.days, self._options.ensemble
        variation = ensemble.variation if ensemble else DemandVariation(local=settings.unevenness)
        uncertainty = Uncertainty(
            days.network.for_leaks(ensemble.leaking) if ensemble else days.network,
            np.concatenate(days.moments[1:] or days.moments),
            minimum_m(self._safer.limits, days.network),
            ensemble or TYPICAL_ERROR.scaled(QUALITIES[settings.model_quality]),
            variation,
            math.hypot(READING_ERROR, drift(variation.step, self._options.lateness_s)),
            settings.seed,
            self._criteria.stations,
        )
        return ReliabilityPlanner(uncertainty, settings.reliability, self._workers, self._options.held_flow)
