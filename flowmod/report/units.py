"""The units that a report shows. Everything else in the product is SI."""

import math
from dataclasses import dataclass

MISSING = "\N{EN DASH}"


def number(value: float | None, decimals: int = 1, *, signed: bool = False) -> str:
    """A number as it is printed: with thousands marked, a true minus sign, and a dash where there is none."""
    if value is None or not math.isfinite(value):
        return MISSING
    sign = "+" if signed and round(value, decimals) else ""
    return f"{value:{sign}z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


@dataclass(frozen=True)
class Unit:
    symbol: str
    factor: float = 1.0  # how many of this unit make the product's own
    decimals: int = 1

    def number(self, value: float | None, *, signed: bool = False) -> str:
        return number(None if value is None else value * self.factor, self.decimals, signed=signed)

    def text(self, value: float | None) -> str:
        return f"{self.number(value)}\N{NO-BREAK SPACE}{self.symbol}"

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.symbol})"


@dataclass(frozen=True)
class Units:
    pressure: Unit  # from metres of water
    head: Unit  # from metres; levels and lengths too
    flow: Unit  # from L/s
    volume: Unit  # from cubic metres
    velocity: Unit  # from m/s


SI = Units(Unit("m"), Unit("m"), Unit("L/s"), Unit("m³", decimals=0), Unit("m/s", decimals=2))
US = Units(
    pressure=Unit("psi", 1.422334),
    head=Unit("ft", 3.280840),
    flow=Unit("gpm", 15.850323, 0),
    volume=Unit("kgal", 0.264172),
    velocity=Unit("ft/s", 3.280840, 2),
)
UNITS: dict[str, Units] = {"si": SI, "us": US}
