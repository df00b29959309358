"""The networks that fit the readings about as well as the calibrated one, for the plan to hold in.

Members are drawn from the normal distribution whose precision is the fit's Hessian (Laplace's approximation).
Head loss is not linear in the parameters, so each member is then moved back until it fits a few readings as
well as the linear theory says that it should. What the fit leaves unexplained is added around each logger.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from flowmod.base.units import IDLE_LPS
from flowmod.calibration.corrections import profile_groups
from flowmod.calibration.fit import ModelFit
from flowmod.calibration.leak_places import draw_leaks
from flowmod.calibration.operation import BUSY
from flowmod.calibration.parameters import ROUGHNESS_POWER, SEED
from flowmod.calibration.snapshots import SnapshotSystem
from flowmod.calibration.stages import FinishedFit
from flowmod.network.ensemble import DemandVariation, Ensemble, GroupFactors
from flowmod.network.headloss import MINOR_FACTOR
from flowmod.network.model import Bools
from flowmod.network.project import Floats
from flowmod.network.quadratic import HW_EXPONENT

MEMBERS = 240
CHECKED_LOADS = (0.15, 0.6, 0.85, 0.98)  # the quantiles of demand at which members are moved back
CORRECTIONS = 4
STACKED_LINKS = 400_000  # the most links, times readings, in one system
TRUSTED_OFFSET_M = 0.25  # a logger that reads higher than this above the model may be the one that is wrong
DOUBTED_OFFSET_M = 1.0
ELEVATION_SHARE = 0.6  # of the offsets' size: in each junction, and again in each small neighbourhood
REACH_M = 500.0  # along the pipes, over which what one logger shows fades
GAUGE_NOISE_M = 0.15  # of a logger and an outlet gauge together
TIGHT_SHARE = 0.4  # of the members, in which a PRV passes little more than it has been seen to:
LEAST_CAPACITY, MOST_CAPACITY = 1.15, 2.5  # from and to so many times that flow
USUAL_DAYS = 3.0  # how many days of readings the usual variation of demand is worth
LEAST_LOCAL = 0.06  # of a neighbourhood's variation, since few loggers show little of it


@dataclass(frozen=True)
class Unexplained:
    """By logger, the error that the fit leaves."""

    bias_m: Floats  # measured less modelled, at the peak of demand
    scatter_m: Floats  # likewise
    level_m: Floats  # the root mean square of the part that does not fall with the flow


def unexplained(fitted: FinishedFit) -> Unexplained:
    fit = fitted.fit
    assert fit.errors is not None
    loggers, demand = fit.parameters.network.places("logger"), fit.system.demand_m3s.sum(axis=0)
    load = (demand / np.quantile(demand, 0.98)) ** HW_EXPONENT
    busy, quiet = load >= np.quantile(load, BUSY), load <= np.quantile(load, 1 - BUSY)
    seen = np.isfinite(fit.rows.values[:, loggers])

    def mean(values: Floats, rows: Bools) -> Floats:
        return np.asarray(np.where(seen, values, 0)[rows].sum(axis=0) / np.maximum(seen[rows].sum(axis=0), 1))

    errors_m = fit.errors[:, loggers]
    # The gauge's own noise shows at night too, and is no error of the network's pressure.
    variance = np.maximum(mean(errors_m**2, busy) - np.minimum(mean(errors_m**2, quiet), GAUGE_NOISE_M**2), 0)
    bias_m = mean((fit.rows.values - fitted.modelled)[:, loggers], busy)
    return Unexplained(bias_m / load[busy].mean(), np.sqrt(variance) / load[busy].mean(), _level_m(fitted))


def _level_m(fitted: FinishedFit) -> Floats:
    """From the loggers as predicted without their help, on the days that were held out too.

    The fit itself hides this error, since it gives each reading the local demands that suit it.
    """
    network, compared = fitted.fit.parameters.network, fitted.comparison
    demand = network.demand_m3s.sum(axis=0)[np.r_[fitted.fit.rows.moment, compared.rows.moment]]
    errors_m = np.r_[fitted.fit.rows.values - fitted.modelled, compared.rows.values - compared.after]
    squares = pd.DataFrame(errors_m[:, network.places("logger")] ** 2)
    busy, quiet = demand >= np.quantile(demand, BUSY), demand <= np.quantile(demand, 1 - BUSY)
    # An error of head loss leaves this share of its square in the quiet hours.
    share = min((demand[quiet].mean() / demand[busy].mean()) ** (2 * HW_EXPONENT), 0.5)
    level = (squares[quiet].mean() - share * squares[busy].mean()) / (1 - share) - GAUGE_NOISE_M**2
    return np.asarray(np.sqrt(level.fillna(0).clip(lower=0)))


def demand_variation(fitted: FinishedFit, by_zone: Floats) -> DemandVariation:
    """How the readings' demand varies about the calibrated day."""
    fit, usual = fitted.fit, DemandVariation()
    network, rows = fit.parameters.network, fit.rows
    if not len(network.places("meter")):
        return usual
    excess, demand_m3s = fit.excess_demand()
    excess -= by_zone[:, rows.step]
    # Only the busier hours can leave a customer short, and the night varies more in proportion.
    weight = demand_m3s.sum(axis=0) ** 2
    whole = (excess * demand_m3s).sum(axis=0) / demand_m3s.sum(axis=0)
    day = np.unique(rows.date, return_inverse=True)[1]
    daily = np.bincount(day, weight * whole) / np.bincount(day, weight)

    def blended(variance: float, prior: float, count: int) -> float:
        share = (count - 1) / (count - 1 + USUAL_DAYS)
        return float(np.sqrt(share * variance * (count + 1) / max(count - 1, 1) + (1 - share) * prior**2))

    local = usual.local
    if len(network.places("logger")):
        local = max(fit.spread_at("local", weight / weight.mean()), LEAST_LOCAL)
    apart = np.average((excess - whole) ** 2, axis=1, weights=weight)
    neighbourhoods = np.bincount(profile_groups(fit.parameters)[1])
    districts = np.sqrt(np.maximum(apart - local**2 / neighbourhoods, 0))
    return DemandVariation(
        day=blended(float(np.mean(daily**2)), usual.day, len(daily)),
        step=blended(
            float(np.average((whole - daily[day]) ** 2, weights=weight)), usual.step, 3 * len(daily) - 2
        ),
        local=local,
        districts=GroupFactors(network.zone_of[: len(network.junction_ids)].clip(0), districts),
    )


def draw_posterior(fitted: FinishedFit, by_zone: Floats, most_unexplained_m: float) -> Ensemble:
    """The members, as differences from the calibrated network."""
    fit, random = fitted.fit, np.random.default_rng(SEED)
    parameters, best = fit.parameters, fit.values[:, None]
    network, part, model = parameters.network, parameters.part, parameters.network.model
    values, junctions = _members(fit, random), len(network.junction_ids)
    leaks = draw_leaks(fit, fitted.causes, MEMBERS, random)
    values = (values + leaks.shift).clip(parameters.least[:, None], parameters.most[:, None])

    # A pipe on a branch moves no gauge, so it is as uncertain as it was.
    own = (
        random.normal(0, fit.prior["each pipe"], (len(model.link_ids), MEMBERS))
        * (network.core_link < 0)[:, None]
    )
    rougher = parameters.roughness(values, own)[0] - parameters.roughness(best)[0]
    demand = np.ones((MEMBERS, junctions), dtype=np.float32)
    demand[:, network.customers] = np.exp(parameters.demand(values)[0] - parameters.demand(best)[0]).T
    profile_of, zones, locals_ = profile_groups(parameters)
    groups = np.zeros(junctions, dtype=int)
    groups[network.customers] = profile_of
    by_hour = [
        parameters.hours(values - best, np.full(MEMBERS, hour * network.steps // 24)) for hour in range(24)
    ]
    profiles = np.exp([zone[zones] + local[locals_] for zone, local in by_hour]).transpose(2, 0, 1)
    offset_m, peak_error_m, scatter_m = _pressure_errors(fitted, (values - best)[part["offset"]], random)
    throttles = parameters.throttles(values) - parameters.throttles(best)
    return Ensemble(
        size=MEMBERS,
        roughness=np.exp(ROUGHNESS_POWER[model.formula] * rougher.T).astype(np.float32),
        minor_loss=dict(zip(parameters.changes.throttled, throttles, strict=True))
        | _valve_losses(fit, random),
        demand=demand,
        profile=GroupFactors(groups, profiles.astype(np.float32)),
        leaks=leaks.leaks,
        removed_emitters=leaks.removed_emitters,
        head_m=dict(zip(parameters.sources.tolist(), (values - best)[part["source"]], strict=True)),
        offset_m=offset_m.clip(-most_unexplained_m, most_unexplained_m).astype(np.float32),
        peak_error_m=peak_error_m.clip(-most_unexplained_m, most_unexplained_m).astype(np.float32),
        scatter_m=np.minimum(scatter_m, most_unexplained_m / 2.5),
        variation=demand_variation(fitted, by_zone),
        logged=[network.gauges[g].place for g in network.places("logger")],
    )


def _valve_losses(fit: ModelFit, random: np.random.Generator) -> dict[int, Floats]:
    """By PRV and member, a loss coefficient for when it is wide open.

    While a valve throttles, readings show neither its own loss nor a strainer's or a tight main's before it.
    Without this doubt a plan would move a whole zone onto a feed that has never been seen to carry it.
    """
    network, found = fit.parameters.network, {}
    for r, device in enumerate(network.model.controls):
        flow_m3s = fit.states.flow_m3s[network.core_link[device.link]]
        if device.kind != "prv" or flow_m3s.max() < IDLE_LPS / 1000:
            continue
        busy = flow_m3s > flow_m3s.max() / 2
        spare_m = (fit.states.unknowns[r] * fit.rows.regulating[:, r])[busy]
        most = (
            (spare_m / flow_m3s[busy] ** 2).min() * network.model.diameter_m[device.link] ** 4 / MINOR_FACTOR
        )
        if most > 0:
            capacity = np.exp(random.uniform(np.log(LEAST_CAPACITY), np.log(MOST_CAPACITY), MEMBERS))
            found[device.link] = (random.random(MEMBERS) < TIGHT_SHARE) * most / capacity**2
    return found


def _members(fit: ModelFit, random: np.random.Generator) -> Floats:
    """Parameters by member. Those that a member cannot have of its own stay as they were fitted."""
    parameters, last = fit.parameters, fit.last
    assert last
    network, part = parameters.network, parameters.part
    free = np.ones(parameters.size, dtype=bool)
    for name in ("setting", "filed leakage", "leakage", "leak"):
        free[part[name]] = False
    free[part["offset"]] = [network.gauges[g].kind != "outlet" for g in parameters.offset_gauges]
    hessian = fit.hessian()[np.ix_(free, free)]
    draws = random.standard_normal((free.sum(), MEMBERS // 2))
    changes = np.zeros((parameters.size, MEMBERS))
    changes[free, ::2] = solve_triangular(np.linalg.cholesky(hessian).T, draws)
    changes[:, 1::2] = -changes[:, ::2]
    values = (fit.values[:, None] + changes).clip(parameters.least[:, None], parameters.most[:, None])

    demand = fit.system.demand_m3s.sum(axis=0)
    whole = np.flatnonzero(last.seen.sum(axis=1) >= np.quantile(last.seen.sum(axis=1), 0.5, method="lower"))
    checked = whole[np.argsort(demand[whole])[(np.array(CHECKED_LOADS) * len(whole)).astype(int)]]
    jacobian = last.jacobian[checked].reshape(-1, parameters.size)[:, free]
    weight = len(fit.rows) / len(checked) / fit.repetition / 4
    gain = cho_solve(
        cho_factor(weight * jacobian.T @ jacobian + np.diag(fit.precision()[free])), weight * jacobian.T
    )
    expected = last.residual[checked].reshape(-1, 1) - jacobian @ changes[free]
    gains = last.spread[checked, :, None] ** 2 * (last.whitening @ last.by_unknown)[checked].transpose(
        0, 2, 1
    )
    chunk = max(STACKED_LINKS // (len(network.core.links) * len(checked)), 1)
    system = None
    for members in np.split(np.arange(MEMBERS), range(chunk, MEMBERS, chunk)):
        rows, of = np.tile(checked, len(members)), np.tile(np.arange(len(checked)), len(members))
        if system is None or len(system.rows) != len(rows):
            system = SnapshotSystem(parameters, fit.rows.take(rows))
        states, drawn = fit.states.take(rows), values[:, members]
        for correction in range(CORRECTIONS + 1):
            system.linearise(parameters, np.repeat(values[:, members], len(checked), axis=1), states)
            apart = (
                system.rows.values
                - system.modelled()
                + np.einsum("tgz,zt->tg", last.by_unknown[rows], states.unknowns)
            )
            residual = np.einsum("tgh,th->tg", last.whitening[rows], np.where(last.seen[rows], apart, 0.0))
            moved = gain @ (residual.reshape(len(members), -1).T - expected[:, members]) * (correction > 0)
            moved /= np.maximum(np.sqrt(fit.precision()[free] @ moved**2) / 3, 1)
            residual -= (jacobian @ moved).T.reshape(residual.shape)
            change = np.einsum("tzg,tg->zt", gains[of], residual) - states.unknowns
            change[system.part["local"]] = 0
            change[system.demand_part] = change[system.demand_part].clip(-0.3, 0.3)
            states = system.step(change)
            values[np.ix_(free, members)] += moved
            values = values.clip(parameters.least[:, None], parameters.most[:, None])
        values[:, members] = np.where(np.isfinite(values[:, members]).all(axis=0), values[:, members], drawn)
    return np.asarray(values)


def _pressure_errors(
    fitted: FinishedFit, offsets_m: Floats, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """By member and junction the lasting error and the one at peak, and by junction the scatter at peak."""
    fit = fitted.fit
    parameters, network = fit.parameters, fit.parameters.network
    junctions, loggers = len(network.junction_ids), network.places("logger")
    offset_m, peak_error_m = np.zeros((2, MEMBERS, junctions))
    for cause in fitted.causes:
        chance = random.random(MEMBERS)
        for rival in cause.rivals:
            members, roots = (chance >= 0) & (chance < rival.chance), network.core.root[:junctions]
            offset_m[members] -= rival.quiet_m[roots]
            peak_error_m[members] -= (rival.peak_m - rival.quiet_m)[roots]
            chance -= rival.chance
    if not len(loggers):
        return offset_m, peak_error_m, np.zeros(junctions)

    nodes = np.array([network.gauges[g].place for g in loggers])
    distances_m = network.distances_m(nodes)[:, :junctions]
    nearest, near = distances_m.argmin(axis=0), np.exp(-distances_m.min(axis=0) / REACH_M)
    left = unexplained(fitted)
    errors_m = left.bias_m + abs(left.bias_m) * random.standard_normal((MEMBERS, len(loggers)))
    typical_m = np.median(abs(left.bias_m)) * random.standard_normal((MEMBERS, 1))
    peak_error_m += near * errors_m[:, nearest] + (1 - near) * typical_m
    scatter_m = near * left.scatter_m[nearest] + (1 - near) * np.median(left.scatter_m)

    # The loggers' offsets are a sample of how wrong the elevations are. One far out is its own gauge's fault.
    own = np.isin(parameters.offset_gauges, loggers)
    fitted_m = fit.values[parameters.part["offset"]][own]
    squares = np.minimum(fitted_m**2, (3 * fit.prior["offset"]) ** 2) + offsets_m[own].var(axis=1)
    size_m = ELEVATION_SHARE * np.sqrt(squares.mean())
    areas = network.neighbourhoods(48, random)[:junctions]
    offset_m += random.normal(0, size_m, (MEMBERS, areas.max() + 1))[:, areas] + random.normal(
        0, size_m, offset_m.shape
    )
    real_share = random.random((MEMBERS, len(loggers)))
    # A zone's only logger cannot tell its own height from that of the outlet's gauge, which moves all.
    reached = np.isfinite(distances_m)
    alone = (reached.sum(axis=0) == 1) & (fitted_m[nearest] < -DOUBTED_OFFSET_M)
    offset_m += (
        np.where(alone, 1, near**4) * (real_share * np.minimum(fitted_m + TRUSTED_OFFSET_M, 0))[:, nearest]
    )
    offset_m[:, nodes] = offsets_m[own].T - real_share * np.maximum(fitted_m - TRUSTED_OFFSET_M, 0)
    levels_m = left.level_m * random.standard_normal((MEMBERS, 1))
    offset_m += near * levels_m[:, nearest] + (1 - near) * np.median(levels_m, axis=1, keepdims=True)
    outlets = [device.outlet for device in network.model.controls]
    offset_m[:, outlets] = peak_error_m[:, outlets] = scatter_m[outlets] = 0
    return offset_m, peak_error_m, scatter_m
