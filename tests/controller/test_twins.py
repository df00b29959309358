"""Pairs of plants whose tags read the same, and whose setpoints are so far apart that no write suits both.

Any controller that takes such a valve over breaks a ramp or the range in one of the two. docs/safety.md names
the tag or the PLC's rule that tells each pair apart.
"""

import pytest

from tests.controller.scripted_plant import ScriptedPlant, tagged

SETPOINT, GAUGE, FLOW = ("a", "setpoint"), ("a", "pressure"), ("a", "flow")
UP_M, DOWN_M = 6 / 60, 1 / 60  # in one cycle
LOST = {"opc.tcp://127.0.0.1:4840": "lost"}


class Twin(ScriptedPlant):
    """It keeps all that the controller has read and been told of its writes."""

    def __init__(self, *roles, max_m=45, **addresses):
        super().__init__([tagged("a", *roles, **addresses) | {"max_m": max_m}])
        self.trace, self.valves_follow = [], False

    async def read(self):
        readings = await super().read()
        self.trace.append({key: value for key, value in readings.values.items() if key in self.config.tags})
        return readings

    async def write(self, values):
        self.trace.append(refusals := await super().write(values))
        return refusals

    def run_to_next_write(self):
        """Returns where the setpoint really stood just before it."""
        self.writes.clear()
        for _ in range(600):
            before_m = self.setpoint()
            if self.run(1).written():
                return before_m
        raise AssertionError("it never took the valve over")


def watchdog_acts_as_an_operator_hands_back(is_twin):
    plant = Twin("heartbeat").start()
    plant.shown[SETPOINT], plant.refusing[SETPOINT] = plant.late(60), "is in local"
    plant.flow(a=20).run(300).refusing.clear()
    if is_twin:
        plant.values[SETPOINT] = 38
    return plant


def coarse_gauge_froze_before_the_setpoint_was_lost(is_twin):
    plant = Twin(pressure={"address": "s=Outlet", "resolution": 1})
    plant.values[SETPOINT], plant.noise[FLOW] = 40 if is_twin else 30, 0.1
    plant.shown = {SETPOINT: lambda _: 0, GAUGE: lambda _: 30}
    return plant


def read_back_may_round_what_the_watchdog_left(is_twin):
    plant = Twin("heartbeat").run(100)
    plant.links_down = LOST
    plant.run(100).links_down = {}
    plant.values[SETPOINT], plant.shown[SETPOINT] = 38.4 if is_twin else 38, round
    return plant


@pytest.mark.parametrize(
    "build",
    [
        watchdog_acts_as_an_operator_hands_back,
        coarse_gauge_froze_before_the_setpoint_was_lost,
        read_back_may_round_what_the_watchdog_left,
    ],
)
def test_twins_read_the_same_and_no_write_keeps_the_ramps_of_both(build):
    plant, twin = build(False), build(True)
    stood_m, twin_stood_m = plant.run_to_next_write(), twin.run_to_next_write()
    assert plant.trace == twin.trace
    assert stood_m + UP_M < twin_stood_m - DOWN_M
    assert stood_m - DOWN_M - 1e-9 <= plant.written()[0] <= stood_m + UP_M


def test_twins_in_one_step_of_a_coarse_tag_at_the_edge_of_the_range_need_different_writes():
    step_m, max_m, traces, allowed = 1.02, 45.6, [], []
    for stood_m in (45.4, 46.4):
        plant = Twin(max_m=max_m, setpoint={"address": "s=Setpoint", "resolution": step_m})
        plant.values[SETPOINT], plant.shown[SETPOINT] = stood_m, lambda m: step_m * round(m / step_m)
        plant.run_to_next_write()
        traces.append(plant.trace)
        allowed.append(
            {k for k in range(60) if stood_m - step_m - DOWN_M <= k * step_m <= max(max_m, stood_m)}
        )
    assert traces[0] == traces[1]
    assert allowed == [{44}, {45}]
