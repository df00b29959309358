"""Generated networks with their sites: small random ones for the tests, and large ones to time."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from flowmod.network.settings import Prv
from flowmod.optimizer.day_inputs import load_day_inputs
from flowmod.optimizer.settings import Problem

FEATURES = ("CV", "PRV", "PSV", "FCV", "TCV", "PBV", "GPV", "PCV", "pump", "emitters", "leakage", "PDA")
ROUGHNESS = {"H-W": (90, 140), "D-W": (0.02, 2), "C-M": (0.01, 0.015)}
DAY = "0.3 0.25 0.9 1.4 1.1 1.0 1.3 0.7"
STREET_M, MAIN_MS = 25, 0.5  # a city's pipes, and the velocity in its mains at the mean demand


def random_problem(
    folder: Path,
    seed: int,
    *,
    side: int = 6,
    loops: int = 10,
    features: Collection[str] = (),
    formula: str = "H-W",
    inner_prvs: int = 1,
    step_minutes: int = 180,
) -> Problem:
    """A square of side ** 2 junctions on a slope, fed from three corners, with a PRV on each feed."""
    rng, count = np.random.default_rng(seed), side**2
    edges, chords = _streets(rng, side, loops)
    rows: dict[str, list[tuple[object, ...]]] = {}

    def add(section: str, *fields: object) -> None:
        rows.setdefault(section, []).append(fields)

    for i in range(count):
        ground = 20 * (i // side) / side + rng.uniform(0, 8)
        add("JUNCTIONS", f"j{i}", ground, rng.uniform(0, 120 / count) * (rng.random() < 0.8), "day")
        if "emitters" in features and rng.random() < 0.5:
            add("EMITTERS", f"j{i}", rng.uniform(0, 2 / count))

    def pipe(name: str, start: str, end: str, diameter: float, status: str = "Open") -> None:
        length, roughness = rng.uniform(600, 3000) / side, rng.uniform(*ROUGHNESS[formula])
        add("PIPES", name, start, end, length, diameter, roughness, rng.choice([0, 0, 2]), status)
        if "leakage" in features:
            add("LEAKAGE", name, rng.uniform(0, 1), rng.uniform(0, 0.02))

    prvs = []
    for k, corner in enumerate((0, side - 1, count - 1)):
        if k == 0 and "pump" in features:
            add("RESERVOIRS", "r0", 40)
            add("JUNCTIONS", "outlet", 10, 0)
            add("PUMPS", "pump r0 outlet HEAD lift")
            for point in ("0 55", "40 42", "80 15", "90 5")[: 3 + seed % 2]:
                add("CURVES", "lift", point)
            pipe("feed0", "outlet", "j0", 250)
        else:
            add("RESERVOIRS", f"r{k}", rng.uniform(72, 85))
            pipe(f"feed{k}", f"r{k}", f"j{corner}", 250)
        prvs.append({"name": f"feed{k}", "link": f"feed{k}"})

    # EPANET allows no two regulating valves at one node, so each kind gets a street with a node in it.
    taken, valves = {0, side - 1, count - 1}, [kind for kind in FEATURES[:8] if kind in features]
    for k, (a, b) in enumerate(chords + edges):
        start, end, diameter = f"j{a}", f"j{b}", rng.choice([100, 150, 200, 250])
        is_clear = k < len(chords) and b not in taken
        if is_clear and valves and (kind := valves.pop()) != "CV":
            add("JUNCTIONS", f"m{k}", 15, 0)
            setting = {"PRV": 25, "PSV": 25, "FCV": 1.5, "TCV": 40, "PBV": 0.3, "PCV": 30}.get(kind, "loss")
            add("VALVES", kind, f"m{k}", end, diameter, kind, setting, 3, "opening" * (kind == "PCV"))
            pipe(f"p{k}", start, f"m{k}", diameter)
        elif is_clear and "CV" in features and not valves and rng.random() < 0.5:
            pipe(f"p{k}", start, end, diameter, "CV")
        else:
            pipe(f"p{k}", start, end, diameter)
            if not is_clear or valves or len(prvs) >= 3 + inner_prvs:
                continue
            prvs.append({"name": f"p{k}", "link": f"p{k}"})
        taken.add(b)
    for point in ("loss 0 0", "loss 5 0.5", "loss 30 8", "opening 20 10", "opening 60 50"):
        add("CURVES", point)
    add("PATTERNS", "day", DAY)
    add("TIMES", "Pattern Timestep 3:00")
    add("OPTIONS", f"Units LPS\nHeadloss {formula}\nEmitter Exponent 0.8")
    if "PDA" in features:
        add("OPTIONS", "Demand Model PDA\nMinimum Pressure 5\nRequired Pressure 30")

    order = ["JUNCTIONS", "RESERVOIRS", "PIPES", *sorted(rows.keys() - {"JUNCTIONS", "RESERVOIRS", "PIPES"})]
    inp = _write_inp(folder / f"random-{seed}.inp", {section: rows[section] for section in order})
    network = {"inp": inp, "step_minutes": step_minutes}
    return Problem.model_validate({"network": network, "limits": {"min_pressure_m": 20}, "prv": prvs})


def city(folder: Path, side: int = 168, loops: int = 660) -> Problem:
    """By default ten times bwfl's junctions, loops, length and demand, with as many PRVs and steps.

    Streets lie on a grid over low hills. Mains grow from a PRV at each corner, sized for what they carry.
    """
    rng, count, grid = np.random.default_rng(1), side**2, _grid(side)
    north, east = np.divmod(np.arange(count), side)
    ground_m = 15 + 12 * np.sin(5 * north / side) * np.cos(7 * east / side) + rng.uniform(0, 3, count)
    demand_lps = rng.exponential(0.02, count) * (rng.random(count) < 0.7)
    corners = [0, side - 1, count - side, count - 1]
    graph = sparse.csr_array((rng.lognormal(0, 1, len(grid)), grid.T.astype(np.int32)), shape=(count, count))
    distance, above, _ = dijkstra(graph, False, corners, return_predecessors=True, min_only=True)
    carried_lps, fed = demand_lps.copy(), np.flatnonzero(above >= 0)
    for node in fed[np.argsort(-distance[fed])].tolist():
        carried_lps[above[node]] += carried_lps[node]
    diameter_mm = np.maximum(25 * np.ceil(np.sqrt(4000 * carried_lps / (np.pi * MAIN_MS)) / 25), 100)
    others = grid[(above[grid[:, 0]] != grid[:, 1]) & (above[grid[:, 1]] != grid[:, 0])]
    pipes = [(f"p{i}", f"j{above[i]}", f"j{i}", diameter_mm[i]) for i in fed]
    pipes += [(f"loop{k}", f"j{a}", f"j{b}", 100) for k, (a, b) in enumerate(rng.permutation(others)[:loops])]
    pipes += [(f"feed{k}", f"r{k}", f"j{i}", diameter_mm[i]) for k, i in enumerate(corners)]
    hours = np.arange(96) / 4
    days = [
        np.interp(hours - late, range(0, 24, 3), np.array(DAY.split(), float), period=24) for late in (0, 1)
    ]
    sections = {
        "JUNCTIONS": [
            (f"j{i}", ground_m[i], demand_lps[i], f"day{2 * east[i] // side}") for i in range(count)
        ],
        "RESERVOIRS": [(f"r{k}", 80) for k in range(len(corners))],
        "PIPES": [(name, a, b, STREET_M, mm, rng.uniform(*ROUGHNESS["H-W"])) for name, a, b, mm in pipes],
        "PATTERNS": [
            (f"day{k}", factor) for k, day in enumerate(days) for factor in day * rng.normal(1, 0.03, 96)
        ],
        "COORDINATES": [(f"j{i}", east[i], north[i]) for i in range(count)],
        "TIMES": [("Duration 24:00",), ("Pattern Timestep 0:15",)],
        "OPTIONS": [("Units LPS",)],
    }
    inp = _write_inp(folder / "city.inp", sections)
    prvs = [
        {"name": f"feed{k}", "link": f"feed{k}", "today_m": 70 - ground_m[i]} for k, i in enumerate(corners)
    ]
    network = {"inp": inp, "step_minutes": 15}
    return Problem.model_validate({"network": network, "limits": {"min_pressure_m": 20}, "prv": prvs})


def with_more_prvs(problem: Problem, count: int, seed: int | None) -> Problem:
    """On pipes whose flow keeps its direction today: random ones, or with no seed those that carry most."""
    inputs = load_day_inputs(problem)
    model, flows = inputs.model, np.array([conditions.flow_m3s for conditions in inputs.conditions])
    order = np.argsort(-abs(flows).mean(axis=0))
    prvs, taken = list(problem.prv), {node for c in model.controls for node in model.ends[c.link]}
    for link in order if seed is None else np.random.default_rng(seed).permutation(order):
        ends = model.ends[link][:: 1 if flows[0, link] > 0 else -1]
        is_one_way = flows[:, link].min() * flows[:, link].max() > 0
        if len(prvs) < count and model.pipes[link] and is_one_way and not taken & {*ends}:
            prvs.append(Prv(name=f"more-{link}", link=model.link_ids[link], outlet=model.node_ids[ends[1]]))
            taken.add(ends[1])
    return problem.model_copy(update={"prv": prvs})


def _write_inp(path: Path, sections: Mapping[str, Iterable[Iterable[object]]]) -> Path:
    lines = (" ".join(map(str, row)) for name, rows in sections.items() for row in ([f"[{name}]"], *rows))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _grid(side: int) -> NDArray[np.int64]:
    """The two ends of each street."""
    grid = np.arange(side**2).reshape(side, side)
    return np.column_stack([np.append(grid[:, :-1], grid[:-1]), np.append(grid[:, 1:], grid[1:])])


def _streets(rng: np.random.Generator, side: int, loops: int) -> tuple[list[list[int]], list[list[int]]]:
    """A random spanning tree of the grid, and some of the other streets, each pointing either way."""
    leaders = list(range(side**2))

    def leader(node: int) -> int:
        while leaders[node] != node:
            leaders[node] = leaders[leaders[node]]
            node = leaders[node]
        return node

    tree: list[list[int]] = []
    chords: list[list[int]] = []
    for street in rng.permuted(rng.permutation(_grid(side)), axis=1).tolist():
        a, b = map(leader, street)
        (chords if a == b else tree).append(street)
        leaders[a] = b
    return tree, chords[:loops]
