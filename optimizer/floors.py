"""The pressure limits of each junction, for every part that plans or judges."""

import numpy as np

from network.day import Day
from network.errors import NetworkError, did_you_mean
from network.project import Floats
from optimizer.settings import Limits

SHORT_M = 0.05  # a limit that is missed by less counts as held: EPANET's own solutions are no closer


def minimum_m(limits: Limits, day: Day) -> Floats:
    """What each junction should have: the minimum at a customer, 0 elsewhere, or its group's."""
    return _with_groups(np.where(day.customers, limits.min_pressure_m, 0.0), limits, day, "min_pressure_m")


def maximum_m(limits: Limits, day: Day) -> Floats:
    """What each junction may have at most; infinite where there is no limit."""
    general = np.where(day.customers, limits.max_pressure_m or np.inf, np.inf)
    return _with_groups(general, limits, day, "max_pressure_m")


def floors_m(limits: Limits, today: Day) -> Floats:
    """What each junction must have at each step: its minimum, or its pressure today where that is lower."""
    return np.minimum(minimum_m(limits, today), today.pressure_m)


def _with_groups(values: Floats, limits: Limits, day: Day, key: str) -> Floats:
    places = {name: i for i, name in enumerate(day.junction_ids)} if limits.group else {}
    for group in limits.group:
        for node in group.nodes:
            if node not in places:
                hint = did_you_mean(node, places)
                raise NetworkError(f'limits.group: "{node}" is not a junction of the network{hint}')
            if (value := getattr(group, key)) is not None:
                values[places[node]] = value
    return values
