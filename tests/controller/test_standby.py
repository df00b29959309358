"""Two controllers on one PLC, and heartbeats that devices share."""

import pytest

from flowmod.controller.ports import RawReadings
from tests.controller.scripted_plant import ScriptedPlant, finish, is_ramp, tagged

HEARTBEAT = ("a", "heartbeat")


class Computer:
    """One controller of a pair, with its own link to the PLC."""

    def __init__(self, plant, seed):
        self.plant, self.is_cut_off, self.early = plant, False, None
        self.wrote_s, self.has_written = [], False
        self.controller = plant.new_controller(self, seed)

    async def read(self):
        early, self.early = self.early, None
        if self.is_cut_off:
            return RawReadings({}, {}, {tag.endpoint: "lost" for tag in self.plant.config.tags.values()})
        return early or await self.plant.read()

    async def write(self, values):
        self.has_written = True
        if any(role in ("setpoint", "heartbeat") for _, role in values):
            self.wrote_s.append(self.plant.now_s)
        return await self.plant.write(values)

    def read_early(self):
        async def keep():
            self.early = await self.read()

        finish(keep())

    @property
    def states(self):
        return [view.state for view in self.controller.snapshot.devices]


def run(plant, computers, seconds, in_step=False):
    """With `in_step`, all read before any writes."""
    for _ in range(seconds):
        plant.now_s += 1
        for computer in computers if in_step else ():
            computer.read_early()
        for computer in computers:
            finish(computer.controller.cycle())


def pair(devices=("a",), modulus=32768):
    """The first is at work on a long ramp, and the second has joined it."""
    plant = ScriptedPlant(devices).flow(**dict.fromkeys("ab", 10))
    plant.moduli[HEARTBEAT] = modulus
    first, second = Computer(plant, 1), Computer(plant, 2)
    run(plant, [first], 10)
    run(plant, [first, second], 30)
    return plant, first, second


@pytest.mark.parametrize("modulus", [2, 128, 32768])
def test_second_controller_stands_by_writes_nothing_and_takes_over_without_a_bump(modulus):
    plant, first, second = pair(modulus=modulus)
    assert (first.states, second.states, second.has_written) == (["live"], ["standby"], False)
    assert "standing by" in second.controller.alarms.active[0].message
    run(plant, [second], 60)
    assert second.wrote_s[0] - first.wrote_s[-1] <= 4 and second.states == ["live"]
    assert is_ramp([30, *plant.written()]) and plant.setpoint() < 28.5 and not second.controller.alarms.active


@pytest.mark.parametrize("in_step", [False, True])
@pytest.mark.parametrize("seeds", [(1, 2), (3, 4), (6, 5)])
def test_two_that_start_together_settle_on_one_writer(in_step, seeds):
    plant = ScriptedPlant().flow(a=50)
    computers = [Computer(plant, seed) for seed in seeds]
    run(plant, computers, 60, in_step)
    loser, winner = sorted(computers, key=lambda computer: len(computer.wrote_s))
    assert len(loser.wrote_s) <= 1 and len(winner.wrote_s) == 58 and loser.states == ["standby"]
    assert is_ramp([30, *plant.written()])


@pytest.mark.parametrize("gone_s", range(1, 7))
def test_controller_that_returns_just_as_the_standby_takes_over_never_writes_beside_it(gone_s):
    plant, first, second = pair()
    for first.is_cut_off, seconds in ((True, gone_s), (False, 20)):
        run(plant, [first, second], seconds, in_step=True)
    assert not set(first.wrote_s) & set(second.wrote_s)
    assert is_ramp([30, *plant.written()])


@pytest.mark.parametrize("modulus", [2, 128, 32768])
def test_controller_that_returns_from_a_partition_gives_way_before_it_writes(modulus):
    plant, first, second = pair(modulus=modulus)
    first.is_cut_off = True
    run(plant, [first, second], 20)
    first.is_cut_off, writes = False, len(first.wrote_s)
    run(plant, [first, second], 20)
    assert (first.states, second.states, len(first.wrote_s)) == (["standby"], ["live"], writes)
    assert is_ramp([30, *plant.written()])


def test_standby_that_is_cut_off_does_not_take_over_when_it_returns():
    plant, first, second = pair()
    for second.is_cut_off in (True, False):
        run(plant, [first, second], 60)
    assert not second.wrote_s


def test_device_without_a_heartbeat_goes_with_the_one_that_has_it():
    plant, _, second = pair(["a", tagged("b")])
    finish(second.controller.stop())
    assert second.states == ["standby", "standby"] and not second.has_written
    assert is_ramp([30, *plant.written(name="b")])


def test_standby_learns_the_pace_of_a_heartbeat_that_is_polled_slowly():
    plant = ScriptedPlant().flow(a=10)
    plant.shown[HEARTBEAT] = plant.every(10)
    first, second = Computer(plant, 1), Computer(plant, 2)
    run(plant, [first], 10)
    run(plant, [first, second], 90)
    for computer in (first, second):
        computer.wrote_s.clear()
    run(plant, [first, second], 200)
    assert sorted(len(computer.wrote_s) for computer in (first, second)) == [0, 200]


@pytest.mark.parametrize("modulus", [2, 128, 32768])
@pytest.mark.parametrize("read_back", ["late", "polled", "cleared", "write-only"])
def test_lone_controller_never_takes_its_own_heartbeat_for_anothers(modulus, read_back):
    plant = ScriptedPlant()
    plant.moduli[HEARTBEAT] = modulus
    shown = {
        "late": plant.late(60),
        "polled": plant.every(7),
        "cleared": lambda _: 0,
        "write-only": lambda _: None,
    }
    plant.shown[HEARTBEAT] = shown[read_back]
    assert len(plant.run(300).written("heartbeat")) == 298 and not plant.raised()


def test_shared_heartbeat_beats_only_while_all_are_looked_after():
    plant = ScriptedPlant([tagged(name, heartbeat="s=Beat") for name in "ab"]).run(10).flow(b=40)
    plant.refusing["b", "setpoint"] = "is refused"
    beats = len(plant.run(1).written("heartbeat"))
    assert len(plant.run(200).written("heartbeat")) == beats and not plant.written("heartbeat", "b")
    assert plant.setpoint("a") == 38 and '"b"' in plant.view("a").reason
    plant.refusing.clear()
    assert len(plant.run(20).written("heartbeat")) > beats and not plant.alarms()


def test_pair_does_not_feed_the_watchdog_in_turns_while_the_plc_refuses_both():
    plant, first, second = pair()
    plant.refusing["a", "setpoint"] = "is refused"
    run(plant, [first, second], 20)
    beats = len(plant.written("heartbeat"))
    run(plant, [first, second], 120)
    assert len(plant.written("heartbeat")) == beats
    plant.refusing.clear()
    run(plant, [first, second], 20)
    assert sorted(first.states + second.states) == ["live", "standby"] and is_ramp([30, *plant.written()])


def test_own_beat_that_a_gateway_applies_again_late_is_not_anothers():
    plant = ScriptedPlant().run(20)
    plant.values[HEARTBEAT] -= 9
    assert not plant.run(20).raised()


def test_no_setpoint_moves_until_a_heartbeat_has_told_any_other_controller():
    beat = {"heartbeat": "s=Beat"}
    plant = ScriptedPlant([tagged("a", **beat), tagged("b", **beat)]).flow(a=50)
    plant.values["b", "setpoint"] = 3000
    assert not plant.run(100).writes
    plant.values["b", "setpoint"] = 30
    assert plant.run(20).writes[0][0][1] == "heartbeat" and plant.written()
