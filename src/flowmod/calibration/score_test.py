"""How far the cost of a fit would fall with a further loss on one link, or a leak at one junction.

The fit is linearised, and all its other parameters may move too. With c the whitened effect of a unit of the
cause, less what those parameters can imitate, and r the residual, the best size is r.c / c.c, and the cost
falls by (r.c)^2 / c.c.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from flowmod.calibration.fit import ModelFit
from flowmod.network.ensemble import Reals
from flowmod.network.model import Bools, Ints
from flowmod.network.project import Floats

# A leak's true law is not known, and a wrong one favours wrong places. So differences of cost are divided
# by the least doubt plus this share of what the leak gains.
LEAST_DOUBT, DOUBT_SHARE = 1.5, 0.03


@dataclass(frozen=True)
class Scores:
    """The score test's results for one kind of cause. The last axis of each array is the place."""

    places: Ints  # links or nodes of the model
    gain: Floats  # the fall of the cost
    size: Floats  # a loss coefficient, or a value of the parameter "leak"
    deviation: Floats  # of that size
    effects: Reals  # of a unit, whitened, by reading and gauge
    imitation: Floats  # by parameter, the change that best imitates a unit

    @property
    def doubt(self) -> float:
        """For a leak, what differences of cost are divided by."""
        return LEAST_DOUBT + DOUBT_SHARE * float(self.gain.max())

    @property
    def chances(self) -> Floats:
        """By place, the chance that the leak is there."""
        odds = np.exp((self.gain - self.gain.max()) / (2 * self.doubt))
        return np.asarray(odds / odds.sum())


class ScoreTest:
    """A fit, linearised for trying further causes. `without` is the junction of a leak to take out first."""

    def __init__(self, fit: ModelFit, without: int | None = None) -> None:
        self._fit, self._last, parameters = fit, fit.linearise(), fit.parameters
        core, (count, gauges) = parameters.network.core, self._last.residual.shape
        self._by_link = np.zeros((count, gauges, len(core.links)), dtype=np.float32)
        self._by_node = np.zeros((count, gauges, core.free_count), dtype=np.float32)
        for g, per_loss, per_inflow in fit.system.responses():
            self._by_link[:, g] = (per_loss * fit.system.minor_m).T
            self._by_node[:, g] = -(per_inflow * fit.system.unit_leak).T * parameters.leak_emitter
        jacobian = self._last.jacobian.reshape(count * gauges, -1) / np.sqrt(fit.repetition)
        self._residual = self._last.residual.ravel() / np.sqrt(fit.repetition)
        self._leaking = [node for node in parameters.changes.leaking if node != without]
        self._free = np.ones(parameters.size, dtype=bool)
        at_bound = (fit.values <= parameters.least) | (fit.values >= parameters.most)
        if without is not None:  # that is a long move, which no parameter at a bound can follow
            leak = parameters.leak_place(without)
            self._free[at_bound] = self._free[leak] = False
            self._residual = self._residual + jacobian[:, leak] * fit.values[leak]
        downhill = np.where(at_bound, 0, jacobian.T @ self._residual - fit.precision() * fit.values)
        self._jacobian = jacobian[:, self._free]
        self._root = np.linalg.cholesky(fit.hessian()[np.ix_(self._free, self._free)])
        self._pending = solve_triangular(self._root, downhill[self._free], lower=True)

    def losses(self) -> Scores:
        """For each link of the core that can have one more."""
        parameters = self._fit.parameters
        links, changes = parameters.network.core.links, parameters.changes
        able = parameters.can_throttle[links] & ~np.isin(links, [*changes.throttled, *changes.shut])
        return self._scores(self._by_link, links, able, 1e-10)

    def leaks(self) -> Scores:
        """For each junction of the core that has none."""
        network = self._fit.parameters.network
        nodes = network.core.nodes[: network.core.free_count]
        able = (nodes < len(network.junction_ids)) & ~np.isin(nodes, self._leaking)
        return self._scores(self._by_node, nodes, able, 1 / self._fit.prior["leak"] ** 2)

    def _scores(self, by_place: Reals, places: Ints, able: Bools, precision: float) -> Scores:
        effects = (self._last.whitening @ by_place[:, :, able]).reshape(len(self._residual), -1)
        effects /= np.sqrt(self._fit.repetition)
        shared = solve_triangular(self._root, self._jacobian.T @ effects, lower=True, check_finite=False)
        length = (effects**2).sum(axis=0)
        slope = np.maximum(self._residual @ effects - self._pending @ shared, 0)
        curvature = np.maximum(length - (shared**2).sum(axis=0), 1e-7 * length) + precision
        imitation = np.zeros((len(self._free), len(slope)))
        imitation[self._free] = solve_triangular(self._root.T, shared, check_finite=False)
        size = slope / curvature
        return Scores(places[able], slope * size, size, curvature**-0.5, effects, imitation)
