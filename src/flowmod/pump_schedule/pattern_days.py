"""Which day of a model's patterns falls on a date, where they span several days."""

from datetime import date, datetime, timedelta

from flowmod.base.daytime import DAY_S
from flowmod.network.periods import read_periods
from flowmod.site.model import Site

WEEK_DAYS = 7
A_MONDAY = date(2025, 1, 6)


def pattern_day_at(site: Site, local: datetime) -> int | None:
    """Counted from 0. None where the patterns span one day, or cannot be set against the calendar."""
    periods, first = read_periods(site), site.schedule and site.schedule.pattern_start_date
    if periods.days == 1 or periods.span_s % DAY_S or not (first or periods.days == WEEK_DAYS):
        return None
    began = local - timedelta(seconds=periods.start_s)  # the patterns' days begin at the model's start
    return (began.date() - (first or A_MONDAY)).days % periods.days
