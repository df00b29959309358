"""link_statuses.json: what the pumps and valves are doing, which the controller leaves for the planning jobs.

A schedule that began by cutting a run short would be held up by the controller, and its tank would drift.
"""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from flowmod.controller.pump_schedule import LinkStatus
from flowmod.controller.store_files import StoreError, read_sealed, write_sealed

FILE_NAME = "link_statuses.json"


def write_link_statuses(state: Path, statuses: Mapping[str, LinkStatus]) -> None:
    write_sealed(state / FILE_NAME, {"links": {link: asdict(status) for link, status in statuses.items()}})


def read_link_statuses(state: Path) -> dict[str, LinkStatus]:
    """Nothing if it cannot be read: the links are then taken to follow the schedule in force."""
    try:
        return {link: LinkStatus(**keys) for link, keys in read_sealed(state / FILE_NAME)["links"].items()}
    except (StoreError, LookupError, TypeError):
        return {}
