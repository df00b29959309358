"""What a rough flow costs: the controller holds it at its peaks, and so reads its curves further up."""

from flowmod.controller.flow_filter import FlowFilter
from flowmod.controller.settings import ControlSettings
from flowmod.sim.noise import DemandNoise
from flowmod.sim.settings import PlantSettings

CYCLES = 10_000
SHORTEST_PERIOD_S = 5.0  # the flow's swings are slower, so a shorter one would show the same


def held_flow_ratio(control: ControlSettings, plant: PlantSettings) -> float:
    """The mean of the flow that a curve is read at, over the mean flow, with the simulated plant's noise."""
    period_s = max(control.period_s, SHORTEST_PERIOD_S)
    noise, flow_filter = DemandNoise(plant.span, 0.0, 0, 0), FlowFilter(control)
    filtered_sum = held_sum = 0.0
    for cycle in range(1, CYCLES + 1):
        noise.advance_to(cycle * period_s)
        filtered, held = flow_filter.update(noise.demand * noise.meters, cycle * period_s)
        filtered_sum += filtered
        held_sum += held
    return held_sum / filtered_sum
