from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flowmod.errors import InputError
from flowmod.pump_schedule.prices import with_dated_prices
from flowmod.site.model import load_site

BERLIN = ZoneInfo("Europe/Berlin")
DAY, HALF = datetime(2025, 3, 14), timedelta(minutes=30)
PER_MWH = [round(60 + 13.25 * (7 * k % 11) - 200 * (k == 5), 2) for k in range(96)]
CHEAP = {0: 20, 3: 20}  # by half day: the morning of the 14th, and the afternoon of the 15th
PLAIN = ("time,price (EUR/MWh)", "{start:%Y-%m-%d %H:%M},{mwh}")
LAYOUTS = {
    "plain": PLAIN,
    "a range in one cell": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"',
        '"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{mwh}","EUR"',
    ),
    "German": ("Datum von;Datum bis;Preis [€/MWh]", "{start:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M};{comma}"),
    "cells of currency": (PLAIN[0], "{start:%Y-%m-%d %H:%M},€{mwh}"),
    "German cells of currency": ("Zeit;Preis je MWh", "{start:%d.%m.%Y %H:%M};{comma}\N{NO-BREAK SPACE}€"),
    "pence in UTC": ("valid_from,unit rate (p/kWh)", "{utc:%Y-%m-%dT%H:%M:%SZ},{pence:.3f}"),
    "settlement periods": (
        "SettlementDate,SettlementPeriod,Price (£/MWh),Volume (MWh)",
        "{start:%Y-%m-%d},{period},{mwh},900",
    ),
    "stamped at the end": ("Interval ending,Price ($/MWh)", "{end:%Y-%m-%d %H:%M},{mwh}"),
    "the end first": (
        "Period end,Period start,price_per_mwh",
        "{end:%Y-%m-%d %H:%M},{start:%Y-%m-%d %H:%M},{mwh}",
    ),
}


def price_lines(layout=PLAIN):
    rows = [
        layout[1].format(
            start=(start := DAY + k * HALF),
            end=start + HALF,
            utc=start - 2 * HALF,
            period=k % 48 + 1,
            mwh=mwh,
            comma=str(mwh).replace(".", ","),
            pence=mwh / 10,
        )
        for k, mwh in enumerate(PER_MWH)
    ]
    return [layout[0], *rows]


@pytest.fixture
def priced(hilltop):
    def write(lines, keys="", encoding="utf-8"):
        path = hilltop(tables=f'prices_csv = "prices.csv"\n{keys}\n[control]\ntimezone = "Europe/Berlin"')
        path.with_name("prices.csv").write_text("\n".join(lines) + "\n", encoding)
        return path

    return write


def half_hours(path, start=DAY):
    """Per MWh, by the clock from midnight; and the notes."""
    site, notes = with_dated_prices(load_site(path), start.replace(tzinfo=BERLIN))
    by_minute = 1000 * np.reshape(site.tariff.price_per_kwh, (48, 30))
    assert not np.ptp(by_minute, axis=1).any()
    return by_minute[:, 0].round(6).tolist(), notes


@pytest.mark.parametrize("layout", LAYOUTS)
def test_prices_are_read_as_markets_publish_them(priced, layout):
    assert half_hours(priced(price_lines(LAYOUTS[layout]))) == (PER_MWH[:48], [])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_prices_are_read_as_spreadsheets_save_them(priced, encoding):
    header, *rows = price_lines(LAYOUTS["German"])
    assert half_hours(priced(["Preise", "", header, *rows[::-1]], encoding=encoding))[0] == PER_MWH[:48]


def test_plan_from_the_afternoon_pays_tomorrows_prices_after_midnight(priced):
    assert half_hours(priced(price_lines()), DAY + 29 * HALF)[0] == PER_MWH[48:77] + PER_MWH[29:48]


def test_prices_go_by_the_clock_on_the_day_that_it_changes(priced):
    midnight = datetime(2025, 3, 29, 23)
    rows = [f"{midnight + k * HALF:%Y-%m-%dT%H:%MZ},{k}" for k in range(48)]
    found, notes = half_hours(priced([PLAIN[0], *rows]), datetime(2025, 3, 30))
    assert (found[:4], found[6:], notes) == ([0, 1, 2, 3], list(range(4, 46)), [])


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!"])
def test_one_missing_price_is_named_and_taken_from_the_day_before(priced, cell):
    lines = price_lines()
    lines[1 + 48 + 35] = f"2025-03-15 17:30,{cell}"
    found, [note] = half_hours(priced(lines), DAY + 48 * HALF)
    assert found == [*PER_MWH[48:83], PER_MWH[35], *PER_MWH[84:]]
    assert "no price for 0.5 h of the plan, first at 2025-03-15 17:30" in note


def test_hours_followed_by_half_hours_are_no_gaps(priced):
    header, *rows = price_lines()
    found, notes = half_hours(priced([header, *rows[:24:2], *rows[24:]]))
    assert (found, notes) == (np.repeat(PER_MWH[:24:2], 2).tolist() + PER_MWH[24:48], [])


def test_old_prices_give_way_to_the_sites_own_or_are_refused(priced):
    path, later = priced(price_lines()), DAY + timedelta(days=30)
    found, [note] = half_hours(path, later)
    assert (found[0], found[32]) == (80, 300)
    assert "tariff.price_per_kwh was taken" in note
    path.write_text(path.read_text().replace("price_per_kwh", "# "))
    with pytest.raises(InputError, match="it covers 2025-03-14 00:00 to 2025-03-15 23:30"):
        half_hours(path, later)


@pytest.mark.parametrize(
    ("layout", "key", "value"),
    [
        (("time,price", PLAIN[1]), "prices_unit", "per MWh"),
        (("time,DK1 (EUR/MWh),DK2 (EUR/MWh)", PLAIN[1] + ",1"), "prices_column", "dk1 (eur/mwh)"),
        ((PLAIN[0], "{start:%Y-%m-%d %H:%M},about {mwh}"), "no dated prices", None),
    ],
)
def test_unclear_file_is_refused_and_the_key_that_is_named_settles_it(priced, layout, key, value):
    with pytest.raises(InputError, match=key):
        half_hours(priced(price_lines(layout)))
    if value:
        assert half_hours(priced(price_lines(layout), f'{key} = "{value}"'))[0] == PER_MWH[:48]


def test_schedule_pumps_when_the_market_is_cheap_even_if_the_last_one_did_not(priced, planned):
    lines = [PLAIN[0], *(f"{DAY + k * HALF:%Y-%m-%d %H:%M},{CHEAP.get(k // 24, 300)}" for k in range(144))]
    first = planned(site := priced(lines), "--date", "2025-03-14")
    second = planned(site, "--date", "2025-03-15", "--earlier", first.out)
    assert second.summary["adapted"]
    for day, is_cheap in ((first, first.times < 43200), (second, second.times >= 43200)):
        kwh = sum(day.kw[pump] for pump in day.summary["links"])[:-1] * np.diff(day.times)
        assert kwh[is_cheap[:-1]].sum() > 0.65 * kwh.sum()
        assert day.summary["cost"] == pytest.approx(day.bill, rel=1e-3)
