from flowmod.controller.settings import ControlSettings
from flowmod.plan.rough_flow import held_flow_ratio
from flowmod.sim.settings import PlantSettings


def test_flow_is_held_higher_with_a_wider_band_and_not_at_all_if_it_is_smooth():
    none, narrow, usual = (
        held_flow_ratio(ControlSettings(noise_band=b), PlantSettings()) for b in (0, 1, 2.2)
    )
    assert 1 == none < narrow < usual < 1.15  # the peaks of a flow that spans 30% of its mean
    assert held_flow_ratio(ControlSettings(), PlantSettings(flow_span=0)) == 1
