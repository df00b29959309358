"""The peaks that the billing month has reached, which are paid for already and so are free to a schedule."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from flowmod.base.daytime import DAY_S
from flowmod.controller.pump_schedule import PumpSchedule
from flowmod.errors import InputError
from flowmod.network.errors import did_you_mean
from flowmod.optimizer.schedule.settings import ALL_PUMPS
from flowmod.site.model import Site


def month_start(local: datetime, billing_day: int) -> datetime:
    """The midnight at which the billing month of this time began."""
    within = local if local.day >= billing_day else local.replace(day=1) - timedelta(days=1)
    return within.replace(day=billing_day, hour=0, minute=0, second=0, microsecond=0)


def ends_in_another_month(local: datetime, billing_day: int) -> bool:
    """Whether the 24 hours from this time do. An old peak that such a plan kept would be the new month's."""
    return month_start(local + timedelta(seconds=DAY_S - 1), billing_day) > local


def peaks_so_far_kw(earlier: PumpSchedule | None, local: datetime, billing_day: int) -> dict[str, float]:
    """By supply: what the earlier schedule inherited, and what it has drawn since, within this month."""
    if earlier is None or earlier.start_unix_s is None:
        return {}
    since_s = month_start(local, billing_day).timestamp() - earlier.start_unix_s
    until_s = local.timestamp() - earlier.start_unix_s
    peaks_kw = dict(earlier.peaks_kw) if since_s <= 0 <= until_s else {}
    for supply, power_kw in earlier.power_kw.items():
        period_s = DAY_S / max(len(power_kw), 1)
        drawn_kw = [kw for k, kw in enumerate(power_kw) if since_s <= k * period_s <= until_s - period_s]
        peaks_kw[supply] = max([peaks_kw.get(supply, 0.0), *drawn_kw])
    return peaks_kw


def with_peaks(site: Site, peaks_kw: Mapping[str, float]) -> Site:
    """The site with these peaks, by supply, wherever they are above its own peak_so_far_kw."""

    def raised(own_kw: float, supply: str) -> dict[str, float]:
        return {"peak_so_far_kw": max(own_kw, peaks_kw.get(supply, 0.0))}

    tariff = site.tariff.model_copy(update=raised(site.tariff.peak_so_far_kw, ALL_PUMPS))
    if not site.schedule:
        return site.model_copy(update={"tariff": tariff})
    stations = [s.model_copy(update=raised(s.peak_so_far_kw, s.name)) for s in site.schedule.station]
    schedule = site.schedule.model_copy(update={"station": stations})
    return site.model_copy(update={"tariff": tariff, "schedule": schedule})


def parse_peaks(site: Site, values: tuple[str, ...]) -> dict[str, float]:
    """Each value is KW for all pumps together, or STATION=KW."""
    stations, peaks_kw = [station.name for station in site.schedule.station] if site.schedule else [], {}
    for value in values:
        name, _, text = (part.strip() for part in value.rpartition("="))
        if name and name not in stations:
            raise InputError(
                f'--peak-kw: "{name}" is not a station of {site.path.name}{did_you_mean(name, stations)}'
            )
        if not text.replace(".", "", 1).isdecimal():
            raise InputError(f'--peak-kw: "{text}" is not a power; write kW, as in 240 or intake=90.5')
        peaks_kw[name or ALL_PUMPS] = float(text)
    return peaks_kw
