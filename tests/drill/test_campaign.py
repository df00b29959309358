"""Short, seeded runs of benchmarks/campaign, and proof that its judges can fail a controller."""

import pytest

from benchmarks.campaign.long_run import long_run
from benchmarks.campaign.roughness import measured_roughness, plant_roughness
from benchmarks.campaign.sequence import campaign
from flowmod.controller import loop
from flowmod.controller.alarms import Alarms
from flowmod.controller.device import DeviceController
from flowmod.controller.heartbeat import Heartbeat, Heartbeats
from flowmod.sim.plc import Plc


@pytest.mark.parametrize(("mode", "count"), [("direct", 300), ("pair", 100), ("modbus", 20), ("opcua", 3)])
def test_the_controller_holds_in_random_sequences(mode, count):
    tally = campaign(mode, range(count))
    assert tally.failures == {}
    assert tally.counts["sequences"] == count
    assert tally.counts["writes"] > 5 * count


# Each of these once failed. A seed follows from the draws, so a change to those needs new ones.
@pytest.mark.parametrize(
    ("mode", "seeds"),
    [
        ("direct", [1713, 3039, 5209, 10096, 10167, 10703, 10809, 11892, 11955, 20067, 20549, 20754, 21355]),
        (
            "direct",
            [21485, 21506, 21901, 22452, 22565, 30420, 32213, 32336, 33319, 33327, 33922, 33979],
        ),
        ("direct", [40030, 40881, 41119, 41697, 41926, 42461, 42549, 42866, 51287]),
        ("direct", [101431, 102561, 104398]),
        ("direct", [982, 1565, 2156, 4770, 20420, 31050, 40677, 42617, 101541, 103017, 103517, 105703]),
        ("direct", [106253, 107440, 109714, 200420, 202183, 202994, 301742, 401534, 402038, 450486, 456157]),
        ("direct", [507813, 528732, 531449, 532484, 623161, 633795]),
        ("direct", [605056, 609953, 612684, 617041, 629428, 635003, 638012, 654881, 655206, 657380, 659898]),
        ("direct", [613752, 629739, 630799, 635406, 653629, 660973, 661848, 669136, 669941, 671910, 673550]),
        ("direct", [681880, 681934, 683250, 683492, 689353, 694243, 694934, 697196, 902055, 905581, 908171]),
        ("direct", [1114713, 1126384, 1130006, 1163502, 1191452, 1203929]),
        ("pair", [378, 1045, 1235, 2064, 2420, 2596, 2750, 100156, 100294, 101458, 200324]),
    ],
)
def test_the_controller_holds_in_rare_sequences(mode, seeds):
    assert campaign(mode, seeds).failures == {}


def finds(failure, mode="direct", seeds=range(300)):
    return any(campaign(mode, [seed]).counts[failure] for seed in seeds)


def test_the_campaign_catches_setpoints_that_arrive_too_high(monkeypatch):
    write = Plc.write
    monkeypatch.setattr(
        Plc, "write", lambda plc, key, value: write(plc, key, value + 30 * (key[1] == "setpoint"))
    )
    assert finds("out_of_range")


def test_the_campaign_catches_a_guard_that_lets_jumps_through(monkeypatch):
    monkeypatch.setattr(loop, "allow", lambda wanted, *_: wanted)
    assert finds("too_fast")


def test_the_campaign_catches_a_controller_without_alarms(monkeypatch):
    monkeypatch.setattr(Alarms, "active", ())
    assert finds("no_alarm")


def test_an_alarm_is_no_excuse_for_a_low_setpoint_that_could_be_raised(monkeypatch):
    decide = DeviceController.decide

    def to_night_pressure_on_bad_data(device, *inputs):
        decide(device, *inputs)
        device.target_m = 22.0 if device.is_stale else device.target_m

    monkeypatch.setattr(DeviceController, "decide", to_night_pressure_on_bad_data)
    assert finds("short")


def test_the_campaign_catches_a_heartbeat_for_a_valve_that_refuses_setpoints(monkeypatch):
    beats = Heartbeats.beats
    monkeypatch.setattr(Heartbeats, "beats", lambda own, _, *rest: beats(own, ("hill", "quay"), *rest))
    assert finds("false_beat")


def test_the_campaign_catches_two_controllers_that_do_not_see_each_other(monkeypatch):
    monkeypatch.setattr(Heartbeat, "_is_anothers", lambda *_: False)
    assert finds("two_writers", "pair")


def test_memory_stays_flat_over_days_and_noise_raises_no_alarm():
    run = long_run(days=3, period_s=60)
    assert not run.breaches
    assert not run.alarms
    assert run.blocks[-1] - run.blocks[0] < 1440  # under one block for every other cycle


def test_quarter_hours_are_as_rough_as_at_bristols_large_meters(shared):
    meters = measured_roughness(shared / "measured" / "bwfl-first.csv")
    large = [jitter for _, flow_lps, jitter in meters if flow_lps > 10]
    assert 0.9 * min(large) < plant_roughness(days=2)[1] < max(large)
