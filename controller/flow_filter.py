"""Keeps the noise of a real flow away from the valve: the held flow rises at once, and falls reluctantly."""

import math
from collections import deque
from statistics import median_low

from flowmod.controller.settings import ControlSettings

_BLOCK_S = 600.0
_FIRST_BLOCKS_S = 120.0  # two short ones give a first band soon after a start
_BLOCK_READINGS = 8  # that differ; slow telemetry takes longer to show its noise
_BLOCKS = 24
_WIDEST_BAND = 0.6


class FlowFilter:
    """A first-order lag on a flow, and a peak hold on that. Both are None until the first reading."""

    def __init__(self, control: ControlSettings) -> None:
        self._filter_s, self._seen_s = control.filter_s, 0.0
        self._peak_hold = _PeakHold(control.noise_band)
        self.filtered_lps: float | None = None
        self.held_lps: float | None = None

    def update(self, reading_lps: float, now_s: float) -> tuple[float, float]:
        """Returns the filtered flow and the held flow."""
        if self.filtered_lps is None or not self._filter_s:
            self.filtered_lps = reading_lps
        else:
            kept = math.exp((self._seen_s - now_s) / self._filter_s)
            self.filtered_lps = reading_lps + kept * (self.filtered_lps - reading_lps)
        self._seen_s = now_s
        self.held_lps = self._peak_hold.update(reading_lps, self.filtered_lps, now_s)
        return self.filtered_lps, self.held_lps

    def restart(self, *, is_same_flow: bool) -> None:
        """Let go of the peak. For another flow, forget the filtered one too."""
        self._peak_hold.release()
        if not is_same_flow:
            self.filtered_lps = self.held_lps = None


class _PeakHold:
    """A backlash: the held flow is never under the flow, and never more than a band above it.

    The band grows with the flow's own noise, so a smooth flow is followed exactly. Noise is the swing that
    goes both up and down within a block of time, in most blocks. A step or a trend goes only one way.
    """

    def __init__(self, band_in_swings: float) -> None:
        self._band_in_swings = band_in_swings
        self._swings: deque[float] = deque(maxlen=_BLOCKS)  # as shares of the flow
        self._band = 0.0
        self._held_lps = -math.inf
        self._reading_lps = math.nan
        self._begin_block(math.nan)

    def _begin_block(self, now_s: float) -> None:
        self._began_s, self._readings = now_s, 0
        self._low_lps, self._high_lps = math.inf, -math.inf
        self._rise_lps = self._fall_lps = 0.0

    def release(self) -> None:
        """Forget the peak, and keep what is known of the noise."""
        self._held_lps = -math.inf
        self._begin_block(math.nan)

    def update(self, reading_lps: float, filtered_lps: float, now_s: float) -> float:
        if math.isnan(self._began_s):
            self._began_s = now_s
        self._readings += reading_lps != self._reading_lps
        self._reading_lps = reading_lps
        self._low_lps, self._high_lps = min(self._low_lps, filtered_lps), max(self._high_lps, filtered_lps)
        self._rise_lps = max(self._rise_lps, filtered_lps - self._low_lps)
        self._fall_lps = max(self._fall_lps, self._high_lps - filtered_lps)
        block_s = _BLOCK_S if len(self._swings) > 1 else _FIRST_BLOCKS_S
        if now_s - self._began_s >= block_s and self._readings >= _BLOCK_READINGS:
            if (middle_lps := (self._low_lps + self._high_lps) / 2) > 0:
                self._swings.append(min(self._rise_lps, self._fall_lps) / middle_lps)
            if len(self._swings) > 1:
                self._band = min(self._band_in_swings * median_low(self._swings), _WIDEST_BAND)
            self._begin_block(now_s)
        ceiling_lps = filtered_lps + self._band * abs(filtered_lps)
        self._held_lps = min(max(self._held_lps, filtered_lps), ceiling_lps)
        return self._held_lps
