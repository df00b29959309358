"""Prices from a file of dated half hours, or of any other periods, as day-ahead markets publish them."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from flowmod.errors import InputError
from flowmod.history.scada.options import ImportOptions
from flowmod.network.errors import did_you_mean
from flowmod.network.project import Floats
from flowmod.network.standalone import DAY_MINUTES, list_by_minute
from flowmod.network.tariff import PriceUnit, Tariff
from flowmod.site.model import Site

LOOK_BACK_DAYS = 7  # for a price that is not published yet
LONGEST_PERIOD_S = 3600  # a longer time between two rows is a gap, unless most rows are that far apart
TO_PER_KWH: dict[PriceUnit, float] = {"per kWh": 1.0, "per MWh": 0.001, "cents per kWh": 0.01}

_MARKS = {"point": ".", "comma": ","}
_CURES = (  # in place of the options that the reader's messages name, which a nightly job could not be given
    (r"--(day|month|year)-first", 'set tariff.prices_date_order to "dmy", "mdy" or "ymd"'),
    (r"--decimal", 'set tariff.prices_decimal to "point" or "comma"'),
    (r"--timezone", "set control.timezone to the file's time zone, or write each time with its offset"),
    (r"--duplicates", "keep one price for each time"),
)
_PER = r"\s*(?:/|per|je|pro|par|por)?[\s_]*"
_UNITS: tuple[tuple[PriceUnit, str], ...] = (
    ("per MWh", r"mwh"),
    (
        "cents per kWh",
        rf"(?<![^\W\d_])(?:p|pence|c|ct|cts|cents?|eurocents?|¢|öre|øre|ore|rp|gr|snt)\.?[\s_]*{_PER}kwh",
    ),
    ("per kWh", r"kwh"),
)
# A heading of times that end their periods. SETTLEMENTDATE, in capitals, is the Australian market's.
_END = re.compile(r"(?<![^\W_])(?:(?i:end|ending|ende|to|until|bis|fin)|SETTLEMENTDATE$)(?![^\W_])")
_START = re.compile(r"(?<![^\W_])(?:start|from|von|début)(?![^\W_])", re.IGNORECASE)
_PRICE = re.compile(
    r"price|preis|prix|precio|prezzo|pre[cç]o|prijs|pris|cena|hinta|tarif|rate|/\s*[km]wh", re.IGNORECASE
)


def with_dated_prices(site: Site, start: datetime) -> tuple[Site, list[str]]:
    """The site with the file's prices for the 24 hours from a local time. Also what the user should know.

    A time that the file does not cover takes the price of that time on the last day that it does, or else
    tariff.price_per_kwh.
    """
    tariff = site.tariff
    if not (path := tariff.prices_csv):
        return site, []
    times_s, prices = read_price_file(path, tariff, site.control.timezone)
    minutes = [start + timedelta(minutes=k) for k in range(DAY_MINUTES)]  # by the clock, like the schedule
    found = _prices_at(times_s, prices, minutes)
    notes, missing = [], np.isnan(found)
    for days in range(1, LOOK_BACK_DAYS + 1):
        if np.isnan(found).any():
            earlier = _prices_at(times_s, prices, [minute - timedelta(days=days) for minute in minutes])
            found = np.where(np.isnan(found), earlier, found)
    start_minute = start.hour * 60 + start.minute
    if missing.any():
        first_gap = f"{minutes[missing.argmax()]:%Y-%m-%d %H:%M}"
        lack = f"{path.name} has no price for {missing.sum() / 60:.3g} h of the plan, first at {first_gap}"
        if not np.isnan(found).any():
            notes.append(f"{lack}, so an earlier day's prices were taken")
        elif tariff.price_per_kwh:
            usual = list_by_minute(tariff.price_per_kwh, 60 * start_minute)
            found = np.where(np.isnan(found), usual, found)
            notes.append(f"{lack}, so tariff.price_per_kwh was taken")
        else:
            first, last = (datetime.fromtimestamp(t, start.tzinfo) for t in times_s[[0, -1]])
            raise InputError(
                f"{path.parent / lack}; it covers {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}. "
                "Write that time's price as a number, fetch newer prices, or give --date"
            )
    from_midnight = np.roll(found, start_minute).tolist()
    return site.model_copy(
        update={"tariff": tariff.model_copy(update={"price_per_kwh": from_midnight})}
    ), notes


def _periods_s(times_s: Floats) -> Floats:
    """For how long each row's price holds. A time to the next row that stands out is a gap in the file."""
    gaps_s = np.diff(times_s)
    gaps_s = np.append(gaps_s, gaps_s[-1])
    usual_s = float(np.median(gaps_s))
    beside_s = np.maximum(np.append(usual_s, gaps_s[:-1]), np.append(gaps_s[1:], usual_s))
    return np.asarray(np.minimum(np.minimum(gaps_s, beside_s), max(usual_s, LONGEST_PERIOD_S)))


def _prices_at(times_s: Floats, prices: Floats, moments: list[datetime]) -> Floats:
    """NaN where the file has none. A price holds until the next row, but not through a gap."""
    periods_s = _periods_s(times_s)
    wanted_s = np.array([moment.timestamp() for moment in moments])
    rows = np.searchsorted(times_s, wanted_s, "right") - 1
    return np.where((rows >= 0) & (wanted_s < times_s[rows] + periods_s[rows]), prices[rows], np.nan)


def read_price_file(path: Path, tariff: Tariff, timezone: str) -> tuple[Floats, Floats]:
    """When each period begins, in Unix seconds, and its price for a kWh."""
    from flowmod.history.scada.plain import read_series  # pandas takes as long to load as a small plan

    options = ImportOptions(
        date_order=tariff.prices_date_order, decimal=_MARKS.get(tariff.prices_decimal or "")
    )
    try:
        columns = {series.heading: series for series in read_series(path, timezone, options)}
    except InputError as error:
        raise InputError(_with_site_keys(str(error))) from None
    heading, times_s, values, time_heading = columns[_heading(path, tariff.prices_column, list(columns))]
    if len(times_s) < 2:
        raise InputError(f'{path}: "{heading}" has fewer than two prices; give a row for each period')
    stated = next((unit for unit, words in _UNITS if re.search(words, heading, re.IGNORECASE)), None)
    if not (unit := tariff.prices_unit or stated):
        choices = ", ".join(f'"{unit}"' for unit in TO_PER_KWH)
        raise InputError(f'{path}: "{heading}" states no unit; set tariff.prices_unit to one of {choices}')
    if _END.search(time_heading) and not _START.search(time_heading):
        times_s = times_s - _periods_s(-times_s[::-1])[::-1]
    return times_s, TO_PER_KWH[unit] * values


def _with_site_keys(message: str) -> str:
    cures = [cure for option, cure in _CURES if re.search(option, message)]
    return f"{re.sub(r';[^;]*--[a-z].*', '', message)}; {', or '.join(cures)}" if cures else message


def _heading(path: Path, wanted: str | None, headings: list[str]) -> str:
    if not headings:
        raise InputError(
            f"{path}: no dated prices; write the header time,price (EUR/MWh) and rows such as "
            "2025-03-14 17:30,92.5 with the numbers alone"
        )
    if wanted is None:
        likely = [heading for heading in headings if _PRICE.search(heading)] or headings
    else:
        likely = [heading for heading in headings if heading.casefold() == wanted.strip().casefold()]
    if len(likely) == 1:
        return likely[0]
    known = ", ".join(f'"{heading}"' for heading in (likely or headings)[:10])
    if wanted is None:
        raise InputError(f"{path}: set tariff.prices_column to the column of prices; there are {known}")
    hint = did_you_mean(wanted, headings)
    raise InputError(f'{path}: tariff.prices_column "{wanted}" is not in it{hint}; there are {known}')
