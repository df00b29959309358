"""What a reading can be. `flowmod run` and `flowmod check --connect` both judge by these ranges.

A forgotten unit or scale is wrong by a factor of about 10 (bar, kPa, tenths) or more, so the ranges are wide
enough for any real value and still leave those out.
"""

import math
from collections.abc import Sequence

from flowmod.base.units import SCALE

Range = tuple[float, float]

# PLCs mark a failed sensor with a huge number. No main carries 100 m3/s, and no gauge reads 200 bar.
_ANY_PRESSURE_M = (-20.0, 2000.0)
PHYSICAL_RANGES: dict[str, Range] = {
    "flow": (-1e5, 1e5),
    "pressure": _ANY_PRESSURE_M,
    "inlet": _ANY_PRESSURE_M,
    "level": (-20.0, 10_000.0),
    "position": (0.0, math.inf),
}

LOW_SHARE_OF_DESIGN = 0.5  # of a curve's first flow; a meter that has never read more is suspect

_HIGHEST_USUAL_M = 120.0  # a valve that is wide open today may stand this high, whatever its curve
_HIGHEST_LOGGER_M = 150.0
_FAILED_LOGGER_M = 0.5
_HYDRANT_LPS = 30.0
_UNIT_FACTORS = (0.001, 0.01, 0.1, 10, 100, 1000)  # bar, kPa and mbar are within 2% of these
_OTHER_UNITS = {"psi": 1 / SCALE["psi"], "feet": 3.281}  # that can pass for metres, and how many make one
_FULL_SCALE_DIGITS = (3.2767, 3.2768, 6.5535, 9.999, 9.9999)
_MOST_ROUNDING = 0.006  # of such digits, on a coarse tag


def pressure_range_m(min_m: float, max_m: float, usual_m: Sequence[float]) -> Range:
    """What a setpoint can be. `usual_m` holds safe_m, and the curves' bottom and top, as far as known."""
    if not usual_m:
        return min_m / 2, 1.35 * max_m
    bottom_m, top_m = (min(max(metres, min_m), max_m) for metres in (min(usual_m), max(usual_m)))
    low_m = max(min_m / 2, min(0.15 * top_m, 0.9 * bottom_m))
    return low_m, min(1.35 * max_m, max(4 * top_m, _HIGHEST_USUAL_M))


def gauge_range_m(min_m: float, max_m: float, usual_m: Sequence[float]) -> Range:
    """What an outlet gauge can read. Another feed may hold it above the device's own range."""
    low_m, high_m = pressure_range_m(min_m, max_m, usual_m)
    return low_m, max(high_m, _HIGHEST_USUAL_M)


def logger_range_m(min_m: float, gauge_height_m: float = 0.0) -> Range:
    """What a logger with this minimum can read. One that has failed reads about 0 at its own gauge."""
    return min(gauge_height_m + _FAILED_LOGGER_M, min_m / 2), max(_HIGHEST_LOGGER_M, 2 * min_m)


def flow_range_lps(designed_least_lps: float, designed_most_lps: float) -> Range:
    """What the input of a curve that was designed for these flows can be, a hydrant included."""
    low_lps = 0.15 * designed_least_lps if designed_least_lps > 0 else -math.inf
    return low_lps, 4 * abs(designed_most_lps) + _HYDRANT_LPS


def is_in_other_unit(read_m: float, true_m: float) -> bool:
    """Whether a reading looks like the true pressure in another unit or scale."""
    return any(math.isclose(read_m, factor * true_m, rel_tol=0.15) for factor in _UNIT_FACTORS)


def unit_between(first_m: float, second_m: float) -> str | None:
    """The unit that one of two readings of the same pressure seems to be in, if the other is in metres."""
    low_m, high_m = sorted((first_m, second_m))
    units = (
        unit for unit, ratio in _OTHER_UNITS.items() if math.isclose(high_m, ratio * low_m, rel_tol=0.03)
    )
    return next(units, None)


def is_full_scale(value: float, resolution: float) -> bool:
    """Whether a number has the digits with which PLCs mark a failure, such as 327.67 or 9999."""
    scale = 10.0 ** math.floor(math.log10(abs(value) or 1.0))
    error = min(resolution / 2, _MOST_ROUNDING * scale) + 1e-4 * scale
    return any(abs(abs(value) - digits * scale) <= error for digits in _FULL_SCALE_DIGITS)
