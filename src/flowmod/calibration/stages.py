"""The order in which a model is fitted, and how many readings each stage takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flowmod.calibration.causes import LEAST_TRIALS, Cause, find_causes
from flowmod.calibration.change_point import NetworkChange, find_change
from flowmod.calibration.fit import ModelFit
from flowmod.calibration.gauged import GaugedNetwork
from flowmod.calibration.observations import Observations, timetable
from flowmod.calibration.operation import find_open_valves, with_open_valves
from flowmod.calibration.parameters import PRIOR, Parameters
from flowmod.calibration.valve_hours import with_valve_hours
from flowmod.network.model import Bools
from flowmod.network.project import Floats

# The work of one iteration grows with core links times readings times gauges. These keep it about even.
FINAL_WORK, SEARCH_WORK, TRIALS_WORK = 8e6, 3e6, 9e6
LEAST_ROWS, MOST_ROWS, MOST_SEARCH_ROWS = 24, 360, 120
MOST_TRIALS, MOST_CAUSES = 8, 3
HELD_OUT_SHARE = 0.25
FIRST_LEVEL_M = 2.0  # the prior of offsets and source heads in the first iterations
LEAKAGE_DEVIATIONS, LEAST_LEAKAGE = 3.0, 0.2  # for a zone's leakage to be told from its demand


@dataclass(frozen=True)
class ScoredReadings:
    """Measured against modelled, by reading and gauge."""

    rows: Observations
    before: Floats
    after: Floats
    held_out: bool  # whether the fit had not seen these readings


@dataclass(frozen=True)
class FinishedFit:
    """A finished fit, and what was found on the way."""

    fit: ModelFit
    rows: Observations  # all that describe the network as it is now
    modelled: Floats  # at the fit's own rows, from the outlets and meters alone
    comparison: ScoredReadings
    causes: list[Cause]
    shut: Bools  # by step and boundary valve, as fitted and planned for
    seems_shut: Bools  # the same as the readings suggest, also where that makes little difference
    change: NetworkChange | None = None


def fit_model(network: GaugedNetwork, rows: Observations, progress: Callable[[float], None]) -> FinishedFit:
    """Fit all but the latest days, score on those, and then fit them too."""
    parameters, work = Parameters(network), len(network.core.links) * len(network.gauges)
    many, few = (int(np.clip(w / work, LEAST_ROWS, MOST_ROWS)) for w in (FINAL_WORK, SEARCH_WORK))
    few, change = min(few, MOST_SEARCH_ROWS), None

    def first_fit() -> ModelFit:
        fit = ModelFit.start(parameters, _split(rows)[0].sample(few)).settle(3)
        # From zero, a heavy-tailed prior would hold a large offset back, and the noise would cover it.
        fit.prior |= dict.fromkeys(("offset", "source"), FIRST_LEVEL_M)
        fit.iterate(3).prior = PRIOR.copy()
        return fit.iterate(6, learn="noise")

    fit = first_fit()
    progress(0.1)
    if len(network.places("logger")) and np.ptp(rows.date):
        sample = rows.sample(max(many, 8 * len(np.unique(rows.date))))
        if change := find_change(network, sample, fit.predict(sample)):
            rows = rows.take(rows.date >= change.date)
            fit = first_fit()
    progress(0.2)
    fit, shut, seems_shut = with_valve_hours(fit, _split(rows)[0])
    rows = replace(rows, shut=shut[rows.step])
    progress(0.3)

    # Holding a valve wide open too early would force the effect of a shut main into the pipes around it.
    trials = int(np.clip(TRIALS_WORK / (work * len(fit.rows)), LEAST_TRIALS, MOST_TRIALS))
    rounds = MOST_CAUSES if trials > LEAST_TRIALS else MOST_CAUSES - 1
    fit, causes = find_causes(fit.iterate(3, learn="all"), rounds, trials)
    if open_valves := find_open_valves(fit):
        rows = with_open_valves(network, rows, open_valves)
        fit = fit.on(with_open_valves(network, fit.rows, open_valves), fit.states).iterate(6, learn="all")
        causes = [cause for cause in causes if cause.places]
        fit, more = find_causes(fit, rounds - len(causes), trials)
        causes += more
    progress(0.65)

    earlier, later = _split(rows)
    fit = _without_unsure_leakage(fit).on(earlier.sample(many)).settle(2).iterate(3, learn="all")
    progress(0.8)
    scored = later.sample(max(many, 2 * network.steps if work < FINAL_WORK / network.steps else 0))
    as_filed = replace(scored, shut=timetable(network)[scored.step])
    before = ModelFit.start(parameters, as_filed).predict(as_filed)
    comparison = ScoredReadings(scored, before, fit.predict(scored), held_out=later is not earlier)
    if comparison.held_out:
        fit = fit.on(rows.sample(many)).settle(2)
    fit.iterate(2, learn="all").linearise()
    progress(0.95)
    return FinishedFit(fit, rows, fit.predict(fit.rows), comparison, causes, shut, seems_shut, change)


def _split(rows: Observations) -> tuple[Observations, Observations]:
    """The days to fit first, and the latest days. With one day there is nothing to hold out."""
    dates, counts = np.unique(rows.date, return_counts=True)
    whole = dates[counts >= counts.max() / 2]
    if len(whole) < 2:
        return rows, rows
    later = rows.date >= whole[-max(int(HELD_OUT_SHARE * len(whole)), 1)]
    return rows.take(~later), rows.take(later)


def _without_unsure_leakage(fit: ModelFit) -> ModelFit:
    part = fit.parameters.part["leakage"]
    doubt = np.sqrt(np.diag(np.linalg.inv(fit.hessian()))[part])
    unsure = np.flatnonzero(fit.values[part] < np.maximum(LEAKAGE_DEVIATIONS * doubt, LEAST_LEAKAGE))
    return fit.copy(replace(fit.parameters.changes, leakless=tuple(unsure.tolist())))
