"""Where else a leak may be, and how else it may follow pressure: each member of the ensemble has its own.

A few loggers show a leak's flow well and its place badly, and the customers beside it are often the lowest.
So each member has the leak at one junction, drawn by how well a leak there fits the readings. Nor do readings
at today's pressure show how much less it passes at a lower one, so each member has its own exponent too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowmod.calibration.causes import Cause
from flowmod.calibration.fit import ModelFit
from flowmod.calibration.gauged import GaugedNetwork
from flowmod.calibration.score_test import Scores, ScoreTest
from flowmod.network.batch.network import BatchNetwork
from flowmod.network.batch.solver import BatchSolver, Snapshots
from flowmod.network.ensemble import Ensemble, SingleLeak
from flowmod.network.model import Bools, Ints
from flowmod.network.project import Floats

EXPONENTS = (0.3, 1.0)  # a hole's is 0.5, a split's more, and that of a customer whom the model lacks less
FASTEST_MS = 1.5  # in a branch: a leak that drew more through it would have been noticed there
MOMENTS, RESIZINGS = 4, 4
LEAST_PRESSURE_M = 5.0  # a junction that cannot pass the leak's flow with this much left passes less


@dataclass(frozen=True)
class MemberLeaks:
    """How the members' single leaks differ from the calibrated model's."""

    leaks: tuple[SingleLeak, ...]
    removed_emitters: dict[int, float]  # as in Ensemble
    shift: Floats  # by parameter and member: what the others do to keep the fit


def draw_leaks(fit: ModelFit, causes: Sequence[Cause], size: int, random: np.random.Generator) -> MemberLeaks:
    """For the leaks that the fit has, and those that are only possible. `with_true_flows` sizes them."""
    parameters, drawn, removed = fit.parameters, [], {}
    shift = np.zeros((parameters.size, size))
    for junction in parameters.changes.leaking:
        scores, value = ScoreTest(fit, without=junction).leaks(), fit.values[parameters.leak_place(junction)]
        removed[junction] = float(value * parameters.leak_emitter)
        shift += value * scores.imitation[:, scores.places == junction]
        drawn.append(_draw(fit, scores, np.ones(size, dtype=bool), random))
    if chance := sum(cause.leak_chance for cause in causes):
        drawn.append(_draw(fit, ScoreTest(fit).leaks(), random.random(size) < chance, random))
    return MemberLeaks(tuple(leak for leak, _ in drawn), removed, shift - sum(own for _, own in drawn))


def _draw(
    fit: ModelFit, scores: Scores, has_one: Bools, random: np.random.Generator
) -> tuple[SingleLeak, Floats]:
    """Each junction gets as many members as its chance says. Also the parameters that would imitate them."""
    shares = (random.permutation(len(has_one)) + 0.5) / len(has_one)
    chosen = np.searchsorted(scores.chances.cumsum(), shares)
    # What a leak in the wrong place cannot explain goes into the demand around it, so it is fitted too small.
    larger = abs(random.normal(0, np.sqrt(scores.doubt) * scores.deviation[chosen]))
    sizes, junctions = (scores.size[chosen] + larger) * has_one, scores.places[chosen]
    parameters, exponents = fit.parameters, random.uniform(*EXPONENTS, len(sizes))
    unit = fit.system.unit_leak.mean(axis=1)[parameters.network.core.root[junctions]]
    pressure_m = np.maximum(unit ** (1 / parameters.leak_exponent), LEAST_PRESSURE_M)
    flow_m3s = sizes * parameters.leak_emitter * unit
    junctions = _on_branches(parameters.network, junctions, flow_m3s, random)
    return SingleLeak(junctions, flow_m3s, pressure_m, exponents), scores.imitation[:, chosen] * sizes


def _on_branches(network: GaugedNetwork, roots: Ints, flow_m3s: Floats, random: np.random.Generator) -> Ints:
    """No gauge tells a junction from the branches that hang from it, so they share its members by length."""
    core, most_m3s = network.core, np.full(len(network.core.root), np.inf)
    for start, (link, stop) in enumerate(zip(core.branch_links, core.branch_stops, strict=True)):
        beyond = core.branch_nodes[start:stop]
        most_m3s[beyond] = np.minimum(most_m3s[beyond], FASTEST_MS * network.model.area_m2[link])
    junctions = roots.copy()
    for member, root in enumerate(roots.tolist()):
        able = (core.root == core.root[root]) & (most_m3s >= flow_m3s[member])
        places = np.flatnonzero(able[: len(network.junction_ids)])
        lengths_m = network.pipe_length_m[places] + 1e-9
        junctions[member] = random.choice(places, p=lengths_m / lengths_m.sum())
    return junctions


def with_true_flows(ensemble: Ensemble, network: BatchNetwork) -> Ensemble:
    """The readings give a leak's mean flow today, and it passes that at the pressure that it leaves itself.

    `network` is the calibrated one. Raises BatchLimitError.
    """
    by_demand = np.argsort(network.moments.demand_m3s.sum(axis=1), kind="stable")
    moments = by_demand[(np.arange(MOMENTS) * 2 + 1) * len(by_demand) // (2 * MOMENTS)]
    member, junctions = np.arange(ensemble.size).repeat(MOMENTS), ensemble.leaking
    snapshots, network = Snapshots(member, np.tile(moments, ensemble.size)), network.for_leaks(junctions)
    states = None
    for _ in range(RESIZINGS):
        hydraulic = replace(ensemble, offset_m=None, peak_error_m=None)
        states, leaks = BatchSolver(network, hydraulic).solve(snapshots, junctions, guess=states), []
        for leak in ensemble.leaks:
            column = np.searchsorted(junctions, leak.junction)[member]
            own_m = states.pressure_m[np.arange(len(member)), column]
            own_m = np.where(states.converged, own_m, leak.pressure_m[member]).reshape(-1, MOMENTS)
            mean = (np.maximum(own_m, 0) ** leak.exponent[:, None]).mean(axis=1)
            leaks.append(replace(leak, pressure_m=np.maximum(mean ** (1 / leak.exponent), LEAST_PRESSURE_M)))
        ensemble = replace(ensemble, leaks=tuple(leaks))
    return ensemble
