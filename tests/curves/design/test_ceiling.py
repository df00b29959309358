"""A curve says what its valve gives where it asks for more than the inlet has."""

import math

import numpy as np
import pytest

from flowmod.curves.curve import Curve, read_curves, write_curves
from flowmod.curves.design.release import released


def test_curve_that_asks_for_more_than_the_inlet_gives_records_what_it_gets(street, gate_of, tmp_path):
    site = street(network='closed = ["east"]\nsource_heads_m = { r1 = 140 }', rest="", today_m=120)
    with gate_of(site) as gate:
        low, steep = (Curve("west", ("west",), ((5, 100), (25, top_m))) for top_m in (110, 140))
        assert released([low], gate.attempt([low], gate.carried_trials))[0].ceiling == ()
        outcomes = gate.attempt([steep], gate.carried_trials)
    write_curves(tmp_path / "curves.json", released([steep], outcomes))
    (curve,) = read_curves(tmp_path / "curves.json")
    flows_lps = np.concatenate([outcome.run.input_lps(steep) for outcome in outcomes])
    outlets_m = np.concatenate([outcome.run.day.outlet_m["west"] for outcome in outcomes])
    assert curve.ceiling_at(flows_lps.min()) == math.inf
    assert curve.ceiling_at(flows_lps.max()) == pytest.approx(outlets_m[flows_lps.argmax()], abs=0.02)
    assert curve.ceiling_at(flows_lps.max()) < 130
