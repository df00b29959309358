"""The batched solver beside EPANET."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.generated import FEATURES, random_problem
from flowmod.network import toolkit as en
from flowmod.network.batch import elimination
from flowmod.network.batch.elimination import BatchLimitError, Elimination
from flowmod.network.batch.network import read_batch_network
from flowmod.network.batch.response import Response
from flowmod.network.batch.snapshots import ACTIVE, OPEN, SHUT
from flowmod.network.batch.solver import BatchSolver, Snapshots
from flowmod.network.day import run_day
from flowmod.network.ensemble import Ensemble, SingleLeak
from flowmod.network.ensemble_prior import TYPICAL_ERROR, apply_roughness, draw_prior
from flowmod.network.hydraulics import Hydraulics
from flowmod.site.model import load_site

WITHIN_M = 0.02


def whole_day(network, member=0, **more):
    moments = np.arange(len(network.moments))
    return Snapshots(np.full(len(moments), member), moments, **more)


def assert_agrees(states, day):
    """In the steps that EPANET itself solves."""
    solved, flow_lps = day.balanced, np.column_stack(list(day.flow_lps.values()))
    assert states.converged.all() and solved.mean() > 0.8
    assert abs(states.pressure_m - day.pressure_m)[solved].max() < WITHIN_M
    assert states.flow_lps[solved] == pytest.approx(flow_lps[solved], abs=0.1, rel=0.005)
    assert states.azp_m[solved] == pytest.approx(day.azp_m[solved], abs=WITHIN_M)


@pytest.mark.parametrize(("feature", "formula"), list(zip(FEATURES, ["C-M", "D-W", "H-W"] * 4, strict=True)))
def test_new_setpoints_give_epanets_pressures_and_flows(tmp_path, feature, formula):
    problem = random_problem(tmp_path, FEATURES.index(feature), features=[feature], formula=formula)
    network = read_batch_network(problem)
    setpoints = np.random.default_rng(0).uniform(35, 60, (len(network.moments), len(network.devices)))
    day = run_day(problem, dict(zip(network.devices, setpoints.T, strict=True)))
    states = BatchSolver(network).solve(whole_day(network, setpoint_m=setpoints))
    assert_agrees(states, day)
    if feature == "emitters":  # a leaking pipe also leaks at the node that a device adds, which is left out
        assert states.leakage_lps == pytest.approx(day.leakage_lps, rel=0.005)


def test_valves_open_throttle_and_shut_by_their_setpoints(tmp_path):
    network = read_batch_network(random_problem(tmp_path, 0, inner_prvs=0))
    setpoints = np.array([[200.0, 5, 5], [50, 5, 5]])
    states = BatchSolver(network).solve(Snapshots(np.zeros(2, int), np.zeros(2, int), setpoints))
    assert states.mode.tolist() == [[OPEN, SHUT, SHUT], [ACTIVE, SHUT, SHUT]]
    assert states.outlet_m[1, 0] == pytest.approx(50) and abs(states.flow_lps[:, 1:]).max() < 1e-3


@pytest.mark.parametrize("case", ["bwfl", "exnet", "l-town", "c-town", "pescara"])
def test_member_of_a_public_network_agrees_with_epanet(shared, case):
    site = load_site(shared / "cases" / f"{case}.toml")
    site = site.model_copy(update={"network": site.network.model_copy(update={"step_minutes": 240})})
    network = read_batch_network(site)
    ensemble = draw_prior(network, TYPICAL_ERROR.scaled(0.5), 2, np.random.default_rng(1))
    states = BatchSolver(network, ensemble).solve(whole_day(network, member=1))
    with Hydraulics(site, today=True) as plant:
        apply_roughness(plant.project, network, ensemble, 1)
        plant.demand_factors = np.where(plant.customers, ensemble.demand[1].astype(float), 1)
        for _ in plant.steps():
            plant.solve(plant.today_m)
            assert states.converged[plant.step]
            assert abs(plant.pressures_m() - states.pressure_m[plant.step]).max() < WITHIN_M
            if (plant.project.node_types() == en.TANK).any():
                break  # its levels now part from the model's


def test_shut_pipe_at_higher_demand_agrees_with_epanet(tmp_path):
    problem = random_problem(tmp_path, 3)
    network = read_batch_network(problem)
    pipe, count = network.model.link_ids.index("p5"), len(network.moments)
    snapshots = whole_day(network, multiplier=np.full(count, 1.3))
    shut = problem.model_copy(update={"network": problem.network.model_copy(update={"closed": ["p5"]})})
    day = run_day(shut, demand=1.3)
    assert abs(day.pressure_m - run_day(problem, demand=1.3).pressure_m).max() > 5 * WITHIN_M
    assert_agrees(BatchSolver(network).solve(replace(snapshots, closed={pipe: np.ones(count, bool)})), day)
    ensemble = Ensemble(minor_loss={pipe: np.array([np.inf])})
    assert_agrees(BatchSolver(network, ensemble).solve(snapshots), day)


def test_leak_that_a_member_has_elsewhere_agrees_with_epanet(example_town):
    def with_emitter(rows):
        example_town.with_suffix(".inp").write_text(text.replace("[END]", "") + f"\n[EMITTERS]\n{rows}\n")
        return load_site(example_town)

    text = example_town.with_suffix(".inp").read_text().replace("Exponent 1.18", "Exponent 0.7")
    day = run_day(with_emitter("w2 0\nw16 2"))
    network = read_batch_network(with_emitter("w2 1\nw16 0"))
    filed, moved = (network.junction_ids.index(name) for name in ("w2", "w16"))
    leak = SingleLeak(*(np.array([value]) for value in (moved, 0.002 * 30**0.7, 30.0, 0.7)))
    ensemble = Ensemble(leaks=(leak,), removed_emitters={filed: 0.001})
    assert abs(BatchSolver(network).solve(whole_day(network)).pressure_m - day.pressure_m).max() > 5
    assert_agrees(BatchSolver(network.for_leaks(ensemble.leaking), ensemble).solve(whole_day(network)), day)


def test_result_does_not_depend_on_the_size_of_a_batch(tmp_path):
    network = read_batch_network(random_problem(tmp_path, 2, features=["emitters", "PRV"]))
    solver = BatchSolver(network, draw_prior(network, TYPICAL_ERROR, 10, np.random.default_rng(0)))
    snapshots = Snapshots(*np.divmod(np.arange(80), 8))
    whole = solver.solve(snapshots)
    solver.batch_size = 7
    assert whole.converged.all() and solver.solve(snapshots).pressure_m == pytest.approx(
        whole.pressure_m, abs=0.005
    )


def test_feedback_rests_where_each_setpoint_is_its_laws(tmp_path):
    network = read_batch_network(random_problem(tmp_path, 1, inner_prvs=0))

    def law(rows, flow_lps):
        return [50, 45, 35] + 0.1 * flow_lps.sum(axis=1, keepdims=True), np.full((len(rows), 3, 3), 0.1)

    solver = BatchSolver(network)
    closed = solver.solve(whole_day(network), feedback=law)
    opened = solver.solve(whole_day(network, setpoint_m=law(closed.flow_lps, closed.flow_lps)[0]))
    assert closed.converged.all() and (closed.mode == ACTIVE).any()
    assert closed.pressure_m == pytest.approx(opened.pressure_m, abs=0.005)


def test_response_is_that_of_solving_again(tmp_path):
    network = read_batch_network(random_problem(tmp_path, 1, inner_prvs=0))
    solver = BatchSolver(network, balanced_m=1e-4)
    setpoints = 50 - network.model.elevation_m[[0, 5, 35]]  # the same head at each feed
    snapshots = whole_day(network, setpoint_m=np.tile(setpoints, (8, 1))).take(np.array([3]))
    *_, batch = solver.batches(snapshots, solver.first_guess(snapshots))
    response = Response(batch)
    assert (batch.iterate.mode == ACTIVE).all()
    for j, nudge_m in enumerate(0.01 * np.eye(3)):
        up, down = (
            solver.solve(replace(snapshots, setpoint_m=setpoints[None] + s * nudge_m)) for s in (1, -1)
        )
        assert (
            pytest.approx(50 * (up.pressure_m - down.pressure_m), abs=0.02)
            == response.pressure_m(slice(None))[j].T
        )
        assert pytest.approx(50 * (up.flow_lps - down.flow_lps), rel=0.03) == response.flow_lps[j].T
        assert response.azp_m[j] == pytest.approx(50 * (up.azp_m - down.azp_m), abs=0.01)


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.column_stack([np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])])


def test_elimination_gives_the_dense_solution_across_twelve_orders_of_conductance():
    random, ends, retained = (
        np.random.default_rng(0),
        np.vstack([grid(6), [[0, 1], [7, 7]]]),
        np.array([3, 20]),
    )
    conductance, ground = 10 ** random.uniform(-8, 4, (len(ends), 1)), random.uniform(0, 1, (36, 1))
    supply, incidence = random.normal(size=(36, 1)), np.eye(36)[ends[:, 0]] - np.eye(36)[ends[:, 1]]
    wanted = np.linalg.solve(incidence.T @ (conductance * incidence) + np.diag(ground[:, 0]), supply)
    order = Elimination(ends, 36, retained)
    reduced = order.reduce(conductance, ground, supply)
    retained_m = np.linalg.solve(reduced.matrix[0], reduced.supply.T)
    assert order.expand(reduced, retained_m) == pytest.approx(wanted, rel=1e-6)


def test_network_with_too_many_loops_is_refused(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_PRODUCTS", 1000)
    with pytest.raises(BatchLimitError, match="so many loops"):
        Elimination(grid(20), 400, np.array([0]))
