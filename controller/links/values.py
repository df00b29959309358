"""Between the controller's numbers and a tag's own unit and data type."""

import math
import struct
from collections.abc import Iterable, Mapping

from flowmod.controller.ports import HEARTBEAT_MODULUS, Key, RawReadings, Tag

# Data types go by their names in OPC UA.
INTEGER_RANGES = {
    "Byte": (0, 2**8 - 1),
    "SByte": (-(2**7), 2**7 - 1),
    **{f"UInt{bits}": (0, 2**bits - 1) for bits in (16, 32, 64)},
    **{f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (16, 32, 64)},
}
NUMERIC_TYPES = {"Boolean", "Float", "Double", *INTEGER_RANGES}

_SMALL_MODULI = {"Boolean": 2, "Byte": 128, "SByte": 128}
_FLOAT_STEP = 2**-23
_LARGEST_FLOAT = 3.4028234e38
_FLOAT = struct.Struct("f")


def to_raw(value: float, tag: Tag, kind: str) -> float | None:
    """The nearest value of the tag's type, or None if it holds none. Rounding does not leave the range."""
    scale, offset = tag.scale, tag.offset
    raw, low, high = (value - offset) / scale, (tag.low - offset) / scale, (tag.high - offset) / scale
    if scale < 0:
        low, high = high, low
    if not tag.low <= value <= tag.high:  # the guard is ramping it back
        low, high = -math.inf, math.inf
    if not abs(raw) < 1e38:
        return None
    if kind == "Boolean":
        return bool(raw)
    if kind == "Double":
        return raw
    if kind == "Float":
        single = _single(raw)
        nudge = abs(raw) * _FLOAT_STEP
        return _single(raw + nudge) if single < low else _single(raw - nudge) if single > high else single
    # 20 m in tenths is 200, though the division may give 200.00000000000003.
    low, high = low - 1e-9, high + 1e-9
    whole = round(raw)
    whole = math.ceil(raw) if whole < low else math.floor(raw) if whole > high else whole
    least, most = INTEGER_RANGES[kind]
    return whole if max(least, low) <= whole <= min(most, high) else None


def is_bad_value(raw: float, tag: Tag, kind: str) -> bool:
    """A mark such as -999.9 is matched as a Float holds it, and 65535 as -1 in an Int16."""
    if kind == "Float":
        return any(raw == _single(max(-_LARGEST_FLOAT, min(bad, _LARGEST_FLOAT))) for bad in tag.bad_values)
    least, most = INTEGER_RANGES.get(kind, (0, -1))
    return any(abs(raw - bad) in (0, most - least + 1) for bad in tag.bad_values)


def _single(value: float) -> float:
    return float(_FLOAT.unpack(_FLOAT.pack(value))[0])


class Converter:
    """The conversion of one connection's values, in both directions."""

    def __init__(self, tags: Mapping[Key, Tag]) -> None:
        self._tags = tags
        self._types: dict[Key, str] = {}
        self._lines = {key: (tag.scale, tag.offset, bool(tag.bad_values)) for key, tag in tags.items()}
        self._written: dict[Key, tuple[float, float]] = {}
        self._resolutions: Mapping[Key, float] = {}
        self._moduli: Mapping[Key, int] = {}

    def set_types(self, types: Mapping[Key, str]) -> None:
        self._types |= types
        steps = {
            key: max(tag.resolution, abs(tag.scale) if kind in INTEGER_RANGES else 0.0)
            for key, kind in self._types.items()
            if (tag := self._tags[key]).unit or tag.resolution or tag.raw_scale != 1
        }
        self._resolutions = {key: step for key, step in steps.items() if step}
        self._moduli = {
            key: _SMALL_MODULI.get(kind, HEARTBEAT_MODULUS)
            for key, kind in self._types.items()
            if key[1] == "heartbeat"
        }

    def readings(
        self, raws: Iterable[tuple[Key, float]], faults: dict[Key, str], source_times_s: Mapping[Key, float]
    ) -> RawReadings:
        values, lines, last_writes = {}, self._lines, self._written
        for key, raw in raws:
            scale, offset, has_bad_values = lines[key]
            if has_bad_values and is_bad_value(raw, self._tags[key], self._types[key]):
                faults[key] = f"reads {raw:g}, which is one of its bad_values"
            elif (written := last_writes.get(key)) and written[0] == raw:
                # Our own write reads back as it was meant, or a whole-number tag would swallow small steps.
                values[key] = written[1]
            else:
                values[key] = raw * scale + offset
        return RawReadings(values, faults, {}, source_times_s, self._resolutions, self._moduli)

    def raws(self, values: Mapping[Key, float], refused: dict[Key, str]) -> dict[Key, float]:
        """What to send. A value that its tag cannot hold goes into `refused`."""
        raws: dict[Key, float] = {}
        for key, value in values.items():
            kind, modulus = self._types[key], self._moduli.get(key)
            if modulus and kind in INTEGER_RANGES and self._lines[key][:2] == (1, 0):
                raws[key] = int(value) % modulus  # half of all writes; every such type holds it
            elif (raw := to_raw(value % modulus if modulus else value, self._tags[key], kind)) is None:
                refused[key] = f"is of type {kind}, which cannot hold {value:g}; check its unit and scale"
            else:
                raws[key] = raw
        return raws

    def note_accepted(self, key: Key, raw: float, value: float) -> None:
        if key not in self._moduli:
            self._written[key] = (raw, value)
