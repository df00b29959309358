"""The heartbeat tags: flowmod's sign of life for the PLC, and all that two controllers know of each other.

A controller that sees a heartbeat take a value that it did not write stands by. It takes over when the
heartbeat has stood still for a few periods. Of two that write at once, the first to see the other gives way.
"""

import math
import random
from collections import deque
from collections.abc import Container, Iterable
from enum import Enum

from flowmod.controller.config import ControllerConfig
from flowmod.controller.ports import HEARTBEAT_MODULUS, CycleTime, Key
from flowmod.controller.trust import TrustedReadings

LISTENING_PERIODS = 2
TAKE_OVER_PERIODS = 3
LEAST_SILENCE_S = 1.5

_BACK_OFF_PERIODS = 2  # at most, drawn at random after two controllers have met
_SLOWEST_PACE_S = 20.0  # a longer pause between two beats is an outage
_KEPT_COUNTS = 32


class WriteDuty(Enum):
    """Whether this controller is the one that writes."""

    LISTENING = "listening"
    WRITING = "writing"
    STANDING_BY = "standing by"


class Heartbeat:
    """One heartbeat tag, which several devices may share."""

    def __init__(self, key: Key, config: ControllerConfig, count: int) -> None:
        self.key, self.endpoint = key, config.tags[key].endpoint
        self.names: list[str] = []
        self._period_s = period_s = config.control.period_s
        self._tags = config.tags
        self._count = count
        late_s = max(config.control.readback_s, config.tags[key].max_age_s or 3600.0)
        self._unseen: deque[int] = deque(maxlen=math.ceil(late_s / period_s) + 2)  # written, not yet read
        self._seen: deque[int] = deque(maxlen=_KEPT_COUNTS)  # a gateway may apply one of them again, late
        self._read: float | None = None
        self._read_s = math.inf
        self._own_gaps_s: deque[float] = deque(maxlen=4)
        self._others_gaps_s: deque[float] = deque(maxlen=4)
        self._other_s = -math.inf
        self._silent_s, self._patience_s = 0.0, max(LISTENING_PERIODS * period_s, LEAST_SILENCE_S)
        self.duty = WriteDuty.LISTENING
        self.is_in_reach = False
        self.is_holding_off = False  # a standby may be taking over in this very cycle
        self._beat_s = self._beat_before_s = -math.inf
        self.withheld_by: tuple[str, float] | None = None  # the device that is not looked after; since when

    def see(self, trusted: TrustedReadings, now: CycleTime, back_off: float) -> None:
        read, was_in_reach = trusted.values.get(self.key), self.is_in_reach
        # A heartbeat that cannot be read on a server that answers is write-only, and shows nobody else.
        self.is_in_reach = read is not None or (
            self._read is None and any(self._tags[key].endpoint == self.endpoint for key in trusted.values)
        )
        if read is not None:
            self._listen_after_a_break(trusted.modulus(self.key), now.monotonic_s)
        has_moved = read is not None and self._read is not None and read != self._read
        self._read = self._read if read is None else read
        if read is not None and has_moved and self._is_anothers(read, trusted.modulus(self.key)):
            self._stand_by(now.monotonic_s, back_off)
            if (modulus := trusted.modulus(self.key)) > 2:  # as far from the other's counts as can be
                self._count = (int(read) + modulus // 2) % modulus
        elif self.duty is not WriteDuty.WRITING and self.is_in_reach and was_in_reach:
            self._silent_s += now.step_s
            if self._silent_s >= self._patience_s - self._period_s / 4:
                self.duty = WriteDuty.WRITING
        if 0 < (gap_s := self._beat_s - self._beat_before_s) <= _SLOWEST_PACE_S:
            self._own_gaps_s.append(gap_s)
            self._beat_before_s = self._beat_s
        overdue_s = now.monotonic_s - self._beat_s - self._take_over_s(self._own_gaps_s)
        self.is_holding_off = -0.3 <= overdue_s / self._period_s <= 1.3

    @property
    def is_claimed(self) -> bool:
        """Whether the last beat was this controller's. Until then another may be writing, unaware."""
        return self._beat_s > self._other_s

    def next_count(self, now_s: float) -> int:
        self._beat_before_s, self._beat_s = self._beat_s, now_s
        self._count = (self._count + 1) % HEARTBEAT_MODULUS
        self._unseen.append(self._count)
        return self._count

    def not_written(self) -> None:
        """The last count did not reach the PLC. A Boolean must still toggle at the next."""
        self._count, self._beat_s = self._unseen.pop() - 1, self._beat_before_s

    def _is_anothers(self, read: float, modulus: int) -> bool:
        for place, count in enumerate(self._unseen):
            if count % modulus == read:
                for _ in range(place + 1):
                    self._seen.append(self._unseen.popleft())
                return False
        if modulus > 2 and any(count % modulus == read for count in self._seen):
            return False
        # A PLC clears the tag when it restarts, and some do after each beat.
        return (
            bool(read)
            or self.duty is WriteDuty.STANDING_BY
            or (modulus == 2 and self.duty is WriteDuty.LISTENING)
        )

    def _listen_after_a_break(self, modulus: int, now_s: float) -> None:
        """A counter shows at once that a standby has taken over meanwhile. A Boolean has to be watched."""
        break_s, self._read_s = now_s - self._read_s, now_s
        if modulus == 2 and self.duty is WriteDuty.WRITING and break_s >= self._take_over_s(self._own_gaps_s):
            self.duty, self._silent_s, self._read = WriteDuty.LISTENING, -self._period_s, None
            self._unseen.clear()

    def _take_over_s(self, gaps_s: Iterable[float]) -> float:
        """The silence after which a standby takes over from a controller that has beaten at this pace."""
        period_s = self._period_s
        return max(TAKE_OVER_PERIODS * period_s, LEAST_SILENCE_S, 1.5 * max(gaps_s, default=0.0) + period_s)

    def _stand_by(self, now_s: float, back_off: float) -> None:
        if (gap_s := now_s - self._other_s) <= _SLOWEST_PACE_S:
            self._others_gaps_s.append(gap_s)
        self._patience_s = self._take_over_s(self._others_gaps_s)
        self._seen.clear()
        if self.duty is WriteDuty.WRITING:  # the other may have given way too
            self._patience_s += back_off * _BACK_OFF_PERIODS * self._period_s
        self.duty, self._other_s, self._silent_s, self.withheld_by = WriteDuty.STANDING_BY, now_s, 0.0, None


class Heartbeats:
    """A site's heartbeats. What has none goes by the first on its server, else by the site's first."""

    def __init__(self, config: ControllerConfig, seed: int | None) -> None:
        self._random = random.Random(seed)
        # Two controllers tell their counts apart by this start.
        count = self._random.randrange(HEARTBEAT_MODULUS // 2)
        in_shadow = {spec.name for spec in config.devices if spec.shadow}
        by_place: dict[object, Heartbeat] = {}
        self._own: dict[str, Heartbeat] = {}
        for (name, role), tag in config.tags.items() if config.control.mode == "live" else ():
            if role == "heartbeat" and name not in in_shadow:
                place = (tag.endpoint, tag.address, tag.element)
                if place not in by_place:
                    by_place[place] = Heartbeat((name, role), config, count)
                by_place[place].names.append(name)
                self._own[name] = by_place[place]
        self._all = list(by_place.values())
        self._by_key = {heartbeat.key: heartbeat for heartbeat in self._all}
        self._by_endpoint = {heartbeat.endpoint: heartbeat for heartbeat in reversed(self._all)}

    def see(self, trusted: TrustedReadings, now: CycleTime) -> None:
        back_off = self._random.random()
        for heartbeat in self._all:
            heartbeat.see(trusted, now, back_off)

    def of(self, name: str) -> Heartbeat | None:
        """A device's own heartbeat. The pumps' has the empty name."""
        return self._own.get(name)

    def duty(self, name: str, endpoint: str) -> WriteDuty:
        if own := self._own.get(name):
            return own.duty
        if not self._all:
            return WriteDuty.WRITING
        other = self._by_endpoint.get(endpoint, self._all[0])
        return (
            WriteDuty.WRITING if other.duty is WriteDuty.LISTENING and not other.is_in_reach else other.duty
        )

    @property
    def standing_by(self) -> list[str]:
        """The names whose heartbeat another controller moves."""
        return [name for beat in self._all if beat.duty is WriteDuty.STANDING_BY for name in beat.names]

    def beats(self, looked_after: Container[str], now_s: float) -> dict[Key, float]:
        """A beat tells the PLC that all who share it are looked after. Else its watchdog must act."""
        beats: dict[Key, float] = {}
        for heartbeat in self._all:
            if heartbeat.duty is not WriteDuty.WRITING or heartbeat.is_holding_off:
                continue
            neglected = next((name for name in heartbeat.names if name not in looked_after), None)
            if neglected is None:
                beats[heartbeat.key], heartbeat.withheld_by = heartbeat.next_count(now_s), None
            else:
                since_s = heartbeat.withheld_by[1] if heartbeat.withheld_by else now_s
                heartbeat.withheld_by = (neglected, since_s)
        return beats

    def not_written(self, key: Key) -> None:
        if heartbeat := self._by_key.get(key):
            heartbeat.not_written()
