"""Looks for single causes that no smooth change of roughness or demand explains: a shut valve, or a leak.

A score test on the linearised fit ranks every link and junction of the core by how far the cost would fall
if it had a further loss, or a leak. The best few are then fitted in full, and one is kept if it pays.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from flowmod.calibration.fit import ModelFit
from flowmod.calibration.parameters import PRIOR, THROTTLE_K, Changes
from flowmod.calibration.score_test import Scores, ScoreTest
from flowmod.errors import JobError
from flowmod.network import toolkit as en
from flowmod.network.project import Floats
from flowmod.network.reduction import fed_nodes

# Falls of the cost. Chance alone gives the best of N places about 2 ln N.
WORTH_A_TRIAL = 8.0  # by the linearised fit
UNLIKELY, FREE_SIZE = 6.0, 5.0  # what a cause must gain beyond chance, and further if its size is fitted
DOUBTFUL = 6.0  # one that falls short by less is not named, but some networks of the ensemble have it
RIVAL = 6.0  # a trial whose cost is this near the best is a likely place too
LEAK_MOVES, WORTH_A_MOVE = 3, 3.0
LIKELY_SHARE = 0.1  # of the best junction's chance, for another to be listed
ALIKE = 0.995  # the cosine above which two places cannot be told apart
TRIAL_ITERATIONS, LEAST_TRIALS, LISTED_PLACES = 5, 3, 8
MOST_WIDENING = 1.3  # of the priors of roughness, during the search

CauseKind = Literal["shut", "throttled", "leak"]


@dataclass(frozen=True)
class SuspectedPlace:
    """A place, with what the linearised fit expects of it."""

    kind: CauseKind
    place: int  # a link of the model, or a node for a leak
    gain: float
    size: float  # the parameter to begin with
    alike: tuple[int, ...]  # the places that would show in the same way, itself first

    def added_to(self, changes: Changes) -> Changes:
        name = {"shut": "shut", "throttled": "throttled", "leak": "leaking"}[self.kind]
        return replace(changes, **{name: (*getattr(changes, name), self.place)})


@dataclass(frozen=True)
class RivalCause:
    """Another explanation of the same readings, and how much lower the heads would be, by core node."""

    chance: float
    quiet_m: Floats  # at the least demand
    peak_m: Floats


@dataclass(frozen=True)
class Cause:
    """A cause that was kept or, with no places, one that is only possible."""

    kind: CauseKind
    places: tuple[int, ...]  # the one that was fitted, then the others that fit about as well
    rivals: tuple[RivalCause, ...]  # other than leaks
    leak_chance: float  # that a leak which the fit does not have is the true cause


Trial = tuple[ModelFit, SuspectedPlace]


def find_causes(fit: ModelFit, rounds: int, trials: int) -> tuple[ModelFit, list[Cause]]:
    """The fit with the causes that pay. It must have converged."""
    causes = []
    for _ in range(rounds):
        fit = fit.copy()
        for name in ("like pipes", "nearby pipes", "each pipe"):  # wide priors would explain any cause away
            fit.prior[name] = min(fit.prior[name], MOST_WIDENING * PRIOR[name])
        queue = list(_shortlist(fit, trials))
        if not queue:
            break
        # The trials must not get the credit for what further iterations do anyway.
        fit = fit.iterate(TRIAL_ITERATIONS - 1, learn="noise")
        bar = fit.cost - 2 * np.log(len(fit.parameters.network.core.links)) - UNLIKELY
        tried = _tried(fit, queue, bar, trials)
        if not tried or _price(tried[0]) > bar + DOUBTFUL:
            break
        near = [trial for trial in tried if _price(trial) < _price(tried[0]) + RIVAL]
        if _price(tried[0]) > bar:
            causes.append(Cause(tried[0][1].kind, (), *_rivals(fit, bar, near)))
            break
        fit, best = tried[0]
        others = [trial for trial in near[1:] if not best.kind == trial[1].kind == "leak"]
        rivals = _rivals(fit, _price(tried[0]), others)
        fit.iterate(2, learn="all")
        if best.kind == "leak":
            fit, places = _best_placed(fit, best.place)
        else:
            places = _likely_links(tried, near)
        causes.append(Cause(best.kind, tuple(dict.fromkeys(places))[:LISTED_PLACES], *rivals))
    return fit, causes


def _price(trial: Trial) -> float:
    """A throttle or a leak can have any size, and must pay for that freedom."""
    return trial[0].cost + FREE_SIZE * (trial[1].kind != "shut")


def _tried(fit: ModelFit, queue: list[SuspectedPlace], bar: float, trials: int) -> list[Trial]:
    """The queue's trials, then those of the best one's neighbours while that helps. The best comes first."""
    tried: list[Trial] = []
    asked, left, leader = list[SuspectedPlace](), 2 * (trials - LEAST_TRIALS) + 1, None
    while queue:
        asked += queue
        tried += [(trial, place) for place in queue if (trial := _trial(fit, place, bar + DOUBTFUL))]
        tried.sort(key=_price)
        if not tried or tried[0][1] is leader or _price(tried[0]) > bar + DOUBTFUL:
            break
        leader = tried[0][1]
        queue = list(islice(_beside(fit, tried[0], asked), min(left, trials // 2)))
        left -= len(queue)
    return tried


def _rivals(fit: ModelFit, price: float, others: list[Trial]) -> tuple[tuple[RivalCause, ...], float]:
    """Beside this fit at its price: the other trials that are not leaks, and the chance of those that are."""
    odds = np.exp([(price - _price(other)) / 2 for other in others])
    extremes, rivals, leak_chance = fit.system.demand_m3s.sum(axis=0).argsort()[[0, -1]], [], 0.0
    for chance, (other, place) in zip((odds / (1 + odds.sum())).tolist(), others, strict=True):
        if place.kind == "leak":
            leak_chance += chance
        else:
            lower_m = np.maximum(fit.states.head_m - other.states.head_m, 0)
            rivals.append(RivalCause(chance, *lower_m[:, extremes].T))
    return tuple(rivals), leak_chance


def _suspects(kind: CauseKind, scores: Scores) -> Iterator[SuspectedPlace]:
    """The places that promise most, the best first, and one for each set that cannot be told apart."""
    gain, effects, length = scores.gain.copy(), scores.effects, (scores.effects**2).sum(axis=0)
    while len(gain) and gain[top := gain.argmax()] > WORTH_A_TRIAL:
        cosine = effects[:, top] @ effects / np.sqrt(np.maximum(length * length[top], 1e-300))
        alike = np.flatnonzero((cosine > ALIKE) & (gain > 0.5 * gain[top]))
        alike = alike[np.argsort(-gain[alike], kind="stable")]
        size = np.log1p(scores.size[top] / THROTTLE_K) if kind == "throttled" else scores.size[top]
        yield SuspectedPlace(
            kind, int(scores.places[top]), float(gain[top]), float(size), tuple(scores.places[alike].tolist())
        )
        gain[alike], gain[top] = 0, 0


def _shortlist(fit: ModelFit, trials: int) -> Iterator[SuspectedPlace]:
    """The best of each kind, then the next best. A link is tried shut where the network can do without it."""
    test = ScoreTest(fit)
    losses = list(islice(_suspects("throttled", test.losses()), 12))
    leaks = list(islice(_suspects("leak", test.leaks()), 6))
    shut = [replace(c, kind="shut") for c in losses if _can_shut(fit, c.place)]
    firsts = sorted([*shut[:1], *losses[:1], *leaks[:1]], key=lambda c: -c.gain)
    others = [*shut[1:], *leaks[1:], *(replace(c, gain=0.8 * c.gain) for c in losses[1:])]
    yield from (chosen := [*firsts, *sorted(others, key=lambda c: -c.gain)][:trials])
    # A logger that fits badly has lost its say in the ranking, and a leak beside it is far from linear.
    network = fit.parameters.network
    if leaks and trials > LEAST_TRIALS and len(loggers := network.places("logger")):
        node = network.gauges[loggers[fit.noise[loggers].argmax()]].place
        if node not in (*fit.parameters.changes.leaking, *(c.place for c in chosen if c.kind == "leak")):
            yield replace(leaks[0], place=node, alike=(node,))


def _beside(fit: ModelFit, leader: Trial, tried: list[SuspectedPlace]) -> Iterator[SuspectedPlace]:
    """The linearised fit cannot tell which link along a main is the shut one, or which junction leaks."""
    network, (trial, best) = fit.parameters.network, leader
    links, ends = network.core.links, network.model.ends
    if best.kind == "leak":
        done = {*trial.parameters.changes.leaking, *(c.place for c in tried if c.kind == "leak")}
        size = float(trial.values[trial.parameters.leak_place(best.place)])
        for node in np.unique(ends[links][(ends[links] == best.place).any(axis=1)]).tolist():
            if node not in done and node < len(network.junction_ids):
                yield replace(best, place=node, size=size, alike=(node,))
    else:
        touching = links[np.isin(ends[links], ends[best.place]).any(axis=1)].tolist()
        for link in dict.fromkeys([*touching, *best.alike]):
            if _can_shut(fit, link) and not any(c.kind == "shut" and c.place == link for c in tried):
                yield replace(best, kind="shut", place=link, alike=(link,))


def _likely_links(tried: list[Trial], near: list[Trial]) -> list[int]:
    """Those of the trials near the best, then those that look like them and that no trial has ruled out."""
    links = [place for _, place in near if place.kind != "leak"]
    refuted = {c.place for _, c in tried if c.kind == links[0].kind} - {c.place for c in links}
    return [c.place for c in links] + [place for c in links for place in c.alike if place not in refuted]


def _best_placed(fit: ModelFit, junction: int) -> tuple[ModelFit, list[int]]:
    """The fit with its leak moved while that pays; and its junction, then the others that are likely.

    A large leak is far from linear, so the junctions are ranked again about the fit that has it.
    """
    for moves_left in reversed(range(LEAK_MOVES + 1)):
        scores, parameters = ScoreTest(fit, without=junction).leaks(), fit.parameters
        here, top = int(np.flatnonzero(scores.places == junction)[0]), int(scores.gain.argmax())
        if not moves_left or scores.gain[top] < scores.gain[here] + WORTH_A_MOVE:
            break
        kept, place = (
            [node for node in parameters.changes.leaking if node != junction],
            int(scores.places[top]),
        )
        shift = scores.imitation[:, [here, top]] @ [
            fit.values[parameters.leak_place(junction)],
            -scores.size[top],
        ]
        moved = replace(fit, values=fit.values + shift).copy(
            replace(parameters.changes, leaking=(*kept, place))
        )
        moved.values[moved.parameters.leak_place(place)] = scores.size[top]
        moved.values, moved.cost = moved.values.clip(moved.parameters.least, moved.parameters.most), np.inf
        try:
            if moved.settle(1).iterate(3, learn="noise").cost >= fit.cost:
                break
        except (JobError, np.linalg.LinAlgError):
            break
        fit, junction = moved, place
    chances = scores.chances
    likely = np.argsort(-chances, kind="stable")[: (chances > LIKELY_SHARE * chances.max()).sum()]
    return fit, [junction, *scores.places[likely].tolist()]


def _can_shut(fit: ModelFit, link: int) -> bool:
    """Whether every junction that has a supply keeps one, also while the boundary valves are shut."""
    parameters = fit.parameters
    network, changes = parameters.network, parameters.changes
    model, meters = network.model, [place for place, _ in network.metered.values()]
    if (
        not parameters.can_throttle[link]
        or model.link_type[link] == en.CVPIPE
        or link in (*meters, *changes.throttled)
    ):
        return False
    joins, fed = ~network.always_shut, []
    for links in ([*network.boundaries, *changes.shut], [link]):
        joins[links] = False
        fed.append(fed_nodes(model.ends[joins], len(model.node_ids), model.free_count).sum())
    return bool(fed[0] == fed[1])


def _trial(fit: ModelFit, candidate: SuspectedPlace, bar: float) -> ModelFit | None:
    trial = fit.copy(candidate.added_to(fit.parameters.changes))
    if candidate.kind != "shut":
        place = trial.parameters.part["leak" if candidate.kind == "leak" else "throttle"].stop - 1
        trial.values[place] = min(candidate.size, trial.parameters.most[place] / 2)
    trial.errors, trial.cost = None, np.inf
    try:
        trial.settle(2 if candidate.kind == "shut" else 1).iterate(2, learn="noise")
        for _ in range(TRIAL_ITERATIONS - 2):
            before = trial.cost
            if trial.iterate(1, learn="noise").cost - 4 * max(before - trial.cost, 0) > bar:
                break  # at this rate it will never pay
    except (JobError, np.linalg.LinAlgError):
        return None  # the network cannot work that way
    return trial
