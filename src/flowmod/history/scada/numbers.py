"""Numbers with a decimal point or comma, and with or without marks between the thousands."""

import math
import re
from collections.abc import Callable

from flowmod.errors import InputError
from flowmod.history.scada.unit_names import unit_named

MAX_REMEMBERED_CELLS = 50_000

_GROUPED = "[1-9]\\d{{0,2}}(?:[{marks} '\u2019]\\d{{3}})+"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.format(marks=other)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+([.,])\d+")
# As a spreadsheet writes prices.
_CURRENCY = re.compile(r"\s?[€£$¥₹]\s?|\s(?:EUR|GBP|USD|CHF|kr\.?|zł|Kč)$")
_WITH_SUFFIX = re.compile(r"(.*?\d)\s?([^\W\d].*)")

# A cell's value; the mark in it, if that may be a decimal mark or stand between thousands; the unit after it.
Number = tuple[float, str, str]


def parse_number(cell: str | float, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\u2212", "-")
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):  # as accountants write them
        text = "-" + text.strip("()-")
    if not _FORMS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", text).replace(decimal, "."))


def is_number(cell: str | float) -> bool:
    """Also with a unit after it."""
    digits = _without_unit(cell)[0] if isinstance(cell, str) else cell
    return parse_number(digits, ".") is not None or parse_number(digits, ",") is not None


def _without_unit(cell: str) -> tuple[str, str]:
    split = _WITH_SUFFIX.fullmatch(cell := _CURRENCY.sub("", cell))
    return (split[1], split[2]) if split and unit_named(split[2]) else (cell, "")


class NumberReader:
    """Reads a sheet's numbers in one pass, and gathers the evidence of which decimal mark they have.

    "1.234" is read as if its mark were decimal, and is a thousand times more if that turns out wrong.
    """

    def __init__(self) -> None:
        self._known: dict[str | float, Number] = {}
        self._first: dict[str, tuple[int, str]] = {}  # by ".", ",", "either ." and "either ,"
        self._has_hundreds = False

    def read(self, line: int, cell: str | float) -> Number:
        """NaN stands for a cell that is no number."""
        if number := self._known.get(cell):
            return number
        if not isinstance(cell, str):
            return cell, "", ""
        if (plain := _PLAIN.fullmatch(cell)) and plain[1] in self._first:  # the mark is beyond doubt by now
            return float(cell.replace(",", ".")), "", ""
        text, unit = _without_unit(cell)
        point, comma, mark = parse_number(text, "."), parse_number(text, ","), ""
        if point is None or comma is None:
            value = comma if point is None else point
            if value is not None:
                self._first.setdefault("," if point is None else ".", (line, cell))
        elif point != comma:
            mark = "." if "." in text else ","
            value = point if mark == "." else comma
            self._first.setdefault(f"either {mark}", (line, cell))
        else:
            value = point
            self._has_hundreds |= 100 <= value < 1000
        number = (math.nan if value is None else value, mark, unit)
        if len(self._known) < MAX_REMEMBERED_CELLS:
            self._known[cell] = number
        return number

    def decimal_mark(self, given: str | None, delimiter: str, error: Callable[[int, str], InputError]) -> str:
        shown = [mark for mark in self._first if mark in ".,"]
        if mark := given or next(iter(shown), None):
            if other := [self._first[seen] for seen in shown if seen != mark]:
                problem = f'"{other[0][1]}" does not have "{mark}" as its decimal mark'
                raise error(other[0][0], f"{problem}; write all numbers one way")
            return mark
        usual = "," if delimiter == ";" else "."
        for kind, (line, cell) in self._first.items():
            if not kind.endswith(usual) or self._has_hundreds:
                problem = f'"{cell}" could have three decimals or be in the thousands'
                raise error(line, f"{problem}; add --decimal point or --decimal comma")
        return usual
