"""Where the next pressure loggers would let pressure come down the most.

Across the ensemble's members, the pressures of the junctions at risk are taken as jointly normal with those
of all others. A logger shows its own junction's lasting error, and so part of theirs. The margin for what is
unknown falls with the standard deviation that is left. Loggers are chosen one at a time. What is
still unknown at a junction that has a logger, no further logger can show.
"""

from collections.abc import Sequence

import numpy as np

from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_law import CurveLaw
from flowmod.curves.design.result import LoggerPlace
from flowmod.curves.design.uncertainty import HELD_M, Shortfalls, Uncertainty
from flowmod.network.batch.snapshots import Snapshots
from flowmod.network.batch.solver import BatchSolver
from flowmod.network.ensemble_prior import draw_snapshots

MEMBERS = 200
MOST_PLACES, MOST_AT_RISK = 5, 60
LOGGER_ERROR_M = 0.2  # that a fortnight does not average away: its height, its drift, and the fit
LEAST_WIN_M = 0.02
FURTHEST_M = 15.0  # from the median: a member that is further off would decide all alone


def next_loggers(
    uncertainty: Uncertainty,
    curves: Sequence[Curve],
    found: Shortfalls,
    margin_m: float,
    most_m: float | None,
) -> tuple[LoggerPlace, ...]:
    """The first set in `found` is of curves without a margin: it shows which junctions ask for one.

    `margin_m` is the AZP that reliability costs now, and `most_m` what logging everywhere would win.
    """
    if not (failing := found.limiting[0]).any():
        return ()
    network, random = uncertainty.network, np.random.default_rng([uncertainty.seed, MEMBERS])
    ensemble, failed = uncertainty.members(MEMBERS, random), found.moment[found.worst_m[0] > HELD_M]
    by_demand = failed[np.argsort(network.moments.demand_m3s.sum(axis=1)[failed], kind="stable")]
    member = np.arange(min(ensemble.size, MEMBERS))
    moment, solver = np.full(len(member), by_demand[len(failed) // 2]), BatchSolver(network, ensemble)
    law = CurveLaw(network, curves, network.moments.times_s[moment])
    usual = solver.solve(Snapshots(member, moment), feedback=law)
    varied = solver.solve(draw_snapshots(network, ensemble, member, moment, random), feedback=law)
    if (solved := usual.converged & varied.converged).sum() < 2 * MOST_PLACES:
        return ()
    at_risk = np.argsort(-failing, kind="stable")[:MOST_AT_RISK]
    weights = failing[at_risk] / failing[at_risk].sum()
    lasting = np.clip(
        usual.pressure_m[solved] - np.median(usual.pressure_m[solved], axis=0), -FURTHEST_M, FURTHEST_M
    )
    lasting = (lasting - lasting.mean(axis=0)) / np.sqrt(solved.sum())
    passing = (varied.pressure_m - usual.pressure_m)[solved][:, at_risk].var(axis=0)
    unknown = (lasting[:, at_risk] ** 2).sum(axis=0)
    before, least = float(weights @ np.sqrt(passing + unknown)), float(weights @ np.sqrt(passing))
    per_metre = margin_m / max(before, 1e-6) if most_m is None else most_m / max(before - least, 1e-6)
    places = []
    for _ in range(MOST_PLACES):
        variance = (lasting**2).sum(axis=0) + LOGGER_ERROR_M**2
        explained = (lasting.T @ lasting[:, at_risk]) ** 2 / variance[:, None]
        explained[list(ensemble.logged)] = explained[:, np.isin(at_risk, ensemble.logged)] = 0
        after = np.sqrt(passing + np.maximum(unknown - explained, 0)) @ weights
        best = int(after.argmin())
        if (wins_m := per_metre * (before - float(after[best]))) < LEAST_WIN_M:
            break
        places.append(LoggerPlace(network.junction_ids[best], wins_m))
        # The square-root form of a Kalman update, which takes out what this logger would show.
        seen = lasting[:, best] / np.sqrt(variance[best])
        lasting = lasting - np.outer(seen, seen @ lasting) / (1 + LOGGER_ERROR_M / np.sqrt(variance[best]))
        unknown, before = (lasting[:, at_risk] ** 2).sum(axis=0), float(after[best])
    return tuple(places)
