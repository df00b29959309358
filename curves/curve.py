"""A flow-to-pressure curve as the controller applies it, and the file curves.json."""

import json
import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from flowmod.base.daytime import DAY_S, format_clock, parse_window
from flowmod.errors import InputError

FORMAT = 1
MAX_FILE_MB = 20
MAX_POINTS = 10_000
DAY_MINUTES = DAY_S // 60

Table = tuple[tuple[float, float], ...]


class CurveError(InputError):
    """A curve, or a file of curves, that cannot be used."""


@dataclass(frozen=True)
class Curve:
    """One device's outlet pressure as a function of flow, for some hours of the day."""

    device: str
    input: tuple[str, ...]  # the devices and meters whose flows are summed
    table: Table  # (L/s, m), flow ascending
    hours: tuple[str, ...] = ()  # windows HH:MM-HH:MM; none means all day
    closed: tuple[str, ...] = ()  # the boundary valves that are shut in those hours, by link
    fit: Mapping[str, Any] = field(default_factory=dict, compare=False)  # where the table came from
    # (L/s, m) over its floor, of the lowest unlogged junction
    spare: Table = field(default=(), compare=False)
    # (L/s, m) at the outlet, from the flow at which the model has the device wide open or at full speed
    ceiling: Table = field(default=(), compare=False)

    def __post_init__(self) -> None:
        if not self.input or len(set(self.input)) < len(self.input):
            raise CurveError('"input" must name at least one device or meter, and each only once')
        if not 1 <= len(self.table) <= MAX_POINTS:
            raise CurveError(f'"table" must have from 1 to {MAX_POINTS:,} points')
        if not all(math.isfinite(value) for point in self.table for value in point):
            raise CurveError('"table" holds a value that is not a finite number')
        for (before, _), (after, _) in pairwise(self.table):
            if after <= before:
                raise CurveError(f'the flows of "table" must ascend, but {after:g} follows {before:g}')
        for key, table in (("spare", self.spare), ("ceiling", self.ceiling)):
            if any(metres < 0 for _, metres in table) or any(b <= a for (a, _), (b, _) in pairwise(table)):
                raise CurveError(f'the flows of "{key}" must ascend, and its metres must not be negative')
        for window in self.hours:
            _minutes(window)

    def at(self, flow_lps: float) -> float:
        """The setpoint in metres: linear between points, level beyond the ends. NaN gives the last point."""
        return _interpolate(self.table, flow_lps)

    def spare_at(self, flow_lps: float) -> float:
        """How far the setpoint may fall, by the model, before an unlogged junction is under its floor."""
        return _interpolate(self.spare, flow_lps) if self.spare else 0.0

    def ceiling_at(self, flow_lps: float) -> float:
        """The outlet pressure that the device can give, by the model. Infinite where it holds its curve."""
        return (
            _interpolate(self.ceiling, flow_lps)
            if self.ceiling and flow_lps >= self.ceiling[0][0]
            else math.inf
        )

    @property
    def designed_lps(self) -> tuple[float, float]:
        """The least and the greatest input flow that the curve was designed for."""
        return self.table[0][0], self.table[-1][0]

    @property
    def top_m(self) -> float:
        return max(metres for _, metres in self.table)

    @property
    def bottom_m(self) -> float:
        return min(metres for _, metres in self.table)

    @property
    def minutes(self) -> frozenset[int]:
        """The minutes of the day in which the curve applies."""
        return _held(self.hours)

    def applies(self, second: float) -> bool:
        """Whether the curve is in force this many seconds after the start of the model's day."""
        return int(second // 60) % DAY_MINUTES in self.minutes


def _interpolate(table: Table, flow_lps: float) -> float:
    i = bisect_right(table, flow_lps, key=lambda point: point[0])
    if i in (0, len(table)):
        return table[max(i - 1, 0)][1]
    (q0, p0), (q1, p1) = table[i - 1], table[i]
    return p0 + (p1 - p0) * (flow_lps - q0) / (q1 - q0)


def curve_at(curves: Iterable[Curve], device: str, second: float) -> Curve:
    """The device's curve at a time of day."""
    for curve in curves:
        if curve.device == device and curve.applies(second):
            return curve
    raise CurveError(f'no curve for "{device}" at {_clock(int(second // 60) % DAY_MINUTES)}')


def check_curves(curves: Sequence[Curve], devices: Iterable[str], meters: Iterable[str] = ()) -> None:
    """Refuse curves that do not give just these devices one curve each, at every time of day."""
    devices = list(devices)
    cure = "make the plan again with flowmod optimize"
    for curve in curves:
        if curve.device not in devices:
            raise CurveError(f'a curve is for "{curve.device}", which is no device of the site; {cure}')
        if unknown := sorted(set(curve.input) - {*devices, *meters}):
            raise CurveError(
                f'the curve of "{curve.device}" reads "{unknown[0]}", which is no device or meter of the '
                f"site; {cure}"
            )
    for device in devices:
        covered: set[int] = set()
        for curve in curves:
            if curve.device == device:
                if twice := covered & curve.minutes:
                    raise CurveError(f'two curves for "{device}" at {_clock(min(twice))}; {cure}')
                covered |= curve.minutes
        if gap := set(range(DAY_MINUTES)) - covered:
            raise CurveError(f'no curve for "{device}" at {_clock(min(gap))}; {cure}')


def curves_json(curves: Iterable[Curve]) -> dict[str, Any]:
    """The content of curves.json."""
    rows = []
    for curve in curves:
        row: dict[str, Any] = {"device": curve.device, "input": list(curve.input)}
        if curve.hours:
            row["hours"] = list(curve.hours)
        if curve.closed:
            row["closed"] = list(curve.closed)
        row["table"] = [list(point) for point in curve.table]
        for key, table in (("spare", curve.spare), ("ceiling", curve.ceiling)):
            if table:
                row[key] = [list(point) for point in table]
        rows.append(row | ({"fit": dict(curve.fit)} if curve.fit else {}))
    return {"format": FORMAT, "curves": rows}


def write_curves(path: Path, curves: Iterable[Curve]) -> None:
    text = json.dumps(curves_json(curves), indent=2, allow_nan=False)
    # A list of numbers stays on one line, so that a table reads as one. No JSON string holds a line break.
    text = re.sub(r"\[\n[-+\d\s.,e]*\]", lambda match: f"[{' '.join(match[0][1:-1].split())}]", text)
    path.write_text(text + "\n", encoding="utf-8")


def read_curves(path: Path) -> tuple[Curve, ...]:
    """Read curves.json, and check that each device in it has one curve at every time of day."""
    try:
        if path.stat().st_size > MAX_FILE_MB * 1e6:
            raise CurveError(f"the file is over the limit of {MAX_FILE_MB} MB, so it is not a plan's curves")
        return parse_curves(json.loads(path.read_bytes().rstrip(b"\x1a")))
    except OSError as error:
        problem = f"cannot be read: {error.strerror}; flowmod optimize writes it, without --setpoints-only"
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}: not valid JSON ({error.msg}); mend it, or make the plan again"
    except (ValueError, RecursionError):
        problem = "not JSON in UTF-8; save it as UTF-8, or make the plan again"
    except CurveError as error:
        problem = str(error)
    raise CurveError(f"{path}: {problem}")


def parse_curves(content: object) -> tuple[Curve, ...]:
    """The curves in the content of a curves.json."""
    if (
        not isinstance(content, dict)
        or type(content.get("format")) not in (int, float)
        or content["format"] < 1
    ):
        raise CurveError('no "format" number, so this is not a file of curves; flowmod optimize writes one')
    if content["format"] > FORMAT:
        raise CurveError(
            f"format {content['format']} is newer than this flowmod reads ({FORMAT}); upgrade flowmod"
        )
    if not isinstance(rows := content.get("curves"), list) or not rows:
        raise CurveError('"curves" must be a list of at least one curve; make the plan again')
    curves = []
    for number, row in enumerate(rows, 1):
        try:
            curves.append(_parse_curve(row))
        except CurveError as error:
            raise CurveError(f"curve {number}: {error}; mend it, or make the plan again") from None
    check_curves(curves, dict.fromkeys(c.device for c in curves), [n for c in curves for n in c.input])
    return tuple(curves)


def _parse_curve(row: object) -> Curve:
    if not isinstance(row, dict) or not isinstance(row.get("device"), str):
        raise CurveError('"device" must be a name')
    names = {key: row.get(key, []) for key in ("input", "hours", "closed")}
    for key, values in names.items():
        if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
            raise CurveError(f'"{key}" must be a list of texts')
    return Curve(
        row["device"],
        tuple(names["input"]),
        _parse_table("table", row.get("table")),
        tuple(names["hours"]),
        tuple(names["closed"]),
        row["fit"] if isinstance(row.get("fit"), dict) else {},
        _parse_table("spare", row.get("spare", [])),
        _parse_table("ceiling", row.get("ceiling", [])),
    )


def _parse_table(key: str, table: object) -> Table:
    if not isinstance(table, list) or not all(map(_is_point, table)):
        raise CurveError(f'"{key}" must be a list of [flow in L/s, pressure in m], each a finite number')
    return tuple((float(flow), float(metres)) for flow, metres in table)


def _is_point(point: object) -> bool:
    return (
        isinstance(point, list)
        and len(point) == 2
        and all(type(value) in (int, float) and abs(value) < 1e12 for value in point)
    )


def windows(minutes: Iterable[int]) -> tuple[str, ...]:
    """The fewest windows that hold these minutes of the day; none for all day."""
    held = set(minutes)
    found = []
    for start in sorted(m for m in held if (m - 1) % DAY_MINUTES not in held):
        end = start
        while end % DAY_MINUTES in held:
            end += 1
        found.append(f"{_clock(start)}-{_clock(end if end <= DAY_MINUTES else end - DAY_MINUTES)}")
    return tuple(found)


@lru_cache(maxsize=256)
def _held(hours: tuple[str, ...]) -> frozenset[int]:
    return frozenset().union(*map(_minutes, hours or ("00:00-24:00",)))


def _minutes(window: str) -> list[int]:
    """A window holds its start and not its end, and may cross midnight."""
    try:
        start, end = (second // 60 for second in parse_window(window))
    except ValueError:
        raise CurveError(f'"{window}" in "hours" is not a window such as "02:00-04:00"') from None
    return list(range(start, end)) if start < end else [*range(start, DAY_MINUTES), *range(end)]


def _clock(minute: int) -> str:
    return format_clock(60 * minute)
