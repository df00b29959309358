"""Random steps of random days in the networks that the real one may be, and how curves fare in them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flowmod.curves.curve import Curve
from flowmod.curves.design.batch_law import CurveLaw
from flowmod.network.batch.network import BatchNetwork
from flowmod.network.batch.newton import SolvedBatch
from flowmod.network.batch.snapshots import Iterate, Snapshots
from flowmod.network.batch.solver import BatchSolver
from flowmod.network.ensemble import DemandVariation, Ensemble, Reals
from flowmod.network.ensemble_prior import ErrorPrior, draw_prior, draw_snapshots
from flowmod.network.model import Ints
from flowmod.network.project import Floats
from flowmod.network.pumps import Station

HELD_M = 0.25  # a step is held if no junction is further under its floor
SAFELY_HELD_M = HELD_M / 2
BALANCED_M = 0.008  # of a random step, which is good to a centimetre and saves a quarter of the time
UNSOLVED_M = 10.0  # the shortfall of a step in which the loop finds no rest
STEPS_PER_MEMBER = 2  # of the prior, which has as many members as are wanted
LEAST_BLOCKS, BLOCK_VALUES = 4, 6_000_000  # a block has at most this many junctions times steps

BlockName = tuple[int, int, int]  # its stream of random numbers, its place in that, and its count of steps


@dataclass(frozen=True)
class Uncertainty:
    """All that is not known of a site: its network, its days, and what its meters will read."""

    network: BatchNetwork
    moments: Ints  # those that the days consist of
    minimum_m: Floats  # by junction
    networks: Ensemble | ErrorPrior  # those that fit the readings, or the prior to draw from
    variation: DemandVariation
    reading_error: float  # of the flow that a curve reads, as the standard deviation of its logarithm
    seed: int
    stations: Mapping[str, Station] = field(default_factory=dict)  # whose top speed limits their head

    @property
    def step_cost(self) -> float:
        """About the microseconds that one step takes to solve: a measure of time that is repeatable."""
        network = self.network
        dense = 0.6 * max(len(network.valves) ** 2 - 100, 0)
        return 30 + 0.07 * len(network.junction_ids) + 0.6 * len(network.chains.nodes) + dense

    def blocks(self, stream: int, steps: int) -> list[BlockName]:
        """How these many steps are shared out. It does not depend on the number of workers."""
        count = max(LEAST_BLOCKS, math.ceil(steps * len(self.minimum_m) / BLOCK_VALUES))
        return [(stream, place, math.ceil(steps / count)) for place in range(count)]

    def members(self, count: int, random: np.random.Generator) -> Ensemble:
        if isinstance(self.networks, ErrorPrior):
            return replace(draw_prior(self.network, self.networks, count, random), variation=self.variation)
        return replace(self.networks, variation=self.variation)

    def widened(self, factor: float) -> "Uncertainty":
        """With every deviation this many times as large."""
        return replace(
            self,
            networks=self.networks.scaled(factor),
            variation=self.variation.scaled(factor),
            reading_error=factor * self.reading_error,
        )

    def draw(self, name: BlockName) -> "StepBlock":
        stream, place, steps = name
        random = np.random.default_rng([self.seed, stream, place])
        ensemble = self.members(math.ceil(steps / STEPS_PER_MEMBER), random)
        # Every member and every moment comes equally often, in a random pairing.
        member = np.resize(random.permutation(ensemble.size), steps)
        moment = random.permutation(np.resize(random.permutation(self.moments), steps))
        snapshots = draw_snapshots(self.network, ensemble, member, moment, random)
        floor_m, iterate = self._floors(ensemble, snapshots)
        reading = np.exp(random.normal(0, self.reading_error, steps))
        return StepBlock(ensemble, snapshots, reading, floor_m, iterate)

    def _floors(self, ensemble: Ensemble, snapshots: Snapshots) -> tuple[Reals, Iterate]:
        """By junction and step, under today's operation; and that state."""
        network, solver, steps = self.network, self.solver(ensemble), len(snapshots)
        iterate, floor_m = solver.first_guess(snapshots), np.empty((len(self.minimum_m), steps), np.float32)
        minimum_m, flow_lps = (
            self.minimum_m.astype(np.float32)[:, None],
            np.zeros((steps, len(network.metered))),
        )
        for today in solver.batches(snapshots, iterate):
            floor_m[:, _as_slice(today.rows)] = np.fmin(today.pressure_m, minimum_m)
            floor_m[:, today.rows[~today.converged]] = minimum_m
            flow_lps[today.rows[today.converged]] = today.flow_lps[today.converged]

        # A device that already follows its flow gives more on a busy day than its usual day says.
        links, signs = np.array([network.metered[name] for name in network.devices]).T
        usual_lps = 1000 * signs * network.moments.flow_m3s[:, links][snapshots.moment]
        rise = [ensemble.today_rise_m_per_lps.get(name, 0.0) for name in network.devices]
        raised_m = np.maximum(flow_lps[:, : len(links)] - usual_lps, 0) * rise
        rows = np.flatnonzero(raised_m.max(axis=1) > HELD_M)
        for today in solver.batches(replace(snapshots, raised_m=raised_m).take(rows), iterate.take(rows)):
            solved = today.converged
            floor_m[:, rows[today.rows[solved]]] = np.fmin(today.pressure_m[:, solved], minimum_m)
        return floor_m, iterate

    def solve(
        self, block: "StepBlock", curves: Sequence[Curve], iterate: Iterate
    ) -> Iterator[tuple[SolvedBatch, CurveLaw, Reals]]:
        """The batches in closed loop, each with the room over its floors, by junction and step."""
        law = self.law(block, curves)
        for batch in self.solver(block.ensemble).batches(block.snapshots, iterate, law):
            yield batch, law, batch.pressure_m - block.floor_m[:, _as_slice(batch.rows)]

    def solver(self, ensemble: Ensemble) -> BatchSolver:
        return BatchSolver(self.network, ensemble, self.stations, BALANCED_M)

    def law(self, block: "StepBlock", curves: Sequence[Curve]) -> CurveLaw:
        times_s = self.network.moments.times_s[block.snapshots.moment]
        return CurveLaw(self.network, curves, times_s, block.reading)

    def try_curves(self, name: BlockName, sets: Sequence[Sequence[Curve]]) -> "Shortfalls":
        """Sets go from low to high. A step that one holds with room to spare is not solved for the next."""
        block = self.draw(name)
        rows = every = np.arange(len(block.reading))
        shortfall_m, failing = np.zeros((len(sets), len(rows))), np.zeros((len(sets), len(self.minimum_m)))
        limiting = np.zeros_like(failing)
        flow_lps, setpoint_m = (
            np.zeros((len(rows), len(n))) for n in (self.network.metered, self.network.devices)
        )
        for place, curves in enumerate(sets):
            found = shortfall_m[place]
            if place:
                found[:] = shortfall_m[place - 1]
                fall_m = (setpoint_m - self.law(block, curves)(every, flow_lps)[0]).max(axis=1, initial=0)
                rows = np.flatnonzero(found + fall_m > SAFELY_HELD_M)
            part = block.take(rows) if place else block
            for batch, _, room_m in self.solve(part, curves, part.iterate):
                own, solved = rows[batch.rows], batch.converged
                found[own] = np.where(solved, -room_m.min(axis=0), UNSOLVED_M)
                flow_lps[own[solved]], setpoint_m[own[solved]] = (
                    batch.flow_lps[solved],
                    batch.setpoint_m[solved],
                )
                failed = np.flatnonzero(solved & (found[own] > HELD_M))
                np.add.at(limiting[place], room_m[:, failed].argmin(axis=0), 1)
                failing[place] += (room_m[:, failed] < -HELD_M).sum(axis=1)
        first = name[1] * block.ensemble.size if isinstance(self.networks, ErrorPrior) else 0
        return Shortfalls(
            shortfall_m, block.snapshots.member + first, block.snapshots.moment, failing, limiting
        )


@dataclass(frozen=True)
class StepBlock:
    """Some random steps. Each has its own floors: those of its own network on its own day."""

    ensemble: Ensemble
    snapshots: Snapshots
    reading: Floats  # a factor on the flow that the curves read
    floor_m: Reals  # by junction and step
    iterate: Iterate  # today's state, to start from

    def take(self, rows: Ints) -> "StepBlock":
        parts = self.snapshots.take(rows), self.reading[rows], self.floor_m[:, rows], self.iterate.take(rows)
        return StepBlock(self.ensemble, *parts)


@dataclass(frozen=True)
class Shortfalls:
    """How some sets of curves fared in the same random steps."""

    worst_m: Floats  # by set and step: the furthest that a junction is under its floor
    member: Ints  # by step
    moment: Ints
    failing: Floats  # by set and junction: in how many steps it is not held
    limiting: Floats  # likewise: in how many of those it is the furthest under its floor

    @classmethod
    def joined(cls, parts: Sequence["Shortfalls"]) -> "Shortfalls":
        return cls(
            np.hstack([part.worst_m for part in parts]),
            np.concatenate([part.member for part in parts]),
            np.concatenate([part.moment for part in parts]),
            np.sum([part.failing for part in parts], axis=0),
            np.sum([part.limiting for part in parts], axis=0),
        )

    @property
    def held(self) -> Floats:
        """By set, the share of the steps."""
        return np.asarray((self.worst_m <= HELD_M).mean(axis=1))


def _as_slice(rows: Ints) -> Ints | slice:
    """Ascending rows, as a slice if they have no gap: numpy then copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
