"""Whether the network changed while it was logged. Readings from before a change describe another network."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowmod.calibration.gauged import GaugedNetwork
from flowmod.calibration.observations import Observations
from flowmod.network.project import Floats

LEAST_CHANGE_M, DEVIATIONS = 0.75, 5.0  # against the model's scatter from day to day
MOVED_SHARE = 0.2  # of what other setpoints and flows move a logger by, which the model may have wrong
DAYS_BEFORE = 2
DAYS_TO_BELIEVE_A_RISE = 3  # a loss of pressure counts from its first day


@dataclass(frozen=True)
class NetworkChange:
    """A lasting step in what a logger reads at the same flows and setpoints."""

    date: int  # ordinal, the first day after it
    logger: str
    size_m: float


def find_change(network: GaugedNetwork, rows: Observations, modelled: Floats) -> NetworkChange | None:
    """The clearest step in the model's error in the busier half of each day."""
    loggers = network.places("logger")
    load = network.demand_m3s.sum(axis=0)[rows.moment]
    busy = load >= np.median(load)
    errors = pd.DataFrame((rows.values - modelled)[busy][:, loggers]).groupby(rows.date[busy])
    days = errors.median().where(errors.count() >= 3).dropna(how="all")
    expected = pd.DataFrame(modelled[busy][:, loggers]).groupby(rows.date[busy]).median().loc[days.index]
    best, clearest = None, 0.0
    for first in range(DAYS_BEFORE, len(days)):
        before, after = days.iloc[:first], days.iloc[first:]
        size_m = after.median() - before.median()
        within = pd.concat([before - before.median(), after - after.median()])
        scatter_m = np.sqrt((within**2).sum() / (within.count() - 2).clip(lower=1))
        latest_m = after.iloc[-1] - before.median()
        moved_m = (expected.iloc[first:].median() - expected.iloc[:first].median()).abs()
        least_m = np.maximum(LEAST_CHANGE_M + MOVED_SHARE * moved_m, DEVIATIONS * scatter_m)
        believed = (size_m.abs() > least_m) & (latest_m / size_m > 0.5)
        believed &= (before.count() >= DAYS_BEFORE) & (
            (size_m < 0) | (after.count() >= DAYS_TO_BELIEVE_A_RISE)
        )
        clarity = (size_m.abs() / (scatter_m + 0.05)).where(believed, 0.0)
        if len(clarity) and clarity.max() > clearest:
            clearest, k = clarity.max(), clarity.idxmax()
            best = NetworkChange(int(after.index[0]), network.gauges[loggers[k]].name, float(size_m[k]))
    return best
