"""Curves for a stated reliability, judged in EPANET on networks and days that they have not seen."""

from dataclasses import replace

import numpy as np
import pytest

from flowmod.curves.curve import write_curves
from flowmod.curves.design import reliability
from flowmod.curves.design.uncertainty import HELD_M, Uncertainty
from flowmod.network.batch import network as batch_network
from flowmod.network.batch.network import read_batch_network
from flowmod.network.ensemble import DemandVariation
from flowmod.network.ensemble_prior import TYPICAL_ERROR, apply_roughness, draw_days, draw_prior
from flowmod.network.hydraulics import Hydraulics
from flowmod.optimizer.floors import minimum_m
from flowmod.site.model import load_site
from tests.curves.design.conftest import write_street

ONE_FEED = {"network": 'closed = ["east"]\nsource_heads_m = { r1 = 140 }', "rest": "", "today_m": 120}


@pytest.fixture(scope="module", autouse=True)
def fewer_steps():
    """As many as the largest network gets."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            reliability, "STEPS", {key: (0, *counts) for key, (_, *counts) in reliability.STEPS.items()}
        )
        yield


@pytest.fixture(scope="module")
def planned(tmp_path_factory, design):
    """By the keys of [curves]: the street with one feed, and its design."""
    found = {}

    def plan(curves="", **options):
        if options or curves not in found:
            site = write_street(tmp_path_factory.mktemp("street"), curves, **ONE_FEED)
            if options:
                return site, design(site, **options)
            found[curves] = site, design(site)
        return found[curves]

    return plan


def share_held_in_epanet(site, curves, days):
    """Each day is in a network of its own. The one curve reads the whole demand, whatever the setpoint."""
    network, random, held = read_batch_network(site), np.random.default_rng(99), []
    ensemble, (curve,) = draw_prior(network, TYPICAL_ERROR, days, random), curves
    with Hydraulics(site) as plant:
        for member, factors in enumerate(draw_days(network, ensemble, days, random).astype(float)):
            apply_roughness(plant.project, network, ensemble, member)
            for _ in plant.steps():
                plant.demand_factors = factors[plant.step]
                plant.enter()
                flow_lps = plant.solve(plant.today_m)["west"]
                floor_m = np.minimum(plant.pressures_m(), site.limits.min_pressure_m)
                plant.solve({"west": curve.at(flow_lps)})
                held.append((floor_m - plant.pressures_m()).max() <= HELD_M)
    return np.mean(held)


@pytest.mark.parametrize(("keys", "target", "within"), [("", 0.99, 0.01), ("reliability = 0.8", 0.8, 0.06)])
def test_plan_gets_the_reliability_that_it_claims(planned, keys, target, within):
    site, design = planned(keys)
    found = design.reliability
    assert found.target == target and not found.falls_short
    assert found.held == pytest.approx(target, abs=within / 1.5)
    assert share_held_in_epanet(site, design.curves, 250) == pytest.approx(found.held, abs=within)


def test_trusted_model_is_lower_claims_nothing_and_is_often_short(planned):
    site, trusted = planned("trust_model = true")
    assert trusted.reliability is None and trusted.chosen.azp_m < planned()[1].chosen.azp_m - 2
    assert share_held_in_epanet(site, trusted.curves, 50) < 0.75


def test_allowance_is_small_at_night_and_large_at_the_peak(planned):
    extra_m = planned()[1].day.outlet_m["west"] - planned("trust_model = true")[1].day.outlet_m["west"]
    assert 0 < 4 * extra_m[0] < extra_m[2]


def test_plan_says_what_following_the_peaks_of_a_rough_flow_costs(planned):
    assert planned()[1].reliability.rough_flow_adds_m == 0
    design = planned(held_flow=1.1)[1]
    (curve,), flows = design.curves, design.day.flow_lps["west"]
    higher_m = np.mean([curve.at(1.1 * flow) - curve.at(flow) for flow in flows])
    assert higher_m > 0.5 and design.reliability.rough_flow_adds_m == pytest.approx(higher_m, abs=0.05)


def test_better_model_needs_less_pressure_and_a_margin_adds_to_it(planned):
    typical, better = planned()[1], planned('model_quality = "calibrated"')[1]
    assert better.chosen.azp_m < typical.chosen.azp_m - 1
    assert better.reliability.logging_wins_m < typical.reliability.logging_wins_m
    extra = planned('model_quality = "calibrated"\nmargin_m = 2')[1]
    assert extra.chosen.azp_m == pytest.approx(better.chosen.azp_m + 2, abs=0.3)
    assert extra.reliability.held > better.reliability.held


def test_readings_win_about_what_the_plan_without_them_said(planned):
    site, before = planned()
    fitted = draw_prior(read_batch_network(site), TYPICAL_ERROR.scaled(0.25), 200, np.random.default_rng(1))
    after = planned(ensemble=fitted)[1]
    assert after.reliability.from_readings and after.reliability.logging_wins_m is None
    assert before.chosen.azp_m - after.chosen.azp_m == pytest.approx(
        before.reliability.logging_wins_m, rel=0.3
    )


def test_trade_off_rises_through_the_plan(planned):
    found = planned()[1].reliability
    assert (np.diff(found.trade_off, axis=0) > 0).all()
    assert (found.azp_m, found.held) in found.trade_off[1:-1]


def test_risk_and_the_first_logger_are_at_the_high_far_end(planned):
    design = planned()[1]
    found, ids = design.reliability, design.day.junction_ids
    assert found.risk[ids.index("a")] == 0 < found.risk[ids.index("c")] <= 1 - found.held + 1e-9
    assert found.next_loggers[0].node in "cd"
    assert 0.5 < sum(place.wins_m for place in found.next_loggers) / found.logging_wins_m <= 1


def test_range_that_is_in_the_way_is_reported_and_not_hidden(street, design):
    top_m = design(street(**ONE_FEED)).curves[0].top_m
    found = design(street("", west=f"max_m = {top_m + 0.1}", **ONE_FEED)).reliability
    assert found.falls_short and found.held < 0.98


def test_result_does_not_depend_on_the_workers(planned, design):
    site, alone = planned()
    shared = design(site, workers=2)
    assert (shared.curves, shared.reliability) == (alone.curves, alone.reliability)


def test_skipping_steps_that_are_safely_held_changes_no_count(planned):
    site, design = planned()
    network = read_batch_network(site)
    steps = Uncertainty(
        network, np.arange(6), minimum_m(site.limits, network), TYPICAL_ERROR, DemandVariation(), 0.02, 0
    )
    (curve,) = design.curves
    flows, metres = np.array(curve.table).T
    tilt = np.linspace(-1, 1, len(flows))
    sets = [
        [replace(curve, table=tuple(zip(flows, metres + change, strict=True)))]
        for change in (-3 + tilt, -1 - 3 * tilt)
    ]
    both, alone = steps.try_curves((0, 0, 800), sets), steps.try_curves((0, 0, 800), sets[1:])
    assert both.held[1] == alone.held[0] < 1 and (both.failing[1] == alone.failing[0]).all()


def test_network_past_the_batched_solver_gets_rough_pipes_and_a_note(planned, street, design, monkeypatch):
    trusted = planned("trust_model = true")[1]
    monkeypatch.setattr(batch_network, "MOST_VALVES", 0)
    result = design(street("", **ONE_FEED))
    assert result.reliability is None and "the reliability is not estimated" in result.notes[0]
    assert result.chosen.azp_m > trusted.chosen.azp_m + 2


def test_net25_reaches_its_figure_by_the_field_referee(shared, design, referee, tmp_path):
    site = shared / "cases" / "net25.toml"
    result = design(load_site(site))
    write_curves(tmp_path / "curves.json", result.curves)
    judged = [
        referee(site, tmp_path, script="field_referee.py", options=["--real", real, "--days", 5])
        for real in (1, 2, 3)
    ]
    held = np.mean([verdict["steps_held"] for verdict in judged])
    assert held >= 0.97 and held == pytest.approx(result.reliability.held, abs=0.02)
    assert np.mean([verdict["azp_m"] for verdict in judged]) <= 34.3
