"""The floors of the random steps, where a valve already follows its flow today."""

import numpy as np
import pytest

from flowmod.curves.design.uncertainty import HELD_M, Uncertainty
from flowmod.network.batch.network import read_batch_network
from flowmod.network.ensemble import DemandVariation, Ensemble


def test_floors_that_are_todays_pressure_rise_with_the_flow(site):
    network = read_batch_network(site)
    outlet = network.model.controls[network.devices.index("harbour")].outlet
    above_all_m = np.full(len(network.junction_ids), 500.0)

    def steps(rises):
        ensemble = Ensemble(today_rise_m_per_lps=rises)
        uncertainty = Uncertainty(network, np.arange(24), above_all_m, ensemble, DemandVariation(), 0.0, 0)
        return uncertainty.draw((0, 0, 200))

    fixed, following = steps({}), steps({"harbour": 2.0})
    link = network.metered["harbour"][0]
    flow_lps = 1000 * fixed.iterate.flow_m3s[network.devices.index("harbour")]
    extra_lps = (flow_lps - 1000 * network.moments.flow_m3s[fixed.snapshots.moment, link]).clip(0)
    assert extra_lps.max() > 1
    assert following.floor_m[outlet] - fixed.floor_m[outlet] == pytest.approx(2 * extra_lps, abs=HELD_M)
