"""Normal boundary intersection for a day of separate steps, by a search on the multiplier.

Both objectives are scaled to run from 0 to 1 between the front's ends. NBI asks for the best plan on each of
some evenly spaced normals to the line between the ends, that is, for given values of first - second
(Nerantzis et al. 2020, problem 3). Only that condition couples the steps, and its multiplier turns it into a
weighted sum: (1 - share) * first + share * second.

Where the front is straight or not convex, the steps jump as the share passes one value, and no single share
reaches the normals in between. There some steps take the share from just below the jump and the rest that
from just above it, which gives a plan on the chord: as good as the front there, or better, to within a step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from network.project import Floats

NEAR_ENOUGH = 0.06  # of the spacing between normals
FLAT = 0.002  # of the scaled objectives: a front that is this close to its chord counts as straight


@dataclass(frozen=True)
class Sample:
    """A solved day."""

    shares: Floats  # by step
    values: Floats  # by objective and step, scaled

    @property
    def totals(self) -> Floats:
        return np.asarray(self.values.sum(axis=1))

    @property
    def position(self) -> float:
        """Along the front, from -1 to 1."""
        return float(self.totals[0] - self.totals[1])


def nearest(samples: Sequence[Sample], count: int) -> list[int]:
    """The sample for each of `count` normals, without repeats. Dominated samples are passed over."""
    kept = undominated([sample.totals for sample in samples])
    positions = np.array([samples[i].position for i in kept])
    return list(dict.fromkeys(kept[abs(positions - normal).argmin()] for normal in np.linspace(-1, 1, count)))


def undominated(points: Sequence[Floats]) -> list[int]:
    """The points that no other equals or beats in both objectives. Of equal points, the first."""
    kept: list[int] = []
    for i in sorted(range(len(points)), key=lambda i: tuple(points[i])):
        if not kept or points[i][1] < points[kept[-1]][1]:
            kept.append(i)
    return kept


def next_shares(samples: Sequence[Sample], count: int) -> list[Floats]:
    """What to solve next: shares for each normal that has no sample near it, and may yet get one."""
    front = [samples[i] for i in undominated([sample.totals for sample in samples])]
    positions, wanted = np.array([sample.position for sample in front]), list[Floats]()
    for normal in np.linspace(-1, 1, count)[1:-1].tolist():
        above = int(np.searchsorted(positions, normal))
        if abs(positions - normal).min() < NEAR_ENOUGH * 2 / (count - 1) or above in (0, len(front)):
            continue
        tried = [*(sample.shares for sample in samples), *wanted]
        ideas = _ideas(front[above - 1], front[above], normal)
        wanted += [idea for idea in ideas if all(abs(idea - old).max() > 1e-5 for old in tried)][:1]
    return wanted


def _ideas(below: Sample, above: Sample, normal: float) -> list[Floats]:
    """Shares that should land between two neighbours on the front, the most promising first."""
    rise, fall = (above.totals - below.totals) * (1, -1)
    level = rise / (rise + fall)  # the share at which both are equally good
    low, high = float(below.shares.mean()), float(above.shares.mean())
    way = (normal - below.position) / (above.position - below.position)
    middle = np.clip(level, low + 0.1 * (high - low), high - 0.1 * (high - low))
    single = np.full(len(below.shares), np.interp(way, [0, 0.5, 1], [low, middle, high]))
    mixed = _mixed(below, above, normal)
    # The front lies in the triangle between the chord and the lines of equal weighted sum through its ends.
    depth = (rise + fall) * max(level - low, 0) * max(high - level, 0) / max(high - low, 1e-12)
    straight = depth < FLAT and high - low < 0.2
    return [mixed, single] if straight or np.ptp(below.shares) or np.ptp(above.shares) else [single, mixed]


def _mixed(below: Sample, above: Sample, normal: float) -> Floats:
    """Move steps from one sample's share to the other's, those that trade best first."""
    rises, falls = (above.values - below.values) * [[1], [-1]]
    moves, shares, missing = rises + falls, below.shares.copy(), normal - below.position
    for k in np.argsort(rises / np.maximum(moves, 1e-12), kind="stable"):
        if 0 < moves[k] < 2 * missing:
            shares[k], missing = above.shares[k], missing - moves[k]
    return shares
