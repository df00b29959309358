"""Tunes all of a site's tables together against the closed loop, by successive linear programs.

Each round runs the curves on a few days, finds how every limit follows each knot, and solves

    minimise    cost @ change + inertia @ |change| + price @ miss
    subject to  room + slope @ change + miss >= 0     (a row for each limit, step and place that is near)
                each table rises, is not too steep, and stays within its device's range
                |change| <= moves, miss >= 0

for the change of all knots at once. With a Risk, its rows join these, with one miss for each random step.
A knot that changes direction has its move limit halved, so that the rounds come to rest. The last rounds only
mend what is missed. A day on which the gate then fails the curves joins those few.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from flowmod.curves.curve import Curve
from flowmod.curves.design.fitting import STEEPEST_M, greatest_rises_m, monotone_envelope, with_values
from flowmod.curves.design.gate import Gate, Trial
from flowmod.curves.design.linear import LinearisedLimits
from flowmod.curves.design.result import Candidate
from flowmod.curves.design.risk import LinearisedRisk, Risk
from flowmod.network.project import Floats

FIRST_MOVE_M, LARGEST_MOVE_M, SMALLEST_MOVE_M = 1.0, 6.0, 0.005
ROUNDS, MENDING_ROUNDS, GATE_ROUNDS = 25, 6, 4
BUDGET = 90e6  # of Gate.work, for the rounds that improve
FEWEST_ROUNDS = 4
CLEAN_M = 0.015  # tuning leaves no more than this of a hard limit missed
HOPELESS_M, STUCK_SHARE = 0.5, 0.9  # mending ends at such a miss, once two rounds leave this share of it
PARTING_M = 0.02
WORTHWHILE_M = 0.003
STALLED_M = 0.03  # costly rounds end when three of them differ by no more
RISK_WORTHWHILE_M = 0.02
FIRST_RISK_MOVE_M = 2.0

# Prices, in metres of the day's objective for each metre.
HARD_PRICE, SOFT_PRICE = 30.0, 0.3  # of a limit that is missed in one step
OTHER_DAYS = 0.03  # of each other day's objective
SAG = 1e-3  # of a setpoint all day, which lowers what the objective is indifferent to
INERTIA = 1e-6  # of a knot's move
OTHER_AIM = 0.1  # of the random steps' AZP, where the objective is not one of pressure
PRESSURE_AIMS = {"azp", "excess_pressure", "leakage"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Model:
    """All trials of one set of curves."""

    curves: tuple[Curve, ...]
    cost: Floats
    room: Floats
    slope: sparse.csr_array
    price: Floats
    missed_m: float
    unsettled: int
    unbalanced: int
    rank: tuple[float, float]  # (0, merit) for curves that hold everything


def repair_curves(name: str, curves: Sequence[Curve], gate: Gate) -> Candidate:
    """The nearest curves found that pass, with the gate's verdicts."""
    return Tuner(gate).prove(name, curves)


class Tuner:
    """Moves the knots of a site's curves, against the days of one gate."""

    def __init__(self, gate: Gate) -> None:
        self.gate, self.trials = gate, list[Trial](gate.main_trials)
        self._devices = {device.name: device for device in gate.site.devices}
        self._linears: dict[Trial, tuple[LinearisedLimits, Floats]] = {}  # each with the knots it was made at
        self._knots_lps: list[float] = []  # those that the linear models are of
        self._steepest_m = STEEPEST_M
        self._scale = 0.0  # what the objective gains when every setpoint moves a metre its way

    def prove(self, name: str, curves: Sequence[Curve]) -> Candidate:
        """The gate's verdicts, on these curves or on the nearest found that pass."""
        best, mended = tuple(curves), False
        for left in reversed(range(GATE_ROUNDS)):
            candidate, failed = self.gate.judge(name, best)
            new = [trial for trial in failed if trial not in self.trials]
            if not failed or not left or (mended and not new):
                break
            if new and new != failed:  # more days are no help to curves that cannot be mended on these
                if (model := self._repair(best)).missed_m > HOPELESS_M:
                    break
                best = model.curves
            self.trials += new
            best, mended = self._repair(best).curves, True
        return candidate

    def improve(self, curves: tuple[Curve, ...], report: Callable[[float], None]) -> tuple[Curve, ...]:
        """The best curves found for the model as it is."""
        moves, last = np.full(len(knot_values(curves)), FIRST_MOVE_M), np.zeros(len(knot_values(curves)))
        began, models = self.gate.work, []
        for done in range(1, ROUNDS + 1):
            models.append(model := self._model(curves, moves, self.trials))
            spent = min(max(done / ROUNDS, (self.gate.work - began) / BUDGET), done / FEWEST_ROUNDS)
            report(spent)
            if model.unbalanced and len(models) > 1 and not models[-2].unbalanced:
                models.pop()  # EPANET cannot follow that move, so a shorter one is tried
                model, moves = models[-1], moves / 2
            change = self._best_change(model, model.cost, INERTIA, moves)
            if not model.rank[0] and -model.cost @ change < WORTHWHILE_M:
                return min(models, key=lambda m: m.rank).curves
            curves = self.moved(model.curves, change)
            last_three = [each.rank[1] for each in models[-3:]]
            costly = self.gate.work - began > BUDGET * done / ROUNDS
            if spent >= 1 or (costly and done >= FEWEST_ROUNDS and np.ptp(last_three) < STALLED_M):
                break
            moves, last = _next_moves(moves, change, last, LARGEST_MOVE_M * 0.03**spent), change
        return self._repair(curves, min(models, key=lambda m: m.rank)).curves

    def balance(
        self,
        curves: tuple[Curve, ...],
        risk: Risk,
        factors: Sequence[float],
        rounds: int,
        report: Callable[[float], None],
    ) -> list[tuple[Curve, ...]]:
        """The best curves found at the risk's price, and from them those at these factors on that price."""
        moves, last = np.full(len(knot_values(curves)), FIRST_RISK_MOVE_M), np.zeros(len(knot_values(curves)))
        of_pressure = set(self.gate.site.objective.weighting) <= PRESSURE_AIMS
        for done in range(1, rounds + 1):
            wide = np.maximum(moves, FIRST_MOVE_M / 2)
            model, linear = self._model(curves, wide, self.trials), risk.linearise(curves, wide)
            report(done / rounds)
            cost = (
                linear.gradient + OTHER_DAYS * model.cost
                if of_pressure
                else model.cost + OTHER_AIM * linear.gradient
            )
            change = self._best_change(model, cost, INERTIA, moves, linear, risk.price)
            gain_m = -cost @ change + risk.price * (_excess_m(linear, 0 * change) - _excess_m(linear, change))
            log.debug(
                "AZP %.3f m, %.2f%% fail, gain %.3f m",
                linear.azp_m,
                100 * (linear.excess_m > 0).mean(),
                gain_m,
            )
            if model.unsettled:
                self._steepest_m /= 2
            if done == rounds or (abs(gain_m) < RISK_WORTHWHILE_M and not model.unsettled):
                break
            curves = self.moved(curves, change)
            moves, last = (
                _next_moves(moves, change, last, LARGEST_MOVE_M * 0.05 ** (done / rounds)),
                change,
            )
        changes = (
            change if f == 1 else self._best_change(model, cost, INERTIA, wide, linear, f * risk.price)
            for f in factors
        )
        return [self.moved(curves, each) for each in changes]

    def _repair(self, curves: tuple[Curve, ...], best: _Model | None = None) -> _Model:
        """The nearest curves that hold the limits, unless `best` is better."""
        if _knots_lps(curves) != self._knots_lps:  # an adjustment has moved them
            self._linears.clear()
        moves, missed_m = np.full(len(knot_values(curves)), FIRST_MOVE_M), []
        for _ in range(MENDING_ROUNDS):
            # Only the trials that miss something are probed again; the others' last models still serve.
            outcomes = self.gate.attempt(curves, self.trials)
            stale = [o.trial for o in outcomes if o.missed_m > CLEAN_M or o.trial not in self._linears]
            model = self._model(curves, moves, stale)
            best = model if best is None or model.rank < best.rank else best
            missed_m.append(model.missed_m)
            stuck = len(missed_m) > 2 and min(missed_m[-2:]) > max(STUCK_SHARE * missed_m[-3], HOPELESS_M)
            if not model.rank[0] or stuck:
                break
            change = self._best_change(model, model.cost, abs(model.cost) + SAG, moves)
            if model.unsettled:
                self._steepest_m /= 2
            elif model.unbalanced:  # EPANET stalls where valves balance exactly, so part them a little
                sizes = [len(curve.table) for curve in curves]
                change += np.repeat(PARTING_M * (1 + np.arange(len(curves)) % 3), sizes)
            elif not change.any():
                break
            curves, moves = self.moved(curves, change), np.maximum(moves, 2 * abs(change))
        assert best
        return best

    def _model(self, curves: tuple[Curve, ...], moves: Floats, probed: Sequence[Trial]) -> _Model:
        values, self._knots_lps = knot_values(curves), _knots_lps(curves)
        for outcome in self.gate.attempt(curves, probed, moves):
            if outcome.linear:
                self._linears[outcome.trial] = outcome.linear, values
        nothing = LinearisedLimits(
            0 * values, 0 * values, np.zeros(0), sparse.csr_array((0, len(values))), np.zeros(0)
        )
        outcomes = self.gate.attempt(curves, self.trials)
        linears, origins = zip(
            *(self._linears.get(trial, (nothing, values)) for trial in self.trials), strict=True
        )
        rooms = [lin.room + lin.slope @ (values - at) for lin, at in zip(linears, origins, strict=True)]
        self._scale = self._scale or float(abs(linears[0].gradient).sum())
        scale = self._scale or 1.0
        weights = [1.0, *[OTHER_DAYS] * (len(linears) - 1)]
        cost = np.dot(weights, [linear.gradient for linear in linears]) / scale
        cost += SAG * sum(linear.flowing for linear in linears)
        missed_m = max(outcome.missed_m for outcome in outcomes)
        soft_m = sum(outcome.soft_missed_m for outcome in outcomes)
        unsettled = sum(outcome.verdict.steps_restless for outcome in outcomes)
        unbalanced = sum(outcome.verdict.steps_unbalanced for outcome in outcomes)
        objective, unsound = outcomes[0].verdict.objective, unsettled + unbalanced
        message = "objective %.3f, missed %.3f m, soft %.2f m, %d unsound steps, %d trials, moves to %.2f m"
        log.debug(message, objective, missed_m, soft_m, unsound, len(outcomes), moves.max())
        return _Model(
            curves,
            cost,
            np.concatenate(rooms),
            sparse.vstack([linear.slope for linear in linears]),
            np.where(np.concatenate([linear.hard for linear in linears]), HARD_PRICE, SOFT_PRICE),
            missed_m,
            unsettled,
            unbalanced,
            (max(missed_m - CLEAN_M, 0) + unsound, objective / scale + SOFT_PRICE * soft_m),
        )

    def _best_change(
        self,
        model: _Model,
        cost: Floats,
        inertia: Floats | float,
        moves: Floats,
        risk: LinearisedRisk | None = None,
        risk_price: float = 0.0,
    ) -> Floats:
        """The LP, in rises, falls and misses. A limit may be missed at a price, so it has a solution."""
        values = knot_values(model.curves)
        room, slope, price, miss = model.room, model.slope, model.price, np.arange(len(model.room))
        if risk:
            steps, own = np.unique(risk.step, return_inverse=True)
            room, slope = np.r_[room, risk.room], sparse.vstack([slope, risk.slope], format="csr")
            miss = np.r_[miss, len(miss) + own]
            price = np.r_[price, np.full(len(steps), risk_price / len(risk.excess_m))]
        misses = sparse.csr_array((np.ones(len(miss)), (np.arange(len(miss)), miss)), (len(miss), len(price)))
        sizes = [len(curve.table) for curve in model.curves]
        devices = [self._devices[curve.device] for curve in model.curves]
        least = np.repeat([device.min_m or 0.0 for device in devices], sizes)
        most = np.repeat([np.inf if device.max_m is None else device.max_m for device in devices], sizes)
        # Each knot stays under the next of its table or, with dips, under the last; and none is too steep.
        knots, lasts = np.arange(len(values)), np.repeat(np.cumsum(sizes) - 1, sizes)
        over = lasts if self.gate.site.curves.allow_dips else np.minimum(knots + 1, lasts)
        unit = sparse.eye_array(len(values), format="csr")
        order = sparse.vstack([unit - unit[over], unit[np.minimum(knots + 1, lasts)] - unit])
        rises = [np.r_[greatest_rises_m(np.array(c.table)[:, 0], self._steepest_m), 0] for c in model.curves]
        allowed = np.concatenate([np.zeros(len(values)), *rises])
        room_to_move = np.r_[np.clip(most - values, 0, moves), np.clip(values - least, 0, moves)]
        highest = np.r_[room_to_move, np.full(len(price), np.inf)]
        result = linprog(
            np.r_[cost + inertia, inertia - cost, price],
            A_ub=sparse.block_array([[-slope, slope, -misses], [order, -order, None]]),
            b_ub=np.r_[room, np.maximum(allowed - order @ values, 0)],
            bounds=np.column_stack([0 * np.isfinite(highest), highest]),
        )
        if not result.success:
            return np.zeros(len(values))
        return np.asarray(result.x[knots] - result.x[len(values) + knots])

    def moved(self, curves: Sequence[Curve], change: Floats) -> tuple[Curve, ...]:
        parts = np.split(knot_values(curves) + change, np.cumsum([len(curve.table) for curve in curves])[:-1])
        dips, moved = self.gate.site.curves.allow_dips, []
        for curve, part in zip(curves, parts, strict=True):
            metres = monotone_envelope(np.array(curve.table)[:, 0], part, dips, self._steepest_m)
            moved.append(with_values(curve, self._devices[curve.device], metres))
        return tuple(moved)


def knot_values(curves: Sequence[Curve]) -> Floats:
    return np.array([metres for curve in curves for _, metres in curve.table])


def _knots_lps(curves: Sequence[Curve]) -> list[float]:
    return [flow_lps for curve in curves for flow_lps, _ in curve.table]


def _next_moves(moves: Floats, change: Floats, last: Floats, largest_m: float) -> Floats:
    factor = np.where(change * last < 0, 0.5, np.where(abs(change) > 0.9 * moves, 1.5, 0.9))
    return np.clip(moves * factor, SMALLEST_MOVE_M, largest_m)


def _excess_m(risk: LinearisedRisk, change: Floats) -> float:
    """The mean shortfall beyond what is held, by the linear model."""
    by_step = np.zeros(len(risk.excess_m))
    np.maximum.at(by_step, risk.step, -risk.room - risk.slope @ change)
    return float(by_step.mean())
