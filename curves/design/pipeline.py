"""Designs a site's curves: fit, tune, prove, choose, and measure their reliability."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from flowmod.base.stages import announce
from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_loop import BatchLoopSimulator
from flowmod.curves.design.cases import BATCHED_DAY, DesignCase, day_work, make_cases, with_margin
from flowmod.curves.design.closed_loop import ClosedLoopSimulator
from flowmod.curves.design.fallback import fall_back
from flowmod.curves.design.fitting import falling_needs
from flowmod.curves.design.gate import Gate, open_gate
from flowmod.curves.design.groundwork import Groundwork, lay_groundwork
from flowmod.curves.design.initial import InitialCurves
from flowmod.curves.design.inputs import CurveSpec, find_specs
from flowmod.curves.design.lateness import allow_for_lateness, curve_lateness_s, drift
from flowmod.curves.design.limits import Criteria
from flowmod.curves.design.problem import DesignOptions, DesignProblem
from flowmod.curves.design.release import released
from flowmod.curves.design.reliability import ReliabilityPlanner
from flowmod.curves.design.result import Candidate, CurveDesign
from flowmod.curves.design.tuning import Tuner
from flowmod.curves.design.uncertainty import Uncertainty
from flowmod.errors import JobError
from flowmod.network.ensemble import DemandVariation
from flowmod.network.ensemble_prior import QUALITIES, TYPICAL_ERROR
from flowmod.network.model import Ints
from flowmod.optimizer.floors import minimum_m
from flowmod.optimizer.notes import side_effects
from flowmod.optimizer.pool import worker_count
from flowmod.optimizer.setpoints import OptimalSetpoints

WORTHWHILE = 0.01  # of the setpoints' gain
FEW_CASES = 6  # that a trusted model is tuned on from the start, on the batched solver
USUAL_DEVICES = 4  # for BATCHED_DAY: EPANET solves each step again for each device
READING_ERROR = 0.02  # of a meter, and of what the flow filter makes of rough flow
NO_OPTIONS = DesignOptions()


def design_curves(
    site: DesignProblem,
    plan: OptimalSetpoints,
    *,
    workers: int | None = None,
    progress: Callable[[float, float], None] | None = None,
    options: DesignOptions = NO_OPTIONS,
) -> CurveDesign:
    """`plan` is the site's optimum at expected demand. Raises JobError if not even today's setpoints pass."""
    began, done, count = time.perf_counter(), 0.0, worker_count(workers)

    def report(share: float) -> None:
        nonlocal done
        done = max(done, share)
        if progress:
            progress(done, 1.0)

    safer, notes = with_margin(site), list[str]()
    with ExitStack() as stack:
        announce("Running the test days as they are today")
        simulator = stack.enter_context(ClosedLoopSimulator(safer))
        ground = lay_groundwork(simulator, make_cases(site, plan.today, options.pump_states), plan, count)
        if ground.obstacle and not site.curves.trust_model:
            rough = _rough_case(site)
            ground.today[rough] = simulator.today(rough)
            notes.append(
                f"the reliability is not estimated, since the batched solver cannot be used "
                f"({ground.obstacle}); instead the curves hold with {rough.name}"
            )
        report(0.15)
        cases = list(ground.today)
        specs = find_specs(simulator.plant(cases[0]))
        best = [optimum.day for case, optimum in ground.optima.items() if case.ordinary]
        watched = _unlogged(specs, plan.today.junction_ids, options)
        criteria, initial = (
            Criteria(safer, ground.today, best, watched),
            InitialCurves(safer, specs, ground.optima, ground.today, count),
        )
        at_today, at_best = (float(criteria.objective(day).sum()) for day in (plan.today, plan.day))
        worthwhile = WORTHWHILE * abs(at_today - at_best)
        proving = stack.enter_context(ExitStack())
        gate = quick = proving.enter_context(open_gate(simulator, criteria, cases, count))
        probing = day_work(plan.today) * max(len(site.devices) / USUAL_DEVICES, 1)
        batched = not ground.obstacle and probing > BATCHED_DAY and _steps_are_independent(ground)
        if batched:
            quick = stack.enter_context(
                open_gate(BatchLoopSimulator(safer, ground.days, ground.today), criteria, cases, count)
            )
        planner = None
        if not site.curves.trust_model and not ground.obstacle:
            planner = ReliabilityPlanner(
                _uncertainty(safer, ground, criteria, options),
                site.curves.reliability,
                count,
                options.held_flow,
            )

        screen = 3 if day_work(plan.today) < BATCHED_DAY else 1
        if site.curves.method == "paper":
            paper = gate.judge("paper", options.adjust(initial.paper(plan)), screen=screen)[0]
        else:
            paper = quick.judge("paper", initial.paper(plan), screen=screen)[0]
        designer = _Designer(gate, quick, planner, options, lambda share: report(0.2 + 0.5 * share))
        as_today = initial.as_today(ground.days.network.moments.today_m)
        tried = list(designer.candidates(initial, as_today, worthwhile, screen))
        chosen = _best(site, paper, tried)
        if site.curves.method != "paper" and (chosen is None or chosen.objective > at_today - worthwhile):
            announce("Falling back toward today's setpoints")
            if chosen is None:  # what today's operation misses cannot be asked of its stand-in
                known = [
                    *best,
                    *(day for case, day in ground.today.items() if case.ordinary and not case.between),
                ]
                gate = stack.enter_context(
                    open_gate(simulator, Criteria(safer, ground.today, known, watched), cases, count)
                )
            chosen, tried, remarks = _no_worse_than_today(chosen, tried, as_today, gate)
            notes += remarks
            if (
                chosen
                and chosen is tried[-1]
                and (adjusted := tuple(options.adjust(chosen.curves))) != chosen.curves
            ):
                tried.append(Tuner(gate).prove(f"{chosen.name}, adjusted", adjusted))
                chosen = tried[-1] if tried[-1].passed else None
        if chosen is None:
            raise JobError(_refusal(site, paper, tried))
        report(0.8)
        outcomes = gate.attempt(chosen.curves, gate.carried_trials)
        assert outcomes[0].run
        day, reliability = simulator.replay(outcomes[0].run), None
        if batched:
            proving.close()  # its workers each hold the network in EPANET
        if planner:
            announce("Checking the reliability on fresh days")
            lowest = chosen.curves if chosen is paper else initial.like(chosen.curves)
            reliability = planner.measure(
                chosen.curves,
                lowest,
                minimum_m(site.limits, day),
                Tuner(quick),
                lambda share: report(0.8 + 0.2 * share),
            )
    final = replace(chosen, curves=released(chosen.curves, outcomes))
    candidates = tuple(final if candidate is chosen else candidate for candidate in (*tried, paper))
    report(1.0)
    gain, points = at_today - at_best, initial.points(chosen.curves, paper=chosen is paper)
    notes += side_effects(plan.today, day)
    notes += falling_needs(chosen.curves, points) if not site.curves.allow_dips else []
    kept = (at_today - float(criteria.objective(day).sum())) / gain if gain > 1e-3 * abs(at_today) else None
    return CurveDesign(
        final, candidates, points, day, kept, reliability, time.perf_counter() - began, tuple(notes)
    )


@dataclass(frozen=True)
class _Designer:
    """Tunes curves on the `quick` gate, which may be the batched solver's, and proves them on EPANET's."""

    gate: Gate
    quick: Gate
    planner: ReliabilityPlanner | None
    options: DesignOptions
    report: Callable[[float], None]

    def candidates(
        self, initial: InitialCurves, as_today: Sequence[Curve], worthwhile: float, screen: int
    ) -> Iterator[Candidate]:
        """Once a choice of inputs has passed, another is tuned only if it starts better."""
        best = math.inf
        for name, curves in initial.fitted().items():
            if best < math.inf and self.planner:
                break
            fitted = (
                self.quick.judge(f"{name}, fitted", curves, screen=screen)[0] if best < math.inf else None
            )
            if fitted and not (fitted.passed and fitted.objective < best - worthwhile):
                yield fitted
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


def _steps_are_independent(ground: Groundwork) -> bool:
    return not any(case.forced or day.tank_level_m for case, day in ground.today.items())


def _uncertainty(
    site: DesignProblem, ground: Groundwork, criteria: Criteria, options: DesignOptions
) -> Uncertainty:
    settings, days = site.curves, ground.days
    variation = options.ensemble.variation if options.ensemble else DemandVariation(local=settings.unevenness)
    return Uncertainty(
        days.network,
        np.concatenate(days.moments[1:] or days.moments),
        minimum_m(site.limits, days.network),
        options.ensemble or TYPICAL_ERROR.scaled(QUALITIES[settings.model_quality]),
        variation,
        math.hypot(READING_ERROR, drift(variation.step, options.lateness_s)),
        settings.seed,
        criteria.stations,
    )


def _rough_case(site: DesignProblem) -> DesignCase:
    """One day that stands for the ensemble: all pipes as rough as the worst main that is planned for."""
    error = TYPICAL_ERROR.scaled(QUALITIES[site.curves.model_quality])
    deviation = math.hypot(error.all_loss, error.local_loss, site.curves.unevenness)
    factor = round(math.exp(float(ndtri(site.curves.reliability)) * deviation), 2) + 0.01
    return DesignCase(f"{factor:.2f} times the model's head loss", head_loss=factor)


def _unlogged(specs: Sequence[CurveSpec], junction_ids: Sequence[str], options: DesignOptions) -> list[Ints]:
    """By device, the junctions that it supplies and that have no logger; none for a site without loggers."""
    supplied = {spec.device: spec.supplied - set(options.logged) for spec in specs if options.logged}
    return [np.flatnonzero([name in nodes for name in junction_ids]) for nodes in supplied.values()]


def _best(site: DesignProblem, paper: Candidate, tried: Sequence[Candidate]) -> Candidate | None:
    offered = [paper] if site.curves.method == "paper" else [c for c in tried if c.name.endswith("tuned")]
    return min((c for c in offered if c.passed), key=lambda candidate: candidate.objective, default=None)


def _no_worse_than_today(
    chosen: Candidate | None, tried: list[Candidate], as_today: Sequence[Curve], gate: Gate
) -> tuple[Candidate | None, list[Candidate], list[str]]:
    """Tuned curves that gain nothing stay only if they meet a limit that today's setpoints miss."""
    today = gate.judge("today's setpoints", as_today)[0]
    if not today.passed or (
        chosen and (chosen.objective <= today.objective or len(chosen.cautions) < len(today.cautions))
    ):
        return chosen, [*tried, today], []
    if chosen:
        return today, [*tried, today], ["every device stays as today, since no lower curves hold the floors"]
    found, notes = fall_back(today, tried[0].curves, gate)
    return found, [*tried, found], notes


def _refusal(site: DesignProblem, paper: Candidate, tried: Sequence[Candidate]) -> str:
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
