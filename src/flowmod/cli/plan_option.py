"""The option of every command that reads a plan folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


def plan_option(help_text: str, *, required: bool = False) -> Callable[[Any], Any]:
    return click.option(
        "--plan", required=required, metavar="DIR", type=click.Path(path_type=Path), help=help_text
    )
