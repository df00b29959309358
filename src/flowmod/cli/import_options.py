"""The options of every command that reads SCADA exports or the history."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from flowmod.base.units import FlowUnit, PressureUnit
from flowmod.errors import InputError
from flowmod.history.scada.options import ImportOptions

CLOCK_TIME = click.DateTime(["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M"])

_VOLUME_UNITS = ("m3", "L", "ML", "gal", "kgal", "ft3")
_OPTIONS = (
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="HEADING=NAME",
        help='What a heading stands for, as in "FT101=north" or "PT7=north pressure (bar)". May be repeated.',
    ),
    click.option(
        "--unit",
        type=click.Choice([*get_args(FlowUnit), *_VOLUME_UNITS], case_sensitive=False),
        metavar="UNIT",
        help="Of flows or running totals whose heading states none, such as m3/h or m3.",
    ),
    click.option(
        "--pressure-unit",
        type=click.Choice(get_args(PressureUnit), case_sensitive=False),
        metavar="UNIT",
        help="Of pressures whose heading states none, such as bar.",
    ),
    click.option("--day-first/--month-first", default=None, help="How to read a date such as 03/04/2024."),
    click.option("--year-first", is_flag=True, help="Read 24/03/13 as 13 March 2024."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="How to read a number such as 1.234."
    ),
    click.option(
        "--timezone", metavar="ZONE", help="Of times that carry none, such as Europe/London or UTC+1."
    ),
    click.option(
        "--good", multiple=True, metavar="CODE", help="A quality code of good readings. May be repeated."
    ),
    click.option(
        "--volumes",
        type=click.Choice(["total", "interval"]),
        help="Whether volumes are running totals, or those of each interval.",
    ),
    click.option(
        "--duplicates", type=click.Choice(["first", "last"]), help="Which of two values for one time to keep."
    ),
)


def history_option(
    purpose: str = "A SCADA export to learn from first.", *, required: bool = False
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--history",
        multiple=True,
        required=required,
        metavar="FILE",
        type=click.Path(dir_okay=False, path_type=Path),
        help=f"{purpose} May be repeated.",
    )


def import_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options to a command, which gets them as one argument, `options`."""

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        columns = given.pop("columns")
        if wrong := [column for column in columns if "=" not in column]:
            raise InputError(f'--column {wrong[0]}: write the heading and the name, as in "FT101=north"')
        day_first, year_first = given.pop("day_first"), given.pop("year_first")
        options = ImportOptions(
            columns={heading: name.strip() for heading, _, name in (c.rpartition("=") for c in columns)},
            date_order="ymd" if year_first else None if day_first is None else "dmy" if day_first else "mdy",
            decimal={"point": ".", "comma": ","}.get(given.pop("decimal")),
            **{
                key: given.pop(key)
                for key in ("unit", "pressure_unit", "timezone", "good", "volumes", "duplicates")
            },
        )
        command(**given, options=options)

    for option in reversed(_OPTIONS):
        with_options = option(with_options)
    return with_options
