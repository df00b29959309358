"""link_statuses.json: the runs, rests and starts of the pumps and valves, as the controller knows them.

The planning jobs begin from it, and so does the controller after a restart.
"""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from flowmod.controller.dispatch import ScheduleDispatcher
from flowmod.controller.pump_schedule import LinkStatus
from flowmod.controller.store_files import StoreError, read_sealed, write_sealed

FILE_NAME = "link_statuses.json"
CHECK_EVERY_S = 0.5

log = logging.getLogger(__name__)


class LinkStatusFile:
    """A dispatcher's file. Making one gives the dispatcher what the file holds."""

    def __init__(self, state: Path, dispatcher: ScheduleDispatcher) -> None:
        self._state, self._dispatcher = state, dispatcher
        self._saved = read_link_statuses(state)
        dispatcher.recall(self._saved)

    async def keep_saving(self) -> None:
        while True:
            await self.save()
            await asyncio.sleep(CHECK_EVERY_S)

    async def save(self) -> None:
        """If anything has changed."""
        if (statuses := self._dispatcher.link_statuses()) != self._saved:
            self._saved = statuses
            try:
                await asyncio.to_thread(write_link_statuses, self._state, statuses)
            except OSError as error:
                log.warning("the pumps' states cannot be stored for the next schedule: %s", error)


def write_link_statuses(state: Path, statuses: Mapping[str, LinkStatus]) -> None:
    write_sealed(state / FILE_NAME, {"links": {link: asdict(status) for link, status in statuses.items()}})


def read_link_statuses(state: Path) -> dict[str, LinkStatus]:
    """Nothing if it cannot be read: the links are then taken to have followed the schedule in force."""
    try:
        return {
            link: LinkStatus(keys["setting"], keys["since_unix_s"], tuple(keys.get("starts_unix_s", ())))
            for link, keys in read_sealed(state / FILE_NAME)["links"].items()
        }
    except (StoreError, LookupError, TypeError):
        return {}
