"""The devices that reach one logger, seen as one: their inflow, and what they add to their curves."""

from collections import deque
from collections.abc import Sequence
from statistics import fmean

from flowmod.controller.device import DeviceController

FeedState = tuple[float, float]  # L/s, and metres above the curves

_KEPT_MINUTES = 46  # the oldest reading that is used, and the quarter hour of which it is the mean
_ALIKE_M = 1.0


class Feeds:
    """A logger's devices. The flow is the first one's input, and the metres are weighed by each one's flow.

    A feed that cannot reach its setpoint says nothing of the curve, and would only wind the logger up.
    """

    def __init__(self, devices: Sequence[DeviceController]) -> None:
        self._devices = devices
        self._minutes: deque[tuple[float, FeedState | None]] = deque(maxlen=_KEPT_MINUTES)

    def now(self) -> FeedState | None:
        """As the setpoints stand."""
        return self._weighed(self._standing())

    def as_asked(self) -> FeedState | None:
        """As the targets stand, so that what is learned also covers the lag of the ramps.

        Setpoints that are someone else's, or still far above their targets, count as they stand, and only
        while they are all about as far from their curves. Nothing tells how much of each reaches the logger.
        """
        standing = self._standing()
        asked = [(d, d.asked_m) for d, m in standing if d.asked_m is not None and m - d.asked_m <= _ALIKE_M]
        if len(asked) == len(standing):
            return self._weighed(asked)
        metres = [metres for _, metres in standing]
        return self._weighed(standing) if max(metres) - min(metres) <= _ALIKE_M else None

    def sample(self, now_s: float) -> None:
        """Call in each cycle. It keeps one sample a minute."""
        if not self._minutes or now_s - self._minutes[-1][0] >= 59.5:
            self._minutes.append((now_s, self.as_asked()))

    def mean(self, begin_s: float, end_s: float) -> FeedState | None:
        """Of the samples between two times, or None if any of them is missing."""
        samples = [state for time_s, state in self._minutes if begin_s < time_s <= end_s]
        if not samples or len(states := list(filter(None, samples))) < len(samples):
            return None
        return fmean(lps for lps, _ in states), fmean(metres for _, metres in states)

    def forget(self) -> None:
        """The curves have changed."""
        self._minutes.clear()

    def _standing(self) -> list[tuple[DeviceController, float]]:
        return [
            (device, device.standing_m - device.curve_m)
            for device in self._devices
            if device.standing_m is not None and device.curve_m is not None and not device.is_saturated
        ]

    def _weighed(self, feeds: Sequence[tuple[DeviceController, float]]) -> FeedState | None:
        flow_lps = self._devices[0].inflow.held_lps
        if flow_lps is None or not feeds or any(device.inflow.fault for device in self._devices):
            return None
        weights = [max(device.flow_lps or 0.0, 0.0) + 1e-3 for device, _ in feeds]
        return flow_lps, fmean([metres for _, metres in feeds], weights)
