"""Curves for a stated reliability: tuned on some random steps, set on others, and checked on fresh ones.

One failure in a hundred steps is too rare to shape some fifty knots. So the curves are tuned with every
deviation widened until TUNED_FAILURES of the steps fail. The price of risk is then set on steps as they
really come. The figure that a plan claims is from a third draw, which nothing was chosen on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_law import CurveLaw
from flowmod.curves.design.fitting import respaced
from flowmod.curves.design.next_loggers import next_loggers
from flowmod.curves.design.result import Reliability
from flowmod.curves.design.risk import open_risk
from flowmod.curves.design.tuning import Tuner, knot_values
from flowmod.curves.design.uncertainty import HELD_M, Shortfalls, StepBlock, Uncertainty
from flowmod.network.batch.snapshots import Snapshots
from flowmod.network.batch.solver import BatchSolver
from flowmod.network.ensemble_prior import LEFT_AFTER_LOGGING, ErrorPrior
from flowmod.network.project import Floats
from flowmod.optimizer.pool import process_map

TUNED_FAILURES = 0.07
AIMED_SHARE = 0.85  # of the failures that are allowed, which leaves room for the luck of the draw
PRICE_FACTORS = (0.35, 1.0, 3.0)
PRICE_ROUNDS, RISK_ROUNDS, ROUGH_ROUNDS = 3, 14, 4
SAME_M = 0.03  # of AZP: where a price changes no more, other limits decide
STEPS_PER_KNOT, FEWEST_KNOTS, MOST_KNOTS = 150, 4, 12
# The other points of the trade-off, as shares of what the curves have over those for the model as it is.
LOWER_SHARES, HIGHER_SHARE = (1.0, 0.6, 0.3), 0.5
OUTLYING = 0.002  # the share of the widened flows that lie beyond each end of a table

TUNING, SETTING, CHECKING, SKETCHING = range(4)  # the streams of random numbers
# For each: the effort, as in Uncertainty.step_cost, and the fewest and the most steps.
STEPS = {
    TUNING: (0.6e6, 1000, 3000),
    SETTING: (1.4e6, 2500, 8000),
    CHECKING: (2.2e6, 4000, 12_000),
    SKETCHING: (0.3e6, 600, 1200),
}
USUAL_FAILURES, MOST_MORE_STEPS = 0.01, 5  # a rarer failure takes more steps to count

Curves = tuple[Curve, ...]
Report = Callable[[float], None]  # is told what share of some work is done


@dataclass(frozen=True)
class ReliabilityPlanner:
    """Makes curves hold in a share of all steps, and measures in what share they do."""

    uncertainty: Uncertainty
    target: float
    workers: int
    held_flow: float = 1.0  # as in DesignOptions
    rough: bool = False  # for an estimate of what curves could reach: few steps, and few rounds

    def tune(self, curves: Curves, tuner: Tuner, report: Report) -> Curves:
        allowed = AIMED_SHARE * (1 - self.target)
        tuned = max(allowed, TUNED_FAILURES)
        wide = self.uncertainty.widened(float(ndtri(allowed) / ndtri(tuned)) if allowed < tuned else 1.0)
        with process_map(wide.draw, self.workers) as draw:
            blocks = list(draw(wide.blocks(TUNING, self._steps(TUNING))))
        curves = self._spanning(curves, blocks[0], len(blocks), tuner)
        with open_risk(wide, blocks, 1 / tuned, self.workers) as risk:
            for _ in range(1 if self.rough else PRICE_ROUNDS):
                rounds = ROUGH_ROUNDS if self.rough else RISK_ROUNDS
                sets = tuner.balance(curves, risk, PRICE_FACTORS, rounds, lambda share: report(0.8 * share))
                found = self._try(self.uncertainty, SETTING, sets, lambda share: report(0.8 + 0.2 * share))
                place, curves = _just_enough(sets, found, allowed, tuner)
                factor = float(np.exp(np.interp(place, range(len(sets)), np.log(PRICE_FACTORS))))
                if 0 < place < len(sets) - 1 or abs(self.azp_m(curves) - self.azp_m(sets[1])) < SAME_M:
                    break
                risk.price *= factor
        return curves

    def measure(
        self, curves: Curves, lowest: Curves, minimum_m: Floats, tuner: Tuner, report: Report
    ) -> Reliability:
        """Against the floors of `minimum_m`. `lowest` are curves for the model as it is."""
        uncertainty = replace(self.uncertainty, minimum_m=minimum_m)
        spare_m = knot_values(curves) - knot_values(_on_knots_of(lowest, curves))
        higher = tuner.moved(curves, HIGHER_SHARE * np.maximum(spare_m, 0))
        found = self._try(uncertainty, CHECKING, [curves, higher], lambda share: report(0.6 * share))
        held, azp_m = float(found.held[0]), self.azp_m(curves)
        lower = [tuner.moved(curves, -share * spare_m) for share in LOWER_SHARES]
        sketched = self._try(uncertainty, SKETCHING, lower, lambda share: report(0.6 + 0.1 * share))
        others = list(zip(map(self.azp_m, [*lower, higher]), [*sketched.held, found.held[1]], strict=True))
        wins_m = None
        if isinstance(uncertainty.networks, ErrorPrior):
            logged = replace(self.uncertainty, networks=uncertainty.networks.scaled(LEFT_AFTER_LOGGING))
            then = replace(self, uncertainty=logged, rough=True)
            tuned = then.tune(lower[1], tuner, lambda share: report(0.7 + 0.3 * share))
            wins_m = max(azp_m - self.azp_m(tuned), 0.0)
        short_m, by_member = found.worst_m[0], np.bincount(found.member, (found.worst_m[0] <= HELD_M) - held)
        points = [(azp_m, held), *((m, float(share)) for m, share in others if abs(m - azp_m) > SAME_M)]
        return Reliability(
            target=self.target,
            held=held,
            error=float(np.linalg.norm(by_member)) / len(short_m),
            azp_m=azp_m,
            rough_flow_adds_m=max(self.azp_m(curves, self.held_flow) - azp_m, 0.0),
            steps=len(short_m),
            networks=len(np.unique(found.member)),
            from_readings=wins_m is None,
            usual_shortfall_m=float(np.median(short_m[short_m > HELD_M])) if held < 1 else 0.0,
            risk=found.failing[0] / len(short_m),
            trade_off=tuple(sorted(points)),
            logging_wins_m=wins_m,
            next_loggers=next_loggers(uncertainty, curves, sketched, max(azp_m - others[0][0], 0.0), wins_m),
        )

    def azp_m(self, curves: Curves, reading: float = 1.0) -> float:
        """In the model, on its usual days, with this factor on the flows that the curves read."""
        network, moments = self.uncertainty.network, self.uncertainty.moments
        law = CurveLaw(network, curves, network.moments.times_s[moments], np.full(len(moments), reading))
        states = BatchSolver(network).solve(Snapshots(0 * moments, moments), nodes=[], feedback=law)
        return float(states.azp_m[states.converged].sum() / max(states.converged.sum(), 1))

    def _steps(self, stream: int) -> int:
        effort, fewest, most = STEPS[SKETCHING if self.rough else stream]
        more = np.clip(USUAL_FAILURES / (1 - self.target), 1, MOST_MORE_STEPS) if stream != TUNING else 1
        return int(more * np.clip(effort / self.uncertainty.step_cost, fewest, most))

    def _try(
        self, uncertainty: Uncertainty, stream: int, sets: Sequence[Curves], report: Report
    ) -> Shortfalls:
        blocks, parts = uncertainty.blocks(stream, self._steps(stream)), []
        with process_map(partial(uncertainty.try_curves, sets=sets), self.workers) as run:
            for part in run(blocks):
                parts.append(part)
                report(len(parts) / len(blocks))
        return Shortfalls.joined(parts)

    def _spanning(self, curves: Curves, block: StepBlock, blocks: int, tuner: Tuner) -> Curves:
        """The same curves on fewer knots, which span the flows of the random steps too."""
        network, devices = self.uncertainty.network, {d.name: d for d in tuner.gate.site.devices}
        law = self.uncertainty.law(block, curves)
        states = self.uncertainty.solver(block.ensemble).solve(block.snapshots, nodes=[], feedback=law)
        read_lps, found = law.read_lps(np.arange(len(block.reading)), states.flow_lps), []
        for c, curve in enumerate(curves):
            j = network.devices.index(curve.device)
            flows = read_lps[(law.in_force[:, j] == c) & states.converged, j]
            count = int(np.clip(blocks * len(flows) // STEPS_PER_KNOT, FEWEST_KNOTS, MOST_KNOTS))
            shares = np.linspace(OUTLYING, 1 - OUTLYING, count)
            found.append(
                respaced(curve, devices[curve.device], np.quantile(flows, shares)) if flows.size else curve
            )
        return tuner.moved(found, 0 * knot_values(found))


def _just_enough(
    sets: Sequence[Curves], found: Shortfalls, allowed: float, tuner: Tuner
) -> tuple[float, Curves]:
    """The first blend of neighbouring sets that fails in no more than this share of steps, and its place."""
    for place in np.linspace(0, len(sets) - 1, 20 * (len(sets) - 1) + 1).tolist():
        first = min(int(place), len(sets) - 2)
        share = place - first
        if ((1 - share) * found.worst_m[first] + share * found.worst_m[first + 1] > HELD_M).mean() <= allowed:
            break
    return place, tuner.moved(sets[first], share * (knot_values(sets[first + 1]) - knot_values(sets[first])))


def _on_knots_of(curves: Curves, others: Curves) -> Curves:
    pairs = zip(curves, others, strict=True)
    return tuple(
        replace(other, table=tuple((q, curve.at(q)) for q, _ in other.table)) for curve, other in pairs
    )
