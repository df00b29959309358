"""What calibration may change in a network, how much is expected of each change, and its physical bounds.

Roughness and demand are sums of overlapping terms in their logarithms: one for the whole network, others for
neighbourhoods of several sizes, and one for each of the largest pipes and customers. So what a logger shows
about one pipe also moves those around it, and those of the same filed roughness.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from flowmod.base.daytime import DAY_S
from flowmod.calibration.gauged import GaugedNetwork
from flowmod.network import toolkit as en
from flowmod.network.leakage import Leak
from flowmod.network.model import Bools, Ints
from flowmod.network.project import Floats

# Standard deviations before any reading. Those of roughness are of the logarithm of a Hazen-Williams C.
PRIOR = {
    "all pipes": 0.09,
    "like pipes": 0.04,
    "nearby pipes": 0.055,
    "each pipe": 0.10,
    "all demand": 0.15,
    "zone demand": 0.1,
    "nearby demand": 0.08,
    "each demand": 0.1,
    "zone hours": 0.15,
    "nearby hours": 0.07,
    "offset": 0.3,  # m
    "setting": 2.0,  # m
    "source": 0.5,  # m
    "filed leakage": 0.5,  # as a share of it
    "leakage": 1.0,  # in LEAKAGE_SHARE of a zone's demand
    "leak": 5.0,  # in LEAK_SHARE of all demand
    "throttle": 3.0,  # the loss coefficient is THROTTLE_K * (exp(value) - 1)
}
HEAVY_TAILED = ("all pipes", "all demand", "zone demand", "offset", "source", "leak")
LEAKAGE_SHARE, LEAK_SHARE, THROTTLE_K = 0.1, 0.01, 5.0
LEAKAGE_EXPONENT = 1.0  # where neither the file nor the site has one
BOUNDS = {
    "offset": (-15.0, 15.0),
    "setting": (-30.0, 30.0),
    "source": (-20.0, 20.0),
    "filed leakage": (-1.0, 4.0),
    "leakage": (0.0, 8.0),
    "leak": (0.0, 100.0),
    "throttle": (0.0, 14.0),
}
OUTLET_SHARE = 0.8  # of the offsets' prior: where one logger and one outlet disagree, the logger is wrong
LEAST_OUTLET_OFFSET_M = -2.0  # an outlet gauge that seems to read low lets a plan lower a whole zone
LEAST_C_SHARE, MOST_C_SHARE, MOST_C = 0.4, 1.6, 160.0
MOST_DEMAND_FACTOR = 10.0  # either way
ROUGHNESS_POWER = {"H-W": -1.0, "D-W": 5.0, "C-M": 1.0}  # of exp(value): about the same loss in each formula
NEIGHBOURHOODS = (8, 14, 24, 48)
LOCAL_NEIGHBOURHOODS = 14  # that vary from reading to reading, and have their own hours
LARGEST_PIPES, LARGEST_CUSTOMERS, ROUGHNESS_CLASSES, DAY_PARTS = 320, 40, 20, 12
SEED = 12


@dataclass(frozen=True)
class Changes:
    """The parts of the parameters that are single places. Links and nodes are the model's."""

    throttled: tuple[int, ...] = ()
    leaking: tuple[int, ...] = ()
    shut: tuple[int, ...] = ()
    leakless: tuple[int, ...] = ()  # zones whose leakage cannot be told from their demand


class Parameters:
    """The layout of the parameter vector. Functions of values take a column for each network."""

    def __init__(self, network: GaugedNetwork) -> None:
        self.network, model, random = network, network.model, np.random.default_rng(SEED)
        customers, pipes = network.customers, model.pipes
        areas = [network.neighbourhoods(count, random) for count in NEIGHBOURHOODS]
        self.local_of = network.neighbourhoods(LOCAL_NEIGHBOURHOODS, random)[: model.free_count]
        zones = network.zone_of[customers]

        heads_m = np.array([moment.head_m for moment in network.moments[:: max(network.steps // 24, 1)]])
        loss_m = abs(np.diff(heads_m[:, model.ends], axis=2)).mean(axis=(0, 2)) * ~network.always_shut
        self.own_pipes = _largest(loss_m * pipes * (network.core_link >= 0), LARGEST_PIPES)
        filed, like, counts = np.unique(model.roughness * pipes, return_inverse=True, return_counts=True)
        like = np.where(
            np.isin(like, _largest(counts * (filed > 0) * (counts > 2), ROUGHNESS_CLASSES)), like, -1
        )
        roughness = {
            "all pipes": _members(np.where(pipes, 0, -1)),
            "like pipes": _members(like, compact=True),
            "nearby pipes": sparse.hstack(
                [_members(np.where(pipes, a[model.ends[:, 0]], -1)) for a in areas]
            ),
            "each pipe": sparse.eye_array(len(pipes), format="csc")[:, self.own_pipes],
        }
        mean_m3s = network.demand_m3s[customers].mean(axis=1)
        self.own_customers = _largest(mean_m3s, LARGEST_CUSTOMERS)
        self.in_zone, self.in_local = _members(zones), _members(self.local_of[customers])
        demand = {
            "all demand": _members(np.zeros_like(zones)),
            "zone demand": self.in_zone,
            "nearby demand": sparse.hstack([_members(area[customers]) for area in areas]),
            "each demand": sparse.eye_array(len(customers), format="csc")[:, self.own_customers],
        }
        self.by_pipe = sparse.hstack(list(roughness.values()), format="csr")
        self.by_customer = sparse.hstack(list(demand.values()), format="csr")
        hours = np.array(network.today.times_s) * 24 // DAY_S
        self.hour_weights = np.eye(24)[hours]  # by step
        apart = (hours[:, None] * DAY_PARTS / 24 - np.arange(DAY_PARTS) + DAY_PARTS / 2) % DAY_PARTS
        self.part_weights = np.maximum(1 - abs(apart - DAY_PARTS / 2), 0)

        self.offset_gauges = network.places("logger", "outlet", "inlet")
        self.setting_gauges = np.array(
            [g for g in network.places("setting") if self._has_one_setting(network.gauges[g].link)], dtype=int
        )
        self.sources = np.flatnonzero(model.node_type == en.RESERVOIR)
        self._leakage(mean_m3s, heads_m.mean(axis=0))
        self._counts = {name: basis.shape[1] for name, basis in (roughness | demand).items()} | {
            "zone hours": self.in_zone.shape[1] * 24,
            "nearby hours": self.in_local.shape[1] * DAY_PARTS,
            "offset": len(self.offset_gauges),
            "setting": len(self.setting_gauges),
            "source": len(self.sources),
            "filed leakage": int(bool(model.leaks)),
            "leakage": len(network.zones),
        }
        self._arrange(Changes(tuple(link for link in network.boundaries if self.can_throttle[link])))

    def _has_one_setting(self, link: int) -> bool:
        """Whether a corrected setting can be written back: to the site for a device, else to the file."""
        network = self.network
        return network.regulators.index(link) < len(network.model.controls) or not network.in_controls[link]

    def _leakage(self, mean_m3s: Floats, head_m: Floats) -> None:
        """Emitter coefficients by node for one unit of each zone's leakage, and the one for a single leak."""
        network = self.network
        has_emitters = any(leak.exponent == network.emitter_exponent for leak in network.model.leaks)
        self.leak_exponent = network.emitter_exponent if has_emitters else LEAKAGE_EXPONENT
        pressure_m = (head_m - network.model.elevation_m)[: network.model.free_count].clip(10, 100)
        lengths_m = _members(network.zone_of).toarray() * network.pipe_length_m[:, None]
        unit_m3s = np.maximum(pressure_m**self.leak_exponent @ lengths_m, 1e-9)
        self.zone_emitters = lengths_m * LEAKAGE_SHARE * (mean_m3s @ self.in_zone) / unit_m3s
        self.leak_emitter = float(LEAK_SHARE * mean_m3s.sum() / np.median(pressure_m) ** self.leak_exponent)

    def _arrange(self, changes: Changes) -> None:
        self.changes = changes
        counts = self._counts | {"leak": len(changes.leaking), "throttle": len(changes.throttled)}
        ends = np.cumsum(list(counts.values())).tolist()
        self.part = {name: slice(end - counts[name], end) for name, end in zip(counts, ends, strict=True)}
        self.pipe_part = slice(0, self.part["each pipe"].stop)
        self.customer_part = slice(self.pipe_part.stop, self.part["each demand"].stop)
        self.size = ends[-1]
        limits = [BOUNDS.get(name, (-np.inf, np.inf)) for name in counts]
        self.least, self.most = np.repeat(limits, list(counts.values()), axis=0).T
        self.most[self.part["leakage"].start + np.array(changes.leakless, dtype=int)] = 0
        outlets = self.part["offset"].start + np.flatnonzero(
            np.isin(self.offset_gauges, self.network.places("outlet"))
        )
        self.prior_share = np.ones(self.size)
        self.prior_share[outlets], self.least[outlets] = OUTLET_SHARE, LEAST_OUTLET_OFFSET_M

    def changed(self, changes: Changes, values: Floats) -> tuple[Self, Floats]:
        """The layout with other single places, and these values in it. A new place starts from 0."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._arrange(changes)
        leaks = dict(zip(self.changes.leaking, values[self.part["leak"]], strict=True))
        throttles = dict(zip(self.changes.throttled, values[self.part["throttle"]], strict=True))
        kept = [leaks.get(n, 0.0) for n in changes.leaking] + [
            throttles.get(n, 0.0) for n in changes.throttled
        ]
        return other, np.minimum(np.concatenate([values[: self.part["leak"].start], kept]), other.most)

    def leak_place(self, junction: int) -> int:
        """Where the size of the leak at this junction stands among the values."""
        return int(self.part["leak"].start) + self.changes.leaking.index(junction)

    @property
    def can_throttle(self) -> Bools:
        """By link: whether the network file can give it a further minor loss."""
        network, kind = self.network, self.network.model.link_type
        able = ((kind <= en.PIPE) | (kind == en.TCV)) & ~network.in_controls & ~network.always_shut
        return np.asarray(able & [not name.startswith("~") for name in network.model.link_ids])

    def roughness(self, values: Floats, own: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """By link, the logarithm of filed C over real C, within its bounds; and its derivative."""
        model, total = self.network.model, self.by_pipe @ values[self.pipe_part] + own
        smoother = np.full(len(total), MOST_C_SHARE)
        if model.formula == "H-W":
            smoother = np.clip(MOST_C / np.maximum(model.roughness, 1), 1.02, MOST_C_SHARE)
        return _saturated(total, np.where(total > 0, -np.log(LEAST_C_SHARE), np.log(smoother)[:, None]))

    def demand(self, values: Floats) -> tuple[Floats, Floats]:
        """By customer, the logarithm of the factor on its demand; and its derivative."""
        return _saturated(self.by_customer @ values[self.customer_part], np.log(MOST_DEMAND_FACTOR))

    def hours(self, values: Floats, steps: Ints) -> tuple[Floats, Floats]:
        """The logarithms of the factors at these steps, by zone and by neighbourhood."""
        zone = values[self.part["zone hours"]].reshape(-1, 24, values.shape[1])
        local = values[self.part["nearby hours"]].reshape(-1, DAY_PARTS, values.shape[1])
        return (zone * self.hour_weights[steps].T).sum(axis=1), (local * self.part_weights[steps].T).sum(
            axis=1
        )

    def emitters(self, values: Floats) -> Floats:
        """By node, the leakage that is added: m3/s at one metre of pressure."""
        added = self.zone_emitters @ values[self.part["leakage"]]
        added[list(self.changes.leaking)] += self.leak_emitter * values[self.part["leak"]]
        return np.asarray(added)

    def throttles(self, values: Floats) -> Floats:
        """The loss coefficients that are added to the throttled links."""
        return THROTTLE_K * np.expm1(values[self.part["throttle"]])

    def filed_leaks(self) -> list[Leak]:
        """The model's own leakage, gathered on the core."""
        core = self.network.core
        leaks = self.network.model.leaks
        return [replace(k, coefficient=core.gather(k.coefficient)[: core.free_count, None]) for k in leaks]


def _largest(sizes: Floats | Ints, count: int) -> Ints:
    order = np.argsort(-sizes, kind="stable")[:count]
    return np.sort(order[sizes[order] > 0])


def _members(groups: Ints, compact: bool = False) -> sparse.csr_array:
    """A row for each item, with a 1 in the column of its group. Group -1 is none."""
    items = np.flatnonzero(groups >= 0)
    columns = np.unique(groups[items], return_inverse=True)[1] if compact else groups[items]
    shape = (len(groups), columns.max(initial=-1) + 1)
    return sparse.csr_array((np.ones(len(items)), (items, columns)), shape)


def _saturated(total: Floats, bound: Floats | float) -> tuple[Floats, Floats]:
    """Nearly the total itself up to two thirds of the bound, and never beyond it."""
    ratio = 1 + np.square(np.square(total / bound))
    shrunk = 1 / np.sqrt(np.sqrt(ratio))  # several times quicker than a power
    return total * shrunk, shrunk / ratio
