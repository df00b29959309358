import asyncio
import math
import struct
from itertools import pairwise
from pathlib import Path

import pytest
from pytest import approx

from flowmod.controller.links.bridge import Bridge
from flowmod.controller.links.values import to_raw
from flowmod.controller.opcua.certificates import Pki
from flowmod.controller.opcua.settings import OpcUa
from flowmod.controller.ports import Tag
from tests.controller.plc import Cable
from tests.controller.stand import M_PER_BAR

FLOW, SETPOINT = ("a", "flow"), ("a", "setpoint")


def tag(endpoint, name, unit="", space="nsu=urn:plc", **keys):
    return Tag(endpoint, f"{space};s={name}", unit, **keys)


def valve(endpoint, name="a", space="nsu=urn:plc"):
    return {
        (name, "flow"): tag(endpoint, "Flow", "m3/h", space),
        (name, "setpoint"): tag(endpoint, "Setpoint", "bar", space, write=True),
    }


def bridge_to(tags, period_s=60, timeout_s=30):
    return Bridge(OpcUa(security="none", timeout_s=timeout_s), Pki(Path()), tags, period_s)


async def read_until(bridge, condition):
    async with asyncio.timeout(90):
        while not condition(readings := await bridge.read()):
            await asyncio.sleep(0.02)
    return readings


def has_setpoint(readings):
    return SETPOINT in readings.values


def test_values_travel_in_the_tags_own_units_and_types_in_small_batches_without_timestamps(plc):
    tags = valve(plc.endpoint) | {
        ("b", "setpoint"): tag(plc.endpoint, "Whole", "kPa", write=True),
        ("a", "remote"): tag(plc.endpoint, "Remote"),
        ("a", "heartbeat"): tag(plc.endpoint, "Beat", read=False, write=True),
        ("b", "heartbeat"): tag(plc.endpoint, "Toggle", read=False, write=True),
        ("a", "state"): tag(plc.endpoint, "State", read=False, write=True),
    }
    writes = {
        SETPOINT: 35,
        ("b", "setpoint"): 25.01,
        ("a", "heartbeat"): 65538,
        ("b", "heartbeat"): 4,
        ("a", "state"): 3,
    }

    async def work():
        async with bridge_to(tags) as bridge:
            return await bridge.read(), await bridge.write(writes), await bridge.read()

    before, refused, after = asyncio.run(work())
    expected = {FLOW: 30, SETPOINT: 3 * M_PER_BAR, ("b", "setpoint"): 3 * M_PER_BAR, ("a", "remote"): 1}
    assert before.values == approx(expected, rel=1e-5) and not refused
    assert [plc.get(name) for name in ("Whole", "Beat", "Toggle", "State")] == [245, 2, False, 3]
    assert plc.get("Setpoint") == approx(35 / M_PER_BAR, rel=1e-5)
    assert after.values["b", "setpoint"] == 25.01


@pytest.mark.parametrize(
    ("unit", "raw"),
    [
        ("m3/s", 0.001),
        ("ML/d", 0.0864),
        ("gpm", 15.8503),
        ("MGD", 0.0228245),
        ("psi", 1.42233),
        ("kPa", 9.80665),
    ],
)
def test_one_litre_a_second_or_one_metre_in_each_unit(unit, raw):
    assert to_raw(1, Tag("", "", unit), "Double") == approx(raw, rel=1e-5)


@pytest.mark.parametrize("kind", ["Float", "Int16"])
def test_rounding_never_leaves_the_range(kind):
    for tenths in range(200, 400):
        place = Tag("", "", "psi", low=tenths / 10, high=tenths / 10 + 5)
        for metres in (place.low, place.high):
            assert place.low <= to_raw(metres, place, kind) * place.scale <= place.high


@pytest.mark.parametrize("metres", [14.3, 49.5])
def test_whole_number_tag_takes_a_setpoint_on_its_way_back_into_the_range(metres):
    assert to_raw(metres, Tag("", "", "m", low=15, high=48, raw_scale=0.1), "Int16") == round(10 * metres)


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_quality_is_kept(plc, status):
    async def work():
        async with bridge_to(valve(plc.endpoint)) as bridge:
            plc.set("Flow", 108.0, status)
            return await bridge.read()

    readings = asyncio.run(work())
    assert list(readings.values) == [SETPOINT] and status in readings.faults[FLOW]


def test_each_wrong_tag_and_refused_write_is_told_apart_from_the_good_ones(plc):
    wrong = {
        ("typo", "x"): tag(plc.endpoint, "Flwo", write=True),
        ("space", "x"): tag(plc.endpoint, "Flow", space="nsu=urn:none", write=True),
        ("text", "x"): tag(plc.endpoint, "Label", write=True),
        ("locked", "x"): tag(plc.endpoint, "Outlet", write=True),
        ("small", "x"): tag(plc.endpoint, "State", write=True),
        ("nan", "x"): tag(plc.endpoint, "Setpoint", write=True),
    }

    async def work():
        async with bridge_to(valve(plc.endpoint) | wrong) as bridge:
            return await bridge.write(dict.fromkeys(wrong, 300) | {("nan", "x"): math.nan, SETPOINT: 30})

    refused = {name: why for (name, _), why in asyncio.run(work()).items()}
    words = {
        "typo": "not a tag",
        "space": "urn:plc",
        "text": "String",
        "locked": "written",
        "small": "Byte",
        "nan": "nan",
    }
    assert refused.keys() == words.keys() and all(words[name] in why for name, why in refused.items())
    assert len(plc.writes) == 1


@pytest.mark.parametrize("space", ["nsu=urn:plc", "ns=2"])
@pytest.mark.parametrize("is_cut", [True, False])
def test_writes_follow_a_namespace_that_moves(plc, space, is_cut):
    async def work():
        async with Cable(plc) as cable, bridge_to(valve(cable.endpoint, space=space)) as bridge:
            await read_until(bridge, has_setpoint)
            if is_cut:
                cable.cut()
                await read_until(bridge, lambda readings: readings.links_down)
            plc.swap_namespaces()
            cable.is_cut = False
            await read_until(bridge, has_setpoint)
            await bridge.write({SETPOINT: 35})

    asyncio.run(work())
    assert [node for node, _ in plc.writes] == ["ns=3;s=Setpoint"]


def test_reconnects_with_backoff_and_holds_one_session(plc):
    async def work():
        async with Cable(plc) as cable:
            cable.cut()
            async with bridge_to(valve(cable.endpoint)) as bridge:
                down = await read_until(bridge, lambda _: len(cable.attempts) >= 6)
                assert await bridge.write({SETPOINT: 35})
                cable.is_cut = False
                await read_until(bridge, has_setpoint)
                await read_until(bridge, lambda _: plc.connections == 1)
        return down, cable.attempts[:6:2]  # each try also looks at /discovery

    down, attempts = asyncio.run(work())
    assert down.links_down and not down.values and len(plc.logins) == 1 and not plc.writes
    assert all(b - a >= least_s for (a, b), least_s in zip(pairwise(attempts), (0.2, 0.4), strict=True))


def test_hung_endpoint_does_not_stall_the_others(plc):
    async def work():
        async with Cable(plc) as cable:
            tags = valve(plc.endpoint) | valve(cable.endpoint, "b", "nsu=urn:other")
            async with bridge_to(tags, period_s=1, timeout_s=60) as bridge:
                await read_until(bridge, lambda readings: len(readings.values) == 4)
                cable.flowing.clear()
                for metres in range(30, 40):
                    readings = await read_until(bridge, has_setpoint)
                    await bridge.write({SETPOINT: metres, ("b", "setpoint"): metres})
                await read_until(bridge, has_setpoint)
                cable.flowing.set()
                return readings

    readings = asyncio.run(work())
    assert not readings.links_down  # its call has yet to time out
    assert len(plc.written("Setpoint")) == 10 and not plc.written("Setpoint", 3)


def test_hung_link_times_out_and_is_made_anew(plc):
    async def work():
        async with Cable(plc) as cable, bridge_to(valve(cable.endpoint), 0.1, timeout_s=1) as bridge:
            await read_until(bridge, has_setpoint)
            cable.flowing.clear()
            down = await read_until(bridge, lambda readings: readings.links_down)
            cable.flowing.set()
            await read_until(bridge, has_setpoint)
            return down

    assert "no answer in time" in str(asyncio.run(work()).links_down)


def test_write_carries_the_value_alone(plc):
    async def work():
        async with Cable(plc) as cable, bridge_to(valve(cable.endpoint)) as bridge:
            await bridge.write({SETPOINT: 35})
            return cable.traffic

    only_a_value, a_float = b"\x01", b"\x0a"
    traffic = asyncio.run(work())
    assert only_a_value + a_float + struct.pack("<f", plc.get("Setpoint")) in traffic
