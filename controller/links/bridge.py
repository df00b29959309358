"""The plant behind any number of OPC UA and Modbus servers. A dead or slow one holds up no other."""

import asyncio
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from flowmod.base.modbus import is_modbus_endpoint
from flowmod.controller.links.connection import Connector, by_endpoint, cancel_all, merged, now_s
from flowmod.controller.links.link import Link
from flowmod.controller.modbus.settings import ModbusSettings
from flowmod.controller.opcua.certificates import Pki
from flowmod.controller.opcua.client_only import load_asyncua_client
from flowmod.controller.opcua.settings import OpcUa
from flowmod.controller.ports import Key, RawReadings, Tag

_START_PATIENCE_S = 1.0
_MOST_ROUNDS = 3


class Bridge:
    """The controller's port to real servers. Use with `async with`. It keeps the event loop's time.

    `state` is the folder in which it remembers OPC UA servers and nodes across restarts.
    """

    def __init__(
        self,
        opcua: OpcUa,
        pki: Pki,
        tags: Mapping[Key, Tag],
        period_s: float,
        modbus: ModbusSettings | None = None,
        state: Path | None = None,
    ) -> None:
        def connector(endpoint: str, own: Mapping[Key, Tag]) -> Connector:
            # A protocol's library is loaded only by a site that speaks it.
            if is_modbus_endpoint(endpoint):
                from flowmod.controller.modbus.client import ModbusConnector

                return ModbusConnector(endpoint, own, (modbus or ModbusSettings()).timeout_s)
            load_asyncua_client()
            from flowmod.controller.opcua.client import OpcUaConnector

            return OpcUaConnector(opcua.server_at(endpoint), pki, own, period_s, state)

        self._links = []
        for endpoint, own in by_endpoint(tags).items():
            endpoints = dict.fromkeys([endpoint, *(e for tag in own.values() for e in tag.backup_endpoints)])
            self._links.append(Link([connector(one, own) for one in endpoints], own, period_s))
        self._link_of = {key: link for link in self._links for key in link.tags}
        self._patience_s = period_s / 2
        self._tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        """Waits until one endpoint is up or all have been tried, and briefly for the rest."""
        self._tasks = [asyncio.create_task(link.keep_up()) for link in self._links]
        tried = {asyncio.create_task(link.was_tried.wait()) for link in self._links}
        try:
            while tried and not any(link.scanner.connection for link in self._links):
                _, tried = await asyncio.wait(tried, timeout=_START_PATIENCE_S)
        except BaseException:
            await self.__aexit__()
            raise
        finally:
            for task in tried:
                task.cancel()
        return self

    async def __aexit__(self, *_: object) -> None:
        await cancel_all(self._tasks)

    async def read(self) -> RawReadings:
        end_s = now_s() + self._patience_s
        # A call that timed out is split by source at once, and a long period leaves time for another round.
        for turn in range(_MOST_ROUNDS):
            calls = {task: s for link in self._links for task, s in link.scanner.start_reads().items()}
            await self._wait(calls, end_s, or_any=turn == 0)
            if not calls or now_s() >= end_s:
                break
        return merged(link.take_readings() for link in self._links)

    async def write(self, values: Mapping[Key, float]) -> Mapping[Key, str]:
        shares: dict[Link, dict[Key, float]] = {}
        for key, value in values.items():
            shares.setdefault(self._link_of[key], {})[key] = value
        calls: dict[asyncio.Task[None], float] = {}
        unsent: dict[Key, str] = {}
        for link, share in shares.items():
            started, left_out = link.scanner.start_writes(share)
            calls |= started
            unsent |= left_out
        await self._wait(calls, now_s() + self._patience_s, or_any=True)
        refusals = (link.scanner.refusals(share) for link, share in shares.items())
        return unsent | {key: why for refused in refusals for key, why in refused.items()}

    def expiry_warnings(self) -> dict[str, str]:
        warnings = {one.endpoint: one.expiry_warning() for link in self._links for one in link.connectors}
        return {endpoint: warning for endpoint, warning in warnings.items() if warning}

    async def _wait(self, calls: Mapping[asyncio.Task[None], float], end_s: float, *, or_any: bool) -> None:
        """Wait for the calls whose last one was in time. A slow one is collected in a later cycle."""
        prompt = [task for task, took_s in calls.items() if took_s <= self._patience_s]
        if prompt or (calls and or_any):
            await asyncio.wait(prompt or calls, timeout=end_s - now_s())
