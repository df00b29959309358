"""Networks that the real one may be, each as its differences from the model.

With no readings an ensemble is the prior of `ensemble_prior`; calibration gives a posterior of the same type.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from flowmod.base.daytime import DAY_S
from flowmod.network.model import Ints

Reals = NDArray[np.floating[Any]]  # of single or double precision


@dataclass(frozen=True)
class GroupFactors:
    """Factors on demand that groups of junctions share. The last axis of `factors` is the group."""

    groups: Ints  # by junction
    factors: Reals

    def take(self, rows: Ints) -> Self:
        return replace(self, factors=self.factors[rows])


@dataclass(frozen=True)
class SingleLeak:
    """One leak, as each member has it. It passes flow_m3s * (pressure / pressure_m) ** exponent."""

    junction: Ints
    flow_m3s: Reals
    pressure_m: Reals
    exponent: Reals

    def take(self, members: Ints) -> Self:
        return type(self)(*(values[members] for values in vars(self).values()))


@dataclass(frozen=True)
class DemandVariation:
    """How demand varies about its usual day, as standard deviations of its logarithm.

    Ten Italian districts (Alvisi et al. 2025) vary by 5.3% from day to day and by 5.5% at a given hour.
    Bristol's main zone varies by 4.8% and 8.1%, and its small districts by 14 to 24% at a quarter hour.
    """

    day: float = 0.05  # of the whole network, for a whole day
    step: float = 0.05  # of the whole network, from step to step
    local: float = 0.10  # of each neighbourhood, on top of those
    districts: GroupFactors | None = None  # further deviations, each of one district from step to step

    def scaled(self, factor: float) -> "DemandVariation":
        districts = self.districts and replace(self.districts, factors=factor * self.districts.factors)
        return DemandVariation(factor * self.day, factor * self.step, factor * self.local, districts)


@dataclass(frozen=True)
class Ensemble:
    """A set of equally likely networks. The first axis of an array is the member; None means as the model.

    Links and junctions are places in the arrays of the NetworkModel. A member's pressure is that of its
    hydraulics plus offset_m + (peak_error_m + scatter) * (demand / the model's peak demand) ** 1.852.
    """

    size: int = 1
    roughness: Reals | None = None  # by link, a factor on the file's value
    minor_loss: Mapping[int, Reals] = field(default_factory=dict)  # by link, added; infinite where it is shut
    demand: Reals | None = None  # by junction, a factor
    profile: GroupFactors | None = None  # by period and group; the periods are spread evenly over 24 h
    leaks: tuple[SingleLeak, ...] = ()
    # By junction, what all members take off the model's emitter: m3/s at one metre of pressure.
    removed_emitters: Mapping[int, float] = field(default_factory=dict)
    head_m: Mapping[int, Reals] = field(default_factory=dict)  # by tank or reservoir, added to its head
    offset_m: Reals | None = None  # by junction
    peak_error_m: Reals | None = None  # by junction
    scatter_m: Reals | None = None  # by junction alone: the standard deviation of an error that does not last
    variation: DemandVariation = DemandVariation()
    logged: Sequence[int] = ()  # the junctions whose readings it was fitted to
    # By device that already follows its flow: how far it rises today, for each L/s over that moment's usual.
    today_rise_m_per_lps: Mapping[str, float] = field(default_factory=dict)

    @property
    def leaking(self) -> Ints:
        """The junctions at which some member has a leak, in order."""
        return np.unique(np.array([leak.junction for leak in self.leaks], dtype=int))

    def period(self, times_s: Ints) -> Ints:
        """The period of the profile that each time lies in."""
        return times_s % DAY_S * (self.profile.factors.shape[1] if self.profile else 1) // DAY_S

    def take(self, members: Ints) -> Self:
        """The ensemble of these members."""
        arrays = ("roughness", "demand", "offset_m", "peak_error_m")
        taken: dict[str, Any] = {n: a[members] for n in arrays if (a := getattr(self, n)) is not None}
        return replace(
            self,
            size=len(members),
            minor_loss={link: added[members] for link, added in self.minor_loss.items()},
            leaks=tuple(leak.take(members) for leak in self.leaks),
            head_m={node: added[members] for node, added in self.head_m.items()},
            profile=self.profile and self.profile.take(members),
            **taken,
        )

    def scaled(self, factor: float) -> Self:
        """With each member this many times as far from the members' mean. Leaks stay as they are."""

        def added(values: Reals) -> Reals:
            mean = values.mean(axis=0)
            return np.asarray(mean + factor * (values - mean))

        def multiplied(values: Reals) -> Reals:
            """By logarithms. A link that some members shut or leave alone, for one, stays as it is."""
            usual = ((values > 0) & np.isfinite(values)).all(axis=0)
            return np.where(usual, np.exp(added(np.log(np.where(usual, values, 1)))), values)

        ways = dict.fromkeys(("roughness", "demand"), multiplied) | dict.fromkeys(
            ("offset_m", "peak_error_m"), added
        )
        spread: dict[str, Any] = {n: way(a) for n, way in ways.items() if (a := getattr(self, n)) is not None}
        return replace(
            self,
            minor_loss={link: multiplied(values) for link, values in self.minor_loss.items()},
            head_m={node: added(values) for node, values in self.head_m.items()},
            profile=self.profile and replace(self.profile, factors=multiplied(self.profile.factors)),
            scatter_m=None if self.scatter_m is None else factor * self.scatter_m,
            **spread,
        )
