"""What the batched solver is asked, and what it answers. Every array has a row per snapshot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from flowmod.network.ensemble import GroupFactors, Reals
from flowmod.network.model import Bools, Ints
from flowmod.network.project import Floats

ACTIVE, OPEN, SHUT = 0, 1, 2  # a valve's modes
Modes = NDArray[np.int8]

# From some snapshots' numbers and their metered flows in L/s, to their setpoints by device and the slopes of
# those by device and metered flow.
Feedback = Callable[[Ints, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Snapshots:
    """Steady states to solve, each of one member at one moment. Nodes and links are places in the model."""

    member: Ints
    moment: Ints
    setpoint_m: Floats | None = None  # by device; None means today's operation
    demand: tuple[GroupFactors, ...] = ()  # further factors on what customers draw
    head_m: Mapping[int, Floats] = field(default_factory=dict)  # replaces a tank's or a reservoir's
    closed: Mapping[int, Bools] = field(default_factory=dict)  # replaces a link's status
    minor_loss: Mapping[int, Floats] = field(default_factory=dict)  # added to a link's; infinite shuts it
    scatter: Floats | None = None  # standard normal numbers, which the ensemble's scatter_m multiplies
    multiplier: Floats | None = None  # on every demand, negative ones too, like EPANET's
    draw_m3s: Mapping[int, Floats] = field(default_factory=dict)  # added to a junction's demand
    raised_m: Floats | None = None  # by device, added to today's setpoint

    def __len__(self) -> int:
        return len(self.member)

    def take(self, rows: Ints) -> Self:
        return replace(
            self,
            member=self.member[rows],
            moment=self.moment[rows],
            setpoint_m=None if self.setpoint_m is None else self.setpoint_m[rows],
            demand=tuple(layer.take(rows) for layer in self.demand),
            head_m={node: values[rows] for node, values in self.head_m.items()},
            closed={link: values[rows] for link, values in self.closed.items()},
            minor_loss={link: values[rows] for link, values in self.minor_loss.items()},
            scatter=None if self.scatter is None else self.scatter[rows],
            multiplier=None if self.multiplier is None else self.multiplier[rows],
            draw_m3s={node: values[rows] for node, values in self.draw_m3s.items()},
            raised_m=None if self.raised_m is None else self.raised_m[rows],
        )


@dataclass(frozen=True)
class Iterate:
    """The solver's unknowns, from which a like problem is solved sooner. The last axis is the snapshot."""

    flow_m3s: Reals  # by chain
    head_m: Reals  # by node of the skeleton
    mode: Modes  # by valve

    def take(self, rows: Ints) -> "Iterate":
        return Iterate(self.flow_m3s.take(rows, 1), self.head_m.take(rows, 1), self.mode.take(rows, 1))

    def put(self, rows: Ints, part: "Iterate") -> None:
        self.flow_m3s[:, rows], self.head_m[:, rows], self.mode[:, rows] = (
            part.flow_m3s,
            part.head_m,
            part.mode,
        )


@dataclass(frozen=True)
class States:
    """The solved snapshots. Where one has not converged, its values mean nothing."""

    pressure_m: Reals  # by node that was asked for
    link_flow_lps: Floats  # by link that was asked for
    flow_lps: Floats  # by device and meter
    outlet_m: Floats  # by device, like the next two
    lift_m: Floats
    mode: Modes
    azp_m: Floats
    leakage_lps: Floats
    converged: Bools
    iterate: Iterate
