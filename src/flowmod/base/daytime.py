"""Times of the model's day, written HH:MM, and windows between two of them."""

import datetime
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Annotated

from pydantic import BeforeValidator

DAY_S = 86400


def parse_clock(text: str) -> int:
    """Seconds from the start of the day, for 00:00 to 24:00."""
    match = re.fullmatch(r"\s*(\d{1,2}):([0-5]\d)(?::00)?\s*", text)
    if not match or (second := int(match[1]) * 3600 + int(match[2]) * 60) > DAY_S:
        raise ValueError(f'"{text}" is not a time of day; write HH:MM, such as "02:00"')
    return second


def format_clock(second: float) -> str:
    return f"{int(second) // 3600:02}:{int(second) % 3600 // 60:02}"


@lru_cache(maxsize=256)
def parse_window(text: str) -> tuple[int, int]:
    ends = re.split("[-\u2013\u2014]", text)
    if len(ends) != 2:
        raise ValueError(f'"{text}" is not a window; write HH:MM-HH:MM, such as "02:00-04:00"')
    return parse_clock(ends[0]), parse_clock(ends[1])


def in_windows(windows: Iterable[str], second: float) -> bool:
    """Whether a time lies in any window. A window holds its start, and may cross midnight."""
    second %= DAY_S
    return any(
        start <= second < end if start < end else not end <= second < start
        for start, end in map(parse_window, windows)
    )


def spread(values: Sequence[float], second: float) -> float:
    """The value in force at a time, of values spread evenly over 24 hours."""
    return values[int(second) % DAY_S * len(values) // DAY_S]


def _tidy_clock(value: object) -> str:
    text = value.strftime("%H:%M") if isinstance(value, datetime.time) else str(value)
    return format_clock(parse_clock(text))


def _tidy_window(value: object) -> str:
    return "-".join(map(format_clock, parse_window(str(value))))


TimeOfDay = Annotated[str, BeforeValidator(_tidy_clock)]
Window = Annotated[str, BeforeValidator(_tidy_window)]
