"""What curve design needs to know of a site."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from flowmod.curves.settings import CurveSettings
from flowmod.optimizer.settings import Problem

if TYPE_CHECKING:  # the live process reads sites, and loads no numpy
    from flowmod.curves.curve import Curve
    from flowmod.network.ensemble import Ensemble

Adjust = Callable[[Sequence["Curve"]], Sequence["Curve"]]


class DesignProblem(Problem):
    """An optimisation problem, with the settings of its curves."""

    curves: CurveSettings = CurveSettings()


@dataclass(frozen=True)
class DesignOptions:
    """What curve design may be told beyond the keys of a DesignProblem."""

    ensemble: "Ensemble | None" = None  # the networks that fit the readings; default: the prior
    lateness_s: Mapping[str, float] = field(default_factory=dict)  # by device and meter, of its flow
    held_flow: float = 1.0  # how many times the mean of a rough flow the controller reads its curves at
    logged: Collection[str] = ()  # the junctions that have a pressure logger
    pump_states: Sequence[Mapping[str, float]] = ()  # settings by link, under each of which the floors hold
    adjust: Adjust = tuple  # the last change to the curves before their proof
