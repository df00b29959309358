"""Head loss and outflow for a batch of snapshots, in SI. The last axis of every array is the snapshot.

Arrays by link or by junction are of single precision: that is good to a millimetre, and numpy's logarithm
and exponential are then several times as fast.
"""

import numpy as np

from flowmod.network import toolkit as en
from flowmod.network.batch.network import BatchNetwork
from flowmod.network.batch.snapshots import Snapshots
from flowmod.network.ensemble import Ensemble, Reals
from flowmod.network.headloss import CLOSED_RESISTANCE, LAMINAR_RE, MINOR_FACTOR
from flowmod.network.leakage import SMOOTH_M
from flowmod.network.model import Ints
from flowmod.network.project import Floats
from flowmod.network.quadratic import (
    GRAVITY,
    HW_EXPONENT,
    TURBULENT_RE,
    hazen_williams_resistance,
    quadratic_coefficients,
)

LEAST_FLOW_M3S = 1e-9
TRANSPOSED_ROWS = 32  # at a time, so that they stay in the processor's cache
SHUT_RESISTANCE = 1e6  # m per m3/s, of a link within a chain; more would be lost in single precision


def power(base: Reals, exponent: float) -> Reals:
    result = np.log(base)
    result *= exponent
    return np.exp(result, out=result)


def by_snapshot(values: Reals, rows: Ints) -> Reals:
    """These rows, as columns."""
    columns = np.empty((values.shape[1], len(rows)), dtype=np.float32)
    for first in range(0, len(rows), TRANSPOSED_ROWS):
        columns[:, first : first + TRANSPOSED_ROWS] = values[rows[first : first + TRANSPOSED_ROWS]].T
    return columns


class Friction:
    """The friction of each member's pipes, with links in the order of the chains."""

    def __init__(self, network: BatchNetwork, ensemble: Ensemble) -> None:
        model, links = network.model, network.chains.links
        self.formula, pipes = model.formula, model.pipes[links]
        length, diameter = pipes * model.length_m[links], model.diameter_m[links]
        roughness, area = np.where(pipes, model.roughness[links], 1e-3), model.area_m2[links]
        factor = np.ones((1, len(links))) if ensemble.roughness is None else ensemble.roughness[:, links]
        factor = factor.astype(np.float32)
        if self.formula == "H-W":
            filed, factor = (
                hazen_williams_resistance(length, diameter, roughness),
                power(factor, -HW_EXPONENT),
            )
        elif self.formula == "C-M":
            filed, factor = (
                quadratic_coefficients("qa1", "C-M", length, diameter, roughness, 1.0)[0],
                factor**2,
            )
        else:
            filed = roughness / diameter / 3.7
        self.by_member = factor * filed.astype(np.float32)  # a resistance, or Darcy-Weisbach's roughness term
        self.darcy = (length / (2 * GRAVITY * diameter * area**2)).astype(np.float32)[:, None]
        self.reynolds = (diameter / (area * model.viscosity_m2s)).astype(np.float32)[:, None]


class LinkLosses:
    """Friction, minor loss and throttling. The special links' own laws come on top, in SpecialLosses."""

    def __init__(
        self, network: BatchNetwork, friction: Friction, ensemble: Ensemble, batch: Snapshots
    ) -> None:
        chains, self._friction = network.chains, friction
        members = batch.member if len(friction.by_member) > 1 else batch.member[:1] * 0
        self._own = by_snapshot(friction.by_member, members)
        self._minor = network.moments.quadratic[0, chains.links][:, None].copy()
        self._minor[: chains.special_count] = 0
        added = [(link, values[batch.member]) for link, values in ensemble.minor_loss.items()]
        added += batch.minor_loss.items()
        special = set(chains.links[: chains.special_count].tolist())
        added += [
            (link, np.where(shut, np.inf, 0)) for link, shut in batch.closed.items() if link not in special
        ]
        self._linear: Reals | None = None
        if added:
            self._minor, rows = np.repeat(self._minor, len(batch), axis=1), np.argsort(chains.links)
            self._linear = np.zeros_like(self._minor)
            for link, values in added:
                shut = np.isinf(values)
                self._minor[rows[link]] += (
                    np.where(shut, 0, values) * MINOR_FACTOR / network.model.diameter_m[link] ** 4
                )
                self._linear[rows[link], shut] = SHUT_RESISTANCE
        self._has_minor = bool(self._minor.any())
        if friction.formula == "D-W":
            factor, change = _swamee_jain(self._own, np.full((1, 1), TURBULENT_RE, dtype=np.float32))
            self._join = factor, 2 * factor + change

    def at(self, flow: Reals, links: slice) -> tuple[Reals, Reals]:
        """The loss and its slope, of a run of the links."""
        size = np.abs(flow)
        size += LEAST_FLOW_M3S
        if self._friction.formula == "D-W":
            secant, slope = self._darcy_weisbach(size, links)
        else:
            exponent = HW_EXPONENT if self._friction.formula == "H-W" else 2.0
            secant = power(size, exponent - 1)
            secant *= self._own[links]
            slope = exponent * secant
        if self._has_minor:
            size *= self._minor[links]
            secant += size
            size *= 2
            slope += size
        if self._linear is not None:
            secant += self._linear[links]
            slope += self._linear[links]
        secant *= flow
        return secant, slope

    def _darcy_weisbach(self, size: Reals, links: slice) -> tuple[Reals, Reals]:
        """Laminar flow, Dunlop's cubic and Swamee and Jain's law, as in headloss.DarcyWeisbach."""
        reynolds = size * self._friction.reynolds[links]
        factor, change = _swamee_jain(self._own[links], np.maximum(reynolds, TURBULENT_RE))
        slow = np.nonzero(reynolds < TURBULENT_RE)
        r = reynolds[slow] / LAMINAR_RE
        a, b = (np.broadcast_to(each[links], size.shape)[slow] for each in self._join)
        c1, c2, c3 = 0.128 - 17 * a + 2.5 * b, 13 * a - 2 * b - 0.128, 0.032 - 3 * a + b / 2
        laminar = 64 / LAMINAR_RE / r
        factor[slow] = np.where(r < 1, laminar, 7 * a - b + r * (c1 + r * (c2 + r * c3)))
        change[slow] = np.where(r < 1, -laminar, r * (c1 + r * (2 * c2 + 3 * r * c3)))
        scale = size * self._friction.darcy[links]
        return scale * factor, scale * (2 * factor + change)


def _swamee_jain(rough: Reals, reynolds: Reals) -> tuple[Reals, Reals]:
    """The friction factor, and its derivative by the logarithm of the Reynolds number."""
    viscous = 5.74 * power(reynolds, -0.9)
    inner = rough + viscous
    log = np.log(inner)
    factor = float(np.log(10) / 2) ** 2 / (log * log)
    return factor, 1.8 * factor * viscous / (inner * log)


class SpecialLosses:
    """The laws of pumps, of valves, and of links that are shut or let water pass one way only."""

    def __init__(self, network: BatchNetwork, batch: Snapshots) -> None:
        self._model, moments = network.model, network.moments
        self._links = links = network.chains.links[: network.chains.special_count]
        places = batch.moment, links[:, None]
        self.closed, self.setting = moments.closed[places], moments.setting[places].astype(float)
        for row, link in enumerate(links.tolist()):
            if link in batch.closed:
                self.closed[row] = batch.closed[link]
        self.regulating = moments.regulating[places] & ~self.closed
        self._quadratic = moments.quadratic[places].astype(float)
        self._most = np.where(moments.forward[places] & ~self.closed, np.inf, 0.0)
        self._least = np.where(moments.backward[places] & ~self.closed, -np.inf, 0.0)
        self._shaped = np.flatnonzero(np.isin(self._model.link_type[links], (en.PUMP, en.GPV, en.PBV)))

    def at(self, flow: Floats) -> tuple[Floats, Floats]:
        allowed = np.clip(flow, self._least, self._most)
        slope = 2 * self._quadratic * abs(allowed)
        loss = slope * allowed / 2
        for row in self._shaped.tolist():
            link, q, setting = int(self._links[row]), allowed[row], self.setting[row]
            if link in self._model.pumps:
                head, rise, _ = self._model.pumps[link].head(q, np.where(setting > 0, setting, 1.0))
                loss[row], slope[row] = -head, -rise
            elif link in self._model.valve_curves:
                size = np.sqrt(q * q + 1e-10)
                value, rise, _ = self._model.valve_curves[link].at(size)
                loss[row], slope[row] = (
                    q / size * value,
                    value / size + (q / size) ** 2 * (rise - value / size),
                )
            else:
                breaks = (setting > 0) & (abs(loss[row]) <= setting)
                loss[row], slope[row] = np.where(breaks, setting, loss[row]), slope[row] * ~breaks
        blocked = self.closed | (flow != allowed)
        loss = loss * ~self.closed + CLOSED_RESISTANCE * (flow - allowed)
        return loss, np.where(blocked, CLOSED_RESISTANCE, slope)


class Outflows:
    """What leaves each junction: its demand, and what depends on its pressure."""

    def __init__(self, network: BatchNetwork, ensemble: Ensemble, batch: Snapshots) -> None:
        self.demand_m3s = demand = by_snapshot(network.moments.demand_m3s, batch.moment)
        layers = [(layer.groups, layer.factors) for layer in batch.demand]
        if profile := ensemble.profile:
            period = ensemble.period(network.moments.times_s[batch.moment])
            layers.append((profile.groups, profile.factors[batch.member, period]))
        factors = [np.ascontiguousarray(f.T, dtype=np.float32)[groups[: len(demand)]] for groups, f in layers]
        if ensemble.demand is not None:
            factors.append(by_snapshot(ensemble.demand, batch.member))
        if factors:  # a negative demand is a source, and stays
            sources = np.flatnonzero(demand.min(axis=1) < 0)
            inflow = demand[sources]
            for factor in factors:
                demand *= factor
            demand[sources] = np.where(inflow < 0, inflow, demand[sources])
        if batch.multiplier is not None:
            demand *= batch.multiplier.astype(np.float32)
        for junction, flow_m3s in batch.draw_m3s.items():
            demand[junction] += flow_m3s
        self._leaks = [
            (leak.coefficient[: len(demand), None].astype(np.float32), float(leak.exponent), leak.backflow)
            for leak in network.model.leaks
        ]
        for junction, coefficient in ensemble.removed_emitters.items() if self._leaks else ():
            emitters = self._leaks[0][0]
            emitters[junction] = np.maximum(emitters[junction] - coefficient, 0)
        self._law = network.model.demand_law
        self._single = [leak.take(batch.member) for leak in ensemble.leaks]
        self.follow_pressure = bool(self._leaks or self._single or self._law)
        self.leakage_m3s: Reals = np.zeros(len(batch))

    def at(self, pressure_m: Reals) -> tuple[Reals, Reals]:
        """The outflow and its slope. Keeps the total leakage."""
        outflow, slope = np.zeros_like(pressure_m), np.zeros_like(pressure_m)
        size = np.maximum(abs(pressure_m), SMOOTH_M)
        for coefficient, exponent, backflow in self._leaks:
            secant = power(size, exponent - 1)
            secant *= coefficient
            if not backflow:
                secant *= pressure_m > 0
            outflow += secant * pressure_m
            slope += exponent * secant
        for leak in self._single:
            own = leak.junction, np.arange(len(leak.junction))
            per_m = leak.flow_m3s * (size[own] / leak.pressure_m) ** leak.exponent / size[own]
            per_m *= pressure_m[own] > 0
            outflow[own] += per_m * pressure_m[own]
            slope[own] += leak.exponent * per_m
        self.leakage_m3s = outflow.sum(axis=0, dtype=float)
        outflow += self.demand_m3s
        if self._law:
            wanted, (share, rise, _) = (
                np.maximum(self.demand_m3s, 0),
                self._law.share(pressure_m.astype(float)),
            )
            outflow += wanted * (share - 1)
            slope += wanted * rise
        return outflow, slope
