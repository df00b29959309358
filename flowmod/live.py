"""`flowmod run`: the controller, and the tasks that run beside it."""

from collections.abc import Callable, Sequence

from controller.history import Record
from controller.loop import Controller
from controller.ports import Clock, Plant
from flowmod.site import Site
from flowmod.wiring import site_layout


def build_controller(
    site: Site, plant: Plant, clock: Clock, record: Callable[[Sequence[Record]], None] | None = None
) -> Controller:
    return Controller(site_layout(site), plant, clock, record)
